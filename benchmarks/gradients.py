"""Value plus gradient, beside the peers in the settings that were found fastest.

``python -m benchmarks.gradients all`` tries every setting of every peer, which takes half an hour.
"""

import sys
from collections.abc import Callable

import numpy as np

from bayeskf.inference.objective import Objective
from benchmarks import peers, workloads
from benchmarks.systems import Problem
from benchmarks.timing import best_times, ms, row

EVERY_SETTING = sys.argv[1:] == ["all"]


def fastest(work: workloads.Workload) -> tuple[str, ...]:
    """Return the fastest setting of all, and one of statsmodels, which checks its gradient."""
    if work.model.errors.ar:
        return "pymc-extras: StandardFilter, NUMBA", "statsmodels: conventional"
    return "pymc-extras: UnivariateFilter, JAX", "statsmodels: univariate"


def as_sampled(work: workloads.Workload) -> Callable:
    """Return the log posterior and gradient that ``bk.sample`` uses, priors and all."""
    objective = Objective(work.model, work.panel, "nuts")
    z = objective.coordinates(work.params)
    return lambda: objective(z)


def agreeing_settings(work: workloads.Workload) -> dict[str, Callable]:
    """Return the peers' settings that give our log-likelihood, and one gradient among them."""
    expected, settings, first = work.model.loglik(work.panel, work.params), {}, None
    for name, make in peers.candidates(Problem(work)).items():
        if not EVERY_SETTING and name not in fastest(work):
            continue
        try:
            function = make()
            value, gradient = function()
        except Exception as error:
            print(f"  ({name} fails: {type(error).__name__})", flush=True)
            continue
        first = gradient if first is None else first
        same = np.linalg.norm(gradient - first) < 1e-3 * np.linalg.norm(first)
        if same and abs(value - expected) < 1e-7 * abs(expected):
            settings[name] = function
        else:
            print(f"  ({name} gives {float(value):.4f} for {expected:.4f}, or another gradient)")
    if len({name.split(":")[0] for name in settings}) < 2:
        raise SystemExit(f"Only {list(settings)} agree with the log-likelihood of {work}.")
    return settings


def main() -> None:
    """Print each workload's settings, the fastest first."""
    for make in (workloads.small, workloads.rolling, workloads.nelson_siegel, workloads.correlated):
        work = make()
        print(f"\n{work}\n", flush=True)
        times = best_times({"bayeskf": as_sampled(work), **agreeing_settings(work)}, rounds=3)
        row("setting", "value and gradient", "ns a quote", "our lead")
        for name, time in sorted(times.items(), key=lambda item: item[1]):
            per_quote = 1e9 * time / work.panel.prices.size
            row(name, ms(time), f"{per_quote:,.1f}", f"{time / times['bayeskf']:,.0f}x")


if __name__ == "__main__":
    main()
