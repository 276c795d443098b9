"""Run many refits, here or on an executor, without letting one failure lose the rest."""

import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import closing, contextmanager
from functools import partial
from typing import TypeVar

import numpy as np
from tqdm import tqdm

from bayeskf.core.graphs.batches import cores
from bayeskf.core.progress import progress
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.threads import finish_imports
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.optimizer import one_blas_thread

_Key = TypeVar("_Key")
_Result = TypeVar("_Result")
# No data can cause these in sound code.
_BUGS = AssertionError, AttributeError, ImportError, LookupError, NameError, SyntaxError, TypeError


def seeds(seed: Seed) -> Callable[[int], np.random.SeedSequence]:
    """Return a function from a job's number to its own seed, which no executor can change."""
    root = int(generator(seed).integers(2**63))
    return lambda number: np.random.SeedSequence(root, spawn_key=(number,))


@contextmanager
def workers(executor: Executor | None, *, threads: bool = True) -> Iterator[Executor | None]:
    """Yield a user's executor, or else a thread for each core, unless the jobs run their own."""
    with one_blas_thread(), ThreadPoolExecutor(cores()) as pool:
        yield pool if executor is None and threads else executor


def failure(error: Exception) -> str:
    """Return why a refit failed, as one line. A programming error is raised again instead."""
    if isinstance(error, _BUGS):
        raise error
    return f"{type(error).__name__}: {error}"


def _outcomes(
    function: Callable[..., _Result], jobs: Mapping[_Key, tuple], executor: Executor | None
) -> Generator[tuple[_Key, Callable[[], _Result]], None, None]:
    """Yield each job's key as it ends, with a function that returns its result or raises."""
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)  # type: ignore[union-attr]
    if executor is None:
        yield from ((key, partial(function, *job)) for key, job in jobs.items())
        return
    if not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {executor!r}.")
    finish_imports()
    futures = {executor.submit(function, *job): key for key, job in jobs.items()}
    try:
        yield from ((futures[future], future.result) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def gather(
    function: Callable[..., _Result],
    jobs: Mapping[_Key, tuple],
    executor: Executor | None,
    bar: tqdm,
) -> tuple[dict[_Key, _Result], dict[_Key, str]]:
    """Return the results of ``function(*job)`` and the failures, by key and in the jobs' order."""
    results, failures = {}, {}
    # Libraries that a fit calls swap the process's warning filters in and out, and on overlapping
    # threads one can be left behind. So this thread keeps them, and puts them back.
    with warnings.catch_warnings(), closing(_outcomes(function, jobs, executor)) as ended:
        for key, outcome in ended:
            try:
                results[key] = outcome()
            except Exception as error:
                failures[key] = failure(error)
            bar.update()
    done = {key: results[key] for key in jobs if key in results}
    return done, {key: failures[key] for key in jobs if key in failures}


def run(
    function: Callable[..., _Result],
    jobs: Mapping[_Key, tuple],
    executor: Executor | None,
    progressbar: bool,
    title: str,
) -> tuple[dict[_Key, _Result], dict[_Key, str]]:
    """Return `gather`, with a bar of its own, and raise if every job failed."""
    with progress(title, "fit", len(jobs), shown=progressbar, slow=True) as bar:
        results, failures = gather(function, jobs, executor, bar)
    if not results:
        raise ModelError(
            f"Every fit of the {title} failed. The first: {failures[next(iter(jobs))]}"
        )
    return results, failures


def report(failures: Mapping[_Key, str], doubtful: int, total: int, title: str) -> None:
    """Warn of refits that failed or were in doubt."""
    if failures:
        key, reason = next(iter(failures.items()))
        warn(f"{len(failures)} of {total} fits of the {title} failed. The first, {key}: {reason}")
    if doubtful:
        warn(f"{doubtful} of {total} fits of the {title} did not converge; they are included.")
