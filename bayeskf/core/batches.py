"""Parameter draws, and the tables that a model computes from them, a chunk at a time."""

import os
from collections.abc import Callable, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs import GRAPH_LOCK, OverDraws, symbols

# Every parameter by name, each with a leading axis of draws.
Values = dict[str, np.ndarray]

# Each chunk has its own random stream, so changing this changes every seeded result.
_CHUNK = 250
_GRAPHS: dict[Hashable, OverDraws] = {}


def count(values: Values) -> int:
    """Return the number of draws."""
    return len(next(iter(values.values())))


def take(values: Values, rows: Any) -> Values:
    """Return some of the draws."""
    return {name: value[rows] for name, value in values.items()}


def first(batch: Any) -> Any:
    """Return the tables of the first draw."""
    return type(batch)(*(table[0] for table in batch))


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def evaluate(
    key: Hashable, statement: Callable, values: Values, inputs: Mapping[str, np.ndarray]
) -> list[np.ndarray]:
    """Return the tensors ``statement(parameters, inputs)`` at each draw. The graph is kept."""
    names = sorted(values)
    shapes = tuple((name, values[name].shape[1:]) for name in names)
    key = key, shapes, tuple(inputs)
    with GRAPH_LOCK:
        if key not in _GRAPHS:
            p = {name: pt.tensor(name, shape=shape) for name, shape in shapes}
            shared = symbols(inputs)
            _GRAPHS[key] = OverDraws(list(p.values()), list(shared.values()), statement(p, shared))
    return _GRAPHS[key]([values[name] for name in names], list(inputs.values()), count(values))


def in_chunks(draws: int, seed: Any, work: Callable[[slice, np.random.Generator], None]) -> None:
    """Call ``work(rows, rng)`` for each chunk of draws, on all cores."""
    chunks = [slice(row, min(row + _CHUNK, draws)) for row in range(0, draws, _CHUNK)]
    streams = np.random.default_rng(seed).spawn(len(chunks))
    with ThreadPoolExecutor(min(cores(), len(chunks))) as pool:
        list(pool.map(work, chunks, streams))
