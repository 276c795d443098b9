"""Try a user's ``measurement``, ``transition`` and ``start``, and name the entry that is wrong."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import GRAPH_LOCK, Tensor, evaluate
from bayeskf.curve.system import System
from bayeskf.exceptions import ModelError

_ROUNDING = 1e-9
# Added to a panel's own, so that even one constant maturity or step gives vectors of two lengths.
_PROBES = np.array([0.011, 0.013])


def check_matrices(system: System, values: Values, inputs: Mapping[str, np.ndarray]) -> None:
    """Raise unless each entry is elementwise, and the covariances are sound at one of the draws."""
    owner, m = type(system.model).__name__, len(system.states)
    with GRAPH_LOCK:
        p = {name: pt.tensor(name, shape=x.shape[1:]) for name, x in values.items()}
        tau, dt, time, level = *(pt.dvector() for _ in range(3)), pt.dscalar()
        measurement = system.measurement_entries(p, tau)
        transition = system.transition_entries(p, dt, time)
        start = {} if "initial" in inputs else system.start_entries(p, level)[0]
    draws = [{p[k]: x[row] for k, x in values.items()} for row in range(batches.count(values))]
    steps = {dt: inputs["dt"], time: inputs["time"]}
    for name, entry in measurement.items():
        _check_elementwise(f"{name} of {owner}", "tau", entry, draws[0], {tau: inputs["tau"]})
    for name, entry in transition.items():
        _check_elementwise(f"{name} of {owner}", "dt and time", entry, draws[0], steps)
    if not system.time_varying:
        later = steps | {time: inputs["time"] + 0.3}
        now, then = (evaluate(list(transition.values()), draws[0] | x) for x in (steps, later))
        for name, a, b in zip(transition, now, then, strict=True):
            if not np.array_equal(a, b, equal_nan=True):
                raise ModelError(f"{name} of {owner} reads time, so set time_varying = True.")
    given = [draw | steps | {level: inputs["level"]} for draw in draws]
    for name, entries in {"W": transition, "The start's covariance": start}.items():
        if matrix := list(entries.values())[-m * m :]:
            tables = [np.stack(np.broadcast_arrays(*evaluate(matrix, x)), axis=-1) for x in given]
            _check_covariance(name, owner, np.reshape(tables, (len(draws), -1, m, m)))


def _check_elementwise(
    name: str, argument: str, entry: Tensor, draw: dict, vectors: dict[Tensor, np.ndarray]
) -> None:
    """Raise unless the entry at each maturity or step is a function of that one alone."""
    if not entry.owner and not entry.ndim:
        return
    whole = {x: np.r_[vector, _PROBES] for x, vector in vectors.items()}
    n = len(next(iter(whole.values())))
    rule = (
        f"Write it as a number, or elementwise in {argument}. These hold the distinct values in "
        "sorted order, and not one for each contract or date."
    )
    try:
        (first,) = evaluate([entry], draw | whole)
        (second,) = evaluate([entry], draw | {x: vector[:0:-1] for x, vector in whole.items()})
    except (ValueError, IndexError, AssertionError, TypeError) as error:
        raise ModelError(f"{name} holds an array of a fixed length. {rule}") from error
    if first.shape in ((), (1,)) and np.array_equal(first, second, equal_nan=True):
        return
    if first.size > 1 and (first.shape, second.shape) != ((n,), (n - 1,)):
        raise ModelError(f"{name} is an array of the fixed shape {first.shape}. {rule}")
    if first.size == 1 or not np.allclose(first[:0:-1], second, _ROUNDING, 0, equal_nan=True):
        raise ModelError(f"{name} depends on the order or the number of its arguments. {rule}")


def _check_covariance(name: str, owner: str, matrices: np.ndarray) -> None:
    """Raise unless matrices (draws, steps, m, m) are symmetric, and semi-definite at one draw."""
    matrices = matrices[np.isfinite(matrices).all(axis=(1, 2, 3))]
    size = np.abs(matrices).max(axis=(2, 3), keepdims=True)
    if len(uneven := np.argwhere(np.abs(matrices - matrices.mT) > _ROUNDING * size)):
        *at, i, j = uneven[0]
        raise ModelError(
            f"{name} of {owner} is not symmetric: {name}[{i}][{j}] is {matrices[*at, i, j]:.4g}, "
            f"but {name}[{j}][{i}] is {matrices[*at, j, i]:.4g}."
        )
    smallest = np.linalg.eigvalsh(matrices)[..., 0]
    if len(matrices) and (smallest < -_ROUNDING * size[..., 0, 0]).any(axis=1).all():
        raise ModelError(
            f"{name} of {owner} is not positive semi-definite, and so is no covariance: it has the "
            f"eigenvalue {smallest[0].min():.4g}."
        )
