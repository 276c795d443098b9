"""Exact leave-one-out densities of a linear model, from one backward pass (de Jong, 1989).

With u the gradient of the log-likelihood in the intercepts and D minus its Hessian, a set of
quotes given all the others has the residual D^-1 u and the covariance D^-1.
"""

import math

import numpy as np

from bayeskf.curve.linear.kernels.companion import companion_form, quote_row, set_transition
from bayeskf.curve.linear.kernels.tables import LinearData, LinearTables
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import draw_of, helper
from bayeskf.jit.matrices import LOG_2PI, Array, cholesky, dot


def leave_one_out(
    batch: LinearTables, data: LinearData, by_date: bool, first: int, out: Array
) -> None:
    """Write log densities from date ``first`` on, for tables with a leading axis of draws.

    ``out`` (draws, dates, N) takes that of each quote, and is left alone at a hole. With
    ``by_date`` it is (draws, dates, 1), for each date's quotes together.
    """
    dates, contracts = data.y.shape
    gains = zeros((0, 0, 0))
    for draw in range(len(out)):
        tables = draw_of(batch, draw)
        a, P, c, G, W = companion_form(tables)
        n = len(a)
        if draw == 0:
            gains = zeros((dates - first, contracts, n + 2))  # the gain, then f and v
        vectors, scratch = zeros((3, n)), zeros((n, n))
        _forward(tables, data, first, (a, P, c, G, W), vectors, scratch, gains)
        block = zeros((contracts, n)), zeros((contracts, contracts)), zeros(contracts)
        adjoint = zeros(n), zeros((n, n)), c, G, W
        _backward(tables, data, first, adjoint, vectors, scratch, gains, by_date, block, out[draw])


@helper
def _congruence(G: Array, a: Array, P: Array, b: Array, scratch: Array) -> None:
    """a <- G a and P <- G P G', skipping the zeros of G."""
    n = len(a)
    for i in range(n):
        b[i] = dot(G[i], a, n)
    for side in range(2):
        for i in range(n):
            a[i] = b[i]
            for j in range(n):
                scratch[i, j] = P[j, i] if side else P[i, j]
        for i in range(n):
            for j in range(n):
                P[i, j] = 0.0
            for k in range(n):
                if G[i, k] != 0.0:
                    for j in range(n):
                        P[i, j] += G[i, k] * scratch[k, j]


@helper
def _forward(
    tables: LinearTables,
    data: LinearData,
    first: int,
    system: tuple,
    vectors: Array,
    scratch: Array,
    gains: Array,
) -> None:
    a, P, c, G, W = system
    n, z, Pz = len(a), vectors[0], vectors[1]
    for t in range(len(data.y)):
        if t:
            set_transition(tables, data, t, c, G, W)
            _congruence(G, a, P, Pz, scratch)
            for i in range(n):
                a[i] += c[i]
                for j in range(i + 1):
                    P[i, j] = P[j, i] = P[i, j] + W[i, j]
        for i in range(data.y.shape[1]):
            if data.maturity[t, i] < 0:
                continue
            target, h = quote_row(tables, data, t, i, z)
            _times_sparse(P, z, Pz)
            v, f = target - dot(z, a, n), dot(z, Pz, n) + h
            kept = gains[max(t - first, 0), i]
            kept[n], kept[n + 1], weight = f, v, 1.0 / f
            for j in range(n):
                kept[j] = Pz[j] * weight
                a[j] += kept[j] * v
                for k in range(n):
                    P[j, k] -= (Pz[j] * Pz[k]) * weight


@helper
def _times_sparse(P: Array, z: Array, out: Array) -> None:
    for j in range(len(z)):
        out[j] = 0.0
    for k in range(len(z)):
        if z[k] != 0.0:
            for j in range(len(z)):
                out[j] += P[k, j] * z[k]


@helper
def _backward(
    tables: LinearTables,
    data: LinearData,
    first: int,
    system: tuple,
    vectors: Array,
    scratch: Array,
    gains: Array,
    by_date: bool,
    block: tuple[Array, Array, Array],
    out: Array,
) -> None:
    r, N, c, G, W = system
    # Row j of links is the derivative of r in the intercept of the date's j-th quote seen.
    links, D, u = block
    n, z, Nk = len(r), vectors[0], vectors[1]
    for t in range(len(data.y) - 1, first - 1, -1):
        wanted, seen = t - first < len(out), 0
        for i in range(data.y.shape[1] - 1, -1, -1):
            if data.maturity[t, i] < 0:
                continue
            quote_row(tables, data, t, i, z)
            gain = gains[t - first, i]
            _times_sparse(N, gain[:n], Nk)
            u[seen] = gain[n + 1] / gain[n] - dot(gain, r, n)
            own = D[seen, seen] = 1.0 / gain[n] + dot(gain, Nk, n)
            if wanted and by_date:
                for j in range(seen):
                    D[seen, j] = -dot(gain, links[j], n)
                    for k in range(n):
                        links[j, k] += D[seen, j] * z[k]
                for k in range(n):
                    links[seen, k] = own * z[k] - Nk[k]
            elif wanted:
                out[t - first, i] = 0.5 * (np.log(own) - LOG_2PI - u[seen] ** 2 / own)
            for j in range(n):
                if z[j] != 0.0:
                    r[j] += u[seen] * z[j]
                    for k in range(n):
                        change = z[j] * (0.5 * own * z[k] - Nk[k])
                        N[j, k] += change
                        N[k, j] += change
            seen += 1
        if wanted and by_date:
            out[t - first, 0] = _block_density(D, u, seen)
        if t:
            set_transition(tables, data, t, c, G, W)
            _congruence(G.T, r, N, Nk, scratch)


@helper
def _block_density(D: Array, u: Array, n: int) -> float:
    cholesky(D, D, n)
    total = 0.0
    for j in range(n):
        u[j] = (u[j] - dot(D[j], u, j)) / D[j, j]
        total += math.log(D[j, j]) - 0.5 * (LOG_2PI + u[j] ** 2)
    return total
