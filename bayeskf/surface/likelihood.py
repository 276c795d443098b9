"""The likelihood of the price surface."""

from dataclasses import dataclass

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.graphs.likelihood import Likelihood
from bayeskf.curve.linear.likelihood import is_empty
from bayeskf.jit.compiler import Kernel
from bayeskf.jit.matrices import LOG_2PI
from bayeskf.surface.kernel import (
    HOLE,
    QUOTE,
    QUOTED,
    SIMULATED,
    SurfaceData,
    SurfaceTables,
    surface_kernel,
)


@dataclass(frozen=True, kw_only=True)
class SurfaceLikelihood(Likelihood):
    """Each cell is predicted from the date before (^) and the shorter contract (<), then scored."""

    Tables = SurfaceTables
    Data = SurfaceData

    def kernel(self) -> Kernel:
        return surface_kernel()

    def shapes(self, tables: SurfaceTables, data: SurfaceData) -> dict[str, list[tuple]]:
        dates, n = cells = data.y.shape
        shapes: dict[str, list[tuple]] = {name: [cells] for name in data._fields}
        shapes |= {"dt": [(dates,)], "constants": [(6,)], "carry": [(3, None)], "top": [(5, n)]}
        return shapes | {"left": [(dates,), (0,)]}

    def indices(self, tables: SurfaceTables, data: SurfaceData) -> dict[str, range]:
        columns = dict.fromkeys(("earlier", "shorter"), range(-1, data.y.shape[1]))
        return {
            "maturity": range(-1, len(tables.decay)),
            "gap": range(-1, tables.carry.shape[1]),
        } | columns

    def scan(self, tables: SurfaceTables, data: SurfaceData) -> Tensor:
        paper = not is_empty(tables.left)
        quoted = pt.neq(data.role, HOLE)
        r, level, spread = (tables.carry[k][pt.maximum(data.gap, 0)] for k in range(3))
        g1 = pt.switch(data.earlier < 0, 0.0, tables.constants[5])
        g1 = g1 if paper else pt.switch(data.shorter < 0, 1.0, g1)
        decay = tables.decay[pt.maximum(data.maturity, 0)]
        flags = [flag.astype("float64") for flag in (quoted, data.maturity >= 0, data.earlier < 0)]
        cells = pt.stack([pt.switch(quoted, data.y, 0.0), g1, decay, r, level, spread, *flags], -1)
        left = tables.left if paper else pt.zeros_like(data.dt)
        sequences = [x[0 if paper else 1 :] for x in (cells, data.earlier, data.dt, left)]
        _, terms = pytensor.scan(
            _date, sequences, [tables.top.T, None], [tables.constants],
            return_updates=False,
        )  # fmt: skip
        return terms if paper else pt.concatenate([[0.0], terms])

    def simulate(
        self, tables: SurfaceTables, data: SurfaceData, rng: np.random.Generator
    ) -> np.ndarray:
        return np.where(data.role == HOLE, np.nan, self.simulated(tables, data, rng)[:, :, QUOTE])

    def simulated(
        self, tables: SurfaceTables, data: SurfaceData, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the cells (T, N, fields) of a surface whose quotes are drawn one by one."""
        role = np.where(data.role == QUOTED, SIMULATED, data.role).astype(np.int32)
        record = self.run(tables, data._replace(y=rng.standard_normal(role.shape), role=role))[2]
        return record[0].reshape(len(role) + 1, role.shape[1], -1)[1:]


def _date(
    cells: Tensor, earlier: Tensor, dt: Tensor, left: Tensor, row: Tensor, constants: Tensor
) -> tuple[Tensor, Tensor]:
    edge = pt.stack([left, left, 0.0, 0.0, 0.0])
    row, terms = pytensor.scan(
        _cell, [cells, row[pt.maximum(earlier, 0)]], [edge, None], [dt, constants],
        return_updates=False,
    )  # fmt: skip
    return row, terms.sum()


def _cell(
    cell: Tensor, above: Tensor, beside: Tensor, dt: Tensor, constants: Tensor
) -> tuple[Tensor, Tensor]:
    kappa, pull, premium, spot_var, h = (constants[k] for k in range(5))
    y, g1, e, r, level, spread, quoted, listed, new = (cell[k] for k in range(9))
    S, F, A, B, C = (above[k] for k in range(5))
    a, g2, w = 1 - kappa * dt, 1 - g1, g1 * e
    u, q = w * premium * dt, S**2 * spot_var * dt
    S, F, A, B, C = (
        pt.switch(new, beside[0], a * S + pull * dt),
        g1 * F + u * S + g2 * (r * beside[1] + level),
        pt.switch(new, beside[2], a**2 * A + q),
        a * (u * A + g1 * B) + q * w,
        u**2 * A + 2 * u * g1 * B + g1**2 * C + q * w**2 + g2**2 * (r**2 * beside[4] + spread),
    )
    f, v = pt.switch(quoted, C + h, 1.0), y - F
    gain = quoted / f
    updated = [
        S + gain * B * v,
        F + gain * C * v,
        A - gain * B**2,
        B - gain * B * C,
        C - gain * C**2,
    ]
    term = -0.5 * quoted * (LOG_2PI + pt.log(f) + v**2 / f)
    return pt.switch(listed, pt.stack(updated), beside), term
