"""The pricing measure of a model of log prices with normal shocks.

    d log F(t, T) = Z(T - t) dW - Z(T - t) Sigma Z(T - t)' dt / 2        Var dW = Sigma dt

A change of measure keeps the volatilities and removes the drift, so this needs no risk premium.
Independent and AR errors are noise in the quotes, and play no part.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayeskf.core.abilities.forecasts import Holdings
from bayeskf.core.abilities.prices import Basket, Laws, Mixture, VarianceCurve
from bayeskf.core.cells import Cells, side_by_side, spot_and_curve_cells, spot_cells
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Draws, Values
from bayeskf.core.graphs.functions import Inputs, Tensor
from bayeskf.core.indexing import season_origin
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.rates import rates_on
from bayeskf.core.roots import square_root
from bayeskf.core.seeds import Seed
from bayeskf.core.weights import weighted_sums
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.risk_neutral import volatility
from bayeskf.curve.risk_neutral.factors import factor_paths
from bayeskf.curve.risk_neutral.martingales import Volatilities, martingales
from bayeskf.curve.risk_neutral.quadrature import Rule, gauss_legendre, graded_edges
from bayeskf.curve.risk_neutral.timetable import Plan, node_maturities, plan_paths, years_after
from bayeskf.data import Panel
from bayeskf.data.calendars.clock import calendar_pace
from bayeskf.exceptions import ModelError, listing
from bayeskf.jit import compiler

# Of a quadrature's intervals, in years. A volatility that has a season needs the second.
_LONGEST, _LONGEST_IN_A_SEASON = 0.25, 1 / 24
_LONGEST_BETWEEN_FIXINGS = 0.01  # with three nodes
# The two clocks may differ by this share, and by a long weekend, before that is reported.
_CLOCKS_APART, _WEEKEND = 0.1, 4 / 365
_NEAR_ZERO = 2e-4  # years


class RiskNeutral:
    """The `Prices` of an engine with a curve's factors.

    A source of risk has a loading at each maturity. The factors are the only sources here, and a
    subclass may add an error field's after them.
    """

    def __init__(self, engine: FactorEngine) -> None:
        self.engine, self.system, self.factors = engine, engine.curve, engine.factors
        if not self.system.log_prices:
            raise ModelError(
                f"{type(engine.model).__name__} has no pricing measure here: it models prices and "
                "not their logarithms, so they are not lognormal and may be negative, and Black's "
                "formula does not hold for them. Fit a model of log prices, such as "
                "bk.SchwartzSmith()."
            )

    # What an error field and Student shocks change.

    @property
    def lognormal(self) -> bool:
        """Whether the volatilities are known in advance."""
        return True

    def source_loadings(self, p: Params, tau: Tensor) -> list[Tensor]:
        """Return each source's loadings."""
        return volatility.measurement(self.system, p, tau)[1:]

    def field_distances(self, panel: Panel, values: Values, maturities: np.ndarray) -> Callable:
        """Return a function of draws: the field's distance to each contract from the first."""
        return lambda draws: np.zeros((batches.count(draws), len(maturities)))

    def step_ends(self, panel: Panel, years: float) -> np.ndarray:
        """Return the times before ``years`` at which the variances change."""
        return np.zeros(0)

    def simulator(
        self, panel: Panel, ahead: Panel, values: Values, plan: Plan
    ) -> tuple[np.ndarray, Callable]:
        """Return the maturities of the loadings that paths need, and the function that draws them.

        That takes (rows, the usual volatilities, rng, returns, shocks).
        """
        tau, places = node_maturities(plan)

        def draw(rows: slice, given: Volatilities, *rng_and_room: object) -> None:
            arguments = plan.table, places, compiler.contiguous(given), *rng_and_room
            compiler.run(martingales, *arguments, what="the simulator of pricing paths")

        return tau, draw

    def typical(self, panel: Panel, values: Values, years: np.ndarray) -> Callable:
        """Return a function of (rows, Sigma): that and the field's multipliers, at these times."""
        return lambda rows, sigma: (sigma, np.ones((1, 1, 2)))

    # Variances.

    def variance_warnings(self, panel: Panel, values: Values) -> list[str]:
        """Warn if a year of ``dt`` is not one of maturity, or if a covariate moves prices too."""
        fitted = panel.grid.steps.sum()
        passed = np.ptp(panel.grid.times) / calendar_pace(panel.grid.dates)
        messages = []
        if abs(fitted - passed) > _CLOCKS_APART * passed + _WEEKEND:
            messages.append(
                f"The panel's steps add up to {fitted:.3g} years, but its dates span {passed:.3g}. "
                "Prices take a year of dt to be a year of maturity, so their variances are about "
                f"{passed / fitted:.2f} times what the fit implies. Read the panel with the "
                "default dt, and fit it again."
            )
        if self.system.covariates and (shifting := self.system.covariates.shift):
            messages.append(
                f"The model has no law for {listing(map(repr, shifting))}, so prices leave out the "
                "variance that future shifts would add. That is right for a break that is over, "
                "and otherwise makes options too cheap: price from a fit with no shift."
            )
        return messages

    def sources(self, panel: Panel, values: Values, tau: np.ndarray, years: np.ndarray) -> Callable:
        """Return the function from draws to the loadings at ``tau`` and to Sigma at ``years``.

        They are (draws, maturities, sources) and (draws, times, m, m), with a single time unless
        the transition depends on the date.
        """

        def graph(p: Params, inputs: Inputs) -> list[Tensor]:
            return [pt.stack(self.source_loadings(p, inputs["tau"])).T]

        function = self.engine.function(graph, values, {"tau": tau})
        times = (panel.grid.times[-1] + years * calendar_pace(panel.grid.dates)) % 1
        covariance = volatility.yearly_covariance(self.engine, values, times)

        def evaluate(draws: Values) -> tuple[np.ndarray, np.ndarray]:
            (loadings,) = function(draws)
            if not np.isfinite(loadings).all():
                raise ModelError(
                    f"The loadings of {type(self.system.model).__name__} are not finite at "
                    f"every maturity from {tau.min():.3g} to {tau.max():.3g} years, as prices need."
                )
            return loadings, covariance(draws)

        return evaluate

    def exposures(
        self, panel: Panel, values: Values, maturities: np.ndarray, nodes: np.ndarray
    ) -> Callable:
        """Return the function from draws to the loadings (draws, L, nodes, sources) and Sigma."""
        tau = (maturities[:, None] - nodes).clip(min=0)
        sources = self.sources(panel, values, tau.ravel(), nodes)

        def evaluate(draws: Values) -> tuple[np.ndarray, np.ndarray]:
            loadings, sigma = sources(draws)
            return loadings.reshape(len(sigma), len(maturities), len(nodes), -1), sigma

        return evaluate

    def rule(self, expiry: float, longest: float = _LONGEST) -> Rule:
        """Return a rule for smooth loadings, however fast they decay."""
        longest = min(longest, _LONGEST_IN_A_SEASON if self.system.time_varying else _LONGEST)
        return gauss_legendre(graded_edges(expiry), 8, longest)

    def mixture(
        self,
        panel: Panel,
        values: Values,
        maturities: np.ndarray,
        expiry: float,
        paths: int,
        seed: Seed,
    ) -> Mixture:
        """Return `mixtures` of contracts at one time, for all the draws."""
        laws = self.mixtures(panel, values, Basket.at(maturities, expiry), paths, seed)
        return laws.whole(batches.count(values))

    def mixtures(
        self, panel: Panel, values: Values, basket: Basket, paths: int, seed: Seed, keep: int = 1
    ) -> Laws:
        """Integrate h_i(s) h_j(s) Z(T_i - s) Sigma Z(T_j - s)', and any field's covariance.

        h is `Basket.remaining`.
        """
        m, size, (nodes, weights) = self.factors, len(basket.shares), self.rule(basket.years[0])
        if len(basket.years) > 1:
            later = gauss_legendre(basket.years, 3, _LONGEST_BETWEEN_FIXINGS)
            nodes, weights = np.r_[nodes, later.nodes], np.r_[weights, later.weights]
        maturities, owners = np.unique(basket.maturities, return_inverse=True)
        exposures, h = self.exposures(panel, values, maturities, nodes), basket.remaining(nodes)
        correlations = self.field_correlations(panel, values, maturities)

        def evaluate(rows: slice) -> Mixture:
            draws = batches.take(values, rows)
            (loadings, sigma), r = exposures(draws), correlations(draws)
            Z, field = loadings[..., :m], loadings[..., m:].sum(axis=-1)
            moved, out = _times(Z, sigma), np.empty((len(Z), size, size))
            for k, other in zip(*np.tril_indices(len(maturities)), strict=True):
                i, j = np.flatnonzero(owners == k), np.flatnonzero(owners == other)
                both = h[i, None] * h[j] * weights
                live = slice(np.count_nonzero(both.any(axis=(0, 1))))
                rates = np.einsum("dqi,dqi->dq", moved[:, k, live], Z[:, other, live])
                rates += field[:, k, live] * field[:, other, live] * r[:, k, other, None]
                out[:, i[:, None], j] = out[:, j, i[:, None]] = np.tensordot(
                    rates, both[..., live], (1, 2)
                )
            return Mixture(out[:, None, None], np.zeros((len(out), 1, 1, size)), np.ones(1))

        return Laws(evaluate)

    def field_correlations(self, panel: Panel, values: Values, maturities: np.ndarray) -> Callable:
        """Return the function from draws to the field's shocks' correlations, (draws, L, L)."""
        order = np.argsort(maturities)
        distances = self.field_distances(panel, values, maturities[order])

        def evaluate(draws: Values) -> np.ndarray:
            along = distances(draws)[:, np.argsort(order)]
            return np.exp(-abs(along[:, :, None] - along[:, None]))

        return evaluate

    def variance_rates(
        self, panel: Panel, values: Values, maturity: float, years: np.ndarray
    ) -> np.ndarray:
        """Return Z(T - s) Sigma Z(T - s)' at these times, plus any field's variance."""
        m, exposures = self.factors, self.exposures(panel, values, np.array([maturity]), years)
        typical = self.typical(panel, values, years)
        out = np.zeros((batches.count(values), len(years)))

        def work(rows: slice, _: object) -> None:
            loadings, sigma = exposures(batches.take(values, rows))
            (sigma, multipliers) = typical(rows, sigma)
            Z = loadings[..., :m]
            field = loadings[..., m:]
            field = np.sum(field * multipliers[:, None, :, : field.shape[-1]], axis=-1)
            rates = np.sum(_times(Z, sigma) * Z, axis=-1) + field**2
            out[rows] = rates[:, 0].clip(min=0)

        batches.in_chunks(len(out), 0, work)
        return out

    def variance_curve(
        self, panel: Panel, values: Values, maturity: float, expiry: float
    ) -> VarianceCurve:
        """Return the running sums of the integral, at knots under 2% of the expiry apart."""
        nodes, weights = (np.r_[0, x] for x in self.rule(expiry, expiry / 10))
        rates = self.variance_rates(panel, values, maturity, nodes)
        return VarianceCurve(np.cumsum(weights), np.cumsum(rates * weights, axis=1))

    # Paths and yields.

    def paths(
        self,
        panel: Panel,
        ahead: Panel,
        values: Values,
        count: int,
        seed: Seed,
        other: Cells | None = None,
    ) -> Draws:
        """Return paths. The spot is the contract that expires on each date.

        A contract starts from its quote, or else from the model's own price. The factors are left
        out unless the model's own curve is free of arbitrage.
        """
        spreads, years = self.engine.observed_spreads(panel.contracts), years_after(panel, ahead)
        own_columns = other is None or spreads is not None
        cells, columns = _future_cells(ahead, len(panel), other, own_columns)
        ends = self.step_ends(panel, years[-1])
        plan = plan_paths(panel, years, cells, columns, ends)
        held = Holdings(
            Cells(*np.atleast_2d(*plan.contracts)), plan.columns[None], np.zeros(1, int)
        )
        curve, start = self.engine.forecasts.today(panel, values, held)
        tau, simulate = self.simulator(panel, ahead, values, plan)
        sources = self.sources(panel, values, tau, plan.nodes)
        distances = self.field_distances(panel, values, plan.contracts.maturities)
        factors = factor_paths(self.engine, values, plan)
        prices, x = (np.empty((count, len(years), n)) for n in (len(columns), self.factors))

        def laws(draws: Values) -> tuple[Volatilities, Callable]:
            loadings, sigma = sources(draws)
            links = np.exp(-np.diff(distances(draws), prepend=0))
            still = np.eye(self.factors)[None, None], np.ones((1, 1, 2))
            roots = square_root(sigma, symmetric=True)
            return Volatilities(loadings, roots, links, *still), factors(draws)

        shared = laws(values) if batches.count(values) == 1 else None

        def work(rows: slice, rng: np.random.Generator) -> None:
            own, paths = slice(1) if shared else rows, prices[rows]
            given, move_factors = shared or laws(batches.take(values, rows))
            shocks = np.empty((len(paths), len(plan.nodes), self.factors))
            simulate(rows, given, rng, paths, shocks)
            np.exp(paths, out=paths)
            paths *= np.where(np.isnan(plan.quotes), curve[own][:, plan.table.cells], plan.quotes)
            x[rows] = move_factors(start[own], shocks)

        batches.in_chunks(count, seed, work)
        x -= self.shifts(panel.rows(-1, None), values)
        width = panel.shape[1] if other is None else other.maturities.shape[1]
        result = {"price": prices[:, :, -width:], "spot": prices[:, :, 0]}
        if spreads is not None:
            result["spread_price"] = weighted_sums(spreads.to_numpy(), prices[:, :, columns >= 0])
        return result | ({} if np.isnan(x).any() else self.system.by_name(x))

    def convenience_yield(
        self, panel: Panel, values: Values, count: int, seed: Seed, rate: float | pd.Series
    ) -> np.ndarray:
        """Return rate - d'(0) - Z'(0) x - season'. An error field has no slope, and adds none."""
        system, grid, rates = self.system, panel.grid, rates_on(panel.dates, rate)
        if "spot" in system.states:
            raise ModelError("The spot price hides the factor named 'spot'. Rename the factor.")

        def graph(p: Params, inputs: Inputs) -> list[Tensor]:
            tau, expiry = inputs["tau"], inputs["expiry"]
            season = system.seasonal._table(p, expiry) if system.seasonal else 0 * expiry
            curve = volatility.measurement(system, p, tau)
            return [volatility.slopes(curve, tau), volatility.slopes([season], expiry)]

        inputs = {"tau": _NEAR_ZERO * np.arange(3), "expiry": grid.times - season_origin(grid)}
        curve, season = self.engine.function(graph, values, inputs)(values)
        if not np.isfinite(curve).all():
            raise ModelError(
                f"The curve of {type(system.model).__name__} has no finite slope at a maturity of "
                "zero, and so no convenience yield."
            )
        curve, beside = curve[..., :1], 2 * curve[..., 1:2] - curve[..., 2:]
        if not self.engine.built_in:  # a guard against tau = 0 spoils the derivative just there
            curve = np.where(np.isclose(curve, beside, rtol=1e-3, atol=1e-6), curve, beside)
        states = self.engine.states.draws(panel, values, count, seed)
        shifts, names = self.shifts(panel, values), enumerate(system.states)
        moving = sum(curve[:, 1 + j] * (states[name] + shifts[..., j]) for j, name in names)
        return rates - curve[:, 0] - moving - season[:, 0] * calendar_pace(panel.grid.dates)

    def shifts(self, panel: Panel, values: Values) -> np.ndarray:
        """Return what covariates add to the factors, in a shape that fits (draws, T, m)."""
        if not (self.system.covariates and self.system.covariates.shift):
            return np.zeros(self.factors)

        def graph(p: Params, inputs: Inputs) -> list[Tensor]:
            return [self.system.forcing_table(p, inputs)]

        inputs = {"dt": np.ones(1), "time": np.zeros(1)}
        (forcing,) = self.engine.function(graph, values, inputs)(values)
        return self.system.shifts(forcing, self.system.regressors(panel))


def _times(Z: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Return Z Sigma, for Z (draws, L, nodes, m)."""
    return Z @ sigma if sigma.shape[1] == 1 else np.einsum("dlqi,dqij->dlqj", Z, sigma)


def _future_cells(
    ahead: Panel, known: int, other: Cells | None, own: bool
) -> tuple[Cells, np.ndarray]:
    """Return the spot, the panel's ``own`` columns and any others, and each one's column or -1."""
    cells = spot_and_curve_cells(ahead) if own else spot_cells(ahead)
    width = cells.maturities.shape[1]
    cells = side_by_side(Cells(*(x[known:] for x in cells)), other)
    places = np.arange(cells.maturities.shape[1])
    return cells, np.where(places < width, places - 1, -1)
