"""The error field with Student shocks beside the classic model, on six commodities."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayeskf as bk
from bayeskf import compat
from validation.common import in_parallel, real, show

MODELS = {
    "market": bk.SchwartzSmith(
        errors=bk.ErrorField(), shocks=bk.Student(), seasonal=bk.Seasonal(harmonics=2)
    ),
    "classic": bk.SchwartzSmith(),
}
# How many dates the first fit has. Oil and gas begin in 2007, and 2008 must be out of sample.
FIRST_FIT = {"wti": 250, "natural_gas": 250}
FIRST_FIT |= dict.fromkeys(["heating_oil", "copper", "corn", "soybean"], 750)
WINDOW, LEVELS = 750, (50, 90, 99)
# Nine dates keep step with neither the week nor the monthly roll.
BACKTEST = {"method": "map", "starts": 1, "every": 9, "refit_every": 252, "window": WINDOW}
BACKTEST |= {"spreads": True, "paths": 1000, "seed": 0, "progressbar": False}
NUTS = {"chains": 2, "draws": 500, "tune": 200, "target_accept": 0.9, "cores": 1}
DOCS = Path(__file__).parents[1] / "docs"


class Study(NamedTuple):
    """One commodity's results, by model."""

    backtests: dict[str, bk.Backtest]
    posteriors: dict[str, dict]
    volatilities: pd.DataFrame


def study(name: str, panel: bk.Panel) -> Study:
    """Backtest both models, and sample them on the three years that end with 2009."""
    panel = panel.sel(contracts=6).drop_nonpositive()
    window = panel.sel(start="2007", end="2009")
    backtests, fits = {}, {}
    for label, model in MODELS.items():
        options = {"start": FIRST_FIT[name], "garch": label == "market", **BACKTEST}
        backtests[label] = bk.backtest(model, panel, **options)
        fits[label] = bk.sample(model, window, seed=0, progressbar=False, **NUTS)
    states = MODELS["market"].filter(panel, fits["market"].params)
    paths = states[[f"{x}_volatility" for x in ("chi", "xi", "error")]].to_pandas()
    return Study(backtests, {label: _describe(fit) for label, fit in fits.items()}, paths)


def _describe(post: bk.Posterior) -> dict:
    table, loo = post.summary(robust=True), bk.loo(post)
    ratio, p_loo, k = table["robust_sd"] / table["sd"], compat.elpd_fields(loo)[1], loo["pareto_k"]
    return {
        **{f"`{name}`": f"{ratio[name]:.1f}" for name in ("kappa", "sigma_chi", "sigma_xi")},
        "median": f"{ratio.median():.1f}",
        "largest": f"{ratio.max():.1f}",
        "p_loo": f"{p_loo:.0f}",
        "k > 0.7": int((~(k <= 0.7)).sum()),
        "largest k": f"{float(k.max()):.2f}",
        "R-hat": f"{table['r_hat'].max():.2f}",
        "divergences": int(post.sample_stats["diverging"].sum()),
    }


def _scores(name: str, ours: bk.Backtest, classic: bk.Backtest) -> list[dict]:
    table, other = ours.summary(), classic.summary()
    if ours.failures or classic.failures:
        raise RuntimeError(f"Refits of {name} failed, so the forecasts are not of the same dates.")

    def covered(row: pd.Series, prefix: str = "") -> str:
        return " / ".join(f"{100 * row[f'{prefix}coverage_{x}']:.{int(x > 90)}f}" for x in LEVELS)

    # Neighbouring origins overlap, so the standard error is from the totals of whole years.
    rows = ours.forecasts.assign(gain=lambda x: x["log_score"] - x["garch_log_score"])
    rows["gain"] -= rows.groupby("horizon")["gain"].transform("mean")
    yearly = rows.groupby(["horizon", rows["date"].dt.year])["gain"].sum()
    se = np.sqrt(yearly.groupby("horizon").var() * yearly.groupby("horizon").size()) / table["n"]
    return [
        {
            "data": name if horizon == 1 else "",
            "ahead": horizon,
            "market covers": covered(row),
            "classic covers": covered(other.loc[horizon]),
            "GARCH-t covers": covered(row, "garch_"),
            "over classic": f"{row['log_score'] - other.loc[horizon, 'log_score']:+.2f}",
            "over no change": f"{row['log_score'] - row['no_change_log_score']:+.2f}",
            "over GARCH-t": f"{row['log_score'] - row['garch_log_score']:+.2f} ({se[horizon]:.2f})",
        }
        for horizon, row in table.iterrows()
    ]


def _crises(studies: dict[str, Study]) -> list[dict]:
    rows = []
    for name, found in studies.items():
        ours, classic = (x.summary(["year", "horizon"]) for x in found.backtests.values())
        for year in ours.index.levels[0].intersection([2008, 2020]):
            shares = {
                "market": ours.loc[year, "coverage_90"],
                "classic": classic.loc[year, "coverage_90"],
                "GARCH-t": ours.loc[year, "garch_coverage_90"],
            }
            cells = {k: " / ".join(f"{100 * x:.0f}" for x in xs) for k, xs in shares.items()}
            rows.append({"data": name, "year": year} | cells)
    return rows


def _draw_volatilities(studies: dict[str, Study]) -> None:
    figure = Figure((9, 6.5), layout="constrained")
    grid = figure.subplots(3, 2, sharey=True)
    labels = ["short-term factor", "long-term factor", "pricing errors"]
    for axes, (name, found) in zip(grid.flat, studies.items(), strict=True):
        axes.semilogy(found.volatilities.index, 100 * found.volatilities.to_numpy(), lw=0.6)
        axes.set_yticks([1, 10, 100], ["1", "10", "100"])
        axes.set_title(name, fontsize=10)
    figure.supylabel("Volatility (% a year)", fontsize=10)
    legend = figure.legend(axes.lines, labels, loc="outside lower center", ncols=3)
    for line in legend.get_lines():
        line.set_linewidth(2)
    figure.savefig(DOCS / "volatility.png", dpi=90)


def _draw_coverage(studies: dict[str, Study]) -> None:
    figure, levels = Figure((9, 5.8), layout="constrained"), np.linspace(0.05, 0.99, 48).tolist()
    grid, nominal = figure.subplots(2, 3, sharex=True, sharey="row"), 100 * np.array(levels)
    for found in studies.values():
        for (label, result), color in zip(found.backtests.items(), ("C0", "C3"), strict=True):
            for row, part in zip(grid, (result, result.spreads), strict=True):
                table = 100 * part.summary(levels=levels).filter(regex="^coverage_")
                for axes, (horizon, covered) in zip(row, table.iterrows(), strict=True):
                    axes.plot(nominal, covered.to_numpy() - nominal, color, lw=1, label=label)
                    kind = "Prices" if part is result else "Spreads"
                    axes.set_title(f"{kind}, {horizon} ahead", fontsize=10)
    figure.legend(handles=axes.lines[:2], loc="outside upper center", ncols=2)
    for axes in grid.flat:
        axes.axhline(0, color="0.15", lw=0.8)
    figure.supxlabel("Nominal coverage (%)", fontsize=10)
    figure.supylabel("Actual less nominal coverage (points)", fontsize=10)
    figure.savefig(DOCS / "coverage.png", dpi=90)


def report(studies: dict[str, Study]) -> None:
    """Print the tables, and draw the manual's two figures."""
    prices, spreads, posteriors = [], [], []
    for name, found in studies.items():
        ours, classic = found.backtests.values()
        prices += _scores(name, ours, classic)
        spreads += _scores(name, ours.spreads, classic.spreads)
        posteriors += [{"data": name, "model": k} | x for k, x in found.posteriors.items()]
        origins = ours.forecasts["origin"]
        print(f"{name}: {origins.nunique()} origins from {origins.min():%Y-%m}", *ours.notes)
    show(prices, "Prices")
    show(spreads, "Calendar spreads")
    show(_crises(studies), "Coverage of 90% intervals for prices, 1 / 5 / 20 dates ahead")
    show(posteriors, "Robust sd over posterior sd, and leave-one-out")
    _draw_volatilities(studies)
    _draw_coverage(studies)


def main() -> None:
    """Run the study on each commodity."""
    panels = {name: real(name) for name in FIRST_FIT}
    report(dict(zip(panels, in_parallel(study, panels.items()), strict=True)))
