"""Check a fit against its own assumptions, and say what to try.

Under the model the standardised innovations are independent standard normals. A finding needs
both a small p-value and an effect large enough to matter, because long panels reject everything.
"""

import html
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.curve.model import CurveModel
from bayeskf.exceptions import listing
from bayeskf.inference.diagnostics import residual_tests as tests
from bayeskf.inference.quantities import as_columns, quantities
from bayeskf.surface.grid import neighbour_correlation
from bayeskf.surface.model import Surface

_UNMOVED = 0.7  # the posterior's interquartile range, as a share of the prior's


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of ``diagnose()``.

    Attributes
    ----------
    findings : tuple of str
        What is wrong, each with what to try.
    notes : tuple of str
        What is worth knowing but is no fault: parameters that the data barely moved.
    table : DataFrame
        By contract: ``bias`` and ``rmse`` of the one-step innovations, in the units of
        `Fit.residuals`; then, of the standardised ones, the ``mean``, ``sd``, lag-one
        ``autocorrelation``, ``skew``, excess ``kurtosis``, ``variance_ratio`` (last third over
        first) and ``clustering`` (autocorrelation of their squares). The ``p_`` columns test them,
        ``p_serial`` being Ljung and Box's test and ``p_normal`` Jarque and Bera's.
    correlation : DataFrame
        Of the standardised innovations, across contracts.
    prior_ratio : Series or None
        For a posterior, each parameter's interquartile range over that of its prior.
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


def diagnose(fit: Any) -> Diagnosis:
    """Implement `Fit.diagnose`."""
    residuals, model = fit.residuals(), fit.model
    innovations, z = (residuals[name].to_pandas() for name in ("innovation", "standardized"))
    first = after_first_date(model, z)
    table = tests.by_contract(innovations.iloc[first:], z.iloc[first:])
    correlation = z.iloc[first:].corr(min_periods=10)
    findings = [*fit.warnings, *_season(fit, z.to_numpy(), first), *_by_contract(model, table)]
    findings += _across_contracts(model, z.iloc[first:], fit.warnings)
    ratio, notes = _prior_ratio(fit), []
    if ratio is not None and (ratio > _UNMOVED).any():
        notes.append(
            f"The data barely moved {listing(ratio.index[ratio > _UNMOVED])} from the prior, so "
            "what is reported of them is mostly that prior. Drifts and risk premia need many years."
        )
    return Diagnosis(tuple(findings), tuple(notes), table, correlation, ratio)


def after_first_date(model: Any, z: pd.DataFrame) -> int:
    """Return the first row worth testing: a first date is predicted from the wide start alone."""
    return int(z.notna().any(axis=1).to_numpy().argmax()) + (not isinstance(model, Surface))


def _season(fit: Any, z: np.ndarray, first: int) -> list[str]:
    model, panel = fit.model, fit.panel
    if not isinstance(model, CurveModel) or np.ptp(panel.grid.times) < 0.5:
        return []
    have = model.seasonal.harmonics if model.seasonal else 0
    # Innovations are linear in the data, so adding a wave shows what that season would do to them.
    y, params, effects = model._observations(panel), fit._point(), []
    for k in (have + 1, have + 2):
        for wave in (np.cos, np.sin):
            shifted = y + 0.01 * wave(2 * np.pi * k * panel.grid.expiries)
            moved = model._residuals(panel.with_prices(model._prices(shifted)), params)
            effects.append(moved["standardized"] - z)
    share, p = tests.explained(z[first:], np.stack(effects, axis=-1)[first:])
    if not (share > 0.05 and p < tests.FALSE_ALARMS):
        return []
    return [
        f"A season by delivery month would explain {share:.0%} of the innovations' variance. Try "
        f"seasonal=bk.Seasonal(harmonics={have + 2}) first: a missing season shows in other "
        "checks too."
    ]


def _by_contract(model: Any, table: pd.DataFrame) -> list[str]:
    def failing(p: str, large: pd.Series) -> pd.DataFrame:
        return table[(table[p] < tests.FALSE_ALARMS / len(table)) & large]

    def worst(rows: pd.DataFrame, column: str, scale: Any = np.positive) -> str:
        return f"{rows[column].iloc[np.abs(scale(rows[column])).argmax()]:.2f}"

    errors = model.errors if isinstance(model, CurveModel) else None
    findings = []
    if len(rows := failing("p_serial", table["autocorrelation"].abs() > 0.1)):
        remedy = f"Try errors=bk.Errors(ar={errors.ar + 1 if errors else 1})"
        findings.append(
            f"Innovations of {listing(rows.index)} are serially correlated (up to "
            f"{worst(rows, 'autocorrelation')} at lag one), so the parameters' intervals are too "
            f"narrow. {remedy if errors else remedy + ' in a curve model'}."
        )
    if len(rows := failing("p_mean", table["mean"].abs() > 0.2)):
        findings.append(
            f"Innovations of {listing(rows.index)} are biased (up to {worst(rows, 'mean')} sds): "
            "the model cannot take the curve's shape. Try another factor, or fewer contracts."
        )
    if len(rows := failing("p_sd", np.abs(np.log(table["sd"])) > np.log(1.25))):
        own = errors is not None and not errors.per_contract
        findings.append(
            f"Innovations of {listing(rows.index)} are not of the predicted size (at worst "
            f"{worst(rows, 'sd', np.log)} times it), so forecast intervals have the wrong width. "
            + ("Try errors=bk.Errors(per_contract=True)." if own else "Try another factor.")
        )
    if len(rows := failing("p_normal", (table["kurtosis"] > 2) | (table["skew"].abs() > 1))):
        findings.append(
            f"Innovations of {listing(rows.index)} are not normal (excess kurtosis up to "
            f"{worst(rows, 'kurtosis')}), so extreme moves are likelier than forecast. Look in "
            "residuals() for bad quotes and expiry-day spikes."
        )
    drifting = failing("p_variance", np.abs(np.log(table["variance_ratio"])) > np.log(1.5))
    if len(
        names := drifting.index.union(failing("p_clustering", table["clustering"] > 0.15).index)
    ):
        findings.append(
            f"The variance of {listing(names)} changes over time, so intervals are too wide in "
            "calm spells and too narrow in wild ones. Try a shorter, more recent window."
        )
    return findings


def _across_contracts(model: Any, z: pd.DataFrame, known: tuple[str, ...]) -> list[str]:
    if isinstance(model, Surface):
        correlation = neighbour_correlation(z.to_numpy())
        if not correlation or any("neighbouring" in x for x in known):
            return []
        return [
            f"Innovations of neighbouring contracts on one date correlate at {correlation:.2f}. "
            "Only the clustered standard errors can be trusted, and not the overall F test."
        ]
    if not (found := tests.correlated_pair(z)):
        return []
    pair, correlation = found
    remedy = "Try a curve with another factor."
    if isinstance(model, CurveModel) and model.errors.correlation != "full":
        richer = "full" if model.errors.correlation else "factor"
        remedy = (
            f"Try another factor, or errors=bk.Errors(per_contract=True, correlation={richer!r})."
        )
    return [f"Innovations are correlated across contracts ({correlation:.2f} for {pair}). {remedy}"]


def _prior_ratio(fit: Any) -> pd.Series | None:
    if not hasattr(fit, "idata"):
        return None
    model, panel = fit.model, fit._fitted
    prior = model._prior_draws(panel, 1000, np.random.default_rng(0))
    spreads = []
    for values in (fit._values, model._identify(prior, list(model._priors(panel)))):
        labels, draws = as_columns([x for x in quantities(model, panel, values) if not x.derived])
        spreads.append(np.subtract(*np.quantile(draws, [0.75, 0.25], axis=0)))
    return pd.Series(spreads[0] / spreads[1], labels)
