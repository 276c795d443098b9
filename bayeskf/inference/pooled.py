"""One model on several panels, which share some of its parameters."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real

import numpy as np

from bayeskf.core.model import Model
from bayeskf.core.parameters.priors import Frozen
from bayeskf.exceptions import ModelError, listing


@dataclass(frozen=True, repr=False)
class Pooled:
    """g(theta[panel]) ~ Normal(g(centre), between^2), for each partially pooled parameter theta.

    Here g is the logarithm of a positive parameter, the logit of one with two bounds, and otherwise
    the parameter itself. The centre has the model's prior for theta, and ``between`` has a
    half-normal one. Every parameter that is not named is each panel's own, with the model's prior.

    `sample` takes it with a dict of panels, which may be markets or periods of one market. The
    panels' shocks are taken to be independent. Where markets move together on the same dates, use
    ``robust=True`` in the summary and in `contrast`.

    Parameters
    ----------
    model : Model
    partial : list of str
        The parameters that are drawn from a shared law. An array has a law for each entry.
    common : list of str
        The parameters that are the same in all panels.
    between : dict, optional
        By name, the scale of that half-normal prior. By default it is the width of the parameter's
        own prior on the scale of g, which is 1 for ``kappa``.

    Examples
    --------
    >>> hierarchy = bk.Pooled(model, partial=["kappa"], common=["rho"], between={"kappa": 0.5})
    """

    model: Model
    _: KW_ONLY
    partial: Sequence[str] = ()
    common: Sequence[str] = ()
    between: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.model, Model):
            raise ModelError(
                f"Pooled takes a model such as bk.SchwartzSmith(), not {self.model!r}."
            )
        parameters = self.model.engine.parameter_set()
        for option in ("partial", "common"):
            given = getattr(self, option)
            names = [given] if isinstance(given, str) else () if given is None else given
            if not isinstance(names, Iterable) or isinstance(names, Mapping):
                raise ModelError(f"{option} must be a list of parameters' names, not {given!r}.")
            parameters.require_known(names := tuple(names))
            object.__setattr__(self, option, names)
        if not (shared := self._shared):
            raise ModelError("Name a parameter in partial= or common=, or fit each panel alone.")
        if twice := sorted({x for x in shared if shared.count(x) > 1}):
            raise ModelError(f"partial and common name {listing(map(repr, twice))} more than once.")
        if fixed := [x for x in shared if x not in parameters.priors]:
            raise ModelError(f"{fixed[0]!r} is fixed, so it cannot be pooled. Give it a prior.")
        if not isinstance(self.between, Mapping):
            raise ModelError(f"between must be a dict by parameter name, not {self.between!r}.")
        for name, scale in self.between.items():
            if name not in self.partial:
                raise ModelError(f"between names {name!r}, which is not in partial.")
            if not isinstance(scale, Real) or not 0 < float(scale) < np.inf:
                raise ModelError(f"between[{name!r}] must be a positive number, not {scale!r}.")
        object.__setattr__(self, "between", Frozen({k: float(x) for k, x in self.between.items()}))

    @property
    def _shared(self) -> tuple[str, ...]:
        return *self.partial, *self.common

    @property
    def _options(self) -> dict[str, object]:
        """All but the model, as plain data."""
        names = {"partial": list(self.partial), "common": list(self.common)}
        return {**names, "between": dict(self.between)}

    def __repr__(self) -> str:
        options = "".join(f", {name}={x!r}" for name, x in self._options.items() if x)
        return f"Pooled({self.model!r}{options})"
