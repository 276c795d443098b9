"""The unit of a curve model's quotes, which sizes its default priors and its wide start."""

from dataclasses import replace

import numpy as np

from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.parameters.parameter import Parameter, Params, Rule, apply
from bayeskf.core.parameters.priors import Prior
from bayeskf.data import Panel

_IN_QUOTES_UNIT = {
    *("factor_sd", "factor_mean", "drift_amplitude"),
    *("season_cos", "season_sin", "error_sd", "error_front_sd"),
}


class Units:
    """Log prices, which have no unit."""

    proportional_shocks = False  # whether the first factor's shocks scale with its own level

    def error(self, p: Params, level: Tensor) -> Tensor:
        """Return the size of a 1% error."""
        return 0.01

    def wide_variance(self, inputs: Inputs) -> Tensor:
        """Return the variance with which a random walk starts."""
        return 100.0  # a factor of 20,000 either way

    def inputs(self, panel: Panel) -> dict[str, np.ndarray]:
        """Return what `wide_variance` reads beside the first date's level."""
        return {}

    def sizes(self, name: str) -> bool:
        """Return whether `sized` changes this parameter."""
        return False

    def sized(self, parameter: Parameter, panel: Panel) -> Parameter:
        """Return a parameter with the default prior that suits a panel."""
        return parameter


class PriceUnits(Units):
    """Prices as they are, sized by the first date's."""

    def error(self, p: Params, level: Tensor) -> Tensor:
        return 0.05 * (1 + abs(level))

    def wide_variance(self, inputs: Inputs) -> Tensor:
        return 1e4 * (1 + abs(inputs["level"])) ** 2


class DataUnits(Units):
    """Quotes as they are, sized by their root mean square.

    Yields come in percent, decimals or basis points, and any one date's may all be near zero.
    Defaults are stated for the quotes over that unit.
    """

    def error(self, p: Params, level: Tensor) -> Tensor:
        return 0.03

    def wide_variance(self, inputs: Inputs) -> Tensor:
        return (100.0 * inputs["unit"]) ** 2

    def inputs(self, panel: Panel) -> dict[str, np.ndarray]:
        return {"unit": np.array(_unit(panel))}

    def sizes(self, name: str) -> bool:
        return name in _IN_QUOTES_UNIT

    def sized(self, parameter: Parameter, panel: Panel) -> Parameter:
        return _rescaled(parameter, _unit(panel)) if self.sizes(parameter.name) else parameter


def _unit(panel: Panel) -> float:
    return float(np.sqrt(np.nanmean(panel.grid.prices**2))) or 1.0


def _rescaled(parameter: Parameter, unit: float) -> Parameter:
    """Return the parameter that is ``unit`` times this one."""

    def times_unit(rule: Prior | Rule | Tensor) -> Tensor:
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
