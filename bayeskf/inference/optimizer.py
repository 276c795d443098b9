"""Find the highest point of an objective, from several starts."""

import threading
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController

from bayeskf.core.graphs.batches import on_threads
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.progress import progress
from bayeskf.exceptions import ModelError
from bayeskf.inference.objective import Density, Objective

# A folded scale is searched like a logarithm above this size, and linearly through zero below it.
_LINEAR_BELOW = 0.01
_ROUNDS, _RESTARTS = 25, 3
_SATURATED, _HELD = 6.0, 0.1  # a coordinate, and the nats that one more unit must cost
_REACH = 2.0  # about how far a coordinate may move in one round
_ROUGH, _FINE = 1e-2, 1e-8  # in nats still to gain
_STEP, _ASYMMETRIC, _SIDESTEPS = 2e-5, 1e-2, 4
SAME_HEIGHT = 1.0  # nats
# Below this `Objective.work`, a search is mostly Python, which threads would only slow.
_WORTH_THREADS = 5000


@dataclass(frozen=True)
class Peak:
    """Where a search ended, and whether it had stopped gaining."""

    z: np.ndarray
    value: float
    settled: bool


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager:
    """Return a context with BLAS on one thread, which is far quicker for small matrices."""
    # The limit is the whole process's, so workers that overlap would leave it on.
    main = threading.current_thread() is threading.main_thread()
    return _thread_pools().limit(limits=1, user_api="blas") if main else nullcontext()


def curvature(f: Density, z: np.ndarray, gradient: np.ndarray | None = None) -> np.ndarray:
    """Return minus the Hessian from differences of the gradient: one-sided if given it at z.

    A maximum can lie on a kink, as where a spread's score meets its bound. Differences across one
    mean nothing, and are far from symmetric. Central ones are then taken on either side of it.
    """
    if gradient is not None:
        rows = np.array([(gradient - f(z + step)[1]) / _STEP for step in _STEP * np.eye(len(z))])
        return (rows + rows.T) / 2
    rows, rng = _central_differences(f, z), np.random.default_rng(0)
    for _ in range(_SIDESTEPS if _asymmetry(rows) > _ASYMMETRIC else 0):
        aside = 10 * _STEP * rng.standard_normal(len(z))
        beside = (_central_differences(f, z + aside) + _central_differences(f, z - aside)) / 2
        if _asymmetry(beside) < _ASYMMETRIC:
            return (beside + beside.T) / 2
    return (rows + rows.T) / 2


def _central_differences(f: Density, z: np.ndarray) -> np.ndarray:
    return np.array([f(z - x)[1] - f(z + x)[1] for x in _STEP * np.eye(len(z))]) / (2 * _STEP)


def _asymmetry(rows: np.ndarray) -> float:
    sizes = np.sqrt(1 + np.abs(np.diag(rows)))
    return np.max(np.abs(rows - rows.T) / np.outer(sizes, sizes), initial=0)


def whitening(information: np.ndarray, floor: float) -> np.ndarray:
    """Return S such that steps S u see about unit curvature. It only guides, so abs is safe."""
    eigenvalues, vectors = np.linalg.eigh(information)
    # The symmetric root keeps each u near its own z, which suits a diagonal mass matrix.
    return vectors / np.sqrt(np.maximum(np.abs(eigenvalues), floor)) @ vectors.T


def search(
    objective: Objective, starts: int, rng: np.random.Generator, start: Params | None
) -> list[Peak]:
    """Return the peak reached from each start, the highest first and polished."""
    folded = objective.space.kinds == "folded"

    def stretched(w: np.ndarray) -> tuple[float, np.ndarray]:
        angle = np.clip(w, -50, 50)
        value, gradient = objective(np.where(folded, _LINEAR_BELOW * np.sinh(angle), w))
        return value, gradient * np.where(folded, _LINEAR_BELOW * np.cosh(angle), 1)

    def stretch(z: np.ndarray) -> np.ndarray:
        return np.where(folded, np.arcsinh(z / _LINEAR_BELOW), z)

    origin = stretch(objective.space.origin)
    points: list[np.ndarray] = []
    for attempt in range(starts + 20):
        # Even the first start is nudged, because symmetry makes saddles of the obvious points.
        w = origin + (0.7 if attempt else 0.1) * rng.standard_normal(len(origin))
        w += folded * 0.5 * (attempt - len(points))  # after a failure, more noise calms the filter
        if start is not None and not attempt:
            w = stretch(objective.coordinates(start))
            w = np.where(folded, np.maximum(w, 1.0), w + 1e-3 * rng.standard_normal(len(w)))
        if np.isfinite(stretched(w)[0]):
            points.append(w)
        if len(points) == starts:
            break
    if not points:
        raise ModelError(
            "The likelihood is undefined at every starting point. If some are fixed, check that no "
            "more error_sd are zero than there are factors; otherwise give start= values."
        )
    each = on_threads if objective.work > _WORTH_THREADS else map
    peaks: list[Peak] = []
    with one_blas_thread(), progress("searching", "start", len(points)) as bar:
        for peak in each(partial(climb, stretched), points):
            peaks.append(peak)
            bar.update()
    peaks.sort(key=lambda peak: -peak.value)
    bounded = np.isin(objective.space.kinds, ("half", "interval"))
    for _ in range(_RESTARTS):
        # Near a bound the gradient dies away, and a search that strays there cannot return.
        z, top = peaks[0].z, peaks[0].value
        stuck = bounded & (np.abs(z) > _SATURATED)
        for k in np.flatnonzero(stuck):  # unless a prior holds it there
            stuck[k] = not -np.inf < stretched(z + np.sign(z) * np.eye(len(z))[k])[0] < top - _HELD
        if not stuck.any():
            break
        w = np.where(
            stuck | (objective.space.kinds == "interval"), rng.standard_normal(len(w)), peaks[0].z
        )
        if np.isfinite(stretched(w)[0]):
            peaks = sorted([*peaks, climb(stretched, w)], key=lambda peak: -peak.value)
    peaks[0] = climb(stretched, peaks[0].z, _FINE)
    for index, peak in enumerate(peaks):
        z = np.where(folded, _LINEAR_BELOW * np.abs(np.sinh(np.clip(peak.z, -50, 50))), peak.z)
        peaks[index] = Peak(z, peak.value, peak.settled)
    return peaks


def several_maxima_warning(peaks: list[Peak], remedy: str) -> list[str]:
    """Warn of a highest peak that one search alone found, if the others disagree as well."""
    drops = [peaks[0].value - peak.value for peak in peaks[1:]]
    if not drops or min(drops) < SAME_HEIGHT or np.ptp(drops) < SAME_HEIGHT:
        return []
    return [
        f"There seem to be several maxima: only one of {len(peaks)} searches reached this one, so "
        f"a higher one may exist. {remedy} A wild quote can do this: see the panel's 'odd' lines."
    ]


def climb(f: Density, z: np.ndarray, tolerance: float = _ROUGH) -> Peak:
    """Run L-BFGS in rounds, each in coordinates whitened by the curvature where it begins."""
    value, gradient = f(z)
    for _ in range(_ROUNDS):
        scale = whitening(curvature(f, z, gradient), floor=0.1)
        if np.sum((gradient @ scale) ** 2) / 2 < tolerance / 100:
            return Peak(z, value, True)
        # Far from the top the curvature soon goes stale, so rounds are short.
        options = {"maxiter": 20 + 2 * len(z), "maxcor": 30, "ftol": 0, "gtol": tolerance**0.5 / 30}
        box = np.outer(_REACH / np.linalg.norm(scale, axis=1), [-1, 1])
        arguments = np.zeros(len(z)), (f, z, scale, value), "L-BFGS-B"
        with one_blas_thread():
            found = minimize(_loss, *arguments, jac=True, bounds=box, options=options)
        trial = z + scale @ found.x
        reached, slope = f(trial)
        gain = reached - value
        if gain > 0:
            z, value, gradient = trial, reached, slope
        if gain < tolerance:
            return Peak(z, value, bool(np.sum((gradient @ scale) ** 2) / 2 < max(1e-3, tolerance)))
    return Peak(z, value, False)


def _loss(
    u: np.ndarray, f: Density, z: np.ndarray, scale: np.ndarray, base: float
) -> tuple[float, np.ndarray]:
    value, gradient = f(z + scale @ u)
    if value == -np.inf:  # L-BFGS-B cannot back off from an infinity, so show it a bowl
        return 1 + u @ u, 2 * u
    return base - value, -(gradient @ scale)
