"""The likelihood of a curve model with an error field, with normal shocks or Student ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.graphs.likelihood import Likelihood
from bayeskf.curve.field.kernels.checkpoints import Checkpoint
from bayeskf.curve.field.kernels.filter import field_kernel
from bayeskf.curve.field.kernels.paths import UNWANTED, Earlier, Outputs, Wanted, field_paths
from bayeskf.curve.field.kernels.tables import LINK_FIELDS, FieldData, FieldTables
from bayeskf.curve.field.kernels.variances import FRONT, log_count
from bayeskf.curve.field.scan import field_scan
from bayeskf.curve.linear.likelihood import factor_indices, factor_shapes
from bayeskf.exceptions import ModelError
from bayeskf.jit import compiler
from bayeskf.jit.matrices import size

UNSTABLE = (
    "The simulated variances grew or shrank beyond what double precision can follow. Lower the "
    "reactions or the persistences, and keep error_sd or error_front_sd above zero."
)
# A fit's own checks take fewer draws than this, and should not wait for a second kernel.
_WORTH_COMPILING = 200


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
        (dates, n), m, student = (
            (len(data.date), data.y.shape[1]),
            self.factors,
            len(tables.dof) > 0,
        )
        by_contract = getattr(self.recursion, "by_contract", False)
        variances = [log_count(m)] if len(tables.front) else [0, log_count(m) + FRONT]
        return factor_shapes(m, (dates, n), tables, data) | {
            "scale": [tables.curve.shape[1:]],
            "decay": [(2, tables.transition.shape[1])],
            "correlation": [(2, None)],
            "dof": [(2,), (0,)],
            "constants": [(2, 1 + n if student else None)],
            "feedback": [(None, count) for count in variances],
            "level": [(m * getattr(self.recursion, "has_level", 0),)],
            "level_shift": [(0,), (dates + 1,)],
            "spreads": [(3 * by_contract,)],
            "betas": [(3 * getattr(self.recursion, "has_betas", 0),)],
            "leading": [(2 * (data.leads.shape[1] > 0),)],
            "direction": [(m, tables.transition.shape[1]) if len(tables.leading) else (0, 0)],
            "leads": [(dates, None)],
            "chained": [(dates,)],
            "proportional": [(0,), (1,)],
            "links": [(LINK_FIELDS, data.first_link[-1])],
            "first_link": [(dates + 1,)],
            "changes": [(dates,)],
            "carried": [(dates,)],
            "quiet": [(dates,)],
        }

    def indices(self, tables: FieldTables, data: FieldData) -> dict[str, range]:
        return factor_indices(tables) | {"date": range(len(data.y))}

    def scan(self, tables: FieldTables, data: FieldData) -> Tensor:
        return field_scan(tables, data, self.recursion(size(self.factors)))

    def batch_runner(self) -> Callable[[FieldTables, FieldData], np.ndarray]:
        one_by_one = super().batch_runner()

        def run(batch: FieldTables, data: FieldData) -> np.ndarray:
            if len(batch.start) < _WORTH_COMPILING:
                return one_by_one(batch, data)
            out = Outputs(terms=np.empty((len(batch.start), len(data.date))))
            self.batch_paths(batch, data, out, known=len(data.date))
            return np.add.reduceat(out.terms, np.unique(data.date, return_index=True)[1], axis=1)

        return run

    def simulate(
        self, tables: FieldTables, data: FieldData, rng: np.random.Generator
    ) -> np.ndarray:
        out = Outputs(quotes=np.empty((1, *data.maturity.shape)))
        if not self.paths(tables, data, out, known=0, rng=rng):
            raise ModelError(UNSTABLE)
        return out.quotes[0, np.diff(data.date, append=len(data.y)) > 0]

    def paths(self, tables: FieldTables, data: FieldData, out: Outputs, **options: Any) -> bool:
        """Return `batch_paths` of one draw."""
        return self.batch_paths(FieldTables(*(x[None] for x in tables)), data, out, **options)

    def batch_paths(
        self,
        batch: FieldTables,
        data: FieldData,
        out: Outputs,
        *,
        known: ArrayLike,
        horizons: ArrayLike | None = None,
        free: bool = True,
        smoothed: bool = True,
        weights: ArrayLike = ((),),
        places: ArrayLike = ((),),
        more_shift: np.ndarray | None = None,
        checkpoints: Sequence[Checkpoint] = (Checkpoint(), Checkpoint()),
        rng: np.random.Generator | None = None,
    ) -> bool:
        """Fill the outputs, and return whether all could be. The rest, but for terms, are NaN.

        The paths are shared out evenly among the batch's draws, in order. The blank rows in a gap
        count as dates here.

        Parameters
        ----------
        known : int or array
            How many dates are given. The rest are predicted. Rising numbers are so many origins.
        horizons : array, optional
            Keep the quotes and the laws at these rising steps alone, origin after origin. Any
            that lie beyond the last date are NaN.
        free : bool
            Whether each predicted date follows from the draws before it, or from the data.
        smoothed : bool
            Whether ``out.states`` are given all the quotes, or those up to each date.
        weights : array (sums, N)
            The sums whose laws ``out.laws`` holds.
        places : array (dates, places)
            Where ``out.states``, ``out.means`` and ``out.last`` give the field.
        more_shift : array (paths, steps), optional
            What each path adds to ``level_shift`` on the dates after a single origin.
        checkpoints : pair of Checkpoint
            Where the filter begins, and room for where it has got to before a single origin.
        """
        if len(data.date) > len(data.y):
            data = data._replace(
                y=data.y[data.date], date=np.arange(len(data.date), dtype=np.int32)
            )
        origins, dates = np.array(known, int, ndmin=1), len(data.y)
        # Drawing and smoothing need the joint law of two dates' states, which a quiet one lacks.
        joint = min(origins[0], dates - max(out.states.shape[1], 1)) * (not len(out.means))
        data = data._replace(quiet=data.quiet * (np.arange(dates) < joint))
        steps = np.arange(len(data.y) - origins[0]) if horizons is None else np.add(horizons, -1)
        slots = np.full(steps.max(initial=-1) + 1, UNWANTED)
        slots[steps] = np.arange(len(steps), 0, -1)
        lists = np.array(weights, float, order="C"), np.array(places, np.int32, order="C")
        shifts = np.zeros((0, 0))
        if more_shift is not None:
            usual = batch.level_shift[:, origins[0] :][:, : more_shift.shape[1]]
            shifts = np.add(usual.repeat(len(more_shift) // len(usual), 0), more_shift, order="C")
        resumed, later = checkpoints
        out = out._replace(checkpoint=later.rows)
        out = out._replace(defined=np.empty((max(len(batch.start), *map(len, out)), len(origins))))
        # Each origin of each path gets a row.
        rows = Outputs(
            *(
                x.reshape(
                    len(x) * len(origins), x.shape[1] // len(origins), *x.shape[2:], copy=False
                )
                for x in out
            )
        )
        compiler.run(
            field_paths(self.factors, self.recursion),
            compiler.contiguous(batch),
            compiler.contiguous(data),
            Wanted(origins, slots, free, smoothed, *lists, shifts, resumed.dates, later.dates),
            Earlier(resumed.rows),
            rng or np.random.default_rng(0),
            rows,
            what=f"the simulator and smoother for an error field and {self.factors} factors",
        )
        if (beyond := origins[:, None] + steps >= len(data.y)).any():
            for array in filter(len, (out.quotes, out.laws)):
                array[:, beyond.ravel()] = np.nan
        undefined = out.defined.ravel() == 0
        for array in rows[: Outputs._fields.index("terms")]:
            array[undefined[: len(array)]] = np.nan
        return not undefined.any()
