"""The fit of several linked products."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.compat import InferenceData, inference_data
from bayeskf.core.arguments import Date, Scenario
from bayeskf.core.checks import one_of
from bayeskf.core.finite import checked_finite
from bayeskf.core.graphs import batches
from bayeskf.core.leads import Leads
from bayeskf.core.linked import Linked, owned
from bayeskf.core.pymc_model import OBSERVED
from bayeskf.core.seeds import Seed, generator
from bayeskf.data import Panel
from bayeskf.data.contracts import Contract, contracts_of, is_number, locate
from bayeskf.data.covariates import HELD
from bayeskf.data.grid import date_label
from bayeskf.data.panel import checked_panels, on_dates, without_covariates
from bayeskf.exceptions import DataError, ModelError, warn
from bayeskf.inference.diagnostics.diagnosis import Diagnosis
from bayeskf.inference.results.chained import Chained, column_contracts, qualified
from bayeskf.inference.results.comovement import level_covariances
from bayeskf.inference.results.followed import labels_of, listed_keys
from bayeskf.inference.results.posterior import Posterior
from bayeskf.inference.results.schedule import horizon, with_future_covariates
from bayeskf.inference.results.selection import Selection
from bayeskf.inference.results.several import Fits
from bayeskf.inference.results.strips import with_strips

_OWN_VOLATILITIES = "A follower's volatilities are of what its leaders leave; see volatilities()."


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinkedFit(Fits):
    """What `sample`, `find_map` and `mle` give for a `Linked` model.

    ``fit[product]`` is that product's `Posterior` or `Estimate`. A follower's is given its leaders,
    so it gives parameters, states and residuals, but leaves forecasts and prices to the whole.
    A contract is named as ``(product, key)``, or by a key alone that only one product has.

    Attributes
    ----------
    model : Linked
    warnings : tuple of str
        Of dates that were dropped, and each product's own.

    Examples
    --------
    >>> desk.summary(), desk["other"].params["lead_effect"]
    """

    model: Linked

    @classmethod
    def _of(cls, model: Linked, members: dict[str, Any], notes: Iterable[str]) -> Self:
        """Return the fit of these products, having raised the notes as warnings."""
        warn(*notes)
        own = (f"{name}: {x}" for name, fit in members.items() for x in fit.warnings)
        return cls(model=model, warnings=(*notes, *own), _members=members)

    @property
    def panels(self) -> dict[str, Panel]:
        """Each product's panel, on the dates that they share."""
        leads = {name: fit.model.engine.traits.leads for name, fit in self.items()}
        return {k: without_covariates(self[k].panel, [*x.moves, x.gap]) for k, x in leads.items()}

    @property
    def params(self) -> dict[str, dict]:
        """Each product's `Fit.params`."""
        return {name: fit.params for name, fit in self.items()}

    @property
    def converged(self) -> bool:
        """Whether every product's fit has."""
        return all(fit.converged for fit in self.values())

    @cached_property
    def idata(self) -> InferenceData:
        """The draws for ArviZ, with names such as ``diesel_kappa``, and each date's joint term."""
        if not isinstance(next(iter(self.values())), Posterior):
            raise ModelError("Only a result of bk.sample has draws for ArviZ.")
        groups = {name: fit._groups() for name, fit in self.items()}
        draws = [
            x["posterior"].rename(
                {k: f"{name}_{k}" for k in x["posterior"].variables if k not in ("chain", "draw")}
            )
            for name, x in groups.items()
        ]
        stats = [x["sample_stats"]["diverging"] for x in groups.values()]
        return inference_data(
            {
                "posterior": xr.merge(draws, compat="equals", join="exact"),
                "sample_stats": reduce(np.logical_or, stats).to_dataset(),
                "log_likelihood": reduce(
                    np.add, (x["log_likelihood"][[OBSERVED]] for x in groups.values())
                ),
            }
        )

    def summary(self, level: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """Return each product's `Fit.summary`, by product and name.

        Parameters
        ----------
        level : float
        robust : bool

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> desk.summary().loc["other"]
        """
        tables = {name: fit.summary(level, robust=robust) for name, fit in self.items()}
        table = pd.concat(tables, names=["product", "name"])
        return table.fillna({"flag": ""}) if "flag" in table else table

    def diagnose(self) -> Diagnosis:
        """Return every product's `Fit.diagnose` as one. A follower's is given its leaders.

        Returns
        -------
        Diagnosis
            Its tables are by product too, and its ``correlation`` spans the products.

        Examples
        --------
        >>> desk.diagnose()
        """
        found, names = {name: fit.diagnose() for name, fit in self.items()}, ["product", "contract"]
        ratios = {k: x.prior_ratio for k, x in found.items() if x.prior_ratio is not None}
        residuals = {k: x.residuals()["standardized"].to_pandas()[1:] for k, x in self.items()}
        return Diagnosis(
            tuple(f"{name}: {text}" for name, x in found.items() for text in x.findings),
            tuple(f"{name}: {text}" for name, x in found.items() for text in x.notes),
            pd.concat({name: x.table for name, x in found.items()}, names=names),
            pd.concat(residuals, axis=1, names=names).corr(),
            pd.concat(ratios) if ratios else None,
        )

    def pointwise_loglik(self, panels: Mapping[str, Panel] | None = None) -> pd.Series:
        """Return log p(all of a date's quotes | earlier dates) at `params`.

        Parameters
        ----------
        panels : dict of Panel, optional
            Other panels of the same products. By default, the fit's own.

        Returns
        -------
        Series

        Examples
        --------
        >>> desk.pointwise_loglik().sum()
        """
        if panels is None:
            return sum(fit.pointwise_loglik() for fit in self.values())
        parts, notes = self.model._parts(self._in_order(panels))
        warn(*notes)
        return sum(self[name].pointwise_loglik(panel) for name, (_, panel) in parts.items())

    def volatilities(self) -> pd.DataFrame:
        """Return the yearly volatility of each product's level, with what comes from its leaders.

        The level is the mean log price without the nearest column. Each date's figure is that of
        the shocks into it, at `params`.

        Returns
        -------
        DataFrame
            By date and product.

        Examples
        --------
        >>> desk.volatilities().tail()
        """
        variances = np.einsum("tii->ti", self._covariances)
        return pd.DataFrame(variances**0.5, self._dates[1:], pd.Index(list(self), name="product"))

    def correlations(self) -> pd.DataFrame:
        """Return the correlations of the same shocks between products.

        Returns
        -------
        DataFrame
            By date, with a column for each pair of products.

        Examples
        --------
        >>> desk.correlations()["near", "other"]
        """
        sds, (i, j) = self.volatilities().to_numpy(), np.triu_indices(len(self), 1)
        pairs = pd.MultiIndex.from_arrays([np.array(list(self))[x] for x in (i, j)])
        return pd.DataFrame(
            self._covariances[:, i, j] / sds[:, i] / sds[:, j], self._dates[1:], pairs
        )

    def extend(self, panels: Mapping[str, Panel]) -> Self:
        """Return the fit with later dates of every product, and the same parameters.

        Parameters
        ----------
        panels : dict of Panel
            As for `Fit.extend`. Dates that they do not share are dropped, with a warning.

        Returns
        -------
        LinkedFit

        Examples
        --------
        >>> early = {name: x.rows(0, -5) for name, x in desk.panels.items()}
        >>> later = {name: x.rows(-5, None) for name, x in desk.panels.items()}
        >>> desk.model.at(early, desk.params).extend(later)
        """
        later, known = self._in_order(panels), len(self._dates)
        parts, notes = self.model._parts({k: x.append(later[k]) for k, x in self.panels.items()})
        if len(next(iter(parts.values()))[1]) == known:
            raise DataError(f"The panels share no date after {date_label(self._dates[-1])}.")
        members = {k: self[k].extend(panel.rows(known, None)) for k, (_, panel) in parts.items()}
        return self._of(self.model, members, notes)

    def forecast(
        self,
        steps: int | None = None,
        *,
        until: Date | None = None,
        contracts: Iterable[object] | None = None,
        seed: Seed = None,
        draws: int | None = None,
        parameter_uncertainty: bool = True,
        covariates: Scenario | None = None,
        measure: str = "real_world",
    ) -> xr.Dataset:
        """Return joint paths of every product's prices, on the future dates that they share.

        Parameters
        ----------
        steps, until, seed, draws, parameter_uncertainty, covariates, measure
            As for `Fit.forecast`.
        contracts : list, optional
            Contracts to follow through rolls. By default, every product's columns.

        Returns
        -------
        xarray.Dataset
            ``price`` (chain, draw, date, contract), where ``contract`` has the coordinate
            ``product``. A label that two products share is preceded by the product's name.

        Examples
        --------
        >>> desk.forecast(5, seed=0)["price"].groupby("product").median(...)
        """
        one_of("measure", measure, "real_world", "pricing")
        followed, cells, coords = self._plan(steps, until, contracts, covariates, measure)
        numbers = 4 * followed.maturities.size
        chosen = self._select_draws(draws, numbers, uncertain=parameter_uncertainty, central=True)
        prices = followed.paths(chosen, generator(seed))[:, 1:][:, *cells]
        result = chosen.dataset(
            {"price": prices}, followed.dates[1:], pd.Index(coords["contract"][1], name="contract")
        )
        result.attrs = {
            "parameter_uncertainty": int(batches.count(chosen.values) > 1),
            "measure": measure,
        }
        return checked_finite(
            result.assign_coords(coords), followed.panel, np.isnan(coords["maturity"][1])
        )

    def forecast_moments(
        self,
        steps: int | None = None,
        *,
        until: Date | None = None,
        contracts: Iterable[object] | None = None,
        parameter_uncertainty: bool = True,
        covariates: Scenario | None = None,
    ) -> xr.Dataset:
        """Return the means and sds of future log prices, and their covariance on the last date.

        They are exact unless variances move. Then they are for one step only, and take each
        follower's ``lead_volatility`` term as it was on the last date.

        Parameters
        ----------
        steps, until, contracts, parameter_uncertainty, covariates
            As for `forecast`.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` (date, contract), and ``cov`` (contract, other_contract).

        Examples
        --------
        >>> desk.forecast_moments(5, parameter_uncertainty=False)["cov"]
        """
        followed, cells, coords = self._plan(steps, until, contracts, covariates, "real_world")
        if followed.steps > 1 and followed.traits.moving_variances:
            raise ModelError(
                "Under moving variances, exact moments exist for one step only. Take them from "
                "the draws of forecast()."
            )
        numbers = followed.maturities.size
        values = self._select_draws(
            None, numbers, uncertain=parameter_uncertainty, central=True
        ).values
        (mean, sd), last = followed.marginals(values)
        mean, sd, own = mean[:, *cells], sd[:, *cells], cells[1][-1]
        centred = mean[:, -1] - mean[:, -1].mean(axis=0)
        variables = {
            "mean": (("date", "contract"), mean.mean(axis=0)),
            "sd": (("date", "contract"), np.sqrt(np.mean(sd**2, axis=0) + mean.var(axis=0))),
            "cov": (
                ("contract", "other_contract"),
                last[np.ix_(own, own)] + centred.T @ centred / len(mean),
            ),
        }
        coords |= {"date": followed.dates[1:], "other_contract": coords["contract"][1]}
        attrs = {"scale": "log", "parameter_uncertainty": int(batches.count(values) > 1)}
        return xr.Dataset(variables, coords, attrs)

    def _plan(
        self,
        steps: int | None,
        until: Date | None,
        keys: object,
        covariates: Scenario | None,
        measure: str,
    ) -> tuple[Chained, tuple[np.ndarray, np.ndarray], dict]:
        """Return the contracts, the (step, contract) of each cell of a result, and its labels."""
        aheads = self._aheads(steps, until, covariates, measure, None)
        known, count = len(self._dates), len(next(iter(aheads.values()))) - len(self._dates)
        if keys is not None:
            contracts = shown = self._contracts(self._listed(keys, "contracts"), "contracts")
            entries = np.tile(np.arange(len(shown)), (count, 1))
        else:
            contracts, shown, columns = [], [], []
            for name, ahead in aheads.items():
                own = column_contracts(self[name].panel, ahead)
                held = (
                    locate(ahead, own, known).columns[:, None] == np.arange(ahead.shape[1])[:, None]
                )
                columns.append(len(contracts) + held.argmax(axis=2))
                contracts += [replace(x, owner=name) for x in own]
                shown += [Contract(label, owner=name) for label in ahead.contracts]
            entries, shown = np.hstack(columns), told_apart(shown)
        followed = with_strips(partial(Chained, self, aheads, measure=measure), contracts)
        cells = np.arange(count)[:, None], entries
        return (
            followed,
            cells,
            labels_of(shown) | {"maturity": (("date", "contract"), followed.maturities[1:][cells])},
        )

    def _listed(self, keys: object, source: str) -> list:
        """Return one key or several as a list."""
        is_one = isinstance(keys, tuple) and len(keys) == 2 and keys[0] in self._members
        return [keys] if is_one else listed_keys(keys, source)

    def _contracts(self, keys: Iterable[object], source: str) -> list[Contract]:
        """Return the contracts that keys name on the last date."""
        contracts = told_apart([self._contract(key, source) for key in keys])
        labels = [x.label for x in contracts]
        if twice := [x for x in labels if labels.count(x) > 1]:
            raise DataError(f"{source} names {twice[0]} twice.")
        return contracts

    def _contract(self, key: object, source: str) -> Contract:
        if isinstance(key, Contract) and key.owner:
            return key
        panels = {name: fit.panel for name, fit in self.items()}
        owner, (contract,) = owned(panels, key, lambda x, own: contracts_of(x, [own], source))
        return replace(contract, owner=owner)

    def _spread(self, legs: Any) -> tuple[list[Contract], np.ndarray]:
        """Return the contracts and weights of a dict, or of the first key less the others."""
        if isinstance(legs, Mapping | pd.Series):
            keys, weights = [key for key, _ in legs.items()], [x for _, x in legs.items()]
        else:
            keys = self._listed(legs, "legs")
            weights = [1, *[-1] * (len(keys) - 1)]
        contracts = self._contracts(keys, "The spread")
        if not all(map(is_number, weights)) or not any(weights):
            raise ModelError(f"A spread's weights must be numbers, not all zero; got {legs!r}.")
        if len(set(contracts)) < max(len(contracts), 2 - isinstance(legs, Mapping | pd.Series)):
            raise DataError(f"A spread's legs must be different contracts, not {legs!r}.")
        return contracts, np.array(weights, float)

    def _follow(
        self,
        keys: Iterable[object],
        steps: int | None = None,
        until: Date | None = None,
        covariates: Scenario | None = None,
        measure: str = "real_world",
    ) -> Chained:
        """Do as `Fit._follow`."""
        contracts = [self._contract(key, "") for key in keys]
        aheads = self._aheads(steps, until, covariates, measure, 1)
        return with_strips(partial(Chained, self, aheads, measure=measure), contracts)

    def _aheads(
        self,
        steps: int | None,
        until: Date | None,
        covariates: Scenario | None,
        measure: str,
        usual: int | None,
    ) -> dict[str, Panel]:
        """Return each product's panel, continued on the dates when all of them trade."""
        first, known = next(iter(self.values())).panel, len(self._dates)
        count = horizon(first, steps, until, usual)
        aheads = {name: fit.panel.ahead(count + 5 + count // 10) for name, fit in self.items()}
        dates = reduce(pd.Index.intersection, (x.dates for x in aheads.values()))
        last = next(iter(aheads.values())).dates[known + count - 1]
        dates = dates[: known + count] if until is None else dates[dates <= last]
        if len(dates) < known + (count if until is None else 1):
            raise DataError("The products' calendars share too few dates in this horizon.")
        users = [k for k, fit in self.items() if fit.model.engine.traits.covariate_lags] or list(
            self
        )
        return {
            name: with_future_covariates(
                fit.model.engine,
                fit.panel,
                on_dates(aheads[name], dates),
                covariates if name in users else HELD,
                measure,
            )
            for name, fit in self.items()
        }

    def _select_draws(
        self, draws: int | None, numbers: int, *, uncertain: bool, central: bool = False
    ) -> Selection:
        """Return the products' draws side by side, under `qualified` names."""
        own = [
            x._select_draws(draws, numbers, uncertain=uncertain, central=central)
            for x in self.values()
        ]
        count = max(batches.count(x.values) for x in own)
        values: dict[str, np.ndarray] = {}
        for k, (name, chosen) in enumerate(zip(self, own, strict=True)):
            # Estimates draw their parameters from one seed, which would tie the products together.
            shuffled = k and not isinstance(self[name], Posterior)
            rows = np.random.default_rng(k).permutation(count) if shuffled else np.arange(count)
            values |= qualified(
                name, batches.take(chosen.values, rows % batches.count(chosen.values))
            )
        return replace(own[0], values=values)

    @property
    def _dates(self) -> pd.Index:
        return next(iter(self.values())).panel.dates

    @cached_property
    def _covariances(self) -> np.ndarray:
        return level_covariances(self._members)

    def _in_order(self, panels: object) -> dict[str, Panel]:
        given = checked_panels(panels, "A linked fit")
        if set(given) != set(self):
            raise DataError(f"The products are {list(self)}, but the panels are {list(given)}.")
        return {name: given[name] for name in self}

    def _description(self) -> list[str]:
        lines = (f"{name}: {fit._description()[1]}; {fit.headline}" for name, fit in self.items())
        return [f"LinkedFit of {self.model!r}", *lines, _OWN_VOLATILITIES]

    def _stored(self) -> tuple[dict[str, object], dict[str, xr.Dataset]]:
        options = {"cointegrated": self.model.cointegrated, "leaders": self.model.leaders}
        by_name = isinstance(self.model.model, Mapping)
        return {"method": "linked", "linked": options, "by_name": by_name}, {}

    @classmethod
    def _from_file(cls, members: dict, record: dict, groups: dict[str, xr.Dataset]) -> Self:
        models = {name: fit.model.engine.following(Leads()) for name, fit in members.items()}
        model = Linked(
            models if record["by_name"] else next(iter(models.values())), **record["linked"]
        )
        return cls(model=model, warnings=tuple(record["warnings"]), _members=members)


def spread_name(contracts: Sequence[Contract], weights: np.ndarray) -> str:
    """Return a weighted sum as text, such as "2 RBM25 - 3 CLM25"."""
    terms = (f"{w:+g} {x.label}" for w, x in zip(weights, contracts, strict=True))
    return " ".join(f"{x[0]} {x[1:].removeprefix('1 ')}" for x in terms).removeprefix("+ ")


def told_apart(contracts: Sequence[Contract]) -> list[Contract]:
    """Put the product's name before any label that two products have."""
    shared = {
        x.label for x in contracts for y in contracts if x.label == y.label and x.owner != y.owner
    }
    return [replace(x, label=f"{x.owner} {x.label}") if x.label in shared else x for x in contracts]
