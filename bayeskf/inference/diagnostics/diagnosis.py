"""Check a fit against its own assumptions, and say what to try.

Under the model the standardised innovations are independent standard normals, whatever its own
predictive law. A finding needs both a small p-value and an effect large enough to matter, because
long panels reject everything.
"""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayeskf.core.cells import first_quoted
from bayeskf.core.engine import Engine
from bayeskf.exceptions import listing
from bayeskf.inference.diagnostics import residual_tests as tests
from bayeskf.inference.diagnostics.fit_warnings import Fitted
from bayeskf.inference.diagnostics.outliers import first_date_findings, outlier_findings
from bayeskf.inference.diagnostics.priors import against_priors
from bayeskf.inference.diagnostics.reversion import half_life_notes
from bayeskf.inference.diagnostics.rounding import Rounding, explains


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of ``diagnose()``.

    Attributes
    ----------
    findings : tuple of str
        What is wrong, each with what to try.
    notes : tuple of str
        What is worth knowing but is no fault: parameters that the data barely moved, and those that
        they moved far into the tail of their prior; and a half-life that misses much.
    table : DataFrame
        By contract: ``bias`` and ``rmse`` of the one-step innovations, in the units of
        `Posterior.residuals`; then, of the standardised ones, the ``mean``, ``sd``, lag-one
        ``autocorrelation``, ``skew``, excess ``kurtosis``, ``variance_ratio`` (last third over
        first) and ``clustering`` (autocorrelation of their squares). The ``p_`` columns test them.
        Serial correlation is a finding only if Ljung and Box's test, ``p_serial``, which rejects
        too often on short panels, is confirmed by the F test ``p_autoregression``.
    correlation : DataFrame
        Of the standardised innovations, across contracts.
    prior_ratio : Series or None
        For a posterior, each parameter's interquartile range over that of its prior.

    Examples
    --------
    >>> found = fit.diagnose()
    >>> found.ok, found.findings, found.table
    """

    findings: tuple[str, ...]
    notes: tuple[str, ...]
    table: pd.DataFrame
    correlation: pd.DataFrame
    prior_ratio: pd.Series | None

    @property
    def ok(self) -> bool:
        """Whether there are no findings."""
        return not self.findings

    def _sentences(self) -> list[str]:
        return [*(self.findings or ["Nothing found."]), *(f"Note: {x}" for x in self.notes)]

    def __repr__(self) -> str:
        lines = [
            textwrap.fill(x, 100, initial_indent="- ", subsequent_indent="  ")
            for x in self._sentences()
        ]
        return "\n".join([*lines, self.table.to_string(float_format="{:.3g}".format)])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(x)}</li>" for x in self._sentences())
        return f"<div><ul>{items}</ul>{self.table.to_html(float_format='{:.3g}'.format)}</div>"


def diagnose(fit: Fitted) -> Diagnosis:
    """Implement `Posterior.diagnose`."""
    residuals, engine = fit.residuals(), fit.model.engine
    innovations, z = (residuals[name].to_pandas() for name in ("innovation", "standardized"))
    first = after_first_date(engine, z)
    table = tests.by_contract(innovations.iloc[first:], z.iloc[first:])
    correlation = z.iloc[first:].corr(min_periods=10)
    findings = [*fit.warnings, *first_date_findings(engine, fit.panel, fit.params)]
    findings += _season(fit, z.to_numpy(), first)
    rounding = Rounding.of(fit, z.iloc[first:])
    findings += _by_contract(engine, table, rounding)
    findings += _across_contracts(fit, z.iloc[first:], rounding)
    findings += outlier_findings(engine, fit.panel, fit.params)
    ratio, notes = against_priors(fit)
    notes += half_life_notes(fit, residuals)
    return Diagnosis(tuple(findings), tuple(notes), table, correlation, ratio)


def after_first_date(engine: Engine, z: pd.DataFrame) -> int:
    """Return the first row worth testing: a first date is predicted from the wide start alone."""
    return first_quoted(z.to_numpy()) + engine.traits.scores_first_date


def _season(fit: Fitted, z: np.ndarray, first: int) -> list[str]:
    if not (found := fit.model.engine.advice.season_effects(fit.panel, fit.params)):
        return []
    harmonics, effects = found
    if not (share := tests.missing_season(z[first:], effects[first:])):
        return []
    return [
        f"A season by delivery month would explain {share:.0%} of the innovations' variance. Try "
        f"seasonal=bk.Seasonal(harmonics={harmonics}) first: a missing season shows in other "
        "checks too."
    ]


def _by_rounding(rounding: Rounding, own: float) -> str:
    return (
        f"Rounding the quotes to their tick of {rounding.tick:.3g} would by itself give about "
        f"{own:.2f}, so that can be the cause. Quote summary(robust=True), or keep "
        "only contracts that lie further apart."
    )


def _by_contract(engine: Engine, table: pd.DataFrame, rounding: Rounding) -> list[str]:
    remedies, failing = engine.advice.remedies, tests.failures(table, len(table))
    rounded = failing["serial"] & explains(rounding.serial, table["autocorrelation"])

    def intervals(names: pd.Index) -> str:  # each quote is given the nearer ones
        far = engine.curve and table.index[0] not in names
        return "the intervals of spreads" if far else "forecast intervals"

    def worst(rows: pd.DataFrame, column: str, scale: np.ufunc = np.positive) -> str:
        return f"{rows[column].iloc[np.abs(scale(rows[column])).argmax()]:.2f}"

    findings = []
    if len(rows := table[rounded]):
        findings.append(
            f"Innovations of {listing(rows.index)} tend to reverse on the next date (up to "
            f"{worst(rows, 'autocorrelation')} at lag one). "
            + _by_rounding(rounding, rounding.serial[rows["autocorrelation"].idxmin()])
        )
    if len(rows := table[failing["serial"] & ~rounded]):
        findings.append(
            f"Innovations of {listing(rows.index)} are serially correlated (up to "
            f"{worst(rows, 'autocorrelation')} at lag one), so the parameters' intervals are too "
            f"narrow. {remedies.serial_correlation}"
        )
    if len(rows := table[failing["mean"]]):
        findings.append(
            f"Innovations of {listing(rows.index)} are biased (up to {worst(rows, 'mean')} sds): "
            "the model cannot take the curve's shape. Try another factor, or fewer contracts."
        )
    if len(rows := table[failing["sd"]]):
        findings.append(
            f"Innovations of {listing(rows.index)} are not of the predicted size (at worst "
            f"{worst(rows, 'sd', np.log)} times it), so {intervals(rows.index)} have the wrong "
            f"width. {remedies.wrong_size}"
        )
    if len(rows := table[failing["normal"]]):
        findings.append(
            f"Innovations of {listing(rows.index)} are not normal (excess kurtosis up to "
            f"{worst(rows, 'kurtosis')}), so extreme moves are likelier than forecast. "
            + remedies.fat_tails
        )
    if len(names := table.index[failing["variance"]]):
        findings.append(
            f"The variance of {listing(names)} changes over time, so {intervals(names)} are too "
            f"wide in calm spells and too narrow in wild ones. {remedies.changing_variance}"
        )
    return findings


def _across_contracts(fit: Fitted, z: pd.DataFrame, rounding: Rounding) -> list[str]:
    engine = fit.model.engine
    if (correlation := engine.advice.ignored_correlation(z.to_numpy())) is not None:
        # With ordinary standard errors the fit's own warnings have said it.
        if not correlation or (kind := getattr(fit, "standard_errors", "hessian")) == "hessian":
            return []
        return [
            f"Innovations of neighbouring contracts on one date correlate at {correlation:.2f}. "
            f"The {kind} standard errors allow for that, but forecasts and the overall F test do "
            f"not. {engine.advice.remedies.cross_correlation}"
        ]
    if not (found := tests.correlated_pair(z)):
        return []
    pair, correlation = found
    own, remedy = float(rounding.across[pair[0]][pair[1]]), engine.advice.remedies.cross_correlation
    return [
        f"Innovations are correlated across contracts ({correlation:.2f} for {pair[0]} and "
        f"{pair[1]}). " + (_by_rounding(rounding, own) if explains(own, correlation) else remedy)
    ]
