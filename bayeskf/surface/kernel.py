"""The recursion over time and maturity of Fernández-Macho (2011), and its gradient.

A cell holds the means (S, F) of spot and trend, and A = Var S, B = Cov(S, F), C = Var F. It is
predicted from the same contract one date earlier and from the shorter contract on the same date.

The record has a row per cell, the boundary row first: the fields below.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from bayeskf.jit import compiler
from bayeskf.jit.arrays import zeros, zeros_like_each
from bayeskf.jit.compiler import Table, call_kernel, draw_of, floats, helper, indices, inlined
from bayeskf.jit.matrices import LOG_2PI, Array

SPOT, TREND, SPOT_VAR, COVARIANCE, TREND_VAR, PRIOR_COV, PRIOR_VAR, INNOVATION, QUOTE = range(9)
FIELDS = 9
HOLE, QUOTED, SIMULATED = range(3)


class SurfaceTables(NamedTuple):
    """What depends on the parameters; h = kappa + lambda_s."""

    constants: Table  # kappa, kappa s_m, lambda_s, sigma_eta^2, error_sd^2, gamma1
    decay: Table  # (maturities,): exp(-h tau)
    carry: Table  # (3, gaps): r = exp(-h dtau), (1 - r) F_inf, sigma_zeta^2 dtau
    top: (
        Table  # (5, N): S, F, A, B, C of the first date, or of the row before it if there is a left
    )
    left: Table  # (T,): the paper's trend at maturity zero; empty for the conditional boundary


class SurfaceData(NamedTuple):
    """What does not."""

    y: Table  # (T, N): the quote, or a standard normal draw in a simulated cell
    dt: Table  # (T,): the step that leads to this date
    role: Table  # (T, N): HOLE, QUOTED or SIMULATED
    maturity: Table  # (T, N): entry of decay, -1 where no contract is known
    gap: Table  # (T, N): column of carry
    earlier: Table  # (T, N): the contract's column one date earlier, -1 if it is new
    shorter: Table  # (T, N): the column of the shorter contract, -1 if there is none


@cache
def surface_kernel() -> compiler.Kernel:
    """Return the kernel."""

    def surface(tables: SurfaceTables, data: SurfaceData, gradient: bool) -> tuple:
        dates, contracts = data.y.shape
        terms, cells = zeros(dates), zeros((dates + 1, contracts, FIELDS))
        grads = zeros_like_each(tables)
        if _forward(tables, data, cells, terms) and gradient:
            _reverse(tables, data, cells, zeros((2, contracts, 5)), grads)
        return terms, grads, (cells.reshape((dates + 1) * contracts, FIELDS), zeros((0, 0)))

    tables = SurfaceTables(*floats(1, 1, 2, 2, 1))
    data = SurfaceData(*floats(2, 1), *indices(2, 2, 2, 2, 2))
    return compiler.kernel(surface, "the surface filter", tables, data)


@inlined
def _along_curve(tables: SurfaceTables, data: SurfaceData, cells: Array, t: int, i: int) -> tuple:
    """Return the weight g1, (F, C) of the shorter contract, and their extension to this one."""
    carry, left, j = tables.carry, tables.left, data.shorter[t, i]
    if j < 0 and not len(left):
        return 1.0, 0.0, 0.0, 0.0, 0.0
    F = cells[t + 1, j, TREND] if j >= 0 else left[t]
    C = cells[t + 1, j, TREND_VAR] if j >= 0 else 0.0
    gap = np.uintp(data.gap[t, i])
    r, g1 = carry[0, gap], tables.constants[5] if data.earlier[t, i] >= 0 else 0.0
    return g1, F, C, r * F + carry[1, gap], r * r * C + carry[2, gap]


@helper
def _forward(tables: SurfaceTables, data: SurfaceData, cells: Array, terms: Array) -> bool:
    constants, decay, _, top, left = tables
    y, steps, role, maturity, _, earlier, shorter = data
    kappa, pull, premium = constants[0], constants[1], constants[2]
    spot_var, h = constants[3], constants[4]
    first = 0 if len(left) else 1
    for i in range(y.shape[1]):
        for field in range(5):
            cells[first, i, field] = top[field, i]
        cells[first, i, QUOTE] = top[TREND, i]
    for t in range(first, len(y)):
        dt, deviance, determinant = steps[t], 0.0, 1.0
        a = 1.0 - kappa * dt
        for i in range(y.shape[1]):
            if maturity[t, i] < 0:
                continue
            g1, _, _, F_curve, C_curve = _along_curve(tables, data, cells, t, i)
            g2 = 1.0 - g1
            if earlier[t, i] < 0:
                near = cells[t + 1, shorter[t, i]]
                S, F, A, B, C = near[SPOT], F_curve, near[SPOT_VAR], 0.0, C_curve
            else:
                last = cells[t, np.uintp(earlier[t, i])]
                S0, F0, A0, B0, C0 = last[0], last[1], last[2], last[3], last[4]
                w = g1 * decay[np.uintp(maturity[t, i])]
                u, q = w * premium * dt, S0 * S0 * spot_var * dt
                S, F = a * S0 + pull * dt, g1 * F0 + u * S0 + g2 * F_curve
                A, B = a * a * A0 + q, a * (u * A0 + g1 * B0) + q * w
                C = u * u * A0 + 2 * u * g1 * B0 + g1 * g1 * C0 + q * w * w + g2 * g2 * C_curve
            cell = cells[t + 1, i]
            cell[PRIOR_COV], cell[PRIOR_VAR] = B, C
            if role[t, i] != HOLE:
                f = C + h
                if not f > 0.0:
                    terms[t] = -np.inf
                    return False
                v = y[t, i] - F if role[t, i] == QUOTED else math.sqrt(f) * y[t, i]
                cell[INNOVATION], cell[QUOTE], weight = v, F + v, 1.0 / f
                deviance += LOG_2PI + v * v * weight
                determinant *= f
                if not 1e-100 < determinant < 1e100:
                    deviance += math.log(determinant)
                    determinant = 1.0
                S, F, A = S + B * v * weight, F + C * v * weight, A - B * B * weight
                B, C = B * h * weight, C * h * weight
            cell[0], cell[1], cell[2], cell[3], cell[4] = S, F, A, B, C
        terms[t] = -0.5 * (deviance + math.log(determinant))
        if not math.isfinite(terms[t]):
            terms[t] = -np.inf
            return False
    return True


@helper
def _reverse(
    tables: SurfaceTables, data: SurfaceData, cells: Array, adjoints: Array, grads: SurfaceTables
) -> None:
    """Walk the cells backwards. dX is the log-likelihood's derivative in X."""
    constants, decay, carry, _, left = tables
    y, steps, role, maturity, gaps, earlier, shorter = data
    d_constants, d_decay, d_carry, d_top, d_left = grads
    kappa, premium, spot_var, h = constants[0], constants[2], constants[3], constants[4]
    d_kappa = d_pull = d_premium = d_spot_var = d_h = d_gamma = 0.0
    first = 0 if len(left) else 1
    for t in range(len(y) - 1, first - 1, -1):
        dt, today, yesterday = steps[t], adjoints[(t + 1) % 2], adjoints[t % 2]
        a = 1.0 - kappa * dt
        for i in range(y.shape[1] - 1, -1, -1):
            dS, dF, dA, dB, dC = today[i, 0], today[i, 1], today[i, 2], today[i, 3], today[i, 4]
            for field in range(5):
                today[i, field] = 0.0
            if maturity[t, i] < 0:
                continue
            if role[t, i] != HOLE:
                cell = cells[t + 1, i]
                weight = 1.0 / (cell[PRIOR_VAR] + h)
                k1, k2 = cell[PRIOR_COV] * weight, cell[PRIOR_VAR] * weight
                z, kept = cell[INNOVATION] * weight, h * weight
                moved, shrunk = dS * k1 + dF * k2, dB * k1 + dC * k2
                df = dA * k1 * k1 - moved * z - shrunk * kept - 0.5 * (weight - z * z)
                d_h += shrunk + df
                dB, dC = dS * z - 2 * dA * k1 + dB * kept, dF * z + dC * kept + df
                dF += z - moved
            g1, F_near, C_near, F_curve, C_curve = _along_curve(tables, data, cells, t, i)
            g2, j = 1.0 - g1, shorter[t, i]
            if j >= 0 or len(left):
                gap = np.uintp(gaps[t, i])
                r, dF_curve, dC_curve = carry[0, gap], g2 * dF, g2 * g2 * dC
                d_carry[0, gap] += dF_curve * F_near + 2 * dC_curve * r * C_near
                d_carry[1, gap] += dF_curve
                d_carry[2, gap] += dC_curve
                if j >= 0:
                    today[j, TREND] += dF_curve * r
                    today[j, TREND_VAR] += dC_curve * r * r
                else:
                    d_left[t] += dF_curve * r
            if earlier[t, i] < 0:
                today[j, SPOT] += dS
                today[j, SPOT_VAR] += dA
                continue
            k, column = np.uintp(earlier[t, i]), np.uintp(maturity[t, i])
            last, out = cells[t, k], yesterday[k]
            S0, F0, A0, B0, C0 = last[0], last[1], last[2], last[3], last[4]
            w = g1 * decay[column]
            u, q = w * premium * dt, S0 * S0 * spot_var * dt
            du = dF * S0 + dB * a * A0 + 2 * dC * (u * A0 + g1 * B0)
            dq = dA + dB * w + dC * w * w
            dw = dB * q + 2 * dC * q * w + du * premium * dt
            out[0] += dS * a + dF * u + 2 * dq * S0 * spot_var * dt
            out[1] += dF * g1
            out[2] += dA * a * a + dB * a * u + dC * u * u
            out[3] += dB * a * g1 + 2 * dC * u * g1
            out[4] += dC * g1 * g1
            d_kappa -= dt * (dS * S0 + 2 * dA * a * A0 + dB * (u * A0 + g1 * B0))
            d_pull += dS * dt
            d_premium += du * w * dt
            d_spot_var += dq * S0 * S0 * dt
            d_decay[column] += dw * g1
            if j >= 0 or len(left):
                d_gamma += dF * (F0 - F_curve) + dB * a * B0 + dw * decay[column]
                d_gamma += 2 * dC * (u * B0 + g1 * C0 - g2 * C_curve)
    for position, value in enumerate((d_kappa, d_pull, d_premium, d_spot_var, d_h, d_gamma)):
        d_constants[position] = value
    for i in range(y.shape[1]):
        for field in range(5):
            d_top[field, i] = adjoints[first % 2, i, field]


def surface_draws(
    kernel: int,
    batch: SurfaceTables,
    data: SurfaceData,
    rng: np.random.Generator,
    price: Array,
    trend: Array,
    spot: Array,
) -> None:
    """Simulate the cells so marked, and draw the states, on the last dates of the surface.

    ``price`` and ``trend`` are (draws, dates, N), and ``spot`` (draws, dates). A single draw of
    tables serves every path.
    """
    y, role, maturity, shorter = data.y.copy(), data.role, data.maturity, data.shorter
    dates, contracts = y.shape
    first = dates - price.shape[1]
    for draw in range(len(price)):
        for t in range(first, dates):
            for i in range(contracts):
                if role[t, i] == SIMULATED:
                    y[t, i] = rng.standard_normal()
        tables = draw_of(batch, draw if len(batch.constants) > 1 else 0)
        terms, _, record = call_kernel(kernel, tables, SurfaceData(y, *data[1:]), False)
        if not np.isfinite(terms.sum()):
            continue
        for t in range(first, dates):
            for i in range(contracts):
                if maturity[t, i] < 0:
                    continue
                cell, z = record[0][(t + 1) * contracts + i], rng.standard_normal()
                sd = math.sqrt(max(cell[TREND_VAR], 0.0))
                trend[draw, t - first, i] = cell[TREND] + sd * z
                if role[t, i] != HOLE:
                    price[draw, t - first, i] = cell[QUOTE]
                if shorter[t, i] < 0:
                    slope = cell[COVARIANCE] / sd if sd > 0.0 else 0.0
                    rest = math.sqrt(max(cell[SPOT_VAR] - slope * slope, 0.0))
                    spot[draw, t - first] = cell[SPOT] + slope * z + rest * rng.standard_normal()
