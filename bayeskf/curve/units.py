"""Engines for quotes as they are, whose priors, searches and wide start follow the quotes' unit.

Yields come in percent, decimals or basis points, and any one date's may all be near zero. So the
unit is the root mean square of all the quotes, and defaults are stated for the quotes over that.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Parameter, Params, apply
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.statement import Prepared
from bayeskf.curve.advice import WholeCurveEngine
from bayeskf.curve.field.engine import FieldEngine
from bayeskf.curve.field.positions import Followed
from bayeskf.curve.linear.engine import LinearEngine
from bayeskf.data import Panel

_IN_QUOTES_UNIT = {
    *("factor_sd", "factor_mean", "drift_amplitude"),
    *("season_cos", "season_sin", "error_sd", "error_front_sd"),
}
_WIDE_SD, _TYPICAL_ERROR = 100.0, 0.03


class _InDataUnits(WholeCurveEngine):
    def error_unit(self, p: Params, level: Tensor) -> Any:
        return _TYPICAL_ERROR

    def parameters_on(self, panel: Panel) -> list[Parameter]:
        listed, unit = super().parameters_on(panel), _unit(panel)
        return [_rescaled(x, unit) if x.name in _IN_QUOTES_UNIT else x for x in listed]

    def start_table(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        return self.curve.start_table(p, inputs, (_WIDE_SD * inputs["unit"]) ** 2)


class LinearLevelEngine(_InDataUnits, LinearEngine):
    """With `Errors`."""

    def prepare(self, panel: Panel, *arguments: Any, **options: Any) -> Prepared:
        return _with_unit(super().prepare(panel, *arguments, **options), panel)


class FieldLevelEngine(_InDataUnits, FieldEngine):
    """With an `ErrorField`."""

    def follow(self, panel: Panel, *arguments: Any, **options: Any) -> Followed:
        followed = super().follow(panel, *arguments, **options)
        return followed._replace(prepared=_with_unit(followed.prepared, panel))


def _unit(panel: Panel) -> float:
    return float(np.sqrt(np.nanmean(panel.grid.prices**2))) or 1.0


def _with_unit(prepared: Prepared, panel: Panel) -> Prepared:
    return prepared._replace(inputs=prepared.inputs | {"unit": np.array(_unit(panel))})


def _rescaled(parameter: Parameter, unit: float) -> Parameter:
    """Return the parameter that is ``unit`` times this one."""

    def times_unit(rule: Any) -> Any:
        if isinstance(rule, Prior):
            return _stretched(rule, unit)
        if callable(rule):
            return lambda p, level: times_unit(apply(rule, p, level / unit))
        return None if rule is None else unit * rule

    fields = {name: times_unit(getattr(parameter, name)) for name in ("prior", "scale", "centre")}
    return replace(parameter, **fields)


def _stretched(prior: Prior, unit: float) -> Prior:
    """Return the law of ``unit`` times a log-normal, normal or half-normal variable."""
    given = {k: np.array(x) if isinstance(x, tuple) else x for k, x in prior.arguments.items()}
    if prior.distribution == "LogNormal":
        return Prior("LogNormal", mu=given["mu"] + np.log(unit), sigma=given["sigma"])
    if prior.distribution not in ("Normal", "HalfNormal"):
        raise NotImplementedError(f"Cannot change the unit of {prior!r}.")
    return Prior(prior.distribution, **{name: unit * x for name, x in given.items()})
