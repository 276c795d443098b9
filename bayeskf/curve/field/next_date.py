"""Many draws of the next date's quotes from their exact law, as for each night's risk.

Where the filter had got to is kept, with a digest of all that led up to there. So after `extend`
it takes in the new dates alone. A revised quote, or an earlier contract that the new dates turn out
to need, makes it begin again at the first date.
"""

import threading
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from scipy import special

from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.roots import square_root
from bayeskf.core.seeds import Seed
from bayeskf.curve.field.filtering import FieldFilter
from bayeskf.curve.field.kernels.checkpoints import Checkpoint, checkpoint_length
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import BEFORE, EARLIER, PLACE, FieldTables
from bayeskf.curve.field.positions import LaidOut
from bayeskf.data.grid import Grid
from bayeskf.jit.fingerprint import digest

_KEPT: dict[Hashable, Checkpoint] = {}  # by model and draws, the latest last
_MOST_KEPT, _LOCK = 32, threading.Lock()


def next_quotes(
    engine: FieldFilter,
    grid: Grid,
    laid_out: LaidOut,
    values: Values,
    columns: np.ndarray,
    shape: tuple,
    seed: Seed,
) -> np.ndarray:
    """Return (count, paths, columns) on the grid's last date, given the first two lengths."""
    data, legs, op = laid_out.prepared.data, len(columns), engine.likelihood()
    y, unit = np.empty((*shape, legs)), np.eye(data.y.shape[1])[columns]
    pairs, known = (unit[:, None] + unit).reshape(legs**2, -1) / 2, len(data.y) - 1

    def work(batch: FieldTables, rows: slice, rng: np.random.Generator) -> None:
        out = Outputs(laws=np.empty((len(batch.start), 1, 3, legs**2)))
        own = [x.of_draws(rows) for x in checkpoints]
        op.batch_paths(batch, data, out, known=known, weights=pairs, checkpoints=own)
        y[rows] = _drawn(out.laws.reshape(-1, 3, legs, legs), batch.dof, y[rows].shape, rng)

    with _checkpoints(engine, grid, laid_out, values, known - 1) as checkpoints:
        engine.over_draws(values, laid_out.prepared, shape[0], seed, work)
    return y


@contextmanager
def _checkpoints(
    engine: FieldFilter, grid: Grid, laid_out: LaidOut, values: Values, dates: int
) -> Iterator[tuple[Checkpoint, Checkpoint]]:
    """Yield these draws' last one if it holds, and room for one after so many dates; keep that."""
    (inputs, data, _, _), axis, _ = laid_out
    # A user's class can read anything, and a date's covariates reach the variances before it.
    if not engine.built_in or engine.curve.covariates or batches.count(values) == 1 or dates < 1:
        yield Checkpoint(), Checkpoint()
        return

    def history(stop: int) -> str:
        by_date = data.y, grid.maturities, grid.expiries, grid.times, axis.cells, axis.today
        arrays = [x[:stop] for x in (*by_date, data.carried, data.quiet, data.first_link[1:])]
        links = data.links[[PLACE, BEFORE, EARLIER], : data.first_link[stop]]
        sizes = (x for x in inputs.values() if not x.ndim)
        return _digest([*arrays, grid.steps[: stop - 1], links, *sizes])

    key = engine.model, *values, _digest(values.values())
    last = _KEPT.get(key, Checkpoint())
    holds = 0 < last.dates <= dates and last.digest == history(last.dates)
    links = data.first_link[dates] - data.first_link[dates - 1]
    length = checkpoint_length(engine.factors, data.carried[dates - 1], links)
    room = Checkpoint(dates, np.empty((batches.count(values), length)), history(dates))
    yield last if holds else Checkpoint(), room
    with _LOCK:
        _KEPT.pop(key, None)
        _KEPT[key] = room
        if len(_KEPT) > _MOST_KEPT:
            del _KEPT[next(iter(_KEPT))]


def _digest(arrays: Iterable[np.ndarray]) -> str:
    return digest(b"".join(x.tobytes() for x in arrays))


def _drawn(laws: np.ndarray, dof: np.ndarray, shape: tuple, rng: np.random.Generator) -> np.ndarray:
    """Return the mean plus two parts, each a normal vector times one mixing variable.

    ``laws`` (draws, 3, K, K) has the mean and the two parts' variances of each pair's average.
    Each draw's paths are stratified along the longest axis of each part.
    """
    own, (count, paths, legs) = np.einsum("dkii->dki", laws), shape
    y = own[:, None, 0]
    for k in (1, 2):
        cov = 2 * laws[:, k] - (own[:, k, None] + own[:, k, :, None]) / 2
        ranks = rng.permuted(np.tile(np.arange(paths), (count, 1)), axis=1)
        longest = special.ndtri((ranks + rng.random(ranks.shape)) / paths)
        z = np.dstack([rng.standard_normal((count, paths, legs - 1)), longest])
        part = z @ square_root(np.nan_to_num(cov)).mT
        if dof.size:
            nu = dof[:, k - 1, None, None]
            part *= np.sqrt((nu - 2) / rng.chisquare(nu, (count, paths, 1)))
        y = y + part
    return y
