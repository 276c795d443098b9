"""Value plus gradient through PyMC, beside each peer at its fastest."""

from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt

from benchmarks import peers, workloads
from benchmarks.systems import Problem
from benchmarks.timing import best_times, ms, row


def through_pymc(work: workloads.Workload) -> Callable:
    """Return the log posterior and gradient of ``model.build(panel)``, priors and all."""
    model = work.model.build(work.panel)
    logp, point = model.logp(), list(model.initial_point().values())
    outputs = [logp, pt.concatenate([g.ravel() for g in pt.grad(logp, model.value_vars)])]
    function = pytensor.function(model.value_vars, outputs, "NUMBA", trust_input=True)
    return lambda: function(*point)


def agreeing_settings(work: workloads.Workload) -> dict[str, Callable]:
    """Return the peers' settings that give our log-likelihood, and one gradient among them."""
    expected, settings, first = work.model.loglik(work.panel, work.params), {}, None
    for name, make in peers.candidates(Problem(work)).items():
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
    if len({name.split(":")[0] for name in settings}) < 3:
        raise SystemExit(f"Only {list(settings)} agree with the log-likelihood of {work}.")
    return settings


def main() -> None:
    """Print each workload's settings, the fastest first."""
    for make in (workloads.small, workloads.rolling, workloads.nelson_siegel, workloads.correlated):
        work = make()
        print(f"\n{work}\n", flush=True)
        times = best_times({"bayeskf": through_pymc(work), **agreeing_settings(work)}, rounds=3)
        row("setting", "value and gradient", "ns a quote", "our lead")
        for name, time in sorted(times.items(), key=lambda item: item[1]):
            per_quote = 1e9 * time / work.panel.prices.size
            row(name, ms(time), f"{per_quote:,.1f}", f"{time / times['bayeskf']:,.0f}x")


if __name__ == "__main__":
    main()
