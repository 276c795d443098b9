"""Each quote against its law given the earlier dates, for a model with an error field."""

from collections.abc import Iterator
from functools import reduce
from itertools import islice

import numpy as np
from scipy import special, stats

from bayeskf.core.abilities.residuals import Residuals, Step
from bayeskf.core.cells import (
    first_quoted,
)
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.interventions import Interventions
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.field import mixtures
from bayeskf.curve.field.filtering import FieldFilter
from bayeskf.curve.field.gaps import across_gaps
from bayeskf.curve.field.history import field_steps
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.student import SUMS
from bayeskf.curve.field.kernels.tables import FieldData, FieldTables
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError
from bayeskf.jit.vectors import WIDTH

_AS_IF_NORMAL = 1e9
_MOST_NUMBERS = 2**23  # in one matrix for each date, over the draws that are worked on at once


class FieldResiduals(Residuals):
    """Under normal shocks a quote's one-step law is given the date's nearer columns too."""

    def __init__(self, engine: FieldFilter) -> None:
        self.engine = engine

    @across_gaps(0)
    def at(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        engine = self.engine
        fitted, y = engine.states.fitted_prices(panel, params), engine.observations(panel)
        laws, standardized, dof = self._one_step(panel, params)
        innovation, sd = y - laws[0], np.sqrt(laws[1] + laws[2])
        return {
            "innovation": innovation,
            "innovation_sd": sd,
            "standardized": standardized,
            "error": y - (np.log(fitted) if engine.traits.log_scale else fitted),
            "pit": special.ndtr(innovation / sd)
            if dof is None
            else mixtures.probability_below(innovation, laws[1:], dof),
        }

    @across_gaps(0)
    def standardized(self, panel: Panel, params: Params) -> np.ndarray:
        return self._one_step(panel, params)[1]

    def _one_step(
        self, panel: Panel, params: Params
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """Return each quote's law, its standardised innovation, and any degrees of freedom."""
        engine, (dates, n) = self.engine, panel.shape
        prepared = engine.prepare(panel)
        batch = engine.batch(engine.values(panel, params), prepared)
        rows, sums = np.empty((1, dates, 3, n)), np.empty((1, dates, SUMS))
        laws = _predicted(engine, batch, prepared.data, whitened=rows, parts=sums)[0]
        whitened, moved, _ = _by_cell(rows, prepared.data)[0]
        if not engine.shocks:
            return laws, whitened, None
        dof = _dof_by_date(engine, batch.dof[0], first_quoted(prepared.data.y), dates)
        return laws, mixtures.as_normal(whitened, moved, sums[0], dof[:, :, 0].T), dof

    @across_gaps(1)
    def replicates(
        self, panel: Panel, values: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        engine = self.engine
        prepared = engine.prepare(panel)
        data, first = prepared.data, first_quoted(prepared.data.y)
        drawn, density = np.empty((2, batches.count(values), *panel.shape))

        def work(batch: FieldTables, rows: slice, rng: np.random.Generator) -> None:
            for k in range(0, len(batch.start), WIDTH):  # as the laws of many would be large
                some = FieldTables(*(x[k : k + WIDTH] for x in batch))
                own = slice(rows.start + k, rows.start + k + len(some.start))
                if engine.shocks:
                    each = _predicted(engine, some, data, rng, quotes=drawn[own])
                    for laws, given, out in zip(each, some.dof, density[own], strict=True):
                        dof = _dof_by_date(engine, given, first, len(panel))
                        out[:] = mixtures.log_density(data.y - laws[0], laws[1:], dof)
                else:
                    whitened = np.empty((len(some.start), len(panel), 3, panel.shape[1]))
                    _predicted(engine, some, data, whitened=whitened)
                    z, _, sd = _by_cell(whitened, data).swapaxes(0, 1)
                    drawn[own] = data.y + sd * (rng.standard_normal(z.shape) - z)
                    density[own] = stats.norm.logpdf(z) - np.log(sd)

        engine.over_draws(values, prepared, len(drawn), rng, work)
        return drawn, density

    def state_space(self, panel: Panel, values: Values) -> Iterator[Step]:
        filled, rows = self.engine.filled(panel)
        steps = field_steps(self.engine, self.engine.lay_out(filled), values)(values)
        return (reduce(_then, islice(steps, count)) for count in np.diff(rows, prepend=-1))

    def leave_one_out(
        self, panel: Panel, values: Values, dates: slice, *, by_date: bool, dtype: type = float
    ) -> np.ndarray:
        engine, n = self.engine, panel.shape[1]
        if engine.shocks:
            raise ModelError(
                f"Exact leave-one-out (kind={'date' if by_date else 'quote'!r}) does not exist "
                "under Student shocks, where each date's law depends on the innovations before "
                "it. Use kind='predictive', or bk.lfo."
            )
        steps = field_steps(engine, engine.lay_out(panel), values)
        span = max(_MOST_NUMBERS // (len(panel) * (n + engine.factors) ** 2), 1)
        shape = batches.count(values), dates.stop - dates.start, 1 if by_date else n
        out = np.empty(shape, dtype)

        def work(chunk: slice, _: object) -> None:
            for first in range(chunk.start, chunk.stop, span):
                rows = slice(first, min(first + span, chunk.stop))
                found = Interventions(steps(batches.take(values, rows)), n, engine.factors)
                out[rows] = found.deleted(dates, by_date)

        batches.in_chunks(len(out), 0, work)
        return out


def _then(blank: Step, step: Step) -> Step:
    """Return a step with no quotes and the next as one."""
    c, W = step.c + np.matvec(step.G, blank.c), step.G @ blank.W @ step.G.mT + step.W
    return step._replace(c=c, G=step.G @ blank.G, W=W)


def _dof_by_date(engine: FieldFilter, given: np.ndarray, first: int, dates: int) -> np.ndarray:
    """Return the two parts' degrees of freedom (2, T, 1), which on the first date may be normal."""
    dof = np.tile(given[:, None, None], (1, dates, 1))
    dof[: 1 if engine.recursion.by_contract else 2, first] = _AS_IF_NORMAL
    return dof


def _predicted(
    engine: FieldFilter,
    batch: FieldTables,
    data: FieldData,
    rng: np.random.Generator | None = None,
    **more: np.ndarray,
) -> np.ndarray:
    """Fill more outputs; return each quote's mean and two parts' variances, (draws, 3, T, N)."""
    dates, n = data.y.shape
    out = Outputs(laws=np.empty((len(batch.start), dates, 3, n)), **more)
    weights = np.eye(n)
    engine.likelihood().batch_paths(batch, data, out, known=0, free=False, weights=weights, rng=rng)
    return _by_cell(out.laws, data)


def _by_cell(rows: np.ndarray, data: FieldData) -> np.ndarray:
    return np.where(data.maturity < 0, np.nan, rows.swapaxes(1, 2))
