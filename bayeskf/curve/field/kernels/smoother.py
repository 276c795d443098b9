"""The states given all the quotes and the variances that those imply, from the last date back.

Given a date's state and the quotes up to it, the last date's state is independent of later quotes,
and the filter has kept the joint law of the two.
"""

from bayeskf.curve.field.kernels.cells import field_value, read_quotes
from bayeskf.curve.field.kernels.filter import Filter, lengths, moments_of
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.jit.arrays import zeros_as
from bayeskf.jit.blocks import block, clear, factorize, loops_are_short, padded
from bayeskf.jit.compiler import allocating, helper, inlined
from bayeskf.jit.matrices import Array, Size
from bayeskf.jit.vectors import fma


@helper
def report(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    y: Array,
    work: Filter,
    t: int,
    state: Array,
    places: Array,
    out: Array,
) -> None:
    """Write the factors, and then the field at some places, which is 0 where a place is -1."""
    m = len(M)
    read_quotes(M, tables.season, data, y, t, work.lookup)
    for j in range(m):
        out[j] = state[0, j]
    for k in range(len(places)):
        held = places[k] >= 0
        out[m + k] = field_value(M, data, work.lookup, t, places[k], state[0], 1.0) if held else 0.0


@allocating
def filtered(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    y: Array,
    work: Filter,
    places: Array,
    out: Array,
    covariances: Array,
) -> None:
    """Write the filtered mean of each date's `report`, and the factors' filtered covariance."""
    state = zeros_as(y, (1, work.longest))
    for t in range(len(y)):
        now = moments_of(M, data, work, t)
        for i in range(lengths(M, data, t)[0]):
            state[0, i] = now.mean[0, i] + now.shift[0, i]
        report(M, tables, data, y, work, t, state, places[t], out[t])
        for i in range(len(M)):
            for j in range(len(M)):
                covariances[t, i, j] = now.posterior[i, j]


@inlined
def normals_drawn(M: Size, data: FieldData, t: int, smoothed: bool) -> int:
    """Return how many entries of a date's vector the later dates leave to be drawn."""
    kept, n = lengths(M, data, t)
    return n - kept if smoothed and t < len(data.y) - 1 else n


@allocating
def go_back(
    M: Size,
    tables: FieldTables,
    data: FieldData,
    y: Array,
    work: Filter,
    places: Array,
    normals: Array,
    smoothed: bool,
    out: Array,
    covariances: Array,
) -> None:
    """Write a draw of `report` for the last dates, or its mean if covariances are wanted.

    Unless ``smoothed``, each date is drawn from its filtered law alone. The ``normals`` are
    taken in order.
    """
    loops_are_short()
    m, dates, most, drawn = len(M), len(y), work.longest, not len(covariances)
    state, z, used = zeros_as(y, (1, most)), zeros_as(y, most), 0
    # The smoothed covariance, and the same for the whitened state, of which it is R' spread R.
    P, spread, half = (
        zeros_as(y, (most, most)),
        zeros_as(y, (most, most)),
        zeros_as(y, (most, most)),
    )
    for t in range(dates - 1, dates - 1 - len(out), -1):
        (kept, n), now = lengths(M, data, t), moments_of(M, data, work, t)
        width, known = padded(n), n - normals_drawn(M, data, t, smoothed)
        R, X = block(work.scratch, 0, n, width), block(work.scratch, n * width, n, width)
        clear(X)
        for i in range(n):
            X[i, i] = 1.0
        factorize(now.posterior, R, X)
        for i in range(n):
            z[i] = normals[used + i - known] if drawn and i >= known else 0.0
            for j in range(i + 1 if i < known else 0):
                z[i] = fma(X[i, j], state[0, j] - now.mean[0, j] - now.shift[0, j], z[i])
        for j in range(known, n):
            state[0, j] = now.mean[0, j] + now.shift[0, j]
            for i in range(j + 1):
                state[0, j] = fma(z[i], R[i, j], state[0, j])
        row, used = t - dates + len(out), used + n - known
        report(M, tables, data, y, work, t, state, places[row], out[row])
        if not drawn:
            _sandwich(X, P, known, half, spread)
            for i in range(known, n):
                for j in range(n):
                    spread[i, j] = spread[j, i] = i == j
            _sandwich(R.T, spread, n, half, P)
            for i in range(m):
                for j in range(m):
                    covariances[row, i, j] = P[max(i, j), min(i, j)]
        for i in range(n - kept):
            state[0, i] = state[0, kept + i]
            for j in range(0 if drawn else n - kept):
                P[i, j] = P[kept + i, kept + j]


@allocating
def last_law(
    M: Size, tables: FieldTables, data: FieldData, y: Array, work: Filter, places: Array, out: Array
) -> None:
    """Write the mean of the last date's `report` above its covariance."""
    t, count = len(y) - 1, out.shape[1]
    kept, now = lengths(M, data, t)[0], moments_of(M, data, work, t)
    # The report is linear in the state, so a unit step in each entry gives its coefficients.
    state, moved = zeros_as(y, (1, work.longest)), zeros_as(y, (kept + 1, count))
    for i in range(kept + 1):
        for j in range(kept):
            state[0, j] = now.mean[0, j] + now.shift[0, j] + (i == j)
        report(M, tables, data, y, work, t, state, places, moved[i])
    for a in range(count):
        out[0, a] = mean = moved[kept, a]
        for b in range(count):
            out[1 + a, b] = 0.0
            for i in range(kept):
                for j in range(kept):
                    weight = (moved[i, a] - mean) * (moved[j, b] - moved[kept, b])
                    out[1 + a, b] += weight * now.posterior[i, j]


@helper
def _sandwich(A: Array, B: Array, n: int, half: Array, out: Array) -> None:
    """Write A B A' for the leading n rows and columns of each, A being lower triangular."""
    loops_are_short()
    for i in range(n):
        for j in range(n):
            half[i, j] = 0.0
            for k in range(i + 1):
                half[i, j] = fma(A[i, k], B[k, j], half[i, j])
    for i in range(n):
        for j in range(n):
            out[i, j] = 0.0
            for k in range(j + 1):
                out[i, j] = fma(half[i, k], A[j, k], out[i, j])
