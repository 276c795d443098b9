"""Why one market's half-life differs between models, and the summaries that do not."""

import warnings

import bayeskf as bk
from validation.common import real, show

MODELS = {
    "`SchwartzSmith()`": bk.SchwartzSmith(),
    "`futures-betas`": bk.read_model("futures-betas"),
}
RANKS = [(1, 4), (1, 12), (7, 12)]


def main() -> None:
    """Print the half-lives by the ranks that are fitted, and `reversion` on the first twelve."""
    warnings.simplefilter("ignore", bk.FitWarning)
    wti, lives, tables = real("wti").sel(start="2014", end="2017"), [], {}
    for first, last in RANKS:
        panel = wti.sel(contracts=list(wti.contracts[first - 1 : last]))
        lives.append({"ranks": f"{first} to {last}"})
        for name, model in MODELS.items():
            fit = bk.find_map(model, panel, progressbar=False)
            life = fit.summary().loc["half_life"]
            lives[-1][name] = "{estimate:.2f} ({lower:.2f} to {upper:.2f})".format(**life)
            lives[-1][name] = lives[-1][name].replace("nan to nan", "no interval")
            if (first, last) == (1, 12):
                tables[name] = fit.reversion([1 / 12, 1 / 2]).iloc[[2, 11, 12, 13]]
    show(lives)
    rows = []
    for what, years in next(iter(tables.values())).index:
        rows.append({"row": f"`{what}`", "years": f"{years:.2f}"})
        for name, table in tables.items():
            found = table.sort_index().loc[what, years]
            rows[-1]["observed"] = f"{found['observed']:.2f}"
            rows[-1][name] = "{model:.2f} ({lower:.2f} to {upper:.2f})".format(**found)
    show(rows)
