"""The calls of a whole analysis. It uses public names alone, so that any release can run it.

``python analysis_calls.py PANEL.csv MODEL SEEDS CALL ...`` samples, makes each call with each seed,
and prints the seconds and a headline number of each as JSON. With no seeds it only compiles.
"""

import json
import resource
import sys
import time
import warnings

import numpy as np

import bayeskf as bk


def options(post: bk.Posterior, seed: int) -> float:
    """Price four calls near the money."""
    strikes = post.panel.prices.iloc[-1, 4] * np.array([0.9, 1, 1.1, 1.2])
    return bk.price_option(post, post.panel.contracts[4], strikes, 0.25, seed=seed)["price"].mean()


def spread_options(post: bk.Posterior, seed: int) -> float:
    """Price two calls on a calendar spread."""
    legs = tuple(post.panel.contracts[[4, -1]])
    return bk.price_spread_option(post, legs, [0, 1], 0.25, seed=seed)["price"].mean()


def lfo(post: bk.Posterior, seed: int) -> np.ndarray:
    """Return each date's score, under either generation of ArviZ."""
    found = bk.lfo(post, seed=seed)
    return found.elpd_i if hasattr(found, "elpd_i") else found["lfo_i"]


def backtest(post: bk.Posterior, seed: int) -> float:
    """Return the mean log score."""
    return (
        bk.backtest(post.model, post.panel, spreads=True, seed=seed).forecasts["log_score"].mean()
    )


CALLS = {
    "diagnose": lambda post, _: len(post.diagnose().findings),
    "forecast": lambda post, seed: post.forecast(60, seed=seed)["price"][:, :, -1].median(),
    "states": lambda post, seed: post.states(seed=seed)["chi"].mean(),
    "predictive": lambda post, seed: post.predictive(seed=seed)["posterior_predictive"]["y"][
        :, :, -1
    ].median(),
    "options": options,
    "spread options": spread_options,
    "evidence": lambda post, seed: bk.evidence(post, seed=seed).conditional_log_evidence,
    "lfo": lfo,
    "backtest": backtest,
}


def main(path: str, model: str, seeds: str, *calls: str) -> None:
    """Print the record."""
    warnings.simplefilter("ignore", bk.FitWarning)
    panel, start = bk.read_panel(path), time.perf_counter()
    brief = {} if int(seeds) else {"draws": 100, "tune": 100, "chains": 2, "target_accept": 0.9}
    post, count = bk.sample(bk.read_model(model), panel, seed=1, **brief), max(int(seeds), 1)
    seconds, results = {"sample": time.perf_counter() - start}, {}
    for name in calls:
        start = time.perf_counter()
        results[name] = [np.ravel(CALLS[name](post, seed)).tolist() for seed in range(count)]
        seconds[name] = (time.perf_counter() - start) / count
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    ess = post.summary()["ess_bulk"].min()
    print(json.dumps({"seconds": seconds, "results": results, "peak": peak, "ess": ess}))


if __name__ == "__main__":
    main(*sys.argv[1:])
