"""A maximum-likelihood or maximum a posteriori estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayeskf.core import batches
from bayeskf.core.batches import Values
from bayeskf.inference.quantities import quantities
from bayeskf.inference.results.fit import Fit, Selection, tail_probability, wanted_draws

_DRAWS = 1000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Fit):
    """The result of `mle` or `find_map`. Immutable.

    Attributes
    ----------
    method : "mle" or "map"
    loglik : float
        The log-likelihood at the estimate.
    converged : bool
        Whether the search ended at a maximum. One on a boundary counts; one on a ridge does not.
    standard_errors : "hessian" or "clustered"
    n_params, n_quotes : int
        The numbers of free parameters and of scored observations.
    """

    method: str
    loglik: float
    converged: bool
    standard_errors: str
    n_params: int
    n_quotes: int
    _values: Values  # one draw
    _estimates: pd.Series
    _cov: pd.DataFrame
    _flags: pd.Series
    _draws: Values | None

    @property
    def params(self) -> dict[str, Any]:
        """Every parameter by name, the fixed ones too, as `Model.loglik` takes them."""
        return {k: x[0].copy() if x.ndim > 1 else float(x[0]) for k, x in self._values.items()}

    @property
    def aic(self) -> float:
        """2 n_params - 2 loglik."""
        return 2 * self.n_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """n_params log(n_quotes) - 2 loglik."""
        return float(self.n_params * np.log(self.n_quotes) - 2 * self.loglik)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the free parameters; NaN for one on a boundary or a ridge."""
        return self._cov.iloc[: self.n_params, : self.n_params].copy()

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimate, standard error and interval of each parameter and derived quantity.

        Intervals are by the delta method, on the log or logit scale where there are bounds. A
        number on a "boundary" or a "ridge" has that ``flag``, and no standard error.
        """
        listed = quantities(self.model, self.panel, self._values)
        limits = {label: x.bounds for x in listed for label, _ in x.entries()}
        low, high = np.array([limits[label] for label in self._estimates.index], float).T
        x, se = self._estimates.to_numpy(), np.sqrt(np.diag(self._cov))
        reach = np.array([[1], [-1]]) * special.ndtri(tail_probability(level)) * se
        with np.errstate(all="ignore"):
            share = (x - low) / (high - low)
            logit = special.logit(share) + reach / ((high - low) * share * (1 - share))
            ends = np.select(
                [np.isfinite(low) & np.isfinite(high), np.isfinite(low)],
                [
                    low + (high - low) * special.expit(logit),
                    low + (x - low) * np.exp(reach / (x - low)),
                ],
                x + reach,
            )
        columns = {"estimate": x, "se": se, "lower": ends[0], "upper": ends[1]}
        return pd.DataFrame(columns, self._estimates.index).assign(flag=self._flags)

    def _point(self) -> dict[str, np.ndarray]:
        return {name: x[0] for name, x in self._values.items()}

    def _select(
        self, draws: int | None, numbers: int, *, uncertain: bool, central: bool = False
    ) -> Selection:
        labels, values = np.arange(wanted_draws(draws, _DRAWS, numbers)), self._values
        if uncertain and self._draws is not None:
            values = batches.take(self._draws, labels % batches.count(self._draws))
        return Selection(values, 1, labels)

    def _headline(self) -> str:
        method = "maximum likelihood" if self.method == "mle" else "posterior mode"
        return (
            f"{method}, {'converged' if self.converged else 'NOT converged'}: log-likelihood "
            f"{self.loglik:,.2f}, AIC {self.aic:,.2f}, BIC {self.bic:,.2f}"
        )
