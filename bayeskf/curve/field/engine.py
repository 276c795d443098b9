"""The engine of a curve model with an `ErrorField`, with normal shocks or Student ones."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special, stats

from bayeskf.core import batches
from bayeskf.core.batches import Values
from bayeskf.core.engine import Cells, Normals, Prepared, Remedies, first_quoted
from bayeskf.core.graphs import Tensor
from bayeskf.core.parameter import Parameter, Params
from bayeskf.core.rules import Derived
from bayeskf.curve.base_engine import WholeCurveEngine
from bayeskf.curve.field import mixtures
from bayeskf.curve.field.kernels import student
from bayeskf.curve.field.kernels.bridge import Sheets, bridge
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL, FieldData, FieldTables
from bayeskf.curve.field.layout import Layout, lay_out
from bayeskf.curve.field.likelihood import UNSTABLE, FieldLikelihood
from bayeskf.curve.field.positions import (
    Axis,
    axis_of,
    gap_inputs,
    link_table,
    nearest_to_expiry,
    neighbours_of,
    require_distinct,
)
from bayeskf.curve.system import (
    side_by_side,
    signal,
    spot_and_curve_cells,
    spot_cells,
    with_simulated,
)
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError
from bayeskf.jit import compiler


class Followed(NamedTuple):
    """A prepared panel, and where the filter holds its contracts."""

    prepared: Prepared
    axis: Axis
    layout: Layout


class FieldEngine(WholeCurveEngine):
    """The filter is the model: each date's law follows from the quotes before it."""

    singular_hint = "Are error_sd and error_front_sd both zero, or the reactions very large?"

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.shocks = model.shocks
        self.moving = self.shocks.moving if self.shocks else ()
        parts = (*self.state_names, *self.moving[1:]) if self.moving else ()
        self.volatility_names = tuple(f"{name}_volatility" for name in parts)

    # The likelihood.

    def parameters(self, contracts: Sequence) -> list[Parameter]:
        shocks = self.shocks.parameters() if self.shocks else []
        return self.curve.parameters() + self.errors.parameters(self.error_unit) + shocks

    def likelihood(self) -> FieldLikelihood:
        return FieldLikelihood(factors=len(self.state_names))

    def prepare(self, panel: Panel, future: int = 0, extra: Cells | None = None) -> Prepared:
        return self.follow(panel, future, extra).prepared

    def follow(
        self, panel: Panel, future: int = 0, extra: Cells | None = None, held: Any = None
    ) -> Followed:
        """Prepare a panel, and have the filter hold the positions ``held`` on its last dates."""
        y, grid = self.observations(panel), panel.grid
        wanted, axis = ~np.isnan(y), axis_of(grid, len(y) - future)
        wanted[len(y) - future :] = True
        if self.errors.harmonics and not axis.rolls:
            raise ModelError(
                f"{self.errors} needs contracts with delivery months, and this panel's maturities "
                "are constant. Use bk.ErrorField()."
            )
        positions = np.where(wanted, axis.cells, np.nan)
        require_distinct(grid, positions)
        if held is not None:
            before = np.full((len(y) - len(held), held.shape[1]), np.nan)
            positions = np.hstack([positions, np.vstack([before, held])])
        layout = lay_out(positions, wanted)
        inputs, indices, more = self.curve.index(panel, wanted, extra)
        seasonal, front = self.errors.harmonics > 0, "front" in self.moving
        of_links, links = link_table(grid, axis, layout, seasonal=seasonal, front=front)
        inputs |= of_links | {"level": np.array(np.nanmean(y[first_quoted(y)]))}
        inputs["dimensions"] = np.arange(1.0 + y.shape[1])
        counts = (x.astype(np.int32) for x in (layout.first_link, layout.changes, layout.carried))
        data = FieldData._make([y, *indices, links, *counts])
        return Followed(Prepared(inputs, data, panel.contracts, more), axis, layout)

    def tables(self, p: Params, inputs: Mapping[str, Tensor]) -> FieldTables:
        shocks, share = (np.zeros(0), np.zeros((2, 0)), np.zeros((2, 0))), np.zeros(0)
        if self.shocks:
            shocks = self.shocks.tables(p, inputs, len(self.state_names))
        if "front" in self.moving:
            front = self.errors.front(p, inputs["front_tau"])
            share = front / (p["error_sd"] + front)
        factors = *self.curve.tables(p, inputs), self.start_table(p, inputs)
        proportional = np.ones(int(self.proportional_shocks))
        return FieldTables._make(
            [*factors, *self.errors.tables(p, inputs), *shocks, share, proportional]
        )

    def derived(self, values: Values) -> dict[str, Derived]:
        return super().derived(values) | self.errors.derived(values)

    def irregular_null(self, added: Collection[str], null: Mapping[str, Any]) -> list[str]:
        reasons = super().irregular_null(added, null)
        if "factor_dof" in added and "factor_dof" not in null:
            reasons += ["normal shocks are the limit of infinite 'factor_dof', on a boundary"]
        for part in self.moving:
            if f"{part}_reaction" in added and not null.get(f"{part}_reaction", 0):
                reasons += [f"'{part}_persistence' vanishes when '{part}_reaction' is zero"]
        return reasons

    @property
    def remedies(self) -> Remedies:
        factor = "Try another factor."
        remedies = Remedies(factor, factor, factor)
        if not self.shocks:
            remedies = remedies._replace(fat_tails="Try shocks=bk.Student().")
        if not self.moving:
            remedies = remedies._replace(changing_variance="Try shocks=bk.Student().")
        return remedies

    # Passes of the filter.

    def _passes(self, batch: Any, data: FieldData, out: Outputs, **options: Any) -> None:
        """Fill the outputs' paths: one for each draw in the batch, or all from its only draw."""
        op = self.likelihood()
        for row, tables in enumerate(batches.each(batch)):
            rows = slice(row, row + 1) if len(batch.start) > 1 else slice(None)
            op.paths(tables, data, Outputs(*(x[rows] for x in out)), **options)

    def _at(self, panel: Panel, params: Params) -> tuple[Followed, Values, Any]:
        """Return the panel, indexed with the spot and every known contract, and a batch of one."""
        values = self.values(panel, params)
        followed = self.follow(panel, extra=spot_and_curve_cells(panel))
        return followed, values, self.batch(values, followed.prepared)

    def _distances(self, values: Values, axis: Axis, start: Any, end: np.ndarray) -> Callable:
        """Return a function of draws: minus the log of the correlation between two positions."""

        def distance(p: Params, inputs: Mapping[str, Tensor]) -> list[Tensor]:
            return [self.errors.distance(p, inputs)]

        inputs = gap_inputs(
            axis, abs(end - start), np.maximum(start, end), self.errors.harmonics > 0
        )
        function = self.function(distance, values, inputs)
        return lambda draws: function(draws)[0]

    def _spot(self, followed: Followed, values: Values, rows: slice) -> tuple[np.ndarray, Callable]:
        """Return where the field is read for the spot price, and how to get that from the states.

        The spot's error is that of the contract nearest to expiry, carried to a maturity of zero.
        """
        m, (maturity, expiry) = (
            len(self.state_names),
            (x[rows, :1] for x in followed.prepared.extra),
        )
        places, start, end = (x[rows] for x in nearest_to_expiry(followed.axis, followed.layout))
        distances = self._distances(values, followed.axis, start, end)

        def price(draws: Values, batch: Any, states: np.ndarray) -> np.ndarray:
            error = batch.scale[:, maturity[:, 0]] * np.exp(-distances(draws)) * states[:, :, m]
            return self.curve.prices(
                signal(batch, states[:, :, :m], maturity, expiry)[:, :, 0] + error
            )

        return places[:, None], price

    def _volatilities(
        self, prepared: Prepared, draws: Values, batch: Any, logs: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Return the yearly volatilities of the steps into the last dates, each (paths, dates).

        The errors' is the root mean square over the panel's maturities, and the front's is at zero.
        """
        if not self.moving:
            return {}
        m, data = len(self.state_names), prepared.data
        steps = np.r_[data.step[1:2].tolist() or [0], data.step[1:]][-logs.shape[1] :]
        years, sds = prepared.inputs["dt"][steps], np.exp(logs[:, :, : m + LEVEL] / 2)
        variances = batch.transition[:, m + m * m :: m + 1][:, :, steps] / years
        paths = list(np.sqrt(variances).swapaxes(0, 1) * np.moveaxis(sds[:, :, :m], 2, 0))
        field = np.sqrt(batch.decay[:, 1, steps] / years) * sds[:, :, m + FIELD]
        shares = np.bincount(data.maturity[data.maturity >= 0], minlength=batch.scale.shape[1])
        paths.append(field * np.sqrt(batch.scale**2 @ shares / shares.sum())[:, None])
        front = draws["error_front_sd"][:, None] * sds[:, :, m + FRONT]
        paths.append(field * (draws["error_sd"][:, None] + front))
        return dict(zip(self.volatility_names, paths, strict=False))

    def _dataset(
        self,
        panel: Panel,
        at: tuple,
        spot: Callable,
        states: np.ndarray,
        logs: np.ndarray,
        cov: Any,
    ) -> xr.Dataset:
        (prepared, _, _), values, batch = at
        factors = states[:, : len(self.state_names)]
        dataset = self.curve.dataset(panel, batch, prepared.extra, factors, cov)
        paths = {"spot": spot(values, batch, states[None])}
        paths |= self._volatilities(prepared, values, batch, logs)
        return dataset.assign({name: ("date", x[0]) for name, x in paths.items()})

    def _room(self, paths: int, dates: int, places: int = 1) -> Outputs:
        m = len(self.state_names)
        return Outputs(
            states=np.empty((paths, dates, m + places)), logs=np.empty((paths, dates, m + 3))
        )

    def state_estimates(self, panel: Panel, params: Params, *, smoothed: bool) -> xr.Dataset:
        at = followed, values, batch = self._at(panel, params)
        m, data, tables = len(self.state_names), followed.prepared.data, batches.first(batch)
        terms, _, (logs, _) = self.run_defined(panel, tables, data)
        places, spot = self._spot(followed, values, slice(None))
        shape = 2, len(panel)
        out = Outputs(means=np.empty((*shape, m + 1)), covariances=np.empty((*shape, m, m)))
        self.likelihood().paths(tables, data, out, known=len(panel), places=places)
        mean, cov = out.means[int(smoothed)], out.covariances[int(smoothed)]
        return self._dataset(panel, at, spot, mean, logs[None, :-1], cov).assign(
            loglik=("date", terms)
        )

    def simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        at = followed, values, batch = self._at(panel, params)
        prepared, (places, spot) = followed.prepared, self._spot(followed, values, slice(None))
        tables = batches.first(self.for_simulation(batch, values, prepared.inputs))
        out = self._room(1, len(panel))._replace(quotes=np.empty((1, *panel.shape)))
        if not self.likelihood().paths(tables, prepared.data, out, known=0, places=places, rng=rng):
            raise ModelError(UNSTABLE)
        truth = self._dataset(panel, at, spot, out.states[0], out.logs, None)
        return with_simulated(panel, self.curve.prices(out.quotes[0]), truth), truth

    def state_width(self, panel: Panel) -> int:
        return super().state_width(panel) + len(self.volatility_names)

    def _state_paths(
        self,
        followed: Followed,
        values: Values,
        count: int,
        seed: Any,
        known: int,
        finish: Callable | None = None,
        held: int = 0,
    ) -> dict[str, np.ndarray]:
        """Return the states on the dates after those known, or on all if all are known.

        ``finish(rows, draws, batch, out, rng)`` is shown each chunk, with its drawn quotes and the
        field at the ``held`` positions.
        """
        prepared, m, (dates, contracts) = (
            followed.prepared,
            len(self.state_names),
            followed.prepared.data.y.shape,
        )
        shown = slice(known if known < dates else 0, None)
        places, spot = self._spot(followed, values, shown)
        places = np.hstack([places, followed.layout.cells[shown, contracts : contracts + held]])
        names = *self.state_names, "spot", *self.volatility_names
        result = {name: np.empty((count, len(places))) for name in names}

        def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
            draws = values if batches.count(values) == 1 else batches.take(values, rows)
            out = self._room(rows.stop - rows.start, *places.shape)
            out = out._replace(quotes=np.empty((len(out.states), dates - known, contracts)))
            self._passes(batch, prepared.data, out, known=known, places=places, rng=rng)
            paths = self.curve.by_name(out.states[:, :, :m]) | {
                "spot": spot(draws, batch, out.states)
            }
            for name, x in (paths | self._volatilities(prepared, draws, batch, out.logs)).items():
                result[name][rows] = x
            if finish:
                finish(rows, draws, batch, out, rng)

        self.over_draws(values, prepared, count, seed, work)
        return result

    def state_draws(self, panel: Panel, values: Values, count: int, seed: Any) -> dict:
        followed = self.follow(panel, extra=spot_cells(panel))
        return self._state_paths(followed, values, count, seed, len(panel))

    def forecast(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, other: Any = None
    ) -> dict[str, np.ndarray]:
        """The panel's own columns drive the variances, and ``other`` is drawn given them."""
        known, steps = len(panel), len(ahead) - len(panel)
        if other is None and axis_of(ahead.grid, known).slides:
            other = Cells(ahead.grid.maturities[known:], ahead.grid.expiries[known:])
            ahead = own if (own := panel.ahead(steps)).dates.equals(ahead.dates) else ahead
        if other is not None:
            return self._forecast_others(ahead, values, count, seed, other)
        followed, price = (
            self.follow(ahead, steps, spot_cells(ahead)),
            np.empty((count, steps, panel.shape[1])),
        )

        def finish(rows: slice, draws: Values, batch: Any, out: Outputs, rng: Any) -> None:
            price[rows] = self.curve.prices(out.quotes)

        return {"price": price, **self._state_paths(followed, values, count, seed, known, finish)}

    def _forecast_others(
        self, ahead: Panel, values: Values, count: int, seed: Any, other: Cells
    ) -> dict[str, np.ndarray]:
        m, (steps, width) = len(self.state_names), other.maturities.shape
        known, axis = len(ahead) - steps, axis_of(ahead.grid, len(ahead) - steps)
        listed = ~np.isnan(ahead.grid.prices) | (np.arange(len(ahead)) >= known)[:, None]
        positions, cells = neighbours_of(axis.of(*other), axis.cells[listed])
        held = np.where(cells[:, 1:] < 0, np.nan, positions[cells[:, 1:]]).reshape(steps, -1)
        followed = self.follow(ahead, steps, side_by_side(spot_cells(ahead), other), held)
        maturity, expiry = (x[known:, 1:] for x in followed.prepared.extra)
        distances = self._distances(values, axis, positions[0], positions)
        price, step = np.empty((count, steps, width)), followed.prepared.data.step[known:]

        def finish(rows: slice, draws: Values, batch: Any, out: Outputs, rng: Any) -> None:
            paths, field = len(out.states), np.empty(price[rows].shape)
            along, phi = (
                np.repeat(x, paths // len(x), axis=0)
                for x in (distances(draws), batch.decay[:, 0, step])
            )
            shock = batch.decay[:, 1, step] * np.exp(out.logs[:, :, m + FIELD])
            sheets = compiler.contiguous(Sheets(along, phi, shock, out.logs[:, 0, m + LEVEL]))
            sides = np.ascontiguousarray(out.states[:, :, m + 1 :]).reshape(paths, steps, 2, width)
            compiler.run(
                bridge, sheets, cells, sides, rng, field, what="errors at other maturities"
            )
            exact = signal(batch, out.states[:, :, :m], maturity, expiry)
            price[rows] = self.curve.prices(exact + batch.scale[:, maturity] * field)

        states = self._state_paths(followed, values, count, seed, known, finish, 2 * width)
        return {"price": price, **states}

    def replicate(self, panel: Panel, values: Values, seed: Any) -> np.ndarray:
        prepared = self.prepare(panel)
        given, result = (
            first_quoted(prepared.data.y) + 1,
            np.empty((batches.count(values), *panel.shape)),
        )
        result[:, :given] = prepared.data.y[:given]

        def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
            out = Outputs(quotes=np.empty(result[rows, given:].shape))
            self._passes(batch, prepared.data, out, known=given, rng=rng)
            result[rows, given:] = out.quotes

        self.over_draws(values, prepared, len(result), seed, work)
        return result

    # Predictive laws.

    def predictive_mixture(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, weights: np.ndarray
    ) -> Normals | None:
        """Each path runs to the date before, and gives the last step's law given its tails."""
        known, steps, rng = len(panel), len(ahead) - len(panel), np.random.default_rng(seed)
        if axis_of(ahead.grid, known).slides:
            return None
        prepared, laws = self.prepare(ahead, steps), np.empty((count, steps, 3, len(weights)))

        def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
            out = Outputs(laws=laws[rows])
            self._passes(batch, prepared.data, out, known=known, weights=weights, rng=rng)

        self.over_draws(values, prepared, count, rng, work)
        if self.shocks:
            dof = np.column_stack([values["factor_dof"], values["error_dof"]])
            laws[:, :, 1:] *= mixtures.mixing_variances(dof, count, rng)[:, None, :, None]
        return Normals(laws[:, :, 0], np.sqrt(laws[:, :, 1] + laws[:, :, 2]))

    def _one_step(self, tables: FieldTables, data: FieldData, rng: Any = None) -> Outputs:
        """Return each quote's law given the earlier dates, and with a generator a draw from it."""
        dates, n = data.y.shape
        out = Outputs(laws=np.empty((1, dates, 3, n)))
        if rng and self.shocks:
            out = out._replace(quotes=np.empty((1, dates, n)))
        else:
            out = out._replace(
                whitened=np.empty((dates, 3, n)), parts=np.empty((dates, student.SUMS))
            )
        self.likelihood().paths(tables, data, out, known=0, free=False, weights=np.eye(n), rng=rng)
        out.laws[0].swapaxes(1, 2)[data.maturity < 0] = np.nan
        return out

    def residuals(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        fitted, (prepared, tables) = (
            self.fitted_prices(panel, params),
            self.tables_at(panel, params),
        )
        y, out = prepared.data.y, self._one_step(tables, prepared.data)
        (mean, *variances), (whitened, moved, _) = (
            x.swapaxes(0, 1) for x in (out.laws[0], out.whitened)
        )
        innovation, sd = y - mean, np.sqrt(sum(variances))
        pit, later = special.ndtr(innovation / sd), slice(first_quoted(y) + 1, None)
        if self.shocks:
            parts = np.array(variances)[:, later]
            pit[later] = mixtures.probability_below(innovation[later], parts, tables.dof)
            whitened = mixtures.as_normal(whitened, moved, out.parts, tables.dof)
        return {
            "innovation": innovation,
            "innovation_sd": sd,
            "standardized": np.where(np.isnan(y), np.nan, whitened),
            "error": y - (np.log(fitted) if self.log_scale else fitted),
            "pit": pit,
        }

    def one_step_replicates(
        self, panel: Panel, values: Values, seed: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Under Student shocks each quote's law is given the earlier dates alone."""
        prepared = self.prepare(panel)
        y, first = prepared.data.y, first_quoted(prepared.data.y)
        drawn, density = np.empty((2, batches.count(values), *y.shape))

        def work(batch: Any, rows: slice, rng: np.random.Generator) -> None:
            for row, tables in enumerate(batches.each(batch), rows.start):
                out = self._one_step(tables, prepared.data, rng)
                if self.shocks:
                    laws, drawn[row] = out.laws[0].swapaxes(0, 1), out.quotes[0]
                    density[row] = mixtures.log_density(y - laws[0], laws[1:], tables.dof)
                    law = laws[0, first], np.sqrt(laws[1, first])
                    density[row, first] = stats.norm.logpdf(y[first], *law)
                else:
                    z, _, sd = np.where(np.isnan(y), np.nan, out.whitened.swapaxes(0, 1))
                    drawn[row] = y + sd * (rng.standard_normal(y.shape) - z)
                    density[row] = stats.norm.logpdf(z) - np.log(sd)

        self.over_draws(values, prepared, len(drawn), seed, work)
        return drawn, density

    def leave_one_out(
        self, panel: Panel, values: Values, dates: slice, *, by_date: bool, dtype: Any = float
    ) -> np.ndarray:
        reason = "is not implemented for an error field"
        if self.shocks:
            reason = "does not exist under Student shocks, where each date's law depends on the "
            reason += "innovations before it"
        raise ModelError(
            f"Exact leave-one-out (kind={'date' if by_date else 'quote'!r}) {reason}. Use "
            "kind='predictive', or bk.lfo."
        )
