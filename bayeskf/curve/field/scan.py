"""The likelihood of a model with an error field as a ``pytensor.scan``: the op's definition.

It is an ordinary Kalman filter whose state holds the factors and the field at every place. So a
date costs the cube of the contracts, and it shares only the variances' recursion with the kernel.
"""

from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.curve.field.kernels.recursion import News, Recursion
from bayeskf.curve.field.kernels.student import weight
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
from bayeskf.curve.linear.likelihood import is_empty, measurement, symmetric, transition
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


class _Shared(NamedTuple):
    """What every date reads. JAX needs their shapes before the scan begins."""

    x: Tensor  # picks the factors from the state
    u: Tensor  # picks the field, by place
    quoted: Tensor  # picks the places that are columns from the field
    places: Tensor  # 0, 1, ...
    links: Tensor  # the same
    dof: Tensor
    constants: Tensor
    feedback: Tensor
    level: Tensor


def field_scan(tables: FieldTables, data: FieldData, recursion: Recursion) -> Tensor:
    """Return each date's log density given the earlier dates."""
    m = len(recursion.factors)
    variances = 0 if is_empty(tables.feedback) else m + 1 + (not is_empty(tables.front))

    def advance(*arguments: Tensor) -> tuple[Tensor, ...]:
        count = len(_Date._fields)
        date, shared = _Date(*arguments[:count]), _Shared(*arguments[count + 4 :])
        a, P, logs, level = carry = arguments[count : count + 4]
        x, u, shock = shared.x, shared.u, date.decay[1] * pt.exp(logs[m])
        level, entries = date.decay[0] ** 2 * level + shock, dict[tuple, Tensor]()
        size = 1.0 if is_empty(tables.proportional) else a[0] ** 2 + P[0, 0]
        recursion.shock_covariance(size, pt.exp(logs / 2), date.W, shared.level, entries)
        W = pt.stack([[entries[i, j] for j in range(m)] for i in range(m)])
        Phi, Q = _field_step(date, shared, shock, level, logs[m + 1])
        G = x.T @ date.G @ x + u.T @ Phi @ u
        a, P = date.c @ x + G @ a, G @ P @ G.T + x.T @ W @ x + u.T @ Q @ u

        Z = date.Z * date.seen[:, None]
        H = Z @ x + (date.scale * date.seen)[:, None] * (shared.quoted @ u)
        e, F = (
            date.target * date.seen - H @ a,
            H @ P @ H.T + _diagonal(1 - date.seen, shared.quoted),
        )
        root = pt.linalg.cholesky(F)
        z, gain, whitened = (pt.linalg.solve_triangular(root, b, lower=True) for b in (e, H @ P, Z))
        term = -0.5 * (date.seen.sum() * LOG_2PI + z @ z)
        if not is_empty(tables.dof):
            parts = _split(whitened, z, date.seen.sum(), m)
            term = pt.switch(date.later, _student(shared, parts), term)
        if variances:
            later = [None] * variances
            news = _news(date, shared, parts, Z, e, F)
            recursion.react(shared.feedback, shared.level, news, logs, later)
            logs = pt.concatenate([date.later * pt.stack(later), logs[variances:]])
        updated = a + gain.T @ z, symmetric(P - gain.T @ gain), logs, level
        kept = (old.type.filter_variable(new) for old, new in zip(carry, updated, strict=True))
        return *kept, term - pt.log(pt.diagonal(root)).sum()

    contracts, dates = data.y.shape[1], _dates(tables, data, m)
    places = contracts + data.carried.max()
    x, u = pt.eye(m, m + places), pt.eye(places, m + places, k=m)
    first = [tables.start[0] @ x, x.T @ symmetric(tables.start[1:]) @ x]
    first += [pt.zeros(m + 2, "float64"), pt.constant(np.float64(1))]
    shared = [x, u, pt.eye(contracts, places), pt.arange(places), _link_ranks(data)]
    for table in (tables.dof, tables.constants, tables.feedback, tables.level):
        # A scan cannot take the gradient of an empty table.
        shared.append(pt.zeros((1,) * table.ndim) if is_empty(table) else table)
    return pytensor.scan(advance, list(dates), [*first, None], shared, return_updates=False)[-1]


def _link_ranks(data: FieldData) -> Tensor:
    return pt.arange((data.first_link[1:] - data.first_link[:-1]).max())


def _diagonal(entries: Tensor, orthonormal: Tensor) -> Tensor:
    return entries[:, None] * (orthonormal @ orthonormal.T)


def _selector(entries: Tensor, ranks: Tensor) -> Tensor:
    return pt.eq(entries[:, None], ranks).astype("float64")


def _dates(tables: FieldTables, data: FieldData, m: int) -> _Date:
    (d, Z), (c, G, W) = measurement(tables, data), transition(tables, data, m)
    seen, counts = data.maturity >= 0, data.first_link[1:] - data.first_link[:-1]
    ranks = _link_ranks(data)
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
        pt.switch(real, before, -1),
        r,
        real * pt.constant(np.array(POWERS))[role] / rest,
        (real & pt.eq(role, CHANGE)).astype("float64"),
        front,
    )


def _field_step(
    date: _Date, shared: _Shared, shock: Tensor, level: Tensor, front: Tensor
) -> tuple[Tensor, Tensor]:
    """Return Phi and Q such that the links say u[t] ~ N(Phi u[t-1], Q), by place."""
    now, before = (_selector(x, shared.places) for x in (date.place, date.before))
    own, last = (_selector(shared.links - lag, shared.links) for lag in range(2))
    sd = 1 + date.changes * date.front * pt.expm1(front / 2)
    differences = (own - date.r[:, None] * last) / sd
    rows, lagged = differences @ now, differences @ before
    weighted = rows.T * date.precision / pt.switch(date.changes, shock, level)
    Q = pt.linalg.inv(weighted @ rows + _diagonal(1 - now.max(axis=0), shared.u))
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


def _student(shared: _Shared, parts: tuple) -> Tensor:
    """Return the sum of the two parts' log densities."""
    (_, _, q, n), dof = parts, shared.dof
    constants = [shared.constants[k, n[k].astype("int64")] for k in range(2)]
    return sum(constants[k] - (dof[k] + n[k]) / 2 * pt.log1p(q[k] / (dof[k] - 2)) for k in range(2))


def _news(date: _Date, shared: _Shared, parts: tuple, Z: Tensor, e: Tensor, F: Tensor) -> News:
    """Return what the date's quotes say of its shocks."""
    delta, Omega, q, n = parts
    weights = [weight(shared.dof[k], n[k], q[k]) for k in range(2)]
    # The nearest quote that is not newly listed, if there is one and the errors have a part.
    columns = _selector(date.place, shared.places) @ shared.quoted.T
    candidates = date.changes * columns.sum(axis=1)
    nearest = (candidates * pt.eq(candidates.cumsum(), 1) * (n[1] > 0)) @ columns
    z = nearest @ Z
    left, variance = nearest @ e - z @ delta, nearest @ F @ nearest - z @ Omega @ z
    return News(delta, Omega, q, n, weights, (left, variance))
