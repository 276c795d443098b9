"""The likelihood of a model with an error field as a ``pytensor.scan``: the op's definition.

It is an ordinary Kalman filter whose state holds the factors and the field at every place. So a
date costs the cube of the contracts, and it shares no algebra with the kernel.
"""

from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeskf.core.graphs import Tensor
from bayeskf.curve.field.kernels.tables import (
    BEFORE,
    CHANGE,
    KIND,
    MATURITY,
    PLACE,
    POWERS,
    ROLES,
    FieldData,
    FieldTables,
)
from bayeskf.curve.likelihood import is_empty, measurement, symmetric, transition
from bayeskf.jit.matrices import LOG_2PI

_COLLINEAR = 1e-9


class _Date(NamedTuple):
    """What the scan reads of one date. The last six have an entry for each link, or a zero."""

    target: Tensor  # y - d - season
    seen: Tensor
    Z: Tensor
    scale: Tensor
    c: Tensor
    G: Tensor
    W: Tensor
    decay: Tensor
    later: Tensor  # 1 after the first date with quotes
    place: Tensor
    before: Tensor
    r: Tensor
    precision: Tensor
    changes: Tensor
    front: Tensor


def field_scan(tables: FieldTables, data: FieldData, m: int) -> Tensor:
    """Return each date's log density given the earlier dates."""
    places = data.y.shape[1] + data.carried.max()
    student, moving = not is_empty(tables.dof), not is_empty(tables.feedback)
    has_front = not is_empty(tables.front)

    def advance(*arguments: Tensor) -> tuple[Tensor, ...]:
        date, (a, P, logs, level), (dof, constants, feedback) = (
            _Date(*arguments[:-7]),
            arguments[-7:-3],
            arguments[-3:],
        )
        kinds, shock = (a.type, P.type, logs.type), date.decay[1] * pt.exp(logs[m])
        level = date.decay[0] ** 2 * level + shock
        sd = pt.exp(logs[:m] / 2)
        if not is_empty(tables.proportional):
            sd *= pt.sqrt(a[0] ** 2 + P[0, 0])
        Phi, Q = _field_step(date, a.shape[0] - m, shock, level, logs[m + 1])
        x, u = pt.eye(m, a.shape[0]), pt.eye(a.shape[0] - m, a.shape[0], k=m)
        G = x.T @ date.G @ x + u.T @ Phi @ u
        a = date.c @ x + G @ a
        P = G @ P @ G.T + x.T @ (date.W * pt.outer(sd, sd)) @ x + u.T @ Q @ u

        Z, count = date.Z * date.seen[:, None], date.seen.sum()
        H = Z @ x + (date.scale * date.seen)[:, None] * u[: date.seen.shape[0]]
        e, F = date.target * date.seen - H @ a, H @ P @ H.T + pt.diag(1 - date.seen)
        root = pt.linalg.cholesky(F)
        z, gain, whitened = (pt.linalg.solve_triangular(root, b, lower=True) for b in (e, H @ P, Z))
        term = -0.5 * (count * LOG_2PI + z @ z)
        if student:
            delta, Omega, q, n = _split(whitened, z, count, m)
            fat = sum(
                constants[k, n[k].astype("int64")]
                - (dof[k] + n[k]) / 2 * pt.log1p(q[k] / (dof[k] - 2))
                for k in range(2)
            )
            term = pt.switch(date.later, fat, term)
        if moving:
            weights = [(dof[k] + n[k]) / (dof[k] - 2 + q[k]) for k in range(2)]
            drives = [_drive(weights[0] * delta[j] ** 2, Omega[j, j], 1) for j in range(m)]
            drives.append(_drive(weights[1] * q[1], n[1], 1))
            if has_front:
                nearest = _nearest(date) * pt.sign(n[1])
                z_near, usual = nearest @ Z, q[1] / pt.maximum(n[1], 1)
                left, rest = (
                    nearest @ e - z_near @ delta,
                    nearest @ F @ nearest - z_near @ Omega @ z_near,
                )
                drives.append(weights[1] * _drive(left**2, rest, usual))
            moved = feedback[0] * date.later * pt.stack(drives) + feedback[1] * logs[: len(drives)]
            logs = pt.concatenate([moved, logs[len(drives) :]])
        updated = a + gain.T @ z, symmetric(P - gain.T @ gain), logs
        carry = [kind.filter_variable(value) for kind, value in zip(kinds, updated, strict=True)]
        return *carry, level, term - pt.log(pt.diagonal(root)).sum()

    x = pt.eye(m, m + places)
    first = [tables.start[0] @ x, x.T @ symmetric(tables.start[1:]) @ x]
    first += [pt.zeros(m + 2, "float64"), pt.constant(np.float64(1))]
    sequences, shared = _dates(tables, data, m), [tables.dof, tables.constants, tables.feedback]
    # A scan cannot take the gradient of an empty table.
    shared = [pt.zeros((1,) * table.ndim) if is_empty(table) else table for table in shared]
    return pytensor.scan(advance, list(sequences), [*first, None], shared, return_updates=False)[-1]


def _dates(tables: FieldTables, data: FieldData, m: int) -> _Date:
    (d, Z), (c, G, W) = measurement(tables, data), transition(tables, data, m)
    seen, counts = data.maturity >= 0, data.first_link[1:] - data.first_link[:-1]
    ranks = pt.arange(counts.max())
    real = ranks < counts[:, None]
    links = data.links[:, pt.switch(real, data.first_link[:-1, None] + ranks, 0)]
    place, before, kind, maturity = (links[k] for k in (PLACE, BEFORE, KIND, MATURITY))
    gap, role = kind // ROLES - 1, kind % ROLES
    r, rest = (pt.switch(gap < 0, k, tables.correlation[k][pt.maximum(gap, 0)]) for k in range(2))
    front = pt.zeros_like(r) if is_empty(tables.front) else tables.front[maturity]
    decay = pt.switch(data.step[:, None] < 0, [0.0, 1.0], tables.decay.T[pt.maximum(data.step, 0)])
    return _Date(
        pt.switch(seen, data.y, 0.0) - d,
        seen.astype("float64"),
        Z,
        tables.scale[pt.maximum(data.maturity, 0)],
        c,
        G,
        W if is_empty(tables.proportional) else W * tables.proportional[0],
        decay,
        (data.first_link[:-1] > 0).astype("float64"),
        pt.switch(real, place, -1),
        before,
        r,
        real * pt.constant(np.array(POWERS))[role] / rest,
        (real & pt.eq(role, CHANGE)).astype("float64"),
        front,
    )


def _field_step(
    date: _Date, places: Tensor, shock: Tensor, level: Tensor, front: Tensor
) -> tuple[Tensor, Tensor]:
    """Return Phi and Q such that the links say u[t] ~ N(Phi u[t-1], Q), by place."""
    now, before = (
        pt.eq(x[:, None], pt.arange(places)) * np.float64(1) for x in (date.place, date.before)
    )
    count = date.r.shape[0]
    sd = 1 + date.changes * date.front * pt.expm1(front / 2)
    differences = (pt.eye(count) - date.r[:, None] * pt.eye(count, k=-1)) / sd
    rows, lagged = differences @ now, differences @ (date.changes[:, None] * before)
    weighted = rows.T * date.precision / pt.switch(date.changes, shock, level)
    Q = pt.linalg.inv(weighted @ rows + pt.diag(1 - pt.minimum(now.sum(axis=0), 1)))
    return date.decay[0] * Q @ weighted @ lagged, symmetric(Q)


def _split(Z: Tensor, e: Tensor, count: Tensor, m: int) -> tuple[Tensor, Tensor, list, list]:
    """Return delta, Omega, and each part's distance and dimension, from whitened Z and e."""
    information, score, enough = Z.T @ Z, e @ Z, count >= m
    Omega, rank = pt.zeros((m, m), "float64"), np.float64(0)
    for k in range(m):  # a factor that the earlier ones explain is left out
        column = np.eye(m)[k] - Omega @ information[k]
        pivot = column @ information[k]
        own = enough & (pivot > _COLLINEAR * information[k, k])
        Omega, rank = Omega + own * pt.outer(column, column) / pt.switch(own, pivot, 1), rank + own
    delta, rank = Omega @ score, pt.switch(enough, rank, count)
    explained = pt.switch(count > rank, delta @ score, e @ e)
    return delta, Omega, [explained, e @ e - explained], [rank, count - rank]


def _drive(square: Tensor, variance: Tensor, expected: Tensor) -> Tensor:
    return pt.switch(variance > 0, square / pt.switch(variance > 0, variance, 1) - expected, 0)


def _nearest(date: _Date) -> Tensor:
    """Return a one in the column of the nearest quote that is not newly listed, if there is one."""
    columns = date.seen.shape[0]
    candidates = date.changes * (date.place < columns)
    first = candidates * pt.eq(candidates.cumsum(), 1)
    return first @ (pt.eq(date.place[:, None], pt.arange(columns)) * np.float64(1))
