"""A book's value at risk from each origin, beside historical simulation, and its tests."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskf.books.book import Book, Levels, checked_levels, positions_of, require_joint_law
from bayeskf.core.engine import Engine
from bayeskf.data import Panel
from bayeskf.data.grid import Grid
from bayeskf.evaluation.backtest.break_tests import p_values, shortfall_test
from bayeskf.evaluation.backtest.keys import columns_held, same_contracts
from bayeskf.evaluation.backtest.result import HISTORICAL
from bayeskf.evaluation.backtest.significance import diebold_mariano
from bayeskf.evaluation.backtest.targets import Prediction
from bayeskf.exceptions import DataError, ModelError

# Historical simulation takes this many of the latest outcomes, and needs at least so many.
_HISTORY, _LEAST_HISTORY = 250, 100
_KEYS, _RIVAL = ["book", "horizon", "level"], HISTORICAL + "value_at_risk"


class Books(NamedTuple):
    """Named books, which at each origin hold the contracts that their keys then name."""

    holdings: dict[str, tuple[np.ndarray, np.ndarray]]  # each date's columns, and their units
    levels: np.ndarray
    grid: Grid  # the whole panel's, since a fit's window must not cut the rival's history short

    @classmethod
    def of(
        cls,
        engine: Engine,
        panel: Panel,
        books: Mapping[str, Book],
        levels: Levels,
        paths: int,
        first: int,
    ) -> "Books":
        """Return the books that the arguments of `backtest` name, given its first origin."""
        require_joint_law(engine, panel)
        named = isinstance(books, Mapping) and books
        if not (named and all(isinstance(x, Mapping | pd.Series) for x in books.values())):
            example = {"long": {panel.contracts[-1]: 1000}}
            raise DataError(f"books must map names to books, such as {example}; got {books!r}.")
        holdings, wanted = {}, checked_levels(levels)
        for name, book in books.items():
            keys, units = positions_of(panel, book)
            held = columns_held(panel, keys, first, f"The book {name!r}").only(units != 0)
            holdings[name] = held.columns, units[units != 0] @ held.weights
        if paths * (1 - wanted.max()) < 2:
            raise ModelError(
                f"{paths:,} paths cannot reach the level {wanted.max():g}. Raise paths=."
            )
        return cls(holdings, wanted, panel.grid)

    def forecasts(self, prediction: Prediction, k: int) -> list[dict[str, np.ndarray]]:
        """Return columns by level for each book whose contracts are quoted at both ends."""
        grid, steps = self.grid, prediction.horizons[k]
        origin = int(grid.dates.searchsorted(prediction.panel.dates[prediction.known - 1]))
        starts, found = np.arange(max(origin - steps - 2 * _HISTORY, 0), origin + 1), []
        (columns, last), first = same_contracts(grid, starts, steps), grid.prices[starts]
        relative = prediction.engine.traits.log_scale
        moves = (last / first - 1) * first[-1] if relative else last - first
        for name, by_date in self.holdings.items():
            held, units = (x[origin] for x in by_date)
            profits = moves[:, held] @ units
            if held.min() < 0 or np.isnan(profits[-1]):
                continue
            with np.errstate(all="ignore"):
                drawn = (prediction.prices(k)[:, columns[-1, held]] - first[-1, held]) @ units
            past = profits[(starts + steps <= origin) & ~np.isnan(profits)][-_HISTORY:]
            enough = len(past) >= _LEAST_HISTORY
            row = {
                "book": name,
                "origin": grid.dates.to_numpy()[origin],
                "horizon": steps,
                "date": grid.dates.to_numpy()[origin + steps],
                "level": self.levels,
                "profit": profits[-1],
                "value_at_risk": self._value_at_risk(drawn),
                _RIVAL: self._value_at_risk(past) if enough else np.nan,
                "pit": _place(profits[-1], drawn),
                HISTORICAL + "pit": _place(profits[-1], past) if enough else np.nan,
            }
            found.append({key: np.broadcast_to(x, len(self.levels)) for key, x in row.items()})
        return found

    def _value_at_risk(self, profits: np.ndarray) -> np.ndarray:
        """A new outcome is worse than the i-th of n with the chance i / (n + 1). NaN is worst.

        A level beyond the worst outcome has no value at risk.
        """
        ordered = np.sort(np.nan_to_num(profits, nan=-np.inf))
        places = (1 - self.levels) * (len(ordered) + 1) - 1
        return np.where(places > -1e-9, -np.interp(places, range(len(ordered)), ordered), np.nan)


def _place(profit: float, others: np.ndarray) -> float:
    """Return the chance of a lower profit, on the terms of `Books._value_at_risk`.

    Beyond all the others it is half of the chance that is left.
    """
    ordered, n = np.sort(np.nan_to_num(others, nan=np.finfo(float).min)), len(others)
    return float(np.interp(profit, ordered, np.arange(1, n + 1), 0.5, n + 0.5)) / (n + 1)


def summarised(rows: pd.DataFrame) -> pd.DataFrame:
    """Return `Backtest.books`: both records on the same dates, unless the rival has none."""
    table = {}
    for key, own in rows.groupby(_KEYS, sort=False):
        shared = own.dropna(subset=_RIVAL)
        both = (_record(shared if len(shared) else own, x).add_prefix(x) for x in ("", HISTORICAL))
        table[key] = pd.concat(both)
        lead = _quantile_losses(shared, HISTORICAL) - _quantile_losses(shared, "")
        table[key]["quantile_loss_p"] = diebold_mariano(lead, shared).p
    found = pd.DataFrame(table).T.rename_axis(_KEYS)
    found = found[sorted(found, key=lambda name: "shortfall" in name)]  # these come last
    counts = found.filter(regex=f"^({HISTORICAL})?(n|breaks|tested)$").columns
    found = found.astype(dict.fromkeys(counts, int)).sort_index()
    return found.loc[list(rows["book"].unique())]


def rival_notes(rows: pd.DataFrame) -> list[str]:
    """Say where historical simulation has no forecast, and what that does to `summarised`."""
    notes = []
    for level, own in rows.groupby("level"):
        if not (missing := own[_RIVAL].isna().sum()):
            continue
        needed = max(int(np.ceil(1 / (1 - own["level"].iloc[0]) - 1 - 1e-9)), _LEAST_HISTORY)
        cause = f"it needs {needed:,} past outcomes"
        cause += f", and takes only the latest {_HISTORY}" * (needed > _HISTORY)
        effect = "The model is scored alone."
        if missing < len(own):
            effect = (
                "Wherever it has any, books scores the model on those same dates only; "
                "book_forecasts has them all."
            )
        notes.append(
            f"Historical simulation lacks {missing:,} of {len(own):,} values at risk at the level "
            f"{level:g}: {cause}. {effect}"
        )
    return notes


def _record(rows: pd.DataFrame, prefix: str) -> pd.Series:
    """Return one forecaster's figures at one level."""
    rows = rows.dropna(subset=prefix + "value_at_risk")
    limit, tail = rows[prefix + "value_at_risk"], 1 - rows["level"]
    broken, apart, end = -rows["profit"] > limit, [], None
    for k, (origin, date) in enumerate(zip(rows["origin"], rows["date"], strict=True)):
        if end is None or origin >= end:  # overlapping horizons share their breaks
            apart.append(k)
            end = date
    tests = depth = np.nan, np.nan
    if apart:
        tests = p_values(broken.to_numpy()[apart], tail.iloc[0])
        depth = shortfall_test(rows[prefix + "pit"].to_numpy()[apart], tail.iloc[0])
    record = {"n": len(rows), "breaks": broken.sum(), "rate": broken.mean()}
    record |= {"tested": len(apart), "kupiec_p": tests[0], "christoffersen_p": tests[1]}
    record |= {
        "value_at_risk": limit.mean(),
        "quantile_loss": _quantile_losses(rows, prefix).mean(),
    }
    return pd.Series(record | {"shortfall_breaks": depth[0], "shortfall_p": depth[1]})


def _quantile_losses(rows: pd.DataFrame, prefix: str) -> pd.Series:
    excess = -rows["profit"] - rows[prefix + "value_at_risk"]
    return excess.clip(lower=0) - (1 - rows["level"]) * excess
