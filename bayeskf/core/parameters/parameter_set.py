"""All of a model's parameters on one panel: which are free, which are fixed, and their checks."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph import Variable

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import REAL
from bayeskf.core.parameters.labelled import Labelled
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.exceptions import ModelError, suggest


class ParameterSet:
    """The parameters in order, with the user's priors and fixed values in place of the defaults.

    Attributes
    ----------
    by_name : dict of Parameter
    priors : dict
        For each free parameter, its `Prior`, or the rule that gives one.
    """

    def __init__(
        self, owner: str, parameters: Sequence[Parameter], given: Mapping[str, Any], built_in: bool
    ) -> None:
        self._owner, self._given, self._built_in = owner, given, built_in
        self.by_name = {x.name: x for x in parameters}
        if len(self.by_name) < len(parameters):
            names = [x.name for x in parameters]
            raise ModelError(f"{owner} has two parameters named {max(names, key=names.count)!r}.")
        self._chosen = {x.name: given.get(x.name, x.prior) for x in parameters}
        self.priors = {k: x for k, x in self._chosen.items() if isinstance(x, Prior) or callable(x)}

    @cached_property
    def fixed(self) -> dict[str, np.ndarray]:
        """The value of each parameter that is not free."""
        held = {k: x for k, x in self._chosen.items() if k not in self.priors}
        return {name: self.by_name[name]._checked(x) for name, x in held.items()}

    @property
    def free(self) -> list[Parameter]:
        """The parameters that have priors."""
        return [self.by_name[name] for name in self.priors]

    @property
    def users_priors(self) -> set[str]:
        """The free parameters whose priors a user may have written."""
        return {name for name in self.priors if name in self._given or not self._built_in}

    @property
    def scales(self) -> tuple[bytes, ...]:
        """The scales that are plain numbers, which the data may have set, as a cache's key."""
        plain = (x.scale for x in self.by_name.values() if not callable(x.scale))
        return tuple(np.asarray(scale, float).tobytes() for scale in plain)

    def is_unrestricted(self, name: str) -> bool:
        """Return whether a parameter is free, under a prior that allows all its values."""
        prior = self.priors.get(name)
        return isinstance(prior, Prior) and not self.by_name[name]._is_narrowed_by(prior)

    def require_known(self, names: Iterable[str]) -> None:
        """Raise if any of these is not a parameter."""
        for name in names:
            if name not in self.by_name:
                raise ModelError(
                    f"{self._owner} has no parameter {name!r} with these options. "
                    + suggest(name, self.by_name)
                )

    def check_given(self) -> None:
        """Raise if a user's prior or fixed value is unusable on any panel."""
        self.require_known(self._given)
        for name, prior in self._given.items():
            parameter = self.by_name[name]
            if isinstance(prior, Prior):
                parameter._check_prior(prior)
            elif isinstance(prior, Labelled) and len(prior.labels) > 1:
                continue  # a matrix is not in its range until it is in order
            elif "contract" in parameter.labels and "lag" in parameter.labels:
                lags = len(parameter.labels["lag"])
                parameter._in_range(np.reshape(prior, (-1, 1)) if lags == 1 else prior)
            elif parameter._needs_panel:
                parameter._in_range(prior)
            else:
                parameter._checked(prior)

    def complete(self, params: Params) -> dict[str, Tensor]:
        """Return `with_fixed`, which must leave no parameter out."""
        complete = self.with_fixed(params)
        if missing := [name for name in self.by_name if name not in complete]:
            raise ModelError(f"params lacks {', '.join(map(repr, missing))}.")
        return complete

    def with_fixed(self, params: Params) -> dict[str, Tensor]:
        """Return a user's numbers or variables together with the fixed values."""
        if isinstance(params, pd.Series):
            params = params.to_dict()
        if not isinstance(params, Mapping):
            raise ModelError(f"params must be a dict by parameter name, not {params!r}.")
        self.require_known(params)
        for name in set(params) & set(self._given) & set(self.fixed):
            value, fixed = params[name], self.fixed[name]
            if isinstance(value, Variable) or np.any(self.by_name[name]._checked(value) != fixed):
                raise ModelError(
                    f"Parameter {name!r} is fixed at {fixed} by the model's priors, but "
                    f"params gives {value}. Leave it out of one of them."
                )
        return {**self.fixed, **params}

    def with_default_priors(self) -> "ParameterSet":
        """Return the same free and fixed parameters, with no prior of the user's."""
        given = dict[str, object](self.fixed)
        given |= {x.name: _flat for x in self.free if isinstance(x.prior, float | int)}
        return ParameterSet(self._owner, list(self.by_name.values()), given, self._built_in)

    def for_maximum_likelihood(self) -> "ParameterSet":
        """Return the same parameters with priors that bound no search, not even default ones."""
        usual = self.with_default_priors()
        if self._built_in:
            return usual
        given = dict(usual._given)
        for x in usual.free:
            if isinstance(x.prior, Prior) and x._is_narrowed_by(x.prior):
                # With no range stated, a prior on positive numbers is all that marks a scale.
                positive = x.domain == REAL and np.all(x.prior._support()[0] >= 0)
                given[x.name] = Prior("HalfFlat") if positive else _flat
        return ParameterSet(self._owner, list(self.by_name.values()), given, self._built_in)


def _flat(p: Params, level: Tensor) -> Prior:
    return Prior("Flat")
