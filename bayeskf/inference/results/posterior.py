"""A posterior sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.compat import InferenceData, inference_data
from bayeskf.core.cells import first_quoted
from bayeskf.core.checks import one_of, tail_probability
from bayeskf.core.finite import checked_finite
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.model import Model
from bayeskf.core.parameters.domains import REAL
from bayeskf.core.pymc_model import OBSERVED, log_prior
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import draw_count
from bayeskf.data import Panel, panel_to_dataset
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.diagnostics.convergence import convergence, sampler_warnings
from bayeskf.inference.diagnostics.fit_warnings import stale_warning
from bayeskf.inference.intervals import Intervals
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import climb
from bayeskf.inference.quantities import (
    Quantity,
    as_columns,
    as_dataset,
    quantities,
    ranges_of,
    varying,
)
from bayeskf.inference.results import groups
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.foreign import read_draws
from bayeskf.inference.results.selection import Selection, wanted_draws
from bayeskf.inference.robust import Influence, posterior_widening
from bayeskf.inference.tails import HEAVY_TAIL, mean_and_sd
from bayeskf.inference.whitening import Whitened


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Posterior(Fit):
    """The result of `sample`. Immutable.

    Attributes
    ----------
    model : Model
    panel : Panel
        The dates that it is conditioned on, those added by `extend` included.
    warnings : tuple of str
        The reasons to doubt it, which were raised as `FitWarning` when it was made.

    Examples
    --------
    >>> import arviz as az
    >>> az.summary(post.idata)
    """

    _sample_stats: xr.Dataset
    _stored_widening: pd.Series | None = None  # robust sds over sds; not in an older file
    _stored_influence: Influence | None = None  # within a hierarchy
    _source: Panel | None = None  # what it was fitted to, if `apply` has put another in its place

    @classmethod
    def from_draws(cls, model: Model, panel: Panel, draws: Any, *, name: str | None = None) -> Self:
        """Return a posterior from draws that were made elsewhere, as in your own PyMC hierarchy.

        Their prior is not known here. So `evidence` and `lfo` refuse the result, and it has no
        ``log_prior``. Robust sds and prior replicates take the model's own priors.

        Parameters
        ----------
        model : Model
        panel : Panel
        draws : InferenceData, Dataset or dict
            Each free parameter by name, with the axes (chain, draw, ...). Other variables are not
            read. Divergences are known only from the whole result of ``pm.sample``.
        name : str, optional
            The name that `Model.observe` was given. A variable ``{name}_{parameter}`` then goes
            before one with the parameter's plain name.

        Returns
        -------
        Posterior

        Warns
        -----
        FitWarning
            On divergences, an R-hat above 1.01, an ESS under 400, or stale quotes.

        Examples
        --------
        >>> bk.Posterior.from_draws(model, panel, post.idata).forecast(5)
        """
        if not isinstance(model, Model):
            raise ModelError(f"Expected a model such as bk.SchwartzSmith(), not {model!r}.")
        values, stats = read_draws(model.engine, panel, draws, name)
        fit = cls(
            model=model,
            panel=panel,
            warnings=(),
            _fitted_dates=len(panel),
            _values=values,
            _sample_stats=stats,
        )
        prepared, tables = model.engine.tables_at(panel, fit.params)
        model.engine.run_defined(panel, tables, prepared.data)
        warn(*(found := stale_warning(panel) + fit._sampler_warnings))
        return fit._with_warnings(found)

    @property
    def _has_own_priors(self) -> bool:
        """Whether the draws are known to be from the model's priors, and this panel alone."""
        return "priors" not in self._sample_stats.attrs

    def _require_own_priors(self, purpose: str) -> None:
        if not self._has_own_priors:
            raise ModelError(
                f"{purpose} needs draws under the model's own priors, but these came from a "
                "hierarchy or from from_draws(). Use bk.loo, or bk.sample on this panel alone."
            )

    @property
    def _fitted_panel(self) -> Panel:
        return super()._fitted_panel if self._source is None else self._source

    def _applied(self, panel: Panel) -> Self:
        prepared, tables = self.model.engine.tables_at(panel, self.params)
        self.model.engine.run_defined(panel, tables, prepared.data)  # raises if it is not
        return replace(self, panel=panel, _source=self._fitted_panel, _fitted_dates=0)

    @cached_property
    def idata(self) -> InferenceData:
        """The groups posterior, sample_stats, observed_data, log_likelihood and log_prior.

        ArviZ reads it as it is. The posterior has the free variables of `Model.build` too.
        The observed variable is ``y``: log prices for a curve model, and prices otherwise. Its
        log-likelihood has one term, log p(date | earlier dates), for each date that is scored: not
        a blank one, nor the first of a `Surface`. Changing this object does not change the fit.
        """
        return inference_data(self._groups())

    def summary(self, level: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """Return the mean, sd, equal-tailed interval, ESS and R-hat of each reported number.

        A mean or sd that does not exist, as that of a half-life whose speed may be zero, is NaN.
        The table then has the ``median`` too, and a ``flag`` on those rows. The mean of an angle,
        such as ``season_peak_month``, is taken round its circle.

        Parameters
        ----------
        level : float
            Of the intervals.
        robust : bool
            Add ``robust_sd``, which allows for a model that is wrong and is never less than ``sd``.
            Each interval is stretched about the median by their ratio, on the parameters' log or
            logit scale where they have bounds, and is carried from there to a derived quantity.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> post.summary(0.9, robust=True)
        """
        one_of("robust", robust, False, True)
        labels, draws = as_columns(self._quantities)
        tail = tail_probability(level)
        with np.errstate(all="ignore"):
            lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
        table = dict(zip(("mean", "sd"), self._moments(labels, draws), strict=True))
        if robust:
            table["robust_sd"] = self._widening[labels].to_numpy() * table["sd"]
            intervals = Intervals(self.model, self.panel, self._values, labels)
            lower, upper = intervals.widened(draws, tail, self._widening)
        summary = pd.DataFrame({**table, "lower": lower, "upper": upper}, labels)
        summary = summary.join(self._convergence)
        if len(draws) > 1 and (heavy := np.isnan(table["sd"])).any():
            return summary.assign(median=np.median(draws, 0), flag=np.where(heavy, HEAVY_TAIL, ""))
        return summary

    def _moments(self, labels: list[str], draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ranges = ranges_of(self._quantities, labels)
        mean, sd = mean_and_sd(draws, ranges=ranges)
        owners = np.array(
            ["" if x.derived else x.name for x in self._quantities for _ in x.entries()]
        )
        if len(draws) < 2 or not np.isnan(sd[owners != ""]).any():
            return mean, sd
        # A prior may bound what its domain does not. That takes a graph to find, so it comes last.
        space = Objective(self.model, self._fitted_panel, "map").space
        bounded = ranges.bounded | np.isin(owners, space.owners[space.kinds == "interval"])
        return mean_and_sd(draws, ranges=ranges._replace(bounded=bounded))

    @cached_property
    def _widening(self) -> pd.Series:
        if self._stored_widening is not None:
            return self._stored_widening
        return posterior_widening(self._at_mode())

    @cached_property
    def _influence(self) -> Influence:
        if self._stored_influence is not None:
            return self._stored_influence
        target = self._at_mode()
        return Influence.at(target.objective, target.centre, target.scale)

    def _at_mode(self) -> Whitened:
        objective = Objective(self.model, self._fitted_panel, "nuts")
        mode = climb(objective, objective.coordinates(self.params)).z
        folded = objective.space.kinds == "folded"
        return Whitened.at_mode(objective, np.where(folded, abs(mode), mode))

    def predictive(
        self, *, draws: int | None = None, seed: Seed = None, kind: str | None = None
    ) -> InferenceData:
        """Return a copy of `idata` with prior, prior_predictive and posterior_predictive added.

        Parameters
        ----------
        draws : int, optional
            How many in each group. By default one for each posterior draw, thinned to 250 MB, and
            at most 1,000 from the prior.
        seed : int or Generator, optional
        kind : "free" or "one_step"
            "free" replicates, the default, keep the first date's quotes and simulate all the later
            ones. "one_step" draws each quote given the real earlier dates and nearer contracts,
            which is what ``az.loo_pit`` needs. Then ``y`` and its ``log_likelihood`` run along one
            dimension, ``quote``; every group has the same draws; and there are no prior groups.
            Under Student shocks a quote is given the earlier dates alone.

        Returns
        -------
        xarray.DataTree
            With ArviZ 0.23, its ``InferenceData``.

        Examples
        --------
        >>> post.predictive(draws=100, seed=0)["posterior_predictive"]["y"]
        """
        one_of("kind", kind, None, "free", "one_step")
        engine, panel, rng = self.model.engine, self._fitted_panel, generator(seed)
        columns = engine.prepare(panel).columns
        chosen = self._select_draws(draws, 4 * len(panel) * len(columns), uncertain=True)
        if kind == "one_step":
            return inference_data(self._one_step_groups(chosen, rng))
        if kind is None and len(columns) == 1:  # with more columns, ArviZ refuses by itself
            warn(
                "These replicates run free from the first date, so az.loo_pit would reject even "
                "the true model with them. For that pass kind='one_step', or else kind='free'."
            )
        count = chosen.count if draws else min(chosen.count, 1000)
        added = groups.prior_groups(self.model, panel, count, rng)
        added["posterior_predictive"] = groups.replicates(self.model, panel, chosen, rng)
        return inference_data(self._groups() | added)

    @staticmethod
    def _before_fitting(model: Model, panel: Panel, draws: int, seed: Seed) -> InferenceData:
        """Implement `Model.prior_predictive`."""
        observed = {"observed_data": groups.observed_data(model, panel)}
        count = draw_count("draws", draws, 1, observed["observed_data"][OBSERVED].size)
        rng = generator(seed)
        return inference_data(groups.prior_groups(model, panel, count, rng) | observed)

    def _one_step_groups(
        self, chosen: Selection, rng: np.random.Generator
    ) -> dict[str, xr.Dataset]:
        engine, panel = self.model.engine, self._fitted_panel
        prepared = engine.prepare(panel)
        cells = engine.scored(prepared).copy()
        cells[: first_quoted(prepared.data.y) + 1] = False  # predicted from the wide start alone
        rows, columns = np.nonzero(cells)
        labels = {
            "quote": np.arange(len(rows)),
            "date": ("quote", panel.dates[rows]),
            str(prepared.columns.name): ("quote", prepared.columns.to_numpy(str)[columns]),
        }
        each = {"chain": np.arange(chosen.chains), "draw": chosen.draws}
        replicates, densities = (
            xr.Dataset(
                {OBSERVED: ((*each, "quote"), x[:, cells].reshape(chosen.chains, -1, len(rows)))},
                each | labels,
            )
            for x in engine.residuals.replicates(panel, chosen.values, rng)
        )
        return {
            "posterior_predictive": checked_finite(replicates, panel),
            "log_likelihood": densities,
            "posterior": self._variables(chosen.values, chosen.chains).assign_coords(each),
            "observed_data": xr.Dataset({OBSERVED: ("quote", prepared.data.y[cells])}, labels),
        }

    @cached_property
    def _pointwise(self) -> np.ndarray:
        """log p(date | earlier dates) at each draw, (draws, fitted dates)."""
        return self.model.engine.pointwise(self._fitted_panel, self._values)

    @property
    def _sampler_warnings(self) -> list[str]:
        """A sentence for each of divergences, a high R-hat and a low ESS that is present."""
        return sampler_warnings(self._convergence, self._sample_stats)

    @property
    def converged(self) -> bool:
        """Whether there is no divergence, no high R-hat and no low ESS."""
        return not self._sampler_warnings

    def _variables(self, values: Values, chains: int) -> xr.Dataset:
        return groups.variables(self.model, self._fitted_panel, values, chains)

    def _log_prior(self) -> xr.Dataset:
        engine, panel = self.model.engine, self._fitted_panel
        densities, listed = log_prior(engine, panel, self._values), []
        for x in engine.parameter_set(panel).free:
            labels = x._base_labels if densities[x._base_name].ndim > 1 else {}
            listed.append(Quantity(x._base_name, densities[x._base_name], labels, REAL))
        return as_dataset(listed, self.chains)

    @property
    def chains(self) -> int:
        """The number of chains."""
        return self._sample_stats.sizes["chain"]

    @cached_property
    def _quantities(self) -> list[Quantity]:
        return varying(quantities(self.model, self.panel, self._values))

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence(*as_columns(self._quantities), self.chains)

    def _groups(self) -> dict[str, xr.Dataset]:
        panel = self._fitted_panel
        prepared = self.model.engine.prepare(panel)
        everything = Selection(self._values, self.chains, self._sample_stats["draw"].to_numpy())
        # ArviZ cannot weight a term that is zero in every draw.
        rows = self.model.engine.scored(prepared).any(axis=1)
        terms, dates = self._pointwise[:, rows], panel.dates[rows]
        return {
            "posterior": self._variables(self._values, self.chains),
            **({"log_prior": self._log_prior()} if self._has_own_priors else {}),
            "sample_stats": self._sample_stats.copy(deep=True),
            "log_likelihood": everything.dataset({OBSERVED: terms}, dates, prepared.columns),
            "observed_data": groups.observed_data(self.model, panel),
        }

    def _central_draw(self) -> int:
        return self._nearest_to_mean

    @cached_property
    def _nearest_to_mean(self) -> int:
        draws = as_columns([x for x in self._quantities if not x.derived])[1]
        centred = draws - draws.mean(axis=0)
        centred /= np.maximum(centred.std(axis=0), 1e-300)
        distance = np.sum(np.linalg.svd(centred, full_matrices=False)[0] ** 2, axis=1)
        return int(distance.argmin())

    def _select_draws(
        self, draws: int | None, numbers: int, *, uncertain: bool, central: bool = False
    ) -> Selection:
        total, chains = batches.count(self._values), self.chains
        have, want = total // chains, -(-wanted_draws(draws, total, numbers) // chains)
        kept = np.arange(want) * have // want
        labels = kept if want <= have else np.arange(want)
        if central and not uncertain:
            return Selection(batches.single(self.params), chains, labels)
        rows = (np.arange(chains)[:, None] * have + kept).ravel()
        return Selection(batches.take(self._values, rows), chains, labels)

    def _stored(self) -> tuple[dict[str, object], dict[str, xr.Dataset]]:
        record: dict[str, object] = {"method": "nuts"}
        if self._stored_widening is not None:  # JSON has no NaN
            record["widening"] = {
                k: None if np.isnan(x) else x for k, x in self._stored_widening.items()
            }
        moved = {} if self._source is None else {"bayeskf_source": panel_to_dataset(self._source)}
        if self._stored_influence is not None:
            moved["bayeskf_influence"] = self._stored_influence.to_dataset()
        return record, self._groups() | moved

    @property
    def headline(self) -> str:
        stats = self._sample_stats
        size = f"{self.chains} chains x {stats.sizes['draw']:,} draws"
        if "target_accept" not in stats.attrs:
            return f"{size}, made elsewhere"
        return (
            f"NUTS ({stats.attrs['inference_library']}), {size}, target_accept "
            f"{stats.attrs['target_accept']:g}, {int(stats['diverging'].sum())} divergences"
            + ("" if self._has_own_priors else ", within a hierarchy")
        )
