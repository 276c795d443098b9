"""WTI's forecast volatility beside OVX, the volatility that options on oil imply."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import bayeskf as bk
from validation.common import data_folder, real, show

FUTURES = bk.read_model("futures")
MODELS = {
    "market": bk.read_model("market"),
    "futures": FUTURES,
    "futures with OVX": replace(FUTURES, covariates=bk.Covariates(volatility="log_ovx")),
}
LAST_FITTED, TRADING_DAYS, MONTH = "2012", 252, 21
PICTURE = Path(__file__).parents[1] / "docs" / "volatility.png"


def main() -> None:
    """Fit the first years, and compare the later ones. Print the table and draw the figure."""
    ovx = pd.read_csv(data_folder() / "ovx.csv", index_col="date", parse_dates=True)["ovx"].dropna()
    panel = real("wti", dt=1 / TRADING_DAYS).sel(start=ovx.index[0], end=ovx.index[-1], contracts=8)
    panel = panel.drop_nonpositive().with_covariates(np.log(ovx / 35).rename("log_ovx"))
    # Each series is dated by the day whose change it forecasts.
    paths, fitted = {"OVX": 35 * np.exp(panel.covariates["log_ovx"]).shift()}, {}
    for label, model in MODELS.items():
        fitted[label] = bk.find_map(model, panel.sel(end=LAST_FITTED), starts=2)
        sd = fitted[label].extend(panel).residuals()["innovation_sd"].sel(contract="CL02")
        paths[label] = 100 * np.sqrt(TRADING_DAYS) * sd.to_series()
    changes = pd.Series(panel.grid.changes(np.log(panel.grid.prices))[:, 1], panel.dates[1:])
    later = 100 * np.sqrt(TRADING_DAYS * (changes[::-1] ** 2).rolling(MONTH).mean())
    table = pd.DataFrame(paths | {"realised": later}).loc[str(int(LAST_FITTED) + 1) :].dropna()
    logs = np.log(table)
    show(
        {
            "forecast": label,
            "correlation with OVX": f"{logs[label].corr(logs['OVX']):.2f}",
            "log RMSE": f"{np.sqrt(np.mean((logs[label] - logs['realised']) ** 2)):.3f}",
            "on 2016-02-02": f"{table.loc['2016-02-02', label]:.0f}%",
        }
        for label in table
    )
    print(fitted["futures with OVX"].summary().filter(like="covariate", axis=0))
    figure = Figure((9, 6.5), layout="constrained")
    for axes, label in zip(figure.subplots(3, sharex=True, sharey=True), MODELS, strict=True):
        axes.semilogy(table["OVX"], color="0.6", lw=0.8, label="OVX")
        axes.semilogy(table[label], lw=0.8, label=label)
        axes.set_yticks([10, 20, 50, 100, 200], ["10", "20", "50", "100", "200"])
        axes.legend(loc="upper left", ncols=2)
    figure.supylabel("Volatility of the second WTI contract (% a year)", fontsize=10)
    figure.savefig(PICTURE, dpi=90)
