"""The likelihood of a curve model with an error field, with normal shocks or Student ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayeskf.core.graphs import batches
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.graphs.likelihood import Likelihood
from bayeskf.curve.field.kernels.filter import field_kernel
from bayeskf.curve.field.kernels.paths import Outputs, field_paths
from bayeskf.curve.field.kernels.tables import LINK_FIELDS, FieldData, FieldTables
from bayeskf.curve.field.scan import field_scan
from bayeskf.curve.linear.likelihood import factor_indices, factor_shapes
from bayeskf.exceptions import ModelError
from bayeskf.jit import compiler
from bayeskf.jit.matrices import size

UNSTABLE = (
    "The simulated variances grew or shrank beyond what double precision can follow. Lower the "
    "reactions or the persistences, and keep error_sd or error_front_sd above zero."
)


@dataclass(frozen=True, kw_only=True)
class FieldLikelihood(Likelihood):
    """y[t] = d + Z x[t] + s u(t, T) and x[t] = c + G x[t-1] + w, with an error field u."""

    Tables = FieldTables
    Data = FieldData

    factors: int
    recursion: type  # a subclass of `Recursion`

    def kernel(self) -> compiler.Kernel:
        return field_kernel(self.factors, self.recursion)

    def shapes(self, tables: FieldTables, data: FieldData) -> dict[str, list[tuple]]:
        (dates, n), m, student = data.y.shape, self.factors, len(tables.dof) > 0
        by_contract = getattr(self.recursion, "by_contract", False)
        variances = [m + 2] if len(tables.front) else [0, m + 1]
        return factor_shapes(m, data.y.shape, tables, data) | {
            "scale": [tables.curve.shape[1:]],
            "decay": [(2, tables.transition.shape[1])],
            "correlation": [(2, None)],
            "dof": [(2,), (0,)],
            "constants": [(2, 1 + n if student else None)],
            "feedback": [(None, count) for count in variances],
            "level": [(m * getattr(self.recursion, "has_level", 0),)],
            "level_shift": [(0,), (dates + 1,)],
            "spreads": [(3 * by_contract,)],
            "chained": [(dates,)],
            "proportional": [(0,), (1,)],
            "links": [(LINK_FIELDS, data.first_link[-1])],
            "first_link": [(dates + 1,)],
            "changes": [(dates,)],
            "carried": [(dates,)],
        }

    def indices(self, tables: FieldTables, data: FieldData) -> dict[str, range]:
        return factor_indices(tables)

    def scan(self, tables: FieldTables, data: FieldData) -> Tensor:
        return field_scan(tables, data, self.recursion(size(self.factors)))

    def simulate(
        self, tables: FieldTables, data: FieldData, rng: np.random.Generator
    ) -> np.ndarray:
        out = Outputs(quotes=np.empty((1, *data.y.shape)))
        if not self.paths(tables, data, out, known=0, rng=rng):
            raise ModelError(UNSTABLE)
        return out.quotes[0]

    def paths(
        self,
        tables: FieldTables,
        data: FieldData,
        out: Outputs,
        *,
        known: int,
        free: bool = True,
        smoothed: bool = True,
        weights: ArrayLike = ((),),
        places: ArrayLike = ((),),
        rng: np.random.Generator | None = None,
    ) -> bool:
        """Fill the outputs, and return whether that could be done. If not, they are all NaN.

        Parameters
        ----------
        known : int
            How many dates are given. The rest are predicted.
        free : bool
            Whether each of those follows from the draws before it, or from the data.
        smoothed : bool
            Whether ``out.states`` are given all the quotes, or those up to each date.
        weights : array (sums, N)
            The sums whose laws ``out.laws`` holds.
        places : array (dates, places)
            Where ``out.states``, ``out.means`` and ``out.last`` give the field.
        """
        count = max(1, *(len(x) for x in (out.quotes, out.laws, out.states, out.logs)))
        arguments = np.array(weights, float, order="C"), np.array(places, np.int32, order="C")
        defined = compiler.run(
            field_paths(self.factors, self.recursion),
            compiler.contiguous(tables),
            compiler.contiguous(data),
            count,
            int(known),
            free,
            smoothed,
            *arguments,
            rng or np.random.default_rng(0),
            tuple(out),
            what=f"the simulator and smoother for an error field and {self.factors} factors",
        )
        for array in () if defined else out:
            array.fill(np.nan)
        return bool(defined)

    def batch_paths(
        self, batch: FieldTables, data: FieldData, out: Outputs, **options: Any
    ) -> None:
        """Fill `paths`: one for each draw in the batch, or all of them from its only draw."""
        for row, tables in enumerate(batches.each(batch)):
            rows = slice(row, row + 1) if len(batch.start) > 1 else slice(None)
            self.paths(tables, data, Outputs(*(x[rows] for x in out)), **options)
