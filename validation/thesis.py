"""Nelson-Siegel on six real commodities: plain, with a seasonal drift, and with a season."""

import bayeskf as bk
from validation.common import in_parallel, real, show

COMMODITIES = ["natural_gas", "wti", "heating_oil", "copper", "corn", "soybean"]
MODELS = {
    "plain": bk.NelsonSiegel(),
    "drift": bk.NelsonSiegel(seasonal_drift=True),
    "season": bk.NelsonSiegel(seasonal=bk.Seasonal(2)),
}


def interval(fit: bk.Estimate, name: str, scale: float = 1) -> str:
    """Return an estimate with its 95% interval, or with the reason that it has none."""
    row = fit.summary().loc[name]
    value, lower, upper = scale * row[["estimate", "lower", "upper"]]
    return f"{value:.3f} ({row['flag'] or f'{lower:.3f}-{upper:.3f}'})"


def study(name: str, panel: bk.Panel) -> list[dict]:
    """Return a row for each model."""
    fits = {label: bk.mle(model, panel) for label, model in MODELS.items()}
    rows = []
    for label, fit in fits.items():
        test = None if label == "plain" else bk.lr_test(fits["plain"], fit)
        mse = float((fit.residuals()["innovation"][1:] ** 2).mean())
        rows.append(
            {
                "data": name if label == "plain" else "",
                "model": label + ("" if fit.converged else " (no maximum)"),
                "decay": interval(fit, "decay"),
                "error sd, %": interval(fit, "error_sd", 100),
                "Wilks": f"{test.statistic:,.1f}" if test else "",
                "AIC": f"{fit.aic:,.0f}",
                "BIC": f"{fit.bic:,.0f}",
                "one-day MSE": f"{mse:.2e}",
            }
        )
    return rows


def main() -> None:
    """Print the table."""
    panels = {name: real(name, dt=1 / 252).drop_nonpositive() for name in COMMODITIES}
    jobs = [(name, x.sel(contracts=min(12, x.shape[1]))) for name, x in panels.items()]
    show([row for rows in in_parallel(study, jobs) for row in rows])
