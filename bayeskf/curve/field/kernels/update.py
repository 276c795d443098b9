"""Condition a normal vector on a quadratic form, and the reverse of that.

The vector is a date's state followed by the last date's, with covariance Q. Minus twice the log
density of the date's links is q0 - 2 g' z + z' S z at a deviation z from its mean. With
L = (I + Q S)^-1, the posterior covariance is V = L Q and the mean moves by V g. The information
that the quotes hold about the mean is A = S L, and its score is b = L' g.
"""

from typing import NamedTuple

from numba.extending import intrinsic

from bayeskf.jit.arithmetic import arithmetic
from bayeskf.jit.blocks import (
    add_multiple,
    assign,
    block,
    factorize,
    multiply,
    padded,
    top,
    transpose,
    viewing,
)
from bayeskf.jit.compiler import inlined
from bayeskf.jit.emitting import Intrinsic, Kind
from bayeskf.jit.lanes import sums_in
from bayeskf.jit.matrices import Array, dot, zeros_on_stack
from bayeskf.jit.vectors import DRAWS, fma

_SCRATCH_BLOCKS = 8


class State(NamedTuple):
    """A filtered law, with which a date's `Moments` begin. Vectors are blocks of one row."""

    mean: Array  # before the quotes
    shift: Array  # what they add to it
    posterior: Array


class Moments(NamedTuple):
    """What the filter keeps of one date."""

    mean: Array
    shift: Array  # V g
    posterior: Array  # V
    score: Array  # b
    prior: Array  # Q
    retained: Array  # L
    information: Array  # A


class Quadratic(NamedTuple):
    """The g and S of a date's links, or their gradients."""

    linear: Array
    square: Array


@inlined
def moments_length(n: int) -> int:
    """Return how many numbers the moments of a vector of n take."""
    return (3 + 4 * n) * padded(n)


@inlined
def state_length(n: int) -> int:
    """Return how many of those are its `State`."""
    return (2 + n) * padded(n)


@inlined
def state_at(kept: Array, offset: int, n: int) -> State:
    """Return the state that begins at an offset among the numbers that the filter keeps."""
    w = padded(n)
    mean, shift = block(kept, offset, 1, w), block(kept, offset + w, 1, w)
    return State(mean, shift, block(kept, offset + 2 * w, n, w))


@inlined
def moments_at(kept: Array, offset: int, n: int) -> Moments:
    """Return the moments that begin there."""
    w, (mean, shift, posterior) = padded(n), state_at(kept, offset, n)
    first = offset + state_length(n) + w
    return Moments(
        mean,
        shift,
        posterior,
        block(kept, first - w, 1, w),
        block(kept, first, n, w),
        block(kept, first + n * w, n, w),
        block(kept, first + 2 * n * w, n, w),
    )


@arithmetic
def scratch_length(n: int) -> int:
    """Return how many numbers conditioning a vector of n works in."""
    return _SCRATCH_BLOCKS * padded(n) ** 2


@intrinsic
def usual_scratch(typing: object, scratch: Kind, factors: Kind) -> Intrinsic:
    """Return that room for two dates' factors: on the stack, so that it can stay in registers.

    Four draws' would not fit there, so they keep the ``scratch`` that they have.
    """
    if scratch.dtype == DRAWS:
        return scratch(scratch, factors), lambda _, __, ___, values: values[0]
    kind, generate = zeros_on_stack((scratch_length(2 * len(factors)),))
    return kind(scratch, factors), generate


@viewing
def triangle_in(scratch: Array, n: int) -> Array:
    """Return running sums for a lower triangle of n + 1 rows, clear of what a date keeps."""
    return sums_in(scratch, 4 * padded(n) ** 2, (n + 1) * (n + 2) >> 1)


@inlined
def quadratic_in(scratch: Array, n: int) -> Quadratic:
    """Return the first two blocks of the scratch buffer, which conditioning leaves alone."""
    w = padded(n)
    return Quadratic(block(scratch, 0, 1, w), block(scratch, w * w, n, w))


@inlined
def condition_covariance(now: Moments, S: Array, scratch: Array) -> float:
    """Write V, L and A, which no quote's value changes; return log |I + Q S|."""
    n, w = now.prior.shape
    U, T = block(scratch, 2 * w * w, n, w), block(scratch, 3 * w * w, n, w)
    B, R = block(scratch, 4 * w * w, n, w), block(scratch, 5 * w * w, n, w)
    # With Q = C' C and I + C S C' = R' R, V = U' U for U = R'^-1 C. Q may be singular.
    factorize(now.prior, U, block(scratch, 0, 0, w))
    transpose(U, R)
    multiply(S, R, T)
    multiply(U, T, B)
    for i in range(n):
        B[i, i] += 1.0
    log_determinant = factorize(B, R, U)
    multiply(U.T, U, now.posterior)
    multiply(U, S, T)
    assign(S, 1.0, now.information)
    add_multiple(T.T, T, -1.0, now.information)
    assign(T, -1.0, B)
    multiply(U.T, B, now.retained)
    for i in range(n):
        now.retained[i, i] += 1.0
    return log_determinant


@inlined
def condition_mean(now: Moments, g: Array, scratch: Array) -> float:
    """Write the shift and the score, from the U and U S that were just found; return g' V g."""
    n, w = now.prior.shape
    U, T = block(scratch, 2 * w * w, n, w), block(scratch, 3 * w * w, n, w)
    R = block(scratch, 5 * w * w, 1, w)
    # Going through U g keeps digits that V g would lose.
    explained = 0.0
    for i in range(n):
        R[0, i] = dot(U[i], g[0], n)
        explained = fma(R[0, i], R[0, i], explained)
    multiply(R, U, now.shift)
    assign(g, 1.0, now.score)
    add_multiple(R, T, -1.0, now.score)
    return explained


@inlined
def condition_reverse(
    now: Moments,
    kept: int,
    d_state: Array,
    d_split: Array,
    d_distance: float,
    d_log_determinant: float,
    scratch: Array,
) -> tuple[Quadratic, Array, Array]:
    """Return the gradients of the quadratic form, of the prior mean and of the prior covariance.

    ``d_state`` holds those of the posterior mean and covariance of the first ``kept`` entries, and
    ``d_split`` those of the leading score and information, each as a row above a matrix.
    ``d_distance`` is that of q0 - g' V g.
    """
    n, w = now.prior.shape
    m = d_split.shape[1]
    V, L, A = top(now.posterior, kept), top(now.retained, kept), top(now.information, m)
    d_form = quadratic_in(scratch, n)
    d_mean, d_prior = block(scratch, 2 * w * w, 1, w), block(scratch, 3 * w * w, n, w)
    X, Y = block(scratch, 4 * w * w, kept, w), block(scratch, 5 * w * w, m, w)
    columns, row = block(scratch, 6 * w * w, m, w), block(scratch, 2 * w * w + w, 1, w)
    d_V, d_A = block(d_state, d_state.shape[1], kept, d_state.shape[1]), block(d_split, m, m, m)

    assign(now.information, d_log_determinant, d_prior)
    multiply(d_V, L, X)
    add_multiple(L.T, X, 1.0, d_prior)
    multiply(d_A, A, Y)
    add_multiple(A.T, Y, -1.0, d_prior)
    multiply(d_state, L, d_mean)
    add_multiple(d_split, A, -1.0, d_mean)
    _add_symmetric(d_mean, now.score, -d_distance, 0.5, row, d_prior)

    transpose(now.retained, columns)
    assign(now.posterior, d_log_determinant, d_form.square)
    multiply(d_V, V, X)
    add_multiple(V.T, X, -1.0, d_form.square)
    multiply(d_A, columns, Y)
    add_multiple(columns.T, Y, 1.0, d_form.square)
    multiply(d_state, V, d_form.linear)
    add_multiple(d_split, columns, 1.0, d_form.linear)
    _add_symmetric(d_form.linear, now.shift, -d_distance, -0.5, row, d_form.square)
    return d_form, d_mean, d_prior


@inlined
def _add_symmetric(
    x: Array, y: Array, multiple: float, scale: float, row: Array, out: Array
) -> None:
    """With z = x + multiple y, add scale (z y' + y z'); then add twice that multiple to x."""
    for j in range(len(out)):
        row[0, j] = fma(multiple, y[0, j], x[0, j])
        x[0, j] = fma(multiple, y[0, j], row[0, j])
    add_multiple(row.T, y, scale, out)
    add_multiple(y.T, row, scale, out)
