"""A backtest's forecasts, and their mean scores."""

import html
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeskf.core.checks import tail_probability
from bayeskf.evaluation.backtest.significance import diebold_mariano
from bayeskf.exceptions import ModelError, suggest

NO_CHANGE, GARCH, BEKK, HISTORICAL = "no_change_", "garch_", "bekk_", "historical_"
HEDGERS = {"model": "", "one for one": "one_for_one_", "regression": "regression_"}

_MEANS = {"squared_error": "mse", "crps": "crps", "log_score": "log_score", "covered": "coverage"}
_SIGNS = {"squared_error": -1, "crps": -1, "log_score": 1}  # of a better score
_KEYS = ["horizon", "contract", "code", "origin", "date"]
_PERIODS = {"year": "Y", "quarter": "Q", "month": "M"}
_LEVELS = 0.5, 0.9, 0.99


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `backtest`.

    Attributes
    ----------
    forecasts : DataFrame
        A row for each ``origin``, ``horizon`` and ``contract``: the ``date`` and what was
        ``observed``; the point ``forecast`` with its ``lower`` and ``upper`` limits; its
        ``squared_error``, ``crps``, ``log_score`` and ``covered``; and ``pit``, the probability
        that it gave to a lower outcome. The rivals' columns have the prefixes ``no_change_`` and
        ``garch_``. Where delivery months are known, ``code`` names the contract on that date.
    scale : "log" or "price"
        The second is the quotes as they are.
    quote_name : "price" or "yield"
        What the quotes are called.
    level : float
        The nominal coverage of the intervals.
    failures : dict
        By first origin, why a refit failed. Its origins are missing from ``forecasts``.
    notes : tuple of str
        Where a score is approximate, or a rival is missing.
    spreads : Backtest or None
        The same for calendar spreads, if they were asked for.
    curve : Backtest or None
        The whole curve, one date ahead. Its ``forecasts`` have a row for each origin, and only the
        scores ``log_score`` and ``bekk_log_score``. If it is missing, ``notes`` says why.
    books : DataFrame or None
        If books were given, a row for each ``book``, ``horizon`` and ``level``. Of ``n`` forecasts
        of the value at risk, the loss was greater in ``breaks``, which is the share ``rate``.
        ``kupiec_p`` tests that rate, and ``christoffersen_p`` that breaks do not cluster; both use
        the ``tested`` forecasts whose horizons do not overlap. ``value_at_risk`` and
        ``quantile_loss`` are means, and a lower loss is better. Historical simulation has the same
        columns, with the prefix ``historical_``. If it lacks some forecasts, both are scored on the
        others alone, and ``notes`` says so. ``quantile_loss_p`` tests that the two losses are
        equal, as `lead` does. ``shortfall_breaks`` is how often all the limits beyond the level
        were broken, over how often they should be. Above 1 the expected shortfall is too low, and
        ``shortfall_p`` tests that it is 1.
    book_forecasts : DataFrame or None
        The rows behind those, with each origin's ``profit`` and both values at risk. ``pit`` is
        the chance that was given to a lower profit.
    hedges : DataFrame or None
        If hedges were given, a row for each ``hedge`` and ``horizon``: the ``mean_square`` of ``n``
        hedged profits, and ``variance_removed``, the share of ``unhedged_mean_square`` removed.
        The rivals' columns have the prefixes ``one_for_one_`` and ``regression_``. Each has a
        ``ratio``, the model's mean square over its own, and the ``p`` of a test that this is 1.
    hedge_forecasts : DataFrame or None
        The rows behind those, with each origin's ``unhedged_profit`` and each method's ``profit``.
    hedge_positions : DataFrame or None
        For each origin and each ``contract`` that hedges, every method's ``position``, the price's
        ``change`` over the horizon, and any known ``code``.

    Examples
    --------
    >>> result = bk.backtest(model, panel, horizons=[1, 5], every=20, refit_every=200)
    >>> result.forecasts.head()
    """

    forecasts: pd.DataFrame
    scale: str
    level: float
    failures: dict[str, str]
    notes: tuple[str, ...] = ()
    spreads: "Backtest | None" = None
    quote_name: str = "price"
    curve: "Backtest | None" = None
    books: pd.DataFrame | None = None
    book_forecasts: pd.DataFrame | None = None
    hedges: pd.DataFrame | None = None
    hedge_forecasts: pd.DataFrame | None = None
    hedge_positions: pd.DataFrame | None = None

    @property
    def _unit(self) -> str:
        """What was scored, such as "log price" or "yield"."""
        return f"log {self.quote_name}" if self.scale == "log" else self.quote_name

    @property
    def _forecasters(self) -> dict[str, str]:
        """The names of the model and its rivals, each with the prefix of its columns."""
        rivals = {"no change": NO_CHANGE, "GARCH-t": GARCH, "BEKK-t": BEKK}
        present = {k: x for k, x in rivals.items() if x + "log_score" in self.forecasts}
        return {"model": ""} | present

    def summary(
        self, by: str | list[str] = "horizon", *, levels: float | Iterable[float] = _LEVELS
    ) -> pd.DataFrame:
        """Return the mean scores, each beside the rivals'.

        Lower is better for ``mse`` and ``crps``, and higher for ``log_score``. ``mse_ratio`` is
        under 1 where the model beats no change, whose point forecast GARCH-t shares.

        Parameters
        ----------
        by : str or list of str
            Columns of `forecasts`, such as "contract"; or the "year", "quarter" or "month" of the
            date that is predicted.
        levels : float or list of float
            Of central intervals. Each gives columns such as ``coverage_99``.

        Returns
        -------
        DataFrame

        Examples
        --------
        >>> result = bk.backtest(model, panel, horizons=[1, 5], every=20, refit_every=200)
        >>> result.summary(by=["horizon", "contract"], levels=0.95)
        """
        rows, prefixes = self.forecasts, self._forecasters.values()
        columns = {k + b: k + a for a, b in _MEANS.items() for k in ("", NO_CHANGE)}
        columns |= {k + b: k + a for k in (GARCH, BEKK) for a, b in _MEANS.items() if b != "mse"}
        means = {name: rows[column] for name, column in columns.items() if column in rows}
        for level in levels if isinstance(levels, Iterable) else [levels]:
            tail, name = tail_probability(level), f"coverage_{100 * level:g}"
            if "pit" in rows:
                means |= {k + name: rows[k + "pit"].between(tail, 1 - tail) for k in prefixes}
        keys = [self._key(name) for name in (by if isinstance(by, list) else [by])]
        groups = pd.DataFrame(means).groupby(keys)
        # A mean that skipped a missing score would be over other dates than its rivals'.
        table = groups.mean().where(groups.count().eq(groups.size(), axis=0))
        table.insert(0, "n", groups.size())
        if "mse" in table:
            table.insert(3, "mse_ratio", table["mse"] / table[NO_CHANGE + "mse"])
        return table

    def lead(self, by: str | list[str] = "horizon") -> pd.DataFrame:
        """Return the model's mean lead over each rival in each score, and whether it is real.

        The test is Diebold and Mariano's (1995). It allows for horizons that overlap, and takes
        all the contracts of one origin as one observation.

        Parameters
        ----------
        by : str or list of str
            As for `summary`.

        Returns
        -------
        DataFrame
            By group, ``score`` and ``rival``: the ``lead``, which is positive where the model is
            better; its standard error ``se``; and ``p``, two-sided. The last two are blank with
            under ten origins, or under about eight horizons that do not overlap.

        Examples
        --------
        >>> result = bk.backtest(model, panel, horizons=1, every=5, refit_every=200)
        >>> result.lead()
        """
        rows, table = self.forecasts, {}
        rivals = {who: prefix for who, prefix in self._forecasters.items() if prefix}
        groups = rows.groupby([self._key(name) for name in (by if isinstance(by, list) else [by])])
        for key, own in groups:
            for score in (x for x in _SIGNS if x in rows):
                for who, prefix in rivals.items():
                    leads = _SIGNS[score] * (own[score] - own[prefix + score])
                    table[*key, score, who] = diebold_mariano(leads, own)._asdict()
        names = [*groups.size().index.names, "score", "rival"]
        return pd.DataFrame.from_dict(table, orient="index").rename_axis(names)

    def _key(self, name: object) -> object:
        if not isinstance(name, str):
            return name
        if name in self.forecasts:
            return self.forecasts[name]
        if name not in _PERIODS:
            known = suggest(name, [*self.forecasts.filter(_KEYS), *_PERIODS])
            raise ModelError(f"A backtest cannot be summarised by {name!r}. {known}")
        dates = self.forecasts["date"].rename(name)
        if pd.api.types.is_datetime64_dtype(dates):
            return dates.dt.year if name == "year" else dates.dt.to_period(_PERIODS[name])
        parts = {"year": 1, "quarter": 4, "month": 12}[name]
        return np.floor(dates * parts) / parts  # numeric time is in years

    def _overview(self) -> pd.DataFrame:
        """Return the summary with a row for each forecaster, which fits on a page."""
        table = self.summary(levels=sorted({*_LEVELS, self.level}))
        table[GARCH + "mse"] = table.get(NO_CHANGE + "mse")
        names = list(table.filter(regex="^(mse$|crps|log_score|coverage_)"))
        parts = {
            who: table[["n", *(prefix + x for x in names)]].set_axis(["n", *names], axis=1)
            for who, prefix in self._forecasters.items()
        }
        stacked = pd.concat(parts, names=["forecast"]).swaplevel()
        tests = self.lead()["p"].xs("log_score", level="score").reindex(stacked.index)
        stacked.insert(list(stacked).index("log_score") + 1, "log_score_p", tests)
        return stacked.iloc[np.argsort(stacked.index.get_level_values(0), kind="stable")]

    def _sections(self) -> list[tuple[str, pd.DataFrame]]:
        """Return the headings and overviews that follow the first table."""
        parts = {"Spreads": self.spreads, "Whole curve": self.curve}
        sections = [(title, x._overview()) for title, x in parts.items() if x is not None]
        if self.books is not None:
            shown = ["rate", "kupiec_p", "christoffersen_p"]
            shown = ["n", *shown, "shortfall_p", *(HISTORICAL + x for x in shown[:2])]
            sections.append(("Books' value at risk", self.books[shown]))
            losses = ["quantile_loss", HISTORICAL + "quantile_loss", "quantile_loss_p"]
            sections.append(("Books' quantile losses", self.books[losses]))
        if self.hedges is not None:
            names = ["mean_square", "variance_removed", "ratio", "p"]
            each = {
                who: self.hedges.reindex(columns=["n", *(prefix + x for x in names)]).set_axis(
                    ["n", *names], axis=1
                )
                for who, prefix in HEDGERS.items()
            }
            stacked = pd.concat(each, names=["method"]).reorder_levels([1, 2, 0])
            order = [(*key, who) for key in self.hedges.index for who in HEDGERS]
            sections.append(("Hedges; a ratio is the model's over the rival's", stacked.loc[order]))
        return sections

    def __repr__(self) -> str:
        scale = "log" if self.scale == "log" else self.quote_name
        intervals = f", with {self.level:.0%} intervals" if "pit" in self.forecasts else ""
        title = (
            f"Backtest from {self.forecasts['origin'].nunique()} origins, on the {scale} "
            f"scale{intervals}; {len(self.failures)} refits failed"
        )
        sections = [(title, self._overview()), *self._sections()]
        lines = [f"{k}\n{x.to_string(float_format='{:.4g}'.format)}" for k, x in sections]
        return "\n".join([*lines, *(f"Note: {x}" for x in self.notes)])

    def _repr_html_(self) -> str:
        parts = [self._overview().to_html(float_format="{:.4g}".format)]
        for title, table in self._sections():
            parts += [f"<p><b>{title}</b></p>", table.to_html(float_format="{:.4g}".format)]
        parts += [f"<p>Note: {html.escape(x)}</p>" for x in self.notes]
        return f"<div>{''.join(parts)}</div>"
