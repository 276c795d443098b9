"""Paths and laws of a model with an error field, which run on from the last date's variances."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from bayeskf.core.abilities.forecasts import (
    Ends,
    Holdings,
    LinearLaw,
    Mixtures,
    Normals,
    Steering,
    Today,
    as_known,
)
from bayeskf.core.cells import (
    Cells,
    first_quoted,
    on_last_dates,
    on_rows,
    own_cells,
    spot_cells,
)
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Draws, Values
from bayeskf.core.leads import next_betas
from bayeskf.core.seeds import Seed
from bayeskf.curve.both_ends import cell_terms
from bayeskf.curve.factor_forecasts import FactorForecasts
from bayeskf.curve.field.filtering import FieldFilter
from bayeskf.curve.field.gaps import across_gaps
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FieldTables
from bayeskf.curve.field.mixtures import log_density, mixing_variances
from bayeskf.curve.field.moments import ends, forecast_moments, linear_laws
from bayeskf.curve.field.next_date import next_quotes
from bayeskf.curve.field.positions import axis_of, neighbours_of
from bayeskf.curve.field.readout import Chunk, OtherCells, Readout
from bayeskf.curve.field.step_law import regression
from bayeskf.curve.system import signal
from bayeskf.data import Panel, with_covariate_values
from bayeskf.data.limits import MAX_YEARS
from bayeskf.exceptions import DataError

_ORIGINS_A_PASS = 4  # of the filter. Each holds all its paths' laws until the last is done.
_MOST_STATES = 2**23  # numbers that one pass of the filter draws


class FieldForecasts(FactorForecasts):
    """Each date is drawn from its law given the dates before, and then filtered."""

    engine: FieldFilter

    def __init__(self, engine: FieldFilter) -> None:
        self.engine = engine

    def paths(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Seed,
        other: Cells | None = None,
    ) -> Draws:
        """Return paths. The panel's own columns drive the variances, and ``other`` follows them."""
        engine = self.engine
        known, steps = len(panel), len(ahead) - len(panel)
        if other is None and axis_of(ahead.grid, known).slides:
            other = own_cells(ahead, known)
            if (own := panel.ahead(steps)).dates.equals(ahead.dates):
                ahead = with_covariate_values(own, ahead.grid.covariates)
        filled = engine.filled(ahead)
        later = np.arange(filled.rows[known], len(filled.panel))
        if other is None:
            return filled.reported(self._paths(filled.panel, later[0], values, count, seed), 1)
        other = Cells(*(x[np.searchsorted(filled.rows[known:], later)] for x in other))
        return filled.reported(self._paths_of_others(filled.panel, values, count, seed, other), 1)

    def _paths(self, ahead: Panel, known: int, values: Values, count: int, seed: Seed) -> Draws:
        engine, steps = self.engine, len(ahead) - known
        readout = Readout(engine, engine.lay_out(ahead, steps, spot_cells(ahead)), values, known)
        price = np.empty((count, steps, ahead.shape[1]))

        def finish(chunk: Chunk) -> None:
            price[chunk.rows] = engine.curve.prices(chunk.out.quotes)

        return {"price": price, **readout.draw(count, seed, steps, finish)}

    def _paths_of_others(
        self, ahead: Panel, values: Values, count: int, seed: Seed, other: Cells
    ) -> Draws:
        """Return paths whose prices are those of other cells."""
        engine = self.engine
        steps = len(other.maturities)
        rows = np.arange(len(ahead) - steps, len(ahead))
        others = OtherCells(engine, ahead, values, rows, other, steps)
        price = np.empty((count, *other.maturities.shape))

        def finish(chunk: Chunk) -> None:
            price[chunk.rows] = others.prices(chunk, np.arange(steps))

        return {"price": price, **others.readout.draw(count, seed, steps, finish)}

    @across_gaps(1)
    def replicates(self, panel: Panel, values: Values, seed: Seed) -> np.ndarray:
        engine = self.engine
        prepared, result = engine.prepare(panel), np.empty((batches.count(values), *panel.shape))
        given = first_quoted(prepared.data.y) + 1
        result[:, :given] = prepared.data.y[:given]

        def work(batch: FieldTables, rows: slice, rng: np.random.Generator) -> None:
            out = Outputs(quotes=np.empty(result[rows, given:].shape))
            engine.likelihood().batch_paths(batch, prepared.data, out, known=given, rng=rng)
            result[rows, given:] = out.quotes

        engine.over_draws(values, prepared, len(result), seed, work)
        return result

    def moments(
        self, panel: Panel, ahead: Panel, values: Values, other: Cells | None = None
    ) -> dict[str, Normals]:
        return {"price": forecast_moments(self.engine, *self._filled(panel, ahead), values, other)}

    def ends(self, panel: Panel, ahead: Panel, values: Values, held: Holdings) -> Ends:
        return ends(self.engine, *self._from_quotes(panel, ahead), values, held)

    def linear_laws(
        self, panel: Panel, ahead: Panel, values: Values, held: Holdings
    ) -> Callable[[slice], LinearLaw]:
        return linear_laws(self.engine, *self._from_quotes(panel, ahead), values, held)

    def lead_betas(self, panel: Panel, values: Values) -> np.ndarray | None:
        if not (engine := self.engine).moving_leads:
            return None
        filled, rows = engine.filled(panel)
        prepared, count = engine.prepare(filled), batches.count(values)
        pulls = np.hsplit(prepared.data.leads, 2)[1]
        surprises = np.empty((count, len(filled)))

        def work(batch: FieldTables, some: slice, _: object) -> None:
            out = Outputs(surprises=surprises[some])
            engine.likelihood().batch_paths(batch, prepared.data, out, known=len(filled))

        engine.over_draws(values, prepared, count, 0, work)
        betas = np.zeros((count, 1 + len(filled), pulls.shape[1]))
        for t, pull in enumerate(pulls):
            betas[:, t + 1] = next_betas(values, betas[:, t], surprises[:, t, None], pull)
        return betas[:, np.r_[rows, -1]]

    def steered(self, steering: Steering, *arguments: Any) -> np.ndarray:
        return self.outcomes(*arguments, steering=steering)

    def _filled(self, panel: Panel, ahead: Panel) -> tuple[Panel, Panel]:
        """Return both filled. A gap before the first date ahead has no news, so it is known."""
        filled, rows = self.engine.filled(ahead)
        return (panel, ahead) if filled is ahead else (filled.rows(0, rows[len(panel)]), filled)

    def _from_quotes(self, panel: Panel, ahead: Panel) -> tuple[Panel, Panel]:
        """Return both filled, for a law that starts from the last date's own quotes."""
        past, filled = self._filled(panel, ahead)
        if past.dates[-1] != panel.dates[-1] or len(filled) - len(past) != len(ahead) - len(panel):
            raise DataError(
                "The dates ahead lie over five times further apart than the panel's latest, so its "
                "variances have no step. Give the panel one frequency, with panel.resample(...)."
            )
        return past, filled

    def today(self, panel: Panel, values: Values, held: Holdings) -> Today:
        """The field at each contract is its regression on the nearest that have been quoted."""
        engine, m, count = self.engine, self.engine.factors, batches.count(values)
        panel = engine.filled(panel).panel
        axis = axis_of(panel.grid)
        listed = axis.cells[~np.isnan(panel.grid.prices)]
        positions, (entries,) = neighbours_of(axis.of_holdings(held, -1), listed)
        anchors = np.unique(entries[1:][entries[1:] >= 0])
        # Constant maturities are no neighbours of contracts that age.
        apart = 1e3 * (axis.rolls & (positions < axis.today[0] - MAX_YEARS))
        laid_out = engine.lay_out(
            panel, 0, on_last_dates(panel, held.cells), positions[None, anchors]
        )
        places = laid_out.layout.cells[-1, -len(anchors) :]
        maturity, expiry = (x[-1:] for x in laid_out.prepared.extra)
        distances = engine.distances(values, axis, positions[0], positions)
        out = Today(np.empty((count, entries.shape[1])), np.empty((count, m)))

        def work(batch: FieldTables, rows: slice, _: object) -> None:
            x, u = np.split(engine.last_state(batch, laid_out, places).mean, [m], axis=1)
            along = distances(batches.take(values, rows)) - apart
            weights = regression(along[:, entries[0], None], along[:, None, anchors])[0][:, :, 0]
            errors = batch.scale[:, maturity[0]] * np.matvec(weights, u)
            exact = signal(batch, x[:, None], maturity, expiry)[:, 0]
            out.prices[rows], out.factors[rows] = engine.curve.prices(exact + errors), x

        engine.over_draws(values, laid_out.prepared, count, 0, work)
        return out

    def outcomes(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        held: Holdings,
        shape: tuple,
        seed: Seed,
        *,
        steering: Steering | None = None,
    ) -> np.ndarray:
        """The filter holds the contracts, and a price with no quote is drawn given the whole path.

        Under normal shocks two dates are drawn at once, however far apart.
        """
        engine, steps = self.engine, held.steps
        if not engine.shocks and len(steps) == 2:
            return engine.curve.prices(self.ends(panel, ahead, values, held).draw(shape, seed))
        panel, ahead = self._from_quotes(panel, ahead)
        m, known, (count, paths), n = engine.factors, len(panel), shape, panel.shape[1]
        dates, legs, op = known - 1 + steps, held.columns.shape[1], engine.likelihood()
        positions = np.full((1 + len(ahead) - known, legs), np.nan)
        positions[steps] = axis_of(ahead.grid, known).of_holdings(held, known - 1)
        cells = on_rows(ahead, dates, held.cells)
        prepared, _, layout = laid_out = engine.lay_out(ahead, len(ahead) - known, cells, positions)
        places, (maturity, expiry) = (
            layout.cells[known - 1 :, n:],
            (x[dates] for x in prepared.extra),
        )
        y = np.empty((count, paths, len(steps), legs))

        def run(batch: FieldTables, first: int, out: Outputs, **options: Any) -> None:
            if steering:
                own = slice(first * paths, first * paths + max(map(len, out)))
                out = out._replace(surprises=steering.surprises[own])
                options["more_shift"] = steering.log_variances[own]
            op.batch_paths(batch, prepared.data, out, known=known, **options)

        def with_states(batch: FieldTables, rows: slice, rng: np.random.Generator) -> None:
            span = max(_MOST_STATES // (paths * len(places) * (m + legs)), 1)
            for some in (slice(k, k + span) for k in range(0, len(y[rows]), span)):
                own, drawn = batches.rows_or_only(batch, some), y[rows][some]
                out = Outputs(states=np.empty((len(drawn) * paths, len(places), m + legs)))
                run(own, rows.start + some.start, out, places=places, rng=rng)
                x, u = np.split(out.states[:, steps].reshape(*drawn.shape[:3], -1), [m], axis=3)
                d, Z, scale = *cell_terms(own, maturity, expiry, m), own.scale[:, maturity]
                drawn[:] = d[:, None] + np.matvec(Z[:, None], x) + scale[:, None] * u

        def quotes_alone(batch: FieldTables, rows: slice, rng: np.random.Generator) -> None:
            out = Outputs(quotes=np.empty((len(y[rows]) * paths, len(steps) - 1, n)))
            run(batch, rows.start, out, horizons=steps[1:], rng=rng)
            later = np.take_along_axis(out.quotes, places[None, steps[1:]], axis=2)
            y[rows, :, 0] = prepared.data.y[known - 1, places[0]]
            y[rows, :, 1:] = later.reshape(y[rows, :, 1:].shape)

        quoted = (places[steps] < n).all()
        if quoted and len(ahead) == known + 1 and not steering:
            y[:, :, 0] = prepared.data.y[known - 1, places[0]]
            y[:, :, 1] = next_quotes(engine, ahead.grid, laid_out, values, places[1], shape, seed)
        else:
            work = quotes_alone if quoted else with_states
            engine.over_draws(values, prepared, count, seed, work)
        return engine.curve.prices(y)

    def mixture(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Seed,
        sums: np.ndarray,
    ) -> Mixtures | None:
        origins, steps = np.array([len(panel)]), 1 + np.arange(len(ahead) - len(panel))
        rng = np.random.default_rng(seed)
        return next(self.mixtures(ahead, origins, steps, values, count, rng, sums))

    def mixtures(
        self,
        panel: Panel,
        origins: np.ndarray,
        horizons: np.ndarray,
        values: Values,
        count: int,
        rng: np.random.Generator,
        sums: np.ndarray,
    ) -> Iterator[Mixtures | None]:
        """Each path gives a normal: a step's law given the path before it and its two tails.

        Origins share their tables and their filter, unless an earlier one would then learn of a
        later hole or covariate, or they would cross a gap.
        """
        holes = np.isnan(panel.grid.prices).any(axis=1).cumsum()[origins - 1]
        apart = (np.diff(holes) > 0) | bool(self.engine.traits.covariate_lags)
        added = self.engine.filled(panel).rows - np.arange(len(panel))
        apart |= added.take(origins[1:] - 1 + horizons[-1], mode="clip") > added[origins[:-1] - 1]
        for group in np.split(origins, 1 + np.flatnonzero(apart)):
            ahead = as_known(panel, group[-1], horizons[-1])
            if axis_of(ahead.grid, group[-1]).slides:
                yield from [None] * len(group)
            else:
                filled, rows = self.engine.filled(ahead)
                rows = np.r_[rows, rows[-1] + 1 + np.arange(horizons[-1])]
                steps = rows[group[0] - 1 + horizons] - rows[group[0] - 1]
                yield from self._laws(filled, rows[group - 1] + 1, steps, values, count, rng, sums)

    def _laws(
        self,
        ahead: Panel,
        origins: np.ndarray,
        horizons: np.ndarray,
        values: Values,
        count: int,
        rng: np.random.Generator,
        sums: np.ndarray,
    ) -> Iterator[Mixtures]:
        engine = self.engine
        prepared = engine.prepare(ahead, len(ahead) - origins[-1])
        prepared.inputs.update(engine.units.inputs(ahead.rows(0, origins[0])))
        tables = engine.table_function(values, prepared)
        only = tables(values) if batches.count(values) == 1 else None

        def work(known: np.ndarray, out: Outputs, rows: slice, rng: np.random.Generator) -> None:
            batch, own = only or tables(batches.take(values, rows)), (x[rows] for x in out)
            options: dict = {"known": known, "horizons": horizons, "weights": sums, "rng": rng}
            engine.likelihood().batch_paths(batch, prepared.data, Outputs(*own), **options)

        for known in np.split(origins, range(_ORIGINS_A_PASS, len(origins), _ORIGINS_A_PASS)):
            shape = count, len(known) * len(horizons)
            out = Outputs(np.zeros((*shape, ahead.shape[1])), np.zeros((*shape, 3, len(sums))))
            batches.in_chunks(count, rng, partial(work, known, out))
            for quotes, laws in zip(*(np.split(x, len(known), 1) for x in out[:2]), strict=True):
                yield self._with_tails(laws, values, rng)._replace(observations=quotes)

    def _with_tails(self, laws: np.ndarray, values: Values, rng: np.random.Generator) -> Mixtures:
        mean, of_factors, of_errors = np.moveaxis(laws, 2, 0)
        if not self.engine.shocks:
            return Mixtures(mean, np.sqrt(of_factors + of_errors))
        dof = np.column_stack([values["factor_dof"], values["error_dof"]])

        def first_log_density(cells: np.ndarray, y: np.ndarray) -> np.ndarray:
            first = np.moveaxis(laws[: len(dof), 0], 1, 0)[:, :, cells]
            each = log_density(y - first[0], first[1:], dof.T[:, :, None])
            return special.logsumexp(each, axis=0) - np.log(len(each))

        mixing = mixing_variances(dof, len(laws), rng).T[:, :, None, None]
        sd = np.sqrt(mixing[0] * of_factors + mixing[1] * of_errors)
        return Mixtures(mean, sd, first_log_density)
