"""The one way from contracts and a horizon to their joint paths, or their moments."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayeskf.core.abilities.forecasts import (
    Ends,
    Holdings,
    Legs,
    LinearLaw,
    Normals,
    Steering,
    Transfer,
)
from bayeskf.core.cells import Cells, spot_cells
from bayeskf.core.engine import Engine
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.data.contracts import Contract, locate, require_alive
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError, warn
from bayeskf.inference.results.selection import Selection


def listed_keys(keys: object, source: str) -> list:
    """Return one key or several as a list, which must not be empty."""
    listed = list(keys) if pd.api.types.is_list_like(keys) else [keys]  # type: ignore[call-overload]
    if not listed:
        raise DataError(f"{source} is empty. Name at least one contract.")
    return listed


def labels_of(contracts: Sequence[Contract], dim: str = "contract") -> dict[str, tuple]:
    """Return a result's coordinates for these contracts: their labels, and any known codes."""
    coords = {dim: (dim, np.array([x.label for x in contracts]))}
    codes = np.array([x.code for x in contracts])
    if any(owners := [x.owner for x in contracts]):
        coords["product"] = dim, np.array(owners)
    return coords | ({"code": (dim, codes)} if any(codes) else {})


class Followed:
    """K contracts, from a panel's last date through the dates of ``ahead`` that follow it.

    Several may be one and the same, and then have the same prices. ``values`` are draws of the
    parameters, of which a single one serves all paths.

    Attributes
    ----------
    contracts : list of Contract
    dates : Index
        The panel's last date, and then each date ahead.
    steps : int
        How many dates lie ahead.
    located : Located
        The contracts on those dates, each array (1 + steps, K).
    maturities : array
        The first of those arrays.
    """

    def __init__(
        self,
        engine: Engine,
        panel: Panel,
        ahead: Panel,
        contracts: Sequence[Contract],
        measure: str = "real_world",
    ) -> None:
        self.engine, self.panel, self.ahead, self.measure = engine, panel, ahead, measure
        self.traits = engine.traits
        self.contracts, self.dates = list(contracts), ahead.dates[len(panel) - 1 :]
        self.steps, self.located = len(ahead) - len(panel), locate(ahead, contracts, len(panel) - 1)
        places = np.vstack([self.located.maturities.round(9), self.located.columns])
        self._entries = pd.factorize(np.array([x.tobytes().hex() for x in places.T]))[0]
        self._distinct = np.unique(self._entries, return_index=True)[1]
        self._quotes, self.maturities = self.located.quotes[0], self.located.maturities

    def require_both_ends(self) -> None:
        """Raise if a contract expires within the horizon, and warn of a column with no quote."""
        require_alive(self.ahead, self.contracts, len(self.panel) - 1)
        for k in self._distinct:
            if np.isnan(self._quotes[k]) and self.located.columns[0, k] >= 0:
                warn(
                    f"{self.contracts[k].label} has no quote on {date_label(self.dates[0])}. It "
                    "starts from the price that the model gives it there, and not from its last "
                    "quote."
                )

    def today(self, values: Values) -> np.ndarray:
        """Return the last date's prices (draws, K): each quote, or else the model's own price."""
        prices = np.tile(self._quotes, (batches.count(values), 1))
        if (missing := np.isnan(self._quotes)).any():
            own = self.engine.forecasts.today(self.panel, values, self._held([])).prices
            prices[:, missing] = own[:, self._entries[missing]]
        return prices

    def paths(
        self,
        chosen: Selection,
        seed: Seed,
        steps: Iterable[int] | None = None,
        *,
        each: int | None = None,
        shocks: np.ndarray | None = None,
        steering: Steering | None = None,
    ) -> np.ndarray:
        """Return joint paths of the prices, (paths, 1 + dates, K). They are NaN once expired.

        The first date is the panel's last. A contract with no quote there has a draw of that price
        too, around `today`, except under the pricing measure.

        Parameters
        ----------
        chosen : Selection
            Each of its draws has one path, chain after chain.
        seed : int or Generator
        steps : list of int, optional
            The dates that are wanted, rising, where 1 is the first ahead. By default, all.
        each : int, optional
            So many paths for each draw instead, which share its pass of the filter.
        shocks : array (paths, steps, factors), optional
            Added to the factors in the step into each date ahead, wanted or not.
        steering : Steering, optional
            For a follower with moving betas on its leaders. It needs ``each``, and every date.
        """
        held = self._held(range(1, 1 + self.steps) if steps is None else steps)
        engine, shape, values = self.engine, (chosen.count, each or 1), chosen.values
        expired, quotes = np.isnan(held.cells.maturities), self._quotes[self._distinct]
        if shocks is not None:
            self._check_shocks(shocks, shape[0] * shape[1])
        in_columns = ((held.columns >= 0) | expired).all() and not np.isnan(quotes).any()
        in_columns &= engine.observed_spreads(self.panel.contracts) is None
        if self.measure == "pricing" or (in_columns and each is None):
            prices = self._off_forecast(chosen, seed, held, shape, in_columns)
        else:
            self._warn_of_shared_errors(held)
            law = engine.forecasts
            draw = partial(law.steered, steering) if steering else law.outcomes
            drawn = draw(self.panel, self.ahead, values, held, shape, seed)
            prices = drawn.reshape(-1, *expired.shape)
        if shocks is not None:
            later = self.ahead.rows(len(self.panel) - 1, None)
            prices = engine.forecasts.shocked(
                later, values, held, prices, np.asarray(shocks, float)
            )
        prices[:, 0], prices[:, expired] = np.where(np.isnan(quotes), prices[:, 0], quotes), np.nan
        return prices[:, :, self._entries]

    def ends(self, values: Values) -> Ends:
        """Return the real-world moments on the first date and the last, on the model's scale."""
        self._warn_of_shared_errors(held := self._held([self.steps]))
        mean, cov = self.engine.forecasts.ends(self.panel, self.ahead, values, held)
        both, quoted = np.r_[self._entries, self._entries + mean.shape[2]], ~np.isnan(self._quotes)
        mean, cov, known = (
            mean[:, :, self._entries],
            cov[:, both[:, None], both],
            quoted.nonzero()[0],
        )
        quotes = self._quotes[quoted]
        mean[:, 0, quoted] = np.log(quotes) if self.engine.traits.log_scale else quotes
        cov[:, known], cov[:, :, known] = 0, 0
        return Ends(mean, cov)

    def linear_laws(self, values: Values) -> Callable[[slice], LinearLaw]:
        """Return `Forecasts.linear_laws` on every date. The contracts must be distinct."""
        self._warn_of_shared_errors(held := self._held(range(1, 1 + self.steps)))
        laws, own = (
            self.engine.forecasts.linear_laws(self.panel, self.ahead, values, held),
            self._entries,
        )

        def law_of(rows: slice) -> LinearLaw:
            a, P, step, *by_contract = laws(rows)
            return LinearLaw(a, P, step, *(x[:, :, own] for x in by_contract))

        return law_of

    def transfer(self, values: Values) -> Transfer:
        """Return `Forecasts.transfer` on every date."""
        held, later = (
            self._held(range(1, 1 + self.steps)),
            self.ahead.rows(len(self.panel) - 1, None),
        )
        found = self.engine.forecasts.transfer(later, values, held)
        return found._replace(Z=found.Z[:, :, self._entries])

    def marginals(self, values: Values) -> Normals:
        """Return the exact real-world means and sds (draws, steps, K), on the model's scale."""
        if self.engine.observed_spreads(self.panel.contracts) is not None:
            raise ModelError(
                f"{type(self.engine.model).__name__} has exact moments of its columns, and not of "
                "followed contracts. Take them from the draws of forecast(contracts=...)."
            )
        held, given = self._held(range(1, 1 + self.steps)), (self.panel, self.ahead, values)
        columns, expired = held.columns[1:], np.isnan(held.cells.maturities[1:])
        own = np.array(self.engine.forecasts.moments(*given)["price"])
        found = np.take_along_axis(own, columns[None, None], axis=3)
        if (outside := (columns < 0) & ~expired).any():
            others = self.engine.forecasts.moments(*given, self._cells_ahead(held))["price"]
            found = np.where(outside, others, found)
        return Normals(*np.where(expired, np.nan, found)[..., self._entries])

    def legs(self, values: Values, weights: np.ndarray) -> tuple[Legs | None, np.ndarray]:
        """Return `Forecasts.legs` of a weighted sum on the last date, and each leg's weight."""
        held, merged = self._held([self.steps]), np.bincount(self._entries, weights)
        if not merged.any():
            raise ModelError("The legs are one and the same contract, so there is no spread.")
        law = self.engine.forecasts.legs(self.panel, self.ahead, values, held, merged)
        if law:
            self._warn_of_shared_errors(held)
        return law, merged

    def _held(self, steps: Iterable[int]) -> Holdings:
        rows = np.array([0, *steps])
        if np.any(np.diff(rows) <= 0) or rows[-1] > self.steps:
            raise ModelError(f"steps must rise from 1 to at most {self.steps}; got {rows[1:]}.")
        years, expiries, columns, _ = (x[np.ix_(rows, self._distinct)] for x in self.located)
        return Holdings(Cells(years, expiries), columns, rows)

    def _cells_ahead(self, held: Holdings) -> Cells:
        """Return cells for every date ahead. The spot stands in wherever none is wanted."""
        spot, width = spot_cells(self.ahead), held.columns.shape[1]
        cells = np.repeat(np.array(spot)[:, len(self.panel) - 1 :], width, axis=2)
        cells[:, held.steps] = np.where(np.isnan(held.cells), cells[:, held.steps], held.cells)
        return Cells(*cells[:, 1:])

    def _off_forecast(
        self, chosen: Selection, seed: Seed, held: Holdings, shape: tuple, in_columns: bool
    ) -> np.ndarray:
        """Read paths off a forecast, so that a seed gives a column's contract the same ones."""
        law = self.engine.prices if self.measure == "pricing" else self.engine.forecasts
        values, count, (dates, width) = chosen.values, shape[0] * shape[1], held.columns.shape
        now = self.today(values)[:, self._distinct]
        if len(now) > 1:
            rows = np.arange(count) // shape[1]
            values, now = batches.take(values, rows), now[rows]
        other = None if in_columns else self._cells_ahead(held)
        drawn = law.paths(self.panel, self.ahead, values, count, seed, other)["price"]
        columns, prices = (
            held.columns[1:] if in_columns else np.arange(width),
            np.empty((count, dates, width)),
        )
        prices[:, 0], prices[:, 1:] = now, drawn[:, held.steps[1:, None] - 1, columns]
        return prices

    def _check_shocks(self, shocks: np.ndarray, paths: int) -> None:
        if self.measure == "pricing":
            raise ModelError("Under the pricing measure futures have no drift, so take no shocks.")
        shape = paths, self.steps, len(self.engine.traits.state_names)
        if np.shape(shocks) != shape:
            raise ModelError(
                f"shocks must be by path, step and factor, {shape}, not {np.shape(shocks)}."
            )

    def _warn_of_shared_errors(self, held: Holdings) -> None:
        if not self.engine.forecasts.borrows_errors:
            return
        nearest = held.nearest_columns(self.ahead, len(self.panel))
        columns = np.where(np.isnan(held.cells.maturities), np.nan, nearest)[1:]
        for row, *pair in np.argwhere(np.triu(columns[:, :, None] == columns[:, None], 1))[:1]:
            one, other = (self.contracts[k].label for k in self._distinct[pair])
            warn(
                f"{one} and {other} have the same pricing error on "
                f"{date_label(self.dates[held.steps[1 + row]])}, because this model gives a "
                "contract outside the panel's columns that of the nearest. So the spread between "
                "them moves too little. With errors=bk.ErrorField() each contract has its own."
            )
