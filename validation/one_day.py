"""The next date's curve, price and spread on six commodities, beside BEKK-t and GARCH-t."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.dates import YearLocator
from matplotlib.figure import Figure

import bayeskf as bk
from bayeskf.evaluation.backtest.targets import Targets
from bayeskf.evaluation.backtest.whole_curve import curve_scores
from validation.common import COMMODITIES, in_parallel, mean_and_error, show
from validation.windows import FITTED, complete, garch_scores, mode, one_step, windows

READY = "market", "futures", "futures-betas"
MODELS = {name: bk.read_model(name) for name in READY}
MODELS["months"] = replace(MODELS["futures-betas"], errors=bk.ErrorField(harmonics=2))
PICTURE = Path(__file__).parents[1] / "docs" / "lead.png"


def scores(model: bk.Model, window: bk.Panel) -> pd.DataFrame:
    """Return each scored date's leads over the rivals, and the PITs of the price and the spread."""
    fit, columns = mode(model, window), np.eye(window.shape[1])
    pair = np.array([columns[1], columns[1] - columns[2]])
    density, pit = one_step(fit, window, pair)
    leads = density - garch_scores(window, pair)
    names = ["price", "spread", "price_pit", "spread_pit"]
    table = pd.DataFrame(np.hstack([leads, pit]), window.dates[FITTED:], names)
    every, origins = Targets.of(model, window, "log", None), np.arange(FITTED, len(window))
    curve = curve_scores(model.engine, fit._values, every, window, origins)
    return table.assign(
        curve=pd.Series(curve["log_score"] - curve["bekk_log_score"], curve["date"])
    )


def study(name: str) -> dict[str, pd.DataFrame]:
    """Return each model's scores on one commodity."""
    parts = list(windows(complete(name)))
    return {k: pd.concat(scores(model, x) for x in parts) for k, model in MODELS.items()}


def row(name: str, label: str, table: pd.DataFrame) -> dict:
    """Return one model's figures."""
    inside = (table[["price_pit", "spread_pit"]] - 0.5).abs()
    return {
        "data": name,
        "model": label,
        "curve": mean_and_error(table["curve"], 2),
        "price": mean_and_error(table["price"], 3),
        "spread": mean_and_error(table["spread"], 3),
        "spread's 50%": f"{100 * (inside['spread_pit'] < 0.25).mean():.0f}",
        "price's 90%": f"{100 * (inside['price_pit'] < 0.45).mean():.0f}",
        "its worst year": f"{100 * (inside['price_pit'] < 0.45).rolling(250).mean().min():.0f}",
    }


def draw(found: dict[str, dict[str, pd.DataFrame]]) -> None:
    """Save each model's lead over BEKK-t through time."""
    figure = Figure((9, 5), layout="constrained")
    for axes, (name, tables) in zip(
        figure.subplots(2, 3, sharey=True).flat, found.items(), strict=True
    ):
        for label in READY:
            axes.plot(tables[label]["curve"].dropna().rolling(250).mean(), label=label, lw=1)
        axes.axhline(0, color="0.15", lw=0.8)
        axes.set(title=name, ylim=(-3, 2.5))
        axes.xaxis.set_major_locator(YearLocator(4))
    figure.supylabel("Lead over BEKK-t in the last 250 dates (nats a date)", fontsize=10)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(PICTURE, dpi=90)


def report(found: dict[str, dict[str, pd.DataFrame]]) -> None:
    """Print the table and draw the figure."""
    show([row(name, k, table) for name, tables in found.items() for k, table in tables.items()])
    draw(found)


def main() -> None:
    """Run the study on each commodity."""
    report(dict(zip(COMMODITIES, in_parallel(study, zip(COMMODITIES)), strict=True)))
