"""How `bk.contrast` covers on simulated pairs of markets whose shocks are correlated.

The model is linear and normal. So if two panels' departures from their mean are independent, then
r times one plus sqrt(1 - r^2) times the other is a panel of the same law, all of whose shocks and
errors correlate at r with the first's. Both have the same parameters, so every true difference is
zero, even under a model that is wrong.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS
from validation.common import show

NAMES, CORRELATION = ["half_life", "sigma_chi", "sigma_xi"], 0.8
LIKE = bk.example_panel(dates=400, contracts=6)
TRUTH = bk.SchwartzSmith(errors=bk.Errors(ar=1))
# The drifts are fixed, which makes the fits quicker.
MODEL = bk.SchwartzSmith(priors={k: EXAMPLE_PARAMS[k] for k in ("mu_xi", "lambda_chi")})
SAMPLE = partial(bk.sample, chains=1, draws=500, cores=1, progressbar=False)


def mean_path() -> np.ndarray:
    """Return the mean log prices, which are a panel's with no errors, less its factors' shocks."""
    quiet = EXAMPLE_PARAMS | {"error_sd": 1e-9}
    panel, states = bk.SchwartzSmith().simulate(LIKE, quiet, seed=0, states=True)
    tau, years = LIKE.grid.maturities, np.r_[0, LIKE.grid.steps.cumsum()]
    chi, xi = (states[name].to_numpy() for name in ("chi", "xi"))
    factors = (
        np.exp(-quiet["kappa"] * tau) * chi[:, None]
        + (xi - xi[0] - quiet["mu_xi"] * years)[:, None]
    )
    return np.log(panel.grid.prices) - factors


def pair(seed: int, ar: float, mean: np.ndarray) -> list[bk.Panel]:
    """Return two panels whose errors have this autocorrelation."""
    rng, params = np.random.default_rng(seed), EXAMPLE_PARAMS | {"error_ar": ar}
    a, b = (np.log(TRUTH.simulate(LIKE, params, seed=rng).grid.prices) - mean for _ in "ab")
    mixed = CORRELATION * a + np.sqrt(1 - CORRELATION**2) * b
    return [LIKE.with_prices(np.exp(mean + x)) for x in (a, mixed)]


def modes(panels: list[bk.Panel], seed: int) -> list:
    """Return separate estimates."""
    return [bk.find_map(MODEL, x, starts=1, progressbar=False) for x in panels]


def posteriors(panels: list[bk.Panel], seed: int) -> list:
    """Return separate posteriors, with one seed."""
    return [SAMPLE(MODEL, x, seed=seed) for x in panels]


def pooled(panels: list[bk.Panel], seed: int) -> list:
    """Return the two posteriors of one hierarchy."""
    named = dict(zip("ab", panels, strict=True))
    return list(SAMPLE(bk.Pooled(MODEL, partial=["kappa"]), named, seed=seed).values())


CASES = [(modes, 0.0, 100), (modes, 0.8, 150), (posteriors, 0.8, 40), (pooled, 0.8, 40)]


def main() -> None:
    """Print the coverage of 95% intervals, and the reported sd over that of the estimates."""
    warnings.simplefilter("ignore", bk.FitWarning)
    mean, rows = mean_path(), []
    for method, ar, count in CASES:
        tables = {False: [], True: []}
        for seed in range(count):
            fits = method(pair(seed, ar, mean), seed)
            for robust, found in tables.items():
                found.append(bk.contrast(*fits, NAMES, robust))
        for robust, found in tables.items():
            row = {"fits": method.__name__, "errors' AR": ar, "pairs": count, "robust": robust}
            for name, x in pd.concat(found).groupby(level=0, sort=False):
                covered = np.mean((x["lower"] < 0) & (x["upper"] > 0))
                ratio = np.sqrt(np.mean(x["sd"] ** 2) / np.mean(x["mean"] ** 2))
                row[f"`{name}`"] = f"{100 * covered:.0f} ({ratio:.2f})"
            rows.append(row)
    show(rows)
