"""Each kernel against itself: gradient to value, kernel to scan, and growth with size."""

import tracemalloc
from collections.abc import Callable

import pytensor
import pytensor.tensor as pt

from bayeskf.core.graphs.likelihood import scan_outputs
from benchmarks import workloads
from benchmarks.timing import best_times, ms, row


def kernel(work: workloads.Workload, gradient: bool = True) -> Callable:
    """Return one call of the kernel."""
    prepared, tables = work.model.engine.tables_at(work.panel, work.params)
    run, arguments = (
        work.model.engine.likelihood().kernel().run,
        (tables, prepared.data, gradient),
    )
    return lambda: run(*arguments)


def scan(work: workloads.Workload) -> Callable:
    """Return one call of the scan and its gradient, compiled by Numba."""
    prepared, tables = work.model.engine.tables_at(work.panel, work.params)
    arrays = [*tables, *prepared.data]
    inputs = [pt.tensor(dtype=str(x.dtype), shape=x.shape) for x in arrays]
    outputs = scan_outputs(work.model.engine.likelihood().make_node(*inputs))
    function = pytensor.function(inputs, outputs, "NUMBA", on_unused_input="ignore")
    return lambda: function(*arrays)


def peak_bytes(function: Callable) -> int:
    """Return the most memory that a call holds."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    """Print the tables."""
    row("workload", "value", "with gradient", "ratio", "scan with gradient", "lead")
    for work in (workloads.surface(), workloads.spread()):
        t = best_times({"value": kernel(work, False), "both": kernel(work), "scan": scan(work)})
        ratios = f"{t['both'] / t['value']:.1f}x", f"{t['scan'] / t['both']:.0f}x"
        row(work, ms(t["value"]), ms(t["both"]), ratios[0], ms(t["scan"]), ratios[1])
    t = best_times(
        {"ar": kernel(workloads.correlated()), "plain": kernel(workloads.rolling(5000, 10))}
    )
    print(f"\nAR(1) correlated to independent errors, 5,000 x 10: {t['ar'] / t['plain']:.1f}x\n")
    row("workload", "ten times larger", "time", "memory")
    for usual, larger in [
        (workloads.rolling(), workloads.rolling(50_000)),
        (workloads.rolling(), workloads.rolling(5000, 240)),
        (workloads.correlated(), workloads.correlated(50_000)),
        (workloads.correlated(), workloads.correlated(5000, 100)),
        (workloads.surface(), workloads.surface(2500)),
        (workloads.spread(), workloads.spread(2500)),
    ]:
        calls = {"usual": kernel(usual), "larger": kernel(larger)}
        t, memory = best_times(calls), [peak_bytes(call) for call in calls.values()]
        shape = "{:,} x {}".format(*larger.panel.shape)
        row(usual, shape, f"{t['larger'] / t['usual']:.1f}x", f"{memory[1] / memory[0]:.1f}x")


if __name__ == "__main__":
    main()
