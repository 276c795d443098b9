"""Fit linked products, whose posteriors are independent, side by side."""

import copy
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from bayeskf.core.graphs.batches import cores
from bayeskf.core.linked import Linked
from bayeskf.core.seeds import Seed, generator
from bayeskf.exceptions import DataError, ModelError, warn
from bayeskf.inference.results.linked import LinkedFit


def fit_linked(
    fit: Callable,
    model: Linked,
    panels: object,
    seed: Seed,
    executor: Any,
    threads: int,
    **options: object,
) -> LinkedFit:
    """Return ``fit(model, panel, seed=, **options)`` of each product, which takes so many threads.

    The first product gets the seed as it is, and so the fit that it would get alone.
    """
    (parts, notes), rng = model._parts(panels), generator(seed)
    root = int(copy.deepcopy(rng).integers(2**63))
    seeds = [rng, *(np.random.default_rng([root, k]) for k in range(1, len(parts)))]
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if not (executor is None or hasattr(executor, "submit")):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    jobs = {
        name: (name, fit, *part, own, options)
        for (name, part), own in zip(parts.items(), seeds, strict=True)
    }
    if executor is None and cores() < 2 * threads:
        fits = {name: _fitted(*job) for name, job in jobs.items()}
    else:
        with ThreadPoolExecutor(max(cores() // threads, 1)) as pool:
            futures = {name: (executor or pool).submit(_fitted, *job) for name, job in jobs.items()}
            fits = {name: future.result() for name, future in futures.items()}
    whole = LinkedFit._of(model, fits, notes)
    warn(*whole.warnings[len(notes) :])
    return whole


def _fitted(name: str, fit: Callable, model: Any, panel: Any, seed: Seed, options: dict) -> Any:
    try:
        return fit(model, panel, seed=seed, **options)
    except (DataError, ModelError) as error:
        kind = DataError if isinstance(error, DataError) else ModelError
        raise kind(f"{name}: {error}") from error


def refuse_executor(executor: object) -> None:
    """Raise if one was given for a model of a single panel."""
    if executor is not None:
        raise ModelError("executor= runs the products of a bk.Linked model. Leave it out.")
