"""The parametric bootstrap."""

from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeskf.core.checks import tail_probability, whole_number
from bayeskf.core.graphs.batches import Values
from bayeskf.core.model import Model
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import MOST_FITS
from bayeskf.data import Panel
from bayeskf.evaluation import jobs
from bayeskf.evaluation.refit import require_fitted
from bayeskf.exceptions import ModelError
from bayeskf.inference.estimation import maximise
from bayeskf.inference.quantities import as_columns, quantities, ranges_of
from bayeskf.inference.results.estimate import Estimate
from bayeskf.inference.tails import HEAVY_TAIL, Ranges, mean_and_sd


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """The result of `bootstrap`.

    Attributes
    ----------
    estimate : Series
    draws : DataFrame
        A row for each replicate that could be fitted.
    failures : dict
        Why each of the others could not.

    Examples
    --------
    >>> bk.bootstrap(fit, 10, seed=0).draws["kappa"]
    """

    estimate: pd.Series
    draws: pd.DataFrame
    failures: dict[int, str]
    _ranges: Ranges | None = None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimate, and its bootstrap bias, standard error and percentile interval.

        A bias or standard error that does not exist is NaN, and its row then has a ``flag``.

        Parameters
        ----------
        level : float
            Of the intervals.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> bk.bootstrap(fit, 10, seed=0).summary(0.8)
        """
        tail = tail_probability(level)
        mean, sd = mean_and_sd(self.draws.to_numpy(), ranges=self._ranges)
        with np.errstate(all="ignore"):
            columns = {"estimate": self.estimate, "bias": mean - self.estimate, "se": sd}
            columns |= {"lower": self.draws.quantile(tail), "upper": self.draws.quantile(1 - tail)}
        if len(self.draws) > 1 and np.isnan(sd).any():
            columns["flag"] = np.where(np.isnan(sd), HEAVY_TAIL, "")
        return pd.DataFrame(columns)

    def __repr__(self) -> str:
        title = f"Parametric bootstrap: {len(self.draws)} replicates, {len(self.failures)} failed"
        return f"{title}\n{self.summary().to_string(float_format='{:.4g}'.format)}"

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.4g}".format)


def bootstrap(
    estimate: Estimate,
    replicates: int = 200,
    *,
    seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Bootstrap:
    """Simulate panels from an estimate, and fit each as the estimate was fitted.

    The intervals assume the model: they do not widen for what ``diagnose()`` finds.

    Parameters
    ----------
    estimate : Estimate
    replicates : int
    seed : int or Generator, optional
    executor : concurrent.futures.Executor or Dask client, optional
    progressbar : bool

    Returns
    -------
    Bootstrap

    Examples
    --------
    >>> bk.bootstrap(fit, 10, seed=0).summary()
    """
    if not isinstance(estimate, Estimate):
        raise ModelError(f"bootstrap needs a result of bk.mle, not a {type(estimate).__name__}.")
    require_fitted(estimate, "bootstrap")
    model, panel, seed_of = estimate.model, estimate._fitted_panel, jobs.seeds(seed)
    model.simulate(panel, estimate.params, seed=0)  # a model that cannot says so once
    work = {
        k: (model, panel, estimate.params, estimate.method, seed_of(k))
        for k in range(whole_number("replicates", replicates, 2, MOST_FITS))
    }
    done, failures = jobs.run(_replicate, work, executor, progressbar, "bootstrap")
    jobs.report(failures, sum(not ok for _, ok in done.values()), len(work), "bootstrap")
    fits = [estimate._values, *(values for values, _ in done.values())]
    # Together, so that phases and signs are all turned the same way.
    values = {name: np.concatenate([fit[name] for fit in fits]) for name in estimate._values}
    values = model.engine.rules.identify(values, list(model.engine.parameter_set(panel).priors))
    labels, table = as_columns(listed := quantities(model, panel, values))
    frame = pd.DataFrame(table, [-1, *done], labels)[estimate._approximation.estimates.index]
    ranges = ranges_of(listed, list(frame.columns))
    return Bootstrap(frame.iloc[0].rename(None), frame.iloc[1:], failures, ranges)


def _replicate(
    model: Model, panel: Panel, params: dict, method: str, seed: Seed
) -> tuple[Values, bool]:
    rng = generator(seed)
    fit = maximise(
        model, model.simulate(panel, params, seed=rng), method, 2, params, rng, point_only=True
    )
    return fit._values, fit.converged
