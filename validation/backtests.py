"""Each model's forecasts of real gas and oil, beside no change."""

import bayeskf as bk
from validation.common import in_parallel, latest, show
from validation.comparisons import MODELS


def scores(panel: bk.Panel) -> list[dict]:
    """Return a row for each model, and one for the no-change forecast."""
    spread = bk.Spread(legs=tuple(panel.contracts[1:3]))
    settings = {"start": len(panel) - 500, "every": 5, "refit_every": 125, "paths": 1000}
    rows = []
    for name, model in (MODELS | {"Spread": spread}).items():
        result = bk.backtest(model, panel, method="map", seed=0, progressbar=False, **settings)
        table = result.summary()
        columns = {
            "MSE ratio": table["mse_ratio"].map("{:.2f}".format),
            "CRPS ratio": (table["crps"] / table["no_change_crps"]).map("{:.2f}".format),
            "covered, %": (100 * table["coverage"]).map("{:.0f}".format),
        }
        failed = f" ({len(result.failures)} refits failed)" if result.failures else ""
        rows.append({"model": name + failed} | {k: " / ".join(x) for k, x in columns.items()})
        if name == "GBM":
            covered = (100 * table["no_change_coverage"]).map("{:.0f}".format)
            rows.insert(
                0, dict(zip(rows[0], ["no change", 1, 1, " / ".join(covered)], strict=True))
            )
    return rows


def main() -> None:
    """Print a table for each commodity; each cell is for 1, 5 and 20 dates ahead."""
    panels = {name: latest(name, 1200) for name in ("natural_gas", "wti")}
    for name, rows in zip(panels, in_parallel(scores, zip(panels.values())), strict=True):
        show(rows, name)
