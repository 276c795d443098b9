"""Each quote against its law given others, with normal shocks and `Errors`."""

from collections.abc import Iterator

import numpy as np

from bayeskf.core.abilities.forecasts import Normals
from bayeskf.core.abilities.residuals import Residuals, Step, normal_replicates
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Batch, Values
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.linear.kernels.leave_one_out import leave_one_out
from bayeskf.curve.linear.kernels.smoother import SMOOTHED
from bayeskf.curve.linear.state_space import linear_steps
from bayeskf.curve.linear.states import run_smoother, smoothed_at
from bayeskf.curve.system import signal
from bayeskf.data import Panel
from bayeskf.jit import compiler


class LinearResiduals(Residuals):
    """A quote's one-step law is given the date's nearer columns too."""

    def __init__(self, engine: FactorEngine) -> None:
        self.engine = engine

    def at(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        prepared, batch, _, (means, _, quotes) = smoothed_at(self.engine, panel, params)
        data, quotes = prepared.data, np.where(np.isnan(prepared.data.y), np.nan, quotes)
        return {
            "innovation": quotes[0],
            "innovation_sd": np.sqrt(quotes[1]),
            "standardized": quotes[2] / np.sqrt(quotes[3]),
            "error": data.y - signal(batch, means[SMOOTHED][None], data.maturity, data.expiry)[0],
        }

    def replicates(
        self, panel: Panel, values: Values, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        prepared = self.engine.prepare(panel)
        out = Normals(*np.empty((2, batches.count(values), *panel.shape)))

        def work(batch: Batch, rows: slice, _: object) -> None:
            for row, tables in enumerate(batches.each(batch), rows.start):
                innovation, variance = run_smoother(tables, prepared.data).quotes[2:]
                out.mean[row], out.sd[row] = prepared.data.y - innovation, np.sqrt(variance)

        self.engine.over_draws(values, prepared, len(out.mean), 0, work)
        return normal_replicates(prepared.data.y, out, rng)

    def state_space(self, panel: Panel, values: Values) -> Iterator[Step]:
        prepared = self.engine.prepare(panel)
        return linear_steps(self.engine.batch(values, prepared), prepared.data)

    def leave_one_out(
        self, panel: Panel, values: Values, dates: slice, *, by_date: bool, dtype: type = float
    ) -> np.ndarray:
        prepared = self.engine.prepare(panel)
        shape = batches.count(values), dates.stop - dates.start, 1 if by_date else panel.shape[1]
        out = np.full(shape, np.nan, dtype)

        def work(batch: Batch, rows: slice, _: object) -> None:
            arguments = batch, prepared.data, by_date, dates.start, out[rows]
            compiler.run(leave_one_out, *arguments, what="exact leave-one-out")

        self.engine.over_draws(values, prepared, len(out), 0, work)
        return out
