"""The likelihood of a model with an error field as a ``pytensor.scan``: the op's definition.

It is an ordinary Kalman filter whose state holds the factors and the field at every place. So a
date costs the cube of the contracts, and it shares only the variances' recursion with the kernel.
"""

from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.curve.field.kernels.betas import bounded, react_beta, react_tilt, tilt_covariance
from bayeskf.curve.field.kernels.leads import PERSISTENCE, REACTION
from bayeskf.curve.field.kernels.recursion import News, Recursion
from bayeskf.curve.field.kernels.student import weight
from bayeskf.curve.field.kernels.tables import (
    BEFORE,
    CHANGE,
    EARLIER,
    FIRST_LOG,
    KIND,
    MATURITY,
    PLACE,
    POWERS,
    ROLES,
    FieldData,
    FieldTables,
)
from bayeskf.curve.field.kernels.variances import FIELD, FRONT, log_count
from bayeskf.curve.linear.likelihood import is_empty, measurement, symmetric, transition
from bayeskf.jit.arithmetic import nonzero
from bayeskf.jit.matrices import LOG_2PI

_COLLINEAR = 1e-9


class _Date(NamedTuple):
    """What the scan reads of one date. From ``place`` on, each has an entry for each link."""

    target: Tensor  # y - d - season
    seen: Tensor
    Z: Tensor
    scale: Tensor
    c: Tensor
    G: Tensor
    W: Tensor
    decay: Tensor
    later: Tensor  # 1 after the first date with quotes
    level_shift: Tensor
    leads: Tensor  # z above S^-1 z
    direction: Tensor
    place: Tensor
    before: Tensor
    r: Tensor
    precision: Tensor
    changes: Tensor
    front: Tensor
    earlier: Tensor  # the rank of the same contract's link on the date before
    linked: Tensor  # 1 in the chain, from its second contract on
    spread_front: Tensor  # and for the chain's first, the whole of its log variance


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
    spreads: Tensor
    betas: Tensor
    leading: Tensor


def field_scan(tables: FieldTables, data: FieldData, recursion: Recursion) -> Tensor:
    """Return each date's log density given the earlier dates."""
    m = len(recursion.factors)
    variances = 0 if is_empty(tables.feedback) else log_count(m) - is_empty(tables.front)

    def advance(*arguments: Tensor) -> tuple[Tensor, ...]:
        count = len(_Date._fields)
        date, shared = _Date(*arguments[:count]), _Shared(*arguments[count + 8 :])
        a, P, logs, marginal, by_link, tilt, betas, on_leads = carry = arguments[count : count + 8]
        x, u, shock = shared.x, shared.u, date.decay[1] * pt.exp(logs[FIELD])
        marginal, entries = date.decay[0] ** 2 * marginal + shock, dict[tuple, Tensor]()
        size = 1.0 if is_empty(tables.proportional) else a[0] ** 2 + P[0, 0]
        sds = pt.exp((logs + date.level_shift * np.eye(log_count(m))[0]) / 2)
        recursion.shock_covariance(size, sds, date.W, shared.level, entries)
        earlier, effect = _selector(date.earlier, shared.links), x.T  # of the factors' shocks
        by_link = earlier @ by_link
        Phi, Q, rows = _field_step(date, shared, shock, marginal, logs[FRONT], by_link)
        if recursion.has_betas:
            betas, untilted = earlier @ betas, entries.copy()
            per_level = tilt_covariance(m, shared.level, sds[0], tilt, untilted, entries)
            pulls = betas * pt.sqrt(pt.switch(date.linked, date.precision / shock, 1)) * date.linked
            effect += pt.outer(pulls @ rows @ Q @ u, shared.level * per_level)
        W = pt.stack([[entries[i, j] for j in range(m)] for i in range(m)])
        G = x.T @ date.G @ x + u.T @ Phi @ u
        c = date.c + (on_leads @ date.leads[0]) * date.direction
        a, P = c @ x + G @ a, G @ P @ G.T + effect @ W @ effect.T + u.T @ Q @ u

        H = (date.Z @ x + date.scale[:, None] * (shared.quoted @ u)) * date.seen[:, None]
        Z = H @ effect
        e, F = (
            date.target * date.seen - H @ a,
            H @ P @ H.T + _diagonal(1 - date.seen, shared.quoted),
        )
        root = pt.linalg.cholesky(F)
        z, gain, whitened = (pt.linalg.solve_triangular(root, b, lower=True) for b in (e, H @ P, Z))
        term = -0.5 * (date.seen.sum() * LOG_2PI + z @ z)
        if not is_empty(tables.dof):
            parts = _split(whitened, z, date.seen.sum(), m)
            factors, errors = _student(shared, parts)
            if recursion.by_contract:
                term = errors - 0.5 * (parts[3][0] * LOG_2PI + parts[2][0])
            term = pt.switch(date.later, factors + errors, term)
        if variances:
            later = [None] * variances
            news = _news(date, shared, parts, Z, e, F)
            recursion.react(shared.feedback, shared.level, news, logs, later)
            logs = pt.concatenate([date.later * pt.stack(later), logs[variances:]])
        if not is_empty(tables.leading):
            push = shared.leading[REACTION] * news.weight[0] * (news.move @ shared.level)
            on_leads = shared.leading[PERSISTENCE] * on_leads + push * date.leads[1]
        if recursion.by_contract:  # y_j, from the effect of z_j on the quotes
            effects = pt.linalg.solve_triangular(root, H @ u.T @ Q @ rows.T, lower=True)
            variance = (effects**2).sum(axis=0)
            seen = date.linked * (variance > 0) * (news.dimension[1] > 0)
            k = seen * (z @ effects) * (news.weight[1] / nonzero(variance)) ** 0.5
            if recursion.has_betas:
                k, later = bounded(k, shared.dof[1], news.dimension[1]), [None] * m
                drive = react_tilt(m, shared.betas, shared.level, news, sds[0], tilt, later)
                tilt, betas = (
                    date.later * pt.stack(later),
                    react_beta(shared.betas, betas, drive, k),
                )
            by_link = recursion.react_spread(shared.spreads, by_link, k**2, seen)
        updated = (
            a + gain.T @ z,
            symmetric(P - gain.T @ gain),
            logs,
            marginal,
            by_link,
            tilt,
            betas,
            on_leads,
        )
        kept = (old.type.filter_variable(new) for old, new in zip(carry, updated, strict=True))
        return *kept, term - pt.log(pt.diagonal(root)).sum()

    contracts, dates = data.y.shape[1], _dates(tables, data, m)
    places = contracts + data.carried.max()
    x, u = pt.eye(m, m + places), pt.eye(places, m + places, k=m)
    first = [tables.start[0] @ x, x.T @ symmetric(tables.start[1:]) @ x]
    first += [
        pt.zeros(log_count(m), "float64"),
        pt.constant(np.float64(1)),
        pt.zeros(_link_ranks(data).shape, "float64"),
        pt.zeros(m, "float64"),
        pt.zeros(_link_ranks(data).shape, "float64"),
        pt.zeros(dates.leads.shape[2:], "float64"),
    ]
    shared = [x, u, pt.eye(contracts, places), pt.arange(places), _link_ranks(data)]
    for table in (getattr(tables, name) for name in _Shared._fields[len(shared) :]):
        # A scan cannot take the gradient of an empty table.
        shared.append(pt.zeros((1,) * table.ndim) if is_empty(table) else table)
    terms = pytensor.scan(advance, list(dates), [*first, None], shared, return_updates=False)[-1]
    return pt.zeros(data.y.shape[:1], "float64")[data.date].inc(terms)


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
    earlier = links[EARLIER] - pt.roll(data.first_link[:-1], 1)[:, None]
    linked = (ranks > 0) & (ranks < data.chained[:, None])
    offsets = pt.zeros(maturity.shape, "float64")
    if not is_empty(tables.spread_front):
        offsets = linked * tables.spread_front[pt.roll(maturity, 1, axis=1)]
    if not is_empty(tables.betas):
        first = pt.eq(ranks, 0) & (ranks < data.chained[:, None])
        offsets += first * (tables.betas[FIRST_LOG] + tables.spread_front[maturity])
    gap, role = kind // ROLES - 1, kind % ROLES
    r, rest = (pt.switch(gap < 0, k, tables.correlation[k][pt.maximum(gap, 0)]) for k in range(2))
    front = pt.zeros_like(r) if is_empty(tables.front) else tables.front[maturity]
    decay = pt.switch(data.step[:, None] < 0, [0.0, 1.0], tables.decay.T[pt.maximum(data.step, 0)])
    leads, direction = pt.zeros((c.shape[0], 2, 1), "float64"), pt.zeros(c.shape, "float64")
    if not is_empty(tables.leading):
        leads = data.leads.reshape((c.shape[0], 2, -1))
        direction = tables.direction.T[pt.maximum(data.step, 0)]
    return _Date(
        pt.switch(seen, data.y[data.date], 0.0) - d,
        seen.astype("float64"),
        Z,
        tables.scale[pt.maximum(data.maturity, 0)],
        c,
        G,
        W if is_empty(tables.proportional) else W * tables.proportional[0],
        decay,
        (data.first_link[:-1] > 0).astype("float64"),
        0.0 * decay[:, 0] if is_empty(tables.level_shift) else tables.level_shift[:-1],
        leads,
        direction,
        pt.switch(real, place, -1),
        pt.switch(real, before, -1),
        r,
        real * pt.constant(np.array(POWERS))[role] / rest,
        (real & (role >= CHANGE)).astype("float64"),
        front,
        pt.switch(real & (links[EARLIER] >= 0), earlier, -1),
        linked.astype("float64"),
        offsets,
    )


def _field_step(
    date: _Date, shared: _Shared, shock: Tensor, marginal: Tensor, front: Tensor, by_link: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return Phi and Q of the links' law u[t] ~ N(Phi u[t-1], Q), by place, and their rows."""
    now, before = (_selector(x, shared.places) for x in (date.place, date.before))
    own, last = (_selector(shared.links - lag, shared.links) for lag in range(2))
    sd = 1 + date.changes * date.front * pt.expm1(front / 2)
    differences = (own - date.r[:, None] * last) / sd
    smoothness = shared.spreads[0] * date.linked * (last @ date.linked)
    shrink = pt.exp(-(date.linked * by_link + date.spread_front) / 2)
    differences = shrink[:, None] * (own - smoothness[:, None] * last) @ differences
    rows, lagged = differences @ now, differences @ before
    weighted = rows.T * date.precision / pt.switch(date.changes, shock, marginal)
    Q = pt.linalg.inv(weighted @ rows + _diagonal(1 - now.max(axis=0), shared.u))
    return date.decay[0] * Q @ weighted @ lagged, symmetric(Q), rows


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


def _student(shared: _Shared, parts: tuple) -> list[Tensor]:
    """Return the two parts' log densities."""
    (_, _, q, n), dof = parts, shared.dof
    constants = [shared.constants[k, n[k].astype("int64")] for k in range(2)]
    return [constants[k] - (dof[k] + n[k]) / 2 * pt.log1p(q[k] / (dof[k] - 2)) for k in range(2)]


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
