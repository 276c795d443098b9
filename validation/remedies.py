"""What four additions to the ready model "market" gain out of sample, one date ahead."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import stats

import bayeskf as bk
from bayeskf.evaluation.backtest import garch
from validation.common import in_parallel, show
from validation.windows import FIRST_DATES, FITTED, curve_score, one_step, window

LEVELS = 50, 90, 99


@dataclass(frozen=True, kw_only=True, repr=False)
class SeasonalVolatility(bk.SchwartzSmith):
    """Each factor's log variance has a yearly wave."""

    time_varying = True

    def parameters(self) -> list[bk.Parameter]:
        prior = bk.Prior("Normal", mu=0, sigma=0.5)
        names = [f"{state}_{wave}" for state in self.states for wave in ("cos", "sin")]
        return super().parameters() + [bk.Parameter(name, prior, scale=0.2) for name in names]

    def transition(self, p: Any, dt: Any, time: Any) -> tuple[list, list, list]:
        (c, G, W), angle = super().transition(p, dt, time), 2 * np.pi * time
        logs = [p[f"{x}_cos"] * pt.cos(angle) + p[f"{x}_sin"] * pt.sin(angle) for x in self.states]
        return c, G, [[W[i][j] * pt.exp((logs[i] + logs[j]) / 2) for j in (0, 1)] for i in (0, 1)]


MARKET = bk.read_model("market")
_PARTS = {"errors": MARKET.errors, "shocks": MARKET.shocks, "seasonal": MARKET.seasonal}
_FRONT, _MONTHS = {"shocks": bk.Student(front=True)}, {"errors": bk.ErrorField(harmonics=2)}
MODELS = {
    "market": MARKET,
    "front": replace(MARKET, **_FRONT),
    "months": replace(MARKET, **_MONTHS),
    "both": replace(MARKET, **_FRONT, **_MONTHS),
    "third factor": bk.NFactor(**_PARTS),
    "factor season": SeasonalVolatility(**_PARTS),
}


def garch_scores(panel: bk.Panel, weights: np.ndarray) -> np.ndarray:
    """Return the scored dates' log densities under no change with a GARCH-t variance."""
    moves = panel.grid.changes(np.log(panel.grid.prices))
    changes = np.where(weights != 0, moves[:, None] * weights, 0).sum(axis=2)
    fit, rows = garch.estimate(changes[: FITTED - 1]), []
    for change in changes[FITTED - 1 :]:
        scale = np.sqrt(fit.variance * (1 - 2 / fit.dof))
        rows.append(stats.t.logpdf(change, fit.dof, scale=scale))
        fit = fit._replace(variance=garch.updated(fit, change[None]))
    return np.array(rows)


def study(name: str) -> pd.DataFrame:
    """Return each model's figures on one commodity. Every search begins at the first's mode."""
    panel, rows, shared = window(name), {}, {}
    columns = np.eye(panel.shape[1])
    weights = np.array([columns[1], columns[1] - columns[2]])
    rival = garch_scores(panel, weights)
    for label, model in MODELS.items():
        own = model.engine.parameter_set(panel).by_name
        start = {k: x for k, x in shared.items() if k in own and np.shape(x) == own[k].shape}
        fit = bk.find_map(
            model, panel.rows(0, FITTED), start=start or None, starts=1 if shared else 2
        )
        shared = shared or fit.params
        density, pit = one_step(model, panel, fit.params, weights)
        gains, pit = np.nanmean(density - rival, axis=0), pit[~np.isnan(pit[:, 1]), 1]
        table = fit.summary(robust=True)
        rows[label] = {
            "curve": curve_score(model, panel, fit.params),
            "outright": gains[0],
            "spread": gains[1],
            **{level: 100 * np.mean(abs(pit - 0.5) < level / 200) for level in LEVELS},
            "kappa": (table["robust_sd"] / table["se"]).filter(like="kappa").max(),
        }
    return pd.DataFrame(rows)


def report(found: dict[str, pd.DataFrame]) -> None:
    """Print a table of commodities by models for each figure."""
    cells = {
        "The curve's log score: market's, and each other's gain over it": lambda x: [
            f"{x.loc['curve', 'market']:.2f}",
            *(f"{gain:+.2f}" for gain in (x.loc["curve"] - x.loc["curve", "market"]).iloc[1:]),
        ],
        "The second contract's log score, less GARCH-t's": lambda x: x.loc["outright"].map(
            "{:+.2f}".format
        ),
        "The spread's log score, less GARCH-t's": lambda x: x.loc["spread"].map("{:+.2f}".format),
        "What the spread's 50, 90 and 99% intervals cover": lambda x: [
            "{:.0f}/{:.0f}/{:.1f}".format(*x.loc[list(LEVELS), label]) for label in MODELS
        ],
        "Robust sd of kappa over the model's": lambda x: x.loc["kappa"].map("{:.1f}".format),
    }
    for title, row in cells.items():
        show(
            [{"data": name, **dict(zip(MODELS, row(x), strict=True))} for name, x in found.items()],
            title,
        )


def main() -> None:
    """Print the tables."""
    report(dict(zip(FIRST_DATES, in_parallel(study, zip(FIRST_DATES)), strict=True)))
