"""Time several functions in turn, so that a busy machine slows them alike."""

import time
from collections.abc import Callable, Mapping


def best_times(functions: Mapping[str, Callable], rounds: int = 5) -> dict[str, float]:
    """Return the seconds that each call takes: the best of the rounds, after a first call."""
    repeats = {}
    for name, function in functions.items():
        function()
        repeats[name] = max(1, int(0.05 / seconds(function)))
    best = dict.fromkeys(functions, float("inf"))
    for _ in range(rounds):
        for name, function in functions.items():
            best[name] = min(best[name], seconds(function, repeats[name]))
    return best


def seconds(function: Callable, repeats: int = 1) -> float:
    """Return the mean seconds of some calls."""
    start = time.perf_counter()
    for _ in range(repeats):
        function()
    return (time.perf_counter() - start) / repeats


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ms(duration: float) -> str:
    """Return seconds as milliseconds."""
    return f"{1e3 * duration:,.0f} ms" if duration >= 0.1 else f"{1e3 * duration:.3g} ms"
