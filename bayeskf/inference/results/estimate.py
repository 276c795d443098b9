"""A maximum-likelihood or maximum a posteriori estimate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayeskf.core.checks import one_of, tail_probability
from bayeskf.core.graphs import batches
from bayeskf.core.model import Model
from bayeskf.core.parameters.parameter import Params
from bayeskf.data import Panel
from bayeskf.inference.diagnostics.fit_warnings import announced, stale_warning
from bayeskf.inference.intervals import Intervals
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import Peak, curvature, whitening
from bayeskf.inference.quantities import quantities
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.selection import Selection, wanted_draws
from bayeskf.inference.results.storage import values_dataset
from bayeskf.inference.robust import Influence
from bayeskf.inference.standard_errors import FLAT, NormalApproximation, assess

GIVEN = "given"
_DRAWS = 1000
STORED_FIELDS = "method", "loglik", "converged", "standard_errors", "n_params", "n_quotes"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Fit):
    """The result of `mle`, `find_map` or `Model.at`. Immutable.

    It has ``model``, ``panel`` and ``warnings``, as a `Posterior` does.

    Attributes
    ----------
    method : "mle", "map" or "given"
        The last is for parameters that were not fitted to this panel: see `Model.at` and `apply`.
    loglik : float
        The log-likelihood at the estimate.
    converged : bool
        Whether the search ended at a maximum. One on a boundary counts; one on a ridge does not.
    standard_errors : "hessian", "clustered", "hac" or "none"
    n_params, n_quotes : int
        The numbers of free parameters and of scored observations.

    Examples
    --------
    >>> fit.params["kappa"], fit.loglik, fit.aic
    """

    method: str
    loglik: float
    converged: bool
    standard_errors: str
    n_params: int
    n_quotes: int
    _approximation: NormalApproximation

    @classmethod
    def _given(cls, model: Model, panel: Panel, params: Params) -> Self:
        """Implement `Model.at`."""
        scored, values = _scored(model, panel, params), model.engine.values(panel, params)
        listed = quantities(model, panel, values)
        estimates = pd.Series({k: x[0] for one in listed for k, x in one.entries()}, dtype=float)
        labels = estimates.index
        unknown = pd.DataFrame(np.nan, labels, labels), pd.Series("", labels, dtype=object)
        fit = cls(
            model=model,
            warnings=tuple(stale_warning(panel)),
            _values=values,
            converged=True,
            standard_errors="none",
            n_params=sum(x._size for x in model.engine.parameter_set(panel).free),
            _approximation=NormalApproximation(estimates, *unknown, None, estimates * np.nan),
            **scored,
        )
        return announced(fit)

    def _applied(self, panel: Panel) -> Self:
        kept = self._approximation._replace(robust_sd=self._robust_sd)
        return replace(self, _approximation=kept, **_scored(self.model, panel, self.params))

    @property
    def _was_fitted(self) -> bool:
        return self.method != GIVEN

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
        return self._approximation.cov.iloc[: self.n_params, : self.n_params].copy()

    def summary(self, level: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """Return the estimate, standard error and interval of each parameter and derived quantity.

        Intervals are normal on the parameters' log or logit scale where they have bounds, and are
        carried from there to derived quantities. A number on a "boundary" or a "ridge" has that
        ``flag``, and no standard error.

        Parameters
        ----------
        level : float
            Of the intervals.
        robust : bool
            Use ``robust_sd``, which allows for a model that is wrong: it is the error of
            ``standard_errors="hac"``, and never less than ``se``.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> fit.summary().loc["half_life"]
        """
        one_of("robust", robust, False, True)
        x, se = self._approximation.estimates, np.sqrt(np.diag(self._approximation.cov))
        spreads = {"se": se} | ({"robust_sd": self._robust_sd.to_numpy()} if robust else {})
        reach = -special.ndtri(tail_probability(level)) * spreads["robust_sd" if robust else "se"]
        intervals = Intervals(self.model, self.panel, self._values, list(x.index))
        ends = intervals.normal(self._approximation, reach)
        columns = {"estimate": x, **spreads, "lower": ends[0], "upper": ends[1]}
        return pd.DataFrame(columns, self._approximation.estimates.index).assign(
            flag=self._approximation.flags
        )

    @cached_property
    def _robust_sd(self) -> pd.Series:
        if self._approximation.robust_sd is not None:
            return self._approximation.robust_sd
        objective = Objective(self.model, self._fitted_panel, self.method)
        z = objective.coordinates(self.params)
        found = assess(objective, Peak(z, objective(z)[0], True), "hac", draws=False)
        robust = found.approximation.robust_sd
        assert robust is not None
        se = np.sqrt(np.diag(self._approximation.cov))
        return robust.reindex(self._approximation.estimates.index).clip(se).where(~np.isnan(se))

    @cached_property
    def _influence(self) -> Influence:
        objective = Objective(self.model, self._fitted_panel, self.method)
        z = objective.coordinates(self.params)
        return Influence.at(objective, z, whitening(curvature(objective, z), FLAT))

    def _central_draw(self) -> int:
        return 0

    def _select_draws(
        self, draws: int | None, numbers: int, *, uncertain: bool, central: bool = False
    ) -> Selection:
        labels, values = np.arange(wanted_draws(draws, _DRAWS, numbers)), self._values
        if uncertain and self._approximation.draws is not None:
            values = batches.take(
                self._approximation.draws, labels % batches.count(self._approximation.draws)
            )
        return Selection(values, 1, labels)

    @property
    def headline(self) -> str:
        if self.method == GIVEN:
            return f"at given parameters: log-likelihood {self.loglik:,.2f}"
        method = "maximum likelihood" if self.method == "mle" else "posterior mode"
        return (
            f"{method}, {'converged' if self.converged else 'NOT converged'}: log-likelihood "
            f"{self.loglik:,.2f}, AIC {self.aic:,.2f}, BIC {self.bic:,.2f}"
        )

    def _stored(self) -> tuple[dict[str, object], dict[str, xr.Dataset]]:
        estimates, cov, flags, draws, robust_sd = self._approximation
        record = {name: getattr(self, name) for name in STORED_FIELDS}
        record |= {"labels": list(estimates.index), "flags": list(flags)}
        table = {
            "estimate": ("row", estimates.to_numpy()),
            "cov": (("row", "column"), cov.to_numpy()),
        }
        if robust_sd is not None:
            table["robust_sd"] = "row", robust_sd.to_numpy()
        groups = {"bayeskf_table": xr.Dataset(table)}
        return record, groups | ({"bayeskf_draws": values_dataset(draws)} if draws else {})


def _scored(model: Model, panel: Panel, params: Params) -> dict[str, Any]:
    """Return the fields of an `Estimate` that follow from given parameters on a panel."""
    engine = model.engine
    prepared, tables = engine.tables_at(panel, params)
    return {
        "method": GIVEN,
        "panel": panel,
        "_fitted_dates": len(panel),
        "loglik": float(engine.run_defined(panel, tables, prepared.data)[0].sum()),
        "n_quotes": int(engine.scored(prepared).sum()),
    }
