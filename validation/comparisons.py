"""Which model real gas and oil prefer."""

import bayeskf as bk
from validation.common import in_parallel, latest, show

AR, SEASON = bk.Errors(ar=1), bk.Seasonal(2)
MODELS = {
    "futures": bk.read_model("futures"),
    "GBM": bk.GBM(),
    "OneFactor": bk.OneFactor(),
    "SchwartzSmith": bk.SchwartzSmith(),
    "SchwartzSmith, season": bk.SchwartzSmith(seasonal=SEASON),
    "SchwartzSmith, AR(1)": bk.SchwartzSmith(errors=AR),
    "SchwartzSmith, AR(1), season": bk.SchwartzSmith(errors=AR, seasonal=SEASON),
    "NFactor": bk.NFactor(),
    "NelsonSiegel": bk.NelsonSiegel(),
    "NelsonSiegel, season": bk.NelsonSiegel(seasonal=SEASON),
    "Surface": bk.Surface(),
}


def ranking(panel: bk.Panel) -> list[dict]:
    """Return the models in order."""
    posts = {
        name: bk.sample(model, panel, seed=0, cores=1, progressbar=False)
        for name, model in MODELS.items()
    }
    rows = []
    for name, row in bk.compare(posts).iterrows():
        health = posts[name].summary()
        rows.append(
            {
                "model": name,
                "elpd_diff": f"{row['elpd_diff']:,.0f}",
                "dse": f"{row['dse']:,.0f}",
                "p": f"{row['p']:.0f}",
                "warning": "yes" if row["warning"] else "",
                "lowest ESS": f"{health['ess_bulk'].min():,.0f}",
                "highest R-hat": f"{health['r_hat'].max():.3f}",
            }
        )
    return rows


def main() -> None:
    """Print a table for each commodity."""
    panels = {name: latest(name, 500) for name in ("natural_gas", "wti")}
    for name, rows in zip(panels, in_parallel(ranking, zip(panels.values())), strict=True):
        show(rows, name)
