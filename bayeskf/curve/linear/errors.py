"""The pricing errors of a curve model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.checks import one_of, whole_number
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import NONNEGATIVE, Correlation, Interval, Stationary
from bayeskf.core.parameters.parameter import Parameter, Params, Rule
from bayeskf.core.parameters.priors import LKJ, Prior
from bayeskf.core.parameters.rules import Derived
from bayeskf.core.registry import register_part


@register_part("errors")
@dataclass(frozen=True, kw_only=True)
class Errors:
    """v[t] = sum over r of diag(error_ar[:, r]) v[t-r] + eps, stationary from the first date.

    Lags count rows, and follow the column through rolls. ``error_sd`` is the sd of eps.

    Parameters
    ----------
    per_contract : bool
        Give each column its own ``error_sd``, ``error_ar`` and ``error_loading``.
    ar : int
        The number of lags.
    correlation : None, "factor" or "full"
        With "factor", Corr(eps_i, eps_j) = error_loading_i error_loading_j. With "full" it is
        ``error_corr``.

    Examples
    --------
    >>> bk.SchwartzSmith(errors=bk.Errors(ar=1, per_contract=True, correlation="factor"))
    """

    per_contract: bool = False
    ar: int = 0
    correlation: str | None = None

    def __post_init__(self) -> None:
        one_of("per_contract", self.per_contract, False, True)
        one_of("correlation", self.correlation, None, "factor", "full")
        object.__setattr__(self, "per_contract", bool(self.per_contract))
        object.__setattr__(self, "ar", whole_number("ar", self.ar, 0, most=100))

    def __repr__(self) -> str:
        return f"Errors({', '.join(f'{k}={v!r}' for k, v in vars(self).items() if v)})"

    @property
    def _independent(self) -> bool:
        """Whether the errors have no correlation at all."""
        return not self.ar and not self.correlation

    def _parameters(self, contracts: Sequence, unit: Rule) -> list[Parameter]:
        """Return the parameters, ``unit`` being the size of a 1% error."""
        each = {"contract": contracts} if self.per_contract else {}
        parameters = [error_sd(unit, each)]
        if self.ar:
            labels = {**each, "lag": range(1, self.ar + 1)}
            prior = Prior("Uniform", lower=-1, upper=1)
            parameters.append(Parameter("error_ar", prior, Stationary(), labels=labels))
        if self.correlation == "factor":
            # Only the square of a shared loading matters, so its search keeps to one sign.
            prior = Prior("Uniform", lower=-1 if self.per_contract else 0, upper=1)
            domain = Interval(-1, 1, closed=True)
            parameters.append(Parameter("error_loading", prior, domain, labels=each, mirrored=True))
        if self.correlation == "full":
            labels = {"contract": contracts, "other_contract": contracts}
            parameters.append(
                Parameter("error_corr", Prior(LKJ, eta=2), Correlation(), labels=labels)
            )
        return parameters

    def _tables(self, p: Params, ones: Tensor) -> tuple[Tensor, ...]:
        """Return variance, common, dense, ar and stationary; ``ones`` has one entry a contract."""
        sd = p["error_sd"] * ones
        variance, common, dense = sd**2, np.zeros(0), np.zeros((0, 0))
        if self.correlation == "factor":
            variance, common = variance * (1 - p["error_loading"] ** 2), sd * p["error_loading"]
        if self.correlation == "full":
            variance, dense = 0 * ones, sd[:, None] * sd * p["error_corr"]
        if not self.ar:
            return variance, common, dense, pt.zeros((ones.shape[0], 0)), np.zeros((0, 0))
        V = pt.eye(ones.shape[0]) * variance
        V += common[:, None] * common if self.correlation == "factor" else 0
        V += dense if self.correlation == "full" else 0
        ar, size = ones[:, None] * p["error_ar"], ones.shape[0] * self.ar
        mine = theirs = p["error_ar"]
        if self.per_contract:
            mine = mine[:, None]
            theirs = theirs[None] if self.correlation else mine
        if self.ar == 1:
            return variance, common, dense, ar, V / (1 - mine[..., 0] * theirs[..., 0])
        lagged = V[:, :, None, None] * _cross_covariance(mine, theirs, self.ar)  # (N, N, p, p)
        return variance, common, dense, ar, lagged.transpose(2, 0, 3, 1).reshape((size, size))

    def _derived(self, values: Values) -> dict[str, Derived]:
        """Return the quantities that are reported beside the parameters."""
        if self.correlation != "factor":
            return {}
        own = values["error_sd"] * np.sqrt(1 - values["error_loading"] ** 2)
        return {"error_own_sd": Derived(own, True, "error_sd")}


def error_sd(unit: Rule, labels: dict[str, Sequence]) -> Parameter:
    """Return the parameter ``error_sd``, ``unit`` being the size of a 1% error."""

    def prior(p: Params, level: Tensor) -> Prior:
        return Prior("HalfNormal", sigma=5 * unit(p, level))

    return Parameter("error_sd", prior, NONNEGATIVE, unit, labels)


def _cross_covariance(mine: Tensor, theirs: Tensor, p: int) -> Tensor:
    """Return Cov(u[t-k], w[t-l]) for two AR(p) series driven by the same unit shocks.

    It solves X = A X B' + e e', A and B being their companion matrices.
    """
    top = np.eye(p)[:, :1]
    A, B = (top * phi[..., None, :] + np.eye(p, k=-1) for phi in (mine, theirs))
    kronecker = A[..., :, None, :, None] * B[..., None, :, None, :]
    pairs = kronecker.type.shape[:-4]
    system = np.eye(p * p) - kronecker.reshape((*pairs, p * p, p * p))
    return pt.linalg.solve(system, np.eye(p * p)[0], b_ndim=1).reshape((*pairs, p, p))
