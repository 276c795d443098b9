"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeskf import compat
from bayeskf.core.checks import one_of, tail_probability
from bayeskf.data.grid import date_label
from bayeskf.evaluation.comparison import require_same_data
from bayeskf.evaluation.criteria import loo_from, scored_cells, waic_from
from bayeskf.exceptions import DataError, ModelError, suggest
from bayeskf.inference.results.estimate import Estimate
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.posterior import Posterior
from bayeskf.reporting.cells import Cell, numbers, parameter, rounded, words

_BLANK = words("")
_METHODS = {"mle": "maximum likelihood", "map": "posterior mode", "given": "given values"}
_CRITERIA = "Log-likelihood", "AIC", "BIC", "elpd (LOO)", "elpd (WAIC)"
_MEDIAN, _DOUBT = " (median)", " (unreliable)"


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The result of `table`. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    estimates : DataFrame
        In full precision: ``estimate``, ``lower``, ``upper`` and ``flag`` under each fit's name.
    statistics : DataFrame
        Each fit's criteria and sample sizes, in full precision.
    notes : tuple of str
        What a reader must know of the numbers. Every format ends with them.

    Examples
    --------
    >>> bk.table({"NUTS": post, "MLE": fit}).estimates["MLE"]
    """

    estimates: pd.DataFrame
    statistics: pd.DataFrame
    notes: tuple[str, ...]
    _upper_rows: list[list[Cell]]
    _lower_rows: list[list[Cell]]

    def to_latex(self) -> str:
        """Return a ``tabular`` and its notes, for a document that uses the package booktabs.

        Returns
        -------
        str

        Examples
        --------
        >>> print(bk.table(fit).to_latex())
        """
        frame = self._frame("latex")
        frame.iloc[len(self._upper_rows), 0] = rf"\midrule {self._lower_rows[0][0].latex}"
        layout = "l" + "c" * self.statistics.shape[1]
        body = frame.style.hide(axis="index").to_latex(column_format=layout, hrules=True)
        notes = " ".join(words(x).latex for x in self.notes)
        return f"{body}\\par\\smallskip\n{{\\footnotesize {notes}\\par}}\n"

    def to_markdown(self) -> str:
        """Return a pipe table and its notes, with symbols between dollar signs.

        Returns
        -------
        str

        Examples
        --------
        >>> print(bk.table(fit).to_markdown())
        """
        frame = self._frame("markdown")
        rows = [frame.columns, [":--", *[":-:"] * self.statistics.shape[1]], *frame.to_numpy()]
        notes = " ".join(words(x).markdown for x in self.notes)
        return "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{notes}\n"

    def __repr__(self) -> str:
        frame = self._frame("text")
        body = frame.iloc[:, 1:].set_axis(list(frame.iloc[:, 0])).to_string()
        return "\n".join([body, *self.notes])

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            body = self._frame("html").to_html(index=False, escape=False, border=0)
        return f"<div>{body}<p>{' '.join(words(x).html for x in self.notes)}</p></div>"

    def _frame(self, form: str) -> pd.DataFrame:
        head = [_BLANK, *map(words, self.statistics.columns)]
        rows = [head, *self._upper_rows, *self._lower_rows]
        names, *cells = ([getattr(x, form) for x in row] for row in rows)
        return pd.DataFrame(cells, columns=names)


def table(
    fits: Fit | Mapping[str, Fit],
    robust: bool = False,
    *,
    names: str | Sequence[str] | None = None,
    level: float = 0.95,
) -> Table:
    """Return estimates with their intervals, criteria and sample sizes, with a column for each fit.

    The numbers are those of each fit's ``summary``, and of `loo` and `waic` for a posterior. To
    rank fits, use `compare`, which puts their criteria on one scale.

    Parameters
    ----------
    fits : dict of Posterior or Estimate, or PooledPosterior, or one fit
        The keys head the columns. The fits may be of different models and different panels.
    robust : bool
        Use intervals that allow for a model that is wrong, as ``summary`` does.
    names : str or list of str, optional
        The parameters and derived quantities to show, in order. By default, all.
    level : float
        Of the intervals.

    Returns
    -------
    Table

    Examples
    --------
    >>> bk.table({"NUTS": post, "MLE": fit}, names=["kappa", "half_life"])
    """
    named = _checked(fits)
    one_of("robust", robust, False, True)
    tail_probability(level)
    found = {name: estimates_of(fit, level, robust) for name, fit in named.items()}
    labels = _chosen([label for x in found.values() for label in x.index], names)
    rows = []
    for label in labels:
        pairs = [estimate_cells(named[name], x, label) for name, x in found.items()]
        rows += [[parameter(label), *(x[0] for x in pairs)], [_BLANK, *(x[1] for x in pairs)]]
    facts = {name: _statistics(fit) for name, fit in named.items()}
    statistics = pd.DataFrame({name: x for name, (x, _) in facts.items()}).dropna(how="all")
    lower = [
        [words(key), *(_fact_cell(x[key], key in doubts) for x, doubts in facts.values())]
        for key in statistics.index
    ]
    estimates = pd.concat({name: x.reindex(labels) for name, x in found.items()}, axis=1)
    return Table(estimates, statistics, _notes(named, level, robust), rows, lower)


def estimates_of(fit: Fit, level: float, robust: bool) -> pd.DataFrame:
    """Return ``estimate``, ``lower``, ``upper`` and ``flag``, whatever the kind of fit."""
    summary = fit.summary(level, robust=robust)
    if "mean" in summary:
        missing = summary["mean"].isna() & ("median" in summary)
        centre = summary["mean"].mask(missing, summary.get("median", np.nan))
        summary = summary.assign(estimate=centre, flag=np.where(missing, "median", ""))
    return summary[["estimate", "lower", "upper", "flag"]]


def _checked(fits: object) -> dict[str, Fit]:
    fits = {type(fits.model).__name__: fits} if isinstance(fits, Fit) else fits
    if not isinstance(fits, Mapping) or not fits:
        got = "an empty dict" if isinstance(fits, Mapping) else f"a {type(fits).__name__}"
        raise ModelError(f"table needs a dict of fits, such as {{'WTI': fit}}, not {got}.")
    for name, fit in fits.items():
        if not isinstance(fit, Fit):
            raise ModelError(
                f"{name!r} must be one result of bk.sample, bk.mle or bk.find_map, not a "
                f"{type(fit).__name__}."
            )
    if len(named := {str(name): fit for name, fit in fits.items()}) < len(fits):
        raise ModelError(f"The fits' names must differ as text, but they are {list(fits)}.")
    return named


def _chosen(labels: list[str], names: str | Sequence[str] | None) -> list[str]:
    """Return the rows that were asked for. An array's name stands for all its entries."""
    owners = {x: x.partition("[")[0] for x in labels}
    wanted = owners.values() if names is None else [names] if isinstance(names, str) else names
    chosen = []
    for name in wanted:
        if not (rows := [x for x, owner in owners.items() if name in (x, owner)]):
            raise ModelError(f"No fit reports {name!r}. {suggest(name, owners)}")
        chosen += rows
    return list(dict.fromkeys(chosen))


def estimate_cells(fit: Fit, found: pd.DataFrame, label: str) -> tuple[Cell, Cell]:
    """Return a number, and what stands under it."""
    if label not in found.index:
        fixed = fit.model.engine.parameter_set(fit.panel).fixed.get(label)
        if fixed is None or fixed.ndim:
            return _BLANK, _BLANK
        return numbers(f"{fixed:g}"), words("(fixed)")
    estimate, lower, upper, flag = found.loc[label]
    if np.isnan(estimate):
        return words("undefined"), _BLANK
    centre, *ends = rounded(estimate, lower, upper)
    top = numbers(centre, _MEDIAN if flag == "median" else "")
    if np.isnan([lower, upper]).any():
        return top, words(f"({flag or 'no interval'})")
    return top, numbers(f"[{', '.join(ends)}]")


def _statistics(fit: Fit) -> tuple[dict[str, object], set[str]]:
    """Return the rows under the estimates, and which of them are in doubt."""
    panel, engine, scored = fit._fitted_panel, fit.model.engine, scored_cells(fit, 0)
    criteria, doubts = _criteria(fit)
    quotes = f"{engine.rules.quote_name(panel)}s"
    quotes = quotes if engine.observed_spreads(panel.contracts) is None else "spreads"
    return {
        "Method": _METHODS[fit.method] if isinstance(fit, Estimate) else "posterior mean",
        "First date": date_label(panel.dates[0]),
        "Last date": date_label(panel.dates[-1]),
        "Dates": int(scored.any(axis=1).sum()),
        "Observations": int(scored.sum()),
        "Parameters": sum(x._size for x in engine.parameter_set(panel).free),
        "Density of": (f"log {quotes}" if engine.traits.log_scale else quotes)
        if criteria
        else None,
        **{name: criteria.get(name) for name in _CRITERIA},
        "Converged": ("yes" if fit.converged else "NO") if fit._was_fitted else None,  # type: ignore[attr-defined]
        "Warnings": len(fit.warnings),
    }, doubts


def _criteria(fit: Fit) -> tuple[dict[str, float], set[str]]:
    """Return the criteria that `compare` allows of this fit, and those that are unreliable."""
    if fit.model.engine.traits.not_a_density:
        return {}, set()
    if isinstance(fit, Estimate):
        penalised = {"AIC": fit.aic, "BIC": fit.bic} if fit.method == "mle" else {}
        return {"Log-likelihood": fit.loglik, **penalised}, set()
    if not (isinstance(fit, Posterior) and fit._was_fitted):
        return {}, set()
    found = {"elpd (LOO)": loo_from(fit, "predictive", 0), "elpd (WAIC)": waic_from(fit, 0)}
    totals = {name: float(compat.elpd_fields(x)[0].sum()) for name, x in found.items()}
    return totals, {name for name, x in found.items() if x["warning"]}


def _fact_cell(value: object, doubtful: bool) -> Cell:
    if isinstance(value, int | float):
        return numbers(
            f"{value:,}" if isinstance(value, int) else f"{value:,.1f}", _DOUBT * doubtful
        )
    return _BLANK if value is None else words(str(value))


def _notes(fits: dict[str, Fit], level: float, robust: bool) -> tuple[str, ...]:
    kind = "allow for a model that is wrong" if robust else "take the model to be right"
    notes = [f"Brackets hold {100 * level:g}% intervals, which {kind}."]
    if len(densities := {k: x for k, x in fits.items() if not x.model.engine.traits.not_a_density}):
        try:
            require_same_data(densities)
        except DataError:
            notes.append("The fits are of different data, so their criteria cannot be compared.")
    if len({x.model.engine.traits.log_scale for x in fits.values()}) > 1:
        notes.append("Criteria of logarithms cannot be compared with those of levels.")
    return tuple(notes)
