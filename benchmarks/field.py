"""The error field with Student shocks: against independent errors and its scan, and whole fits."""

import itertools
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import pytensor
import pytensor.tensor as pt

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS
from benchmarks import kernels, workloads
from benchmarks.large import peak
from benchmarks.timing import best_times, ms, row

MODEL = bk.SchwartzSmith(errors=bk.ErrorField(), shocks=bk.Student())
PARAMS = EXAMPLE_PARAMS | {"error_sd": 0.01, "error_front_sd": 0.05, "error_front_span": 0.15}
PARAMS |= {"error_speed": 3, "error_span": 2, "factor_dof": 8, "error_dof": 4}
PARAMS |= {"factor_reaction": 0.1, "factor_persistence": 0.98}
PARAMS |= {"error_reaction": 0.3, "error_persistence": 0.97}
BY_CURVE = bk.SchwartzSmith(errors=bk.ErrorField(), shocks=bk.Student(volatility="curve"))
MORE = {"shape_reaction": 0.1, "shape_persistence": 0.97, "leverage": -0.05, "spread_front": 2}
MORE |= {"spread_reaction": 0.1, "spread_persistence": 0.97, "error_smoothness": 0.4}
WITH_BETAS = replace(BY_CURVE, shocks=bk.Student(volatility="curve", betas=True))
BETAS = {"beta_reaction": 0.02, "beta_persistence": 0.97}


def simulated(dates: int, contracts: int, *, holes: bool) -> bk.Panel:
    """Return rolling monthly contracts, of whose cells 0.3% may be holes."""
    template = bk.example_panel(dates=dates, contracts=contracts)
    template = template if holes else template.with_prices(template.prices.ffill())
    return MODEL.simulate(template, PARAMS, seed=0)


def kernel(model: bk.Model, panel: bk.Panel, params: dict) -> Callable:
    """Return one call of the kernel, with its gradient."""
    return kernels.kernel(workloads.Workload("", model, panel, params))


def scan_on_jax(panel: bk.Panel) -> Callable:
    """Return one call of the scan and its gradient."""
    prepared, arrays = MODEL.engine.tables_at(panel, PARAMS)
    tables = type(arrays)(*(pt.tensor(shape=x.shape) for x in arrays))
    total = MODEL.engine.likelihood().terms(tables, prepared.data).sum()
    function = pytensor.function(list(tables), [total, *pt.grad(total, list(tables))], "JAX")
    return lambda: [x.sum().item() for x in function(*arrays)]


def gradients() -> None:
    """Print the kernel's cost at 5,000 x 24."""
    row("5,000 x 24", "market's", "over independent errors", "futures'", "over market's")
    for holes in (False, True):
        panel = simulated(5000, 24, holes=holes)
        calls = {"field": kernel(MODEL, panel, PARAMS)}
        plain = kernel(bk.SchwartzSmith(), panel, EXAMPLE_PARAMS)
        t = best_times(calls | {"plain": plain, "curve": kernel(BY_CURVE, panel, PARAMS | MORE)})
        name = "0.3% holes" if holes else "complete"
        over = f"{t['field'] / t['plain']:.1f}x", f"{t['curve'] / t['field']:.2f}x"
        row(name, ms(t["field"]), over[0], ms(t["curve"]), over[1])
    t = best_times(calls | {"scan": scan_on_jax(panel)}, rounds=2)
    print(f"\nIts scan on JAX: {ms(t['scan'])}, {t['scan'] / t['field']:.0f} times as long.\n")


def betas() -> None:
    """Print what moving betas add to the kernel's value and gradient."""
    row("panel", "futures-betas'", "over futures'")
    for shape, holes in itertools.product([(1000, 12), (5000, 24)], (False, True)):
        panel = simulated(*shape, holes=holes)
        without = kernel(BY_CURVE, panel, PARAMS | MORE)
        t = best_times(
            {"without": without, "with": kernel(WITH_BETAS, panel, PARAMS | MORE | BETAS)}
        )
        name = "{:,} x {}".format(*shape) + ", 0.3% holes" * holes
        row(name, ms(t["with"]), f"{t['with'] / t['without']:.2f}x")
    print()


def growth() -> None:
    """Print how time and memory grow from a complete 5,000 x 24, with moving betas."""
    row("ten times larger", "time", "memory")
    usual = kernel(WITH_BETAS, simulated(5000, 24, holes=False), PARAMS | MORE | BETAS)
    for shape in (50_000, 24), (5000, 240):
        larger = kernel(WITH_BETAS, simulated(*shape, holes=False), PARAMS | MORE | BETAS)
        t, memory = (
            best_times({"usual": usual, "larger": larger}),
            kernels.peak_bytes(larger) / kernels.peak_bytes(usual),
        )
        row("{:,} x {}".format(*shape), f"{t['larger'] / t['usual']:.1f}x", f"{memory:.1f}x")


def fit(name: str, dates: int, contracts: int, independent: bool) -> None:
    """Print the row of a ready model's default fit: to WTI, or to errors that are independent."""
    model, panel = bk.read_model(name), workloads.real("wti")
    panel = (panel or simulated(dates, contracts, holes=True)).drop_nonpositive()
    panel = panel.rows(-dates, None).sel(contracts=contracts)
    panel = bk.example_panel(dates=dates, contracts=contracts) if independent else panel
    bk.find_map(model, panel.rows(0, 100), starts=1)  # compile first
    start = time.perf_counter()
    post = bk.sample(model, panel, seed=0, progressbar=False)
    elapsed, table = time.perf_counter() - start, post.summary()
    health = f"{table['ess_bulk'].min():.0f}", f"{table['r_hat'].max():.3f}"
    divergences = int(post._sample_stats["diverging"].sum())
    size = "{:,} x {}".format(*panel.shape) + ", independent errors" * independent
    row(f"`{name}`", size, f"{elapsed:.0f} s", *health, divergences, peak())


def main() -> None:
    """Print the tables. The fits come first, as each one's process inherits this one's peak."""
    row(
        "model",
        "panel",
        "default NUTS",
        "lowest ESS",
        "highest R-hat",
        "divergences",
        "peak memory",
    )
    shapes = (250, 8, False), (250, 8, True), (1000, 12, False), (4570, 36, False)
    for shape, name in itertools.product(shapes, ("market", "futures")):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            pool.submit(fit, name, *shape).result()
    print()
    gradients()
    betas()
    growth()


if __name__ == "__main__":
    main()
