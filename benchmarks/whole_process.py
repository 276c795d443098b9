"""From starting Python to a converged posterior at 268 x 5, with cold caches and with warm ones."""

import os
import subprocess
import sys
import tempfile
import time

PEERS = ["UnivariateFilter jax"]  # the fastest of pymc-extras' filters and back ends


def ours() -> tuple[float, ...]:
    """Fit with bayeskf; return the lowest ESS and the highest R-hat."""
    import bayeskf as bk
    from benchmarks.workloads import small

    work = small()
    table = bk.sample(work.model, work.panel, seed=1, progressbar=False).summary()
    return table["ess_bulk"].min(), table["r_hat"].max()


def extras(kind: str, backend: str) -> tuple[float, ...]:
    """Fit the same model with a filter of pymc-extras; also return the seconds of sampling."""
    import arviz as az
    import pymc as pm
    import pytensor.tensor as pt

    from bayeskf.core.pymc_model import add_priors
    from benchmarks.peers import extras_loglik
    from benchmarks.systems import Problem
    from benchmarks.workloads import small

    work = small()
    with pm.Model():
        priors = add_priors(work.model.engine, work.panel)
        theta = pt.concatenate([x.ravel() for x in priors.values()])
        pm.Potential("y", extras_loglik(Problem(work), theta, kind))
        idata = pm.sample(
            chains=4,
            cores=min(4, os.cpu_count()),  # PyMC would take half of them
            nuts_sampler="nutpie",
            backend=backend,
            random_seed=1,
            progressbar=False,
            quiet=True,
        )
    table = az.summary(idata, round_to="none")
    return table["ess_bulk"].min(), table["r_hat"].max(), idata["posterior"].attrs["sampling_time"]


def timed(who: str, caches: str) -> tuple[float, ...]:
    """Return the seconds of a fit in a new process, and for a peer those of its sampling."""
    folders = {"NUMBA_CACHE_DIR": caches, "PYTENSOR_FLAGS": f"base_compiledir={caches}"}
    command, start = [sys.executable, "-m", __spec__.name, *who.split()], time.perf_counter()
    done = subprocess.run(
        command, env=os.environ | folders, check=True, text=True, stdout=subprocess.PIPE
    )
    elapsed = time.perf_counter() - start
    ess, r_hat, *sampling = map(float, done.stdout.splitlines()[-1].split())
    print(f"{who}: {elapsed:.1f} s, lowest ESS {ess:.0f}, highest R-hat {r_hat:.3f}", flush=True)
    return elapsed, *sampling


def main() -> None:
    """Print each run, and the leads. No cache can make a peer quicker than its sampling alone."""
    with tempfile.TemporaryDirectory() as caches:
        (cold,), (warm,) = timed("bayeskf", caches), timed("bayeskf", caches)
    for peer in PEERS:
        with tempfile.TemporaryDirectory() as caches:
            whole, sampling = timed(peer, caches)
        print(f"  sampling alone: {sampling:.0f} s")
        print(f"  our lead: {whole / cold:.1f}x cold, at least {sampling / warm:.1f}x warm")


if __name__ == "__main__":
    if len(sys.argv) == 1:
        main()
    else:
        print(*(ours() if sys.argv[1] == "bayeskf" else extras(*sys.argv[1:])))
