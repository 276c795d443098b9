"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

Draw parameters from the prior, simulate a panel, and fit it. If the posterior is right, the true
value's rank among its draws is uniform. So is the rank of the true log-likelihood, which is more
sensitive to faults in the joint law (Modrák et al., 2023).
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import bayeskf as bk
from bayeskf.core.pymc_model import prior_draws
from bayeskf.inference.quantities import as_columns, quantities
from validation.common import in_parallel, show

FITS, KEPT, BINS = 200, 99, 10
ONE_RUN = {"chains": 2, "tune": 500, "target_accept": 0.9}
PICTURE = Path(__file__).parents[1] / "docs" / "calibration.png"

# The default prior of alpha is centred by the data, and so cannot be drawn from before them.
_REVERTING = {
    "kappa": bk.Prior("LogNormal", mu=0, sigma=0.2),
    "alpha": bk.Prior("Normal", mu=4, sigma=0.3),
}
# A simulation draws from a given start, but begins a wide one at its centre.
_START = [4, 0, 0], 0.05 * np.eye(3)
FAMILIES = {
    "NFactor": bk.NFactor(),
    "NelsonSiegel, season, wide start": bk.NelsonSiegel(seasonal=bk.Seasonal()),
    "NelsonSiegel, drift, wide start": bk.NelsonSiegel(seasonal_drift=True),
    "NelsonSiegel, season": bk.NelsonSiegel(seasonal=bk.Seasonal(), initial=_START),
    "SchwartzSmith, AR(1) factor": bk.SchwartzSmith(errors=bk.Errors(ar=1, correlation="factor")),
    "SchwartzSmith": bk.SchwartzSmith(),
    "Surface": bk.Surface(),
    "Spread": bk.Spread(
        curve=bk.OneFactor(priors=_REVERTING, initial=(4, 0.05)),
        legs=("1M", "9M"),
        priors={"error_sd": bk.Prior("HalfNormal", sigma=0.5)},
    ),
    "OneFactor": bk.OneFactor(priors=_REVERTING),
    "GBM": bk.GBM(),
}


def template() -> bk.Panel:
    """Return 60 weeks of six constant maturities, with a few holes."""
    years = {f"{months}M": months / 12 for months in (1, 3, 6, 9, 15, 24)}
    prices = pd.DataFrame(60.0, pd.date_range("2020-01-07", periods=60, freq="7D"), list(years))
    prices.iloc[7, 1] = prices.iloc[20, 4:] = prices.iloc[33] = np.nan
    return bk.Panel.from_wide(prices, years, dt=1 / 52)


def ranks(
    model: bk.Model, fits: int = FITS, options: dict = ONE_RUN, shape: bk.Panel | None = None
) -> tuple[pd.DataFrame, int]:
    """Return the ranks from each fit, and how many fits the sampler warned of."""
    shape, rng = shape or template(), np.random.default_rng(0)
    prior, free = (
        prior_draws(model.engine, shape, fits, rng),
        list(model.engine.parameter_set(shape).priors),
    )
    rows, warned = [], 0
    for k in range(fits):
        truth = {name: x[k] for name, x in prior.items()}
        panel = model.simulate(shape, truth, seed=rng)
        post = bk.sample(model, panel, seed=rng, cores=1, progressbar=False, **options)
        warned += not post.converged
        kept = np.linspace(0, len(post._pointwise) - 1, KEPT).astype(int)
        # The truth goes first, and is turned to the draws' side of any symmetry.
        values = {x: np.concatenate([truth[x][None], post._values[x][kept]]) for x in truth}
        listed = quantities(model, panel, model.engine.rules.identify(values, free))
        labels, table = as_columns([x for x in listed if not x.derived])
        table = np.column_stack([table, model.engine.pointwise(panel, values).sum(axis=1)])
        rows.append(pd.Series((table[1:] < table[0]).sum(axis=0), [*labels, "log-likelihood"]))
    return pd.DataFrame(rows), warned


def histograms(found: pd.DataFrame) -> pd.DataFrame:
    """Return each quantity's counts in equal bins."""
    return found.apply(lambda x: np.bincount(x * BINS // (KEPT + 1), minlength=BINS))


def summary(name: str, found: pd.DataFrame) -> dict:
    """Return a family's row."""
    row, away = {"model": name}, (found - KEPT / 2).abs()
    for level in (50, 90):
        covered = 100 * (away < level / 2).mean()
        row[f"{level}% covers"] = f"{covered.mean():.1f} ({covered.min():.0f}-{covered.max():.0f})"
    p = histograms(found).apply(lambda counts: stats.chisquare(counts).pvalue)
    return row | {"least uniform": f"`{p.idxmin()}`", "p": f"{min(1, p.min() * len(p)):.2g}"}


def draw(results: dict[str, pd.DataFrame]) -> None:
    """Save a rank histogram of every quantity, over the band that holds 99% of uniform counts."""
    width = max(found.shape[1] for found in results.values())
    figure = Figure((1.0 * width, 1.05 * len(results)), layout="constrained")
    for strip, (name, found) in zip(figure.subfigures(len(results)), results.items(), strict=True):
        strip.suptitle(name, x=0.003, ha="left", fontsize=10, fontweight="bold")
        row = strip.subplots(1, width)
        for axes in row:
            axes.set_axis_off()
        for axes, (label, counts) in zip(row, histograms(found).items(), strict=False):
            axes.axhspan(*stats.binom.interval(0.99, FITS, 1 / BINS), color="0.85")
            axes.stairs(counts, fill=True, alpha=0.7)
            axes.set_ylim(0, max(2.2 * FITS / BINS, counts.max()))
            axes.set_title(label.replace("[", "\n["), fontsize=7, pad=1)
    figure.savefig(PICTURE, dpi=90)


def main() -> None:
    """Print the table and save the histograms."""
    done = dict(zip(FAMILIES, in_parallel(ranks, zip(FAMILIES.values())), strict=True))
    show([summary(name, found) for name, (found, _) in reversed(done.items())])
    draw({name: found for name, (found, _) in reversed(done.items())})
