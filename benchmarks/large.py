"""Default fits of a large panel, what follows them, and their peak memory."""

import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import bayeskf as bk
from benchmarks import workloads
from benchmarks.timing import row, seconds

MODELS = [
    bk.SchwartzSmith(),
    bk.GBM(),
    bk.OneFactor(),
    bk.NelsonSiegel(),
    bk.Surface(),
    bk.Spread(),
    bk.SchwartzSmith(errors=bk.Errors(ar=1)),
    bk.NFactor(),
]


def peak() -> str:
    """Return this process's peak memory so far."""
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB"


def follow(post: bk.Posterior) -> list[Callable]:
    """Return what a user does next."""
    return [
        lambda: post.model.engine.pointwise(post.panel, post._values),
        lambda: post.states(seed=0),
        lambda: post.forecast(20, seed=0),
        lambda: bk.loo(post),
    ]


def fit(model: bk.Model) -> None:
    """Print one model's row."""
    warnings.simplefilter("ignore", bk.FitWarning)
    panel = workloads.real("wti") or bk.example_panel(dates=4570, contracts=36)
    panel = panel if isinstance(model, bk.Surface) else panel.drop_nonpositive()
    for step in follow(bk.sample(model, panel.rows(0, 30), draws=200, tune=50, progressbar=False)):
        step()  # compile first
    start = time.perf_counter()
    post = bk.sample(model, panel, seed=0, progressbar=False)
    elapsed, memory, table = time.perf_counter() - start, peak(), post.summary()
    health = (
        f"{table['ess_bulk'].min():.0f}",
        f"{table['r_hat'].max():.3f}",
        int(post._sample_stats["diverging"].sum()),
    )
    after = sum(seconds(step) for step in follow(post))
    row(f"`{model!r}`", f"{elapsed:.0f} s", *health, memory, f"{after:.0f} s")
    if model == MODELS[0]:
        print(f"  (LOO by quote: {seconds(lambda: bk.loo(post, 'quote')):.0f} s, peak {peak()})")


def main() -> None:
    """Print the table, each row from a process of its own."""
    row("model", "fit", "lowest ESS", "highest R-hat", "divergences", "peak memory", "afterwards")
    for model in MODELS:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(fit, model).result()


if __name__ == "__main__":
    main()
