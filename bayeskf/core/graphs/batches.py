"""Parameter draws, and the tables that a model computes from them, a chunk at a time."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from bayeskf.core.progress import progress
from bayeskf.core.seeds import Seed
from bayeskf.core.threads import finish_imports

# Every parameter by name, each with a leading axis of draws.
Values = dict[str, np.ndarray]
# Results by name, likewise.
Draws = dict[str, np.ndarray]
# An op's named tuple of tables, of its data, and of its tables with a leading axis of draws.
Tables: TypeAlias = Any
Data: TypeAlias = Any
Batch: TypeAlias = Any

# Each chunk has its own random stream, so changing this changes every seeded result.
_CHUNK = 250

_Result = TypeVar("_Result")


def count(values: Values) -> int:
    """Return the number of draws."""
    return len(next(iter(values.values())))


def take(values: Values, rows: slice | np.ndarray) -> Values:
    """Return some of the draws."""
    return {name: value[rows] for name, value in values.items()}


def first(batch: Batch) -> Tables:
    """Return the tables of the first draw."""
    return type(batch)(*(table[0] for table in batch))


def each(batch: Batch) -> Iterator[Tables]:
    """Yield the tables of each draw."""
    return map(type(batch), *batch)


def rows_or_only(batch: Batch, rows: slice) -> Batch:
    """Return the tables of some draws, or of the single draw that serves them all."""
    return batch if len(batch[0]) == 1 else type(batch)(*(table[rows] for table in batch))


def single(params: Mapping[str, ArrayLike]) -> Values:
    """Return one value of each parameter as a single draw."""
    return {name: np.asarray(value, float)[None] for name, value in params.items()}


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_threads(
    function: Callable[..., _Result], first: Sequence, *more: Iterable
) -> Iterator[_Result]:
    """Yield what ``map`` would, from all cores."""
    if len(first) < 2:
        yield from map(function, first, *more)
        return
    finish_imports()
    with ThreadPoolExecutor(min(cores(), len(first))) as pool:
        yield from pool.map(function, first, *more)


def chunks(draws: int) -> list[slice]:
    """Return the rows of each chunk."""
    return [slice(row, min(row + _CHUNK, draws)) for row in range(0, draws, _CHUNK)]


def in_chunks(draws: int, seed: Seed, work: Callable[[slice, np.random.Generator], None]) -> None:
    """Call ``work(rows, rng)`` for each chunk of draws, on all cores."""
    parts = chunks(draws)
    streams = np.random.default_rng(seed).spawn(len(parts))
    with progress("draws", "draw", draws, shown=len(parts) > 1) as bar:
        for rows, _ in zip(parts, on_threads(work, parts, streams), strict=True):
            if not rows.start:  # it may have had to compile, which has a message of its own
                bar.unpause()
            bar.update(rows.stop - rows.start)
