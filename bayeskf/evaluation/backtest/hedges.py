"""A book's hedge from each origin, beside one for one and a rolling regression."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from bayeskf.books.book import Book, positions_of, require_joint_law
from bayeskf.core.arguments import Keys
from bayeskf.core.checks import whole_number
from bayeskf.core.engine import Engine
from bayeskf.core.graphs.batches import Values
from bayeskf.data import Panel
from bayeskf.data.grid import Grid, date_label
from bayeskf.evaluation.backtest.all_columns import AllColumns
from bayeskf.evaluation.backtest.covariances import covariances
from bayeskf.evaluation.backtest.keys import columns_held, same_contracts, side_by_side
from bayeskf.evaluation.backtest.result import HEDGERS
from bayeskf.evaluation.backtest.significance import diebold_mariano
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.results.followed import listed_keys

Hedged: TypeAlias = tuple[Book, Keys]  # a book, and the contracts that hedge it

DRAWS = 200  # of a posterior, over which positions are averaged
_ROUNDING = 1e-12
_ORIGIN = ["hedge", "origin", "horizon", "date"]


class _Holding(NamedTuple):
    labels: list[str]  # of the instruments
    columns: np.ndarray  # on each date: the instruments', and then the book's
    weights: np.ndarray  # on each date: of those columns in each key, as in `Held`
    units: np.ndarray  # the book's


class Hedges(NamedTuple):
    """Named hedges, which at each origin are of the contracts that their keys then name."""

    holdings: dict[str, _Holding]
    dates: int  # in the regression
    grid: Grid  # the whole panel's, since a fit's window must not cut the regression short
    changes: np.ndarray  # of each date's contracts until the next, on the model's scale

    @classmethod
    def of(
        cls, engine: Engine, panel: Panel, hedges: Mapping[str, Hedged], dates: int, first: int
    ) -> "Hedges":
        """Return the hedges that the arguments of `backtest` name, given its first origin."""
        require_joint_law(engine, panel)
        named = isinstance(hedges, Mapping) and hedges
        if not (
            named and all(isinstance(x, tuple | list) and len(x) == 2 for x in hedges.values())
        ):
            example = {"far": ({panel.contracts[-1]: 1000}, [panel.contracts[0]])}
            raise DataError(
                "hedges must map each name to a book and the contracts that hedge it, such as "
                f"{example}; got {hedges!r}."
            )
        holdings, grid = {}, panel.grid
        for name, (book, using) in hedges.items():
            (keys, units), source = positions_of(panel, book), f"The hedge {name!r}"
            instruments = columns_held(panel, listed_keys(using, source), first, source)
            held = columns_held(panel, keys, first, f"The book of the hedge {name!r}")
            _, columns, weights = side_by_side([instruments, held.only(units != 0)])
            holdings[name] = _Holding(instruments.labels, columns, weights, units[units != 0])
        least = 1 + max(len(x.labels) for x in holdings.values())
        now, later = grid.prices[:-1], same_contracts(grid, np.arange(len(panel) - 1), 1)[1]
        changes = np.log(later / now) if engine.traits.log_scale else later - now
        return cls(holdings, whole_number("regression_dates", dates, least), grid, changes)

    def positions(
        self,
        engine: Engine,
        values: Values,
        panel: Panel,
        origins: np.ndarray,
        steps: int,
        laws: Callable = covariances,
    ) -> Iterator[dict[str, np.ndarray]]:
        """Yield columns by instrument for each origin and hedge that all three methods have.

        ``panel`` is a part of the whole, and an origin is counted by the dates of it that it knows.
        """
        grid, skipped = self.grid, int(self.grid.dates.searchsorted(panel.dates[0]))
        rows = origins[origins + steps <= len(panel)] - 1 + skipped
        moves = dict(
            zip(rows, same_contracts(grid, rows, steps)[1] - grid.prices[rows], strict=True)
        )
        scored = {row: found for row in rows if (found := dict(self._scored(row, moves[row])))}
        wanted = {
            row - skipped: np.unique(np.hstack([self.holdings[x].columns[row] for x in found]))
            for row, found in scored.items()
        }
        for own, cov in laws(engine, values, panel, wanted, steps):
            row = own + skipped
            if not np.isfinite(cov).all():
                day = date_label(grid.dates[row])
                raise ModelError(f"On {day} there is no hedge, because the variances overflow.")
            for name, past in scored[row].items():
                labels, by_date, weights, units = self.holdings[name]
                held, W, n = by_date[row], weights[row], len(labels)
                cells, change = wanted[own].searchsorted(held), W @ moves[row][held]
                size = grid.prices[row, held] if engine.traits.log_scale else np.ones(len(held))
                # Across products a unit means nothing, so one for one is by value.
                worth = W @ size if isinstance(panel, AllColumns) else np.ones(len(W))
                of_model = _least_variance(cov[:, cells[:, None], cells], W * size, units)
                single = np.count_nonzero(W[:n], axis=1) == 1
                columns = {
                    "hedge": name,
                    "origin": grid.dates.to_numpy()[row],
                    "horizon": steps,
                    "date": grid.dates.to_numpy()[row + steps],
                    "contract": np.array(labels, object),
                    "position": of_model.mean(axis=0),
                    "one_for_one_position": _one_for_one(
                        W @ grid.maturities[row, held], units, worth
                    ),
                    "regression_position": _least_variance(past, W * size, units),
                    "change": change[:n],
                    "unhedged_profit": change[n:] @ units,
                    "column": np.where(single, held[W[:n].argmax(axis=1)], -1),
                }
                yield {key: np.broadcast_to(x, n) for key, x in columns.items()}

    def _scored(self, row: int, moves: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each hedge that can be scored from a row, and its past changes' cross products."""
        for name, holding in self.holdings.items():
            held = holding.columns[row]
            past = self.changes[:row, held]
            past = past[~np.isnan(past).any(axis=1)][-self.dates :]
            if held.min() >= 0 and not np.isnan(moves[held]).any() and len(past) == self.dates:
                yield name, past.T @ past


def _least_variance(cov: np.ndarray, sizes: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the positions of `hedge`, given some columns' covariance.

    ``sizes`` turns their changes into those of the instruments' prices, and then of the book's.
    """
    C, n = sizes @ cov @ sizes.T, len(sizes) - len(units)
    inverse = np.linalg.pinv(C[..., :n, :n], _ROUNDING, hermitian=True)
    return -np.matvec(inverse, C[..., :n, n:] @ units)


def _one_for_one(maturities: np.ndarray, units: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Offset each of the book's positions in the instrument that is nearest in mean maturity."""
    n = len(maturities) - len(units)
    nearest = abs(maturities[n:, None] - maturities[:n]).argmin(axis=1)
    return np.bincount(nearest, -units * worth[n:], n) / worth[:n]


def hedged_profits(positions: pd.DataFrame) -> pd.DataFrame:
    """Return `Backtest.hedge_forecasts`."""
    gains = {
        x + "profit": positions[x + "position"] * positions["change"] for x in HEDGERS.values()
    }
    groups = positions.assign(**gains).groupby(_ORIGIN, sort=False)
    alone = groups["unhedged_profit"].first()
    profits = groups[list(gains)].sum().add(alone, axis=0)
    usual = alone.abs().groupby("hedge").transform("mean")
    # What rounding leaves of a perfect hedge must not be tested as if it were a loss.
    profits = profits.mask(profits.abs().le(1e-9 * usual, axis=0), 0.0)
    return pd.concat([alone, profits], axis=1).reset_index()


def hedge_table(rows: pd.DataFrame) -> pd.DataFrame:
    """Return `Backtest.hedges`."""
    table = {}
    for key, own in rows.groupby(["hedge", "horizon"], sort=False):
        squares = own.filter(like="profit") ** 2
        means = squares.mean()
        table[key] = line = {"n": len(own), "unhedged_mean_square": means["unhedged_profit"]}
        for prefix in HEDGERS.values():
            line[prefix + "mean_square"] = left = means[prefix + "profit"]
            with np.errstate(all="ignore"):
                line[prefix + "variance_removed"] = 1 - left / means["unhedged_profit"]
                if prefix:
                    lead = squares[prefix + "profit"] - squares["profit"]
                    line[prefix + "ratio"] = means["profit"] / left
                    line[prefix + "p"] = diebold_mariano(lead, own).p
    return pd.DataFrame.from_dict(table, orient="index").rename_axis(["hedge", "horizon"])
