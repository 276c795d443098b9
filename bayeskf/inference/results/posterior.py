"""A posterior sample."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.compat import inference_data
from bayeskf.core import batches
from bayeskf.core.batches import Values
from bayeskf.core.model import OBSERVED
from bayeskf.inference.diagnostics.convergence import convergence
from bayeskf.inference.quantities import Quantity, as_columns, as_dataset, quantities, varying
from bayeskf.inference.results.fit import Fit, Selection, tail_probability, wanted_draws


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Fit):
    """The result of `sample`. Immutable."""

    _values: Values  # chain after chain
    _stats: xr.Dataset
    _terms: np.ndarray  # (draws, fitted dates)

    @cached_property
    def idata(self) -> Any:
        """The groups posterior, sample_stats, observed_data and log_likelihood, for ArviZ.

        The observed variable is ``y``: log prices for a curve model, and prices otherwise. Its
        log-likelihood has one term, log p(date | earlier dates), for each date that is scored: not
        a blank one, nor the first of a `Surface`. Changing this object does not change the fit.
        """
        return inference_data(self._groups())

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the mean, sd, equal-tailed interval, ESS and R-hat of each reported number."""
        labels, draws = as_columns(self._quantities)
        tail = tail_probability(level)
        with np.errstate(all="ignore"):
            lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
            table = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0, ddof=1)}
        return pd.DataFrame({**table, "lower": lower, "upper": upper}, labels).join(
            self._convergence
        )

    def predictive(self, *, draws: int | None = None, seed: Any = None) -> Any:
        """Return a copy of `idata` with prior, prior_predictive and posterior_predictive added.

        Replicates keep the first date's quotes and simulate all the later ones.

        Parameters
        ----------
        draws : int, optional
            How many in each group. By default one for each posterior draw, thinned to 250 MB, and
            at most 1,000 from the prior.
        seed : int or Generator, optional
        """
        panel, rng = self._fitted, np.random.default_rng(seed)
        columns = self.model._prepare(panel).columns
        chosen = self._select(draws, 4 * len(panel) * len(columns), uncertain=True)
        count = chosen.count if draws else min(chosen.count, 1000)
        values = self.model._identify(
            self.model._prior_draws(panel, count, rng), list(self.model._priors(panel))
        )
        prior = Selection(values, 1, np.arange(count))
        groups = {"prior": as_dataset(varying(quantities(self.model, panel, values)), 1)}
        for name, source in [("prior_predictive", prior), ("posterior_predictive", chosen)]:
            replicates = self.model._replicate(panel, source.values, rng)
            groups[name] = source.dataset({OBSERVED: replicates}, panel.dates, columns)
        return inference_data(self._groups() | groups)

    @property
    def _chains(self) -> int:
        return self._stats.sizes["chain"]

    @cached_property
    def _quantities(self) -> list[Quantity]:
        return varying(quantities(self.model, self.panel, self._values))

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence(*as_columns(self._quantities), self._chains)

    def _groups(self) -> dict[str, xr.Dataset]:
        panel = self._fitted
        prepared = self.model._prepare(panel)
        everything = Selection(self._values, self._chains, self._stats["draw"].to_numpy())
        coords = {"date": panel.dates, str(prepared.columns.name): prepared.columns.to_numpy(str)}
        # ArviZ cannot weight a term that is zero in every draw.
        rows = self.model._scored(prepared).any(axis=1)
        terms, dates = self._terms[:, rows], panel.dates[rows]
        return {
            "posterior": as_dataset(self._quantities, self._chains),
            "sample_stats": self._stats.copy(deep=True),
            "log_likelihood": everything.dataset({OBSERVED: terms}, dates, prepared.columns),
            "observed_data": xr.Dataset({OBSERVED: (tuple(coords), prepared.data.y)}, coords),
        }

    def _point(self) -> dict[str, np.ndarray]:
        # A real draw, because on a curved ridge the mean may fit far worse than any draw does.
        draws = as_columns([x for x in self._quantities if not x.derived])[1]
        centred = draws - draws.mean(axis=0)
        centred /= np.maximum(centred.std(axis=0), 1e-300)
        distance = np.sum(np.linalg.svd(centred, full_matrices=False)[0] ** 2, axis=1)
        return {name: x[distance.argmin()] for name, x in self._values.items()}

    def _select(
        self, draws: int | None, numbers: int, *, uncertain: bool, central: bool = False
    ) -> Selection:
        total, chains = batches.count(self._values), self._chains
        have, want = total // chains, -(-wanted_draws(draws, total, numbers) // chains)
        kept = np.arange(want) * have // want
        labels = kept if want <= have else np.arange(want)
        if central and not uncertain:
            return Selection({k: x[None] for k, x in self._point().items()}, chains, labels)
        rows = (np.arange(chains)[:, None] * have + kept).ravel()
        return Selection(batches.take(self._values, rows), chains, labels)

    def _headline(self) -> str:
        sampler, divergences = (
            self._stats.attrs["inference_library"],
            self._stats["diverging"].sum(),
        )
        return (
            f"NUTS ({sampler}), {self._chains} chains x {self._stats.sizes['draw']:,} draws, "
            f"{int(divergences)} divergences"
        )
