"""Where a step's variances are kept, and the field's law that follows from them.

There are m + 2 log variances: one for each factor's shock, the field's at `FIELD`, and the front's
relative to the field's at `FRONT`. This file alone knows that order, and that of a filter's row.
"""

import math
from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.tables import FieldTables
from bayeskf.jit.arithmetic import arithmetic
from bayeskf.jit.blocks import block
from bayeskf.jit.compiler import inlined
from bayeskf.jit.matrices import Array, Size, size
from bayeskf.jit.vectors import fma

FIELD, FRONT = -2, -1
OF_FACTORS, OF_ERRORS = slice(FIELD), slice(FIELD, None)
BESIDE_FACTORS = size(-FIELD)


class Variances(NamedTuple):
    """The parts of the row that the filter keeps for the step into a date, or their gradients."""

    logs: Array  # (m + 2,)
    marginal: Array  # (1,): the variance of the field itself, before the step
    sds: Array  # (m + 2,): exp(logs / 2), with what covariates add to the first
    tilt: Array  # (m,): see `betas`
    per_level: Array  # (1,): with betas, one over the sd of the level's shock
    lead: Array  # (1,): a follower's a' z; see `leads`
    surprise: Array  # (1,): and its w_f b' delta of the date before


class Noise(NamedTuple):
    """The field's law over one step."""

    phi: float
    shock: float  # the variance of a change
    marginal: float  # that of the field itself, after the step
    front: float  # the sd of the front's shocks over the others', less one


@arithmetic
def log_count(m: int) -> int:
    """Return how many log variances there are."""
    return m - FIELD


@arithmetic
def row_length(m: int) -> int:
    """Return how many numbers a row of `Variances` has."""
    return 2 * log_count(m) + m + 4


@inlined
def variances_at(M: Size, rows: Array, t: int) -> Variances:
    """Return one row's parts, with lengths that the compiler knows."""
    m, n, first = len(M), log_count(len(M)), t * row_length(len(M))
    return Variances(
        block(rows, first, 1, n)[0],
        block(rows, first + n, 1, 1)[0],
        block(rows, first + n + 1, 1, n)[0],
        block(rows, first + 2 * n + 1, 1, m)[0],
        block(rows, first + 2 * n + 1 + m, 1, 1)[0],
        block(rows, first + 2 * n + 2 + m, 1, 1)[0],
        block(rows, first + 2 * n + 3 + m, 1, 1)[0],
    )


def variances_in(m: int, rows: np.ndarray) -> Variances:
    """Return the parts of rows that lie along an array's last axis."""
    return Variances(*np.split(rows, np.cumsum([log_count(m), 1, log_count(m), m, 1, 1]), axis=-1))


@inlined
def keep_sds(tables: FieldTables, t: int, step: Variances) -> None:
    """Write the sds of the step into date t."""
    for j in range(len(step.logs)):
        log = step.logs[j] + (tables.level_shift[t] if len(tables.level_shift) and not j else 0.0)
        step.sds[j] = math.exp(0.5 * log) if j < tables.feedback.shape[1] else 1.0


@inlined
def field_noise(tables: FieldTables, step: int, own: Variances) -> Noise:
    """Return the field's law over a step."""
    s, phi, shock, front = np.uintp(step), 0.0, 1.0, 0.0
    if step >= 0:
        phi, shock = tables.decay[0, s], tables.decay[1, s] * own.sds[FIELD] ** 2
        front = own.sds[FRONT] - 1
    return Noise(phi, shock, fma(phi * phi, own.marginal[0], shock), front)


@inlined
def field_noise_reverse(
    tables: FieldTables,
    step: int,
    own: Variances,
    noise: Noise,
    d_noise: Noise,
    d_own: Variances,
    grads: FieldTables,
) -> None:
    """Carry back the gradients of phi, of the logs of the two variances, and of the front."""
    s, d_marginal = np.uintp(step), d_own.marginal[0] + d_noise.marginal / noise.marginal
    d_log_shock = fma(d_marginal, noise.shock, d_noise.shock)
    grads.decay[0, s] += fma(2 * noise.phi * d_marginal, own.marginal[0], d_noise.phi)
    grads.decay[1, s] += d_log_shock / tables.decay[1, s]
    d_own.logs[FIELD] += d_log_shock
    d_own.logs[FRONT] += 0.5 * (1 + noise.front) * d_noise.front
    d_own.marginal[0] = d_marginal * noise.phi**2
