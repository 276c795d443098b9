"""The pricing measure of a model with an error field, with normal shocks or Student ones.

The field adds s(T - t) sqrt(2 error_speed) dB(t, T) to a log price. Its pull towards zero is a
drift, which the measure removes, so its shocks persist. It is two sources of risk with one shock:
the part of s that is constant, and the part near expiry.

Under Student shocks the variances keep their real-world law, and start from the filter's. Given
their path and the mixing variables, returns are normal and prices have no drift.
"""

import itertools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.abilities.prices import Mixture
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.roots import square_root
from bayeskf.core.seeds import Seed
from bayeskf.curve.field.kernels.paths import Outputs
from bayeskf.curve.field.kernels.recursion import News, Recursion
from bayeskf.curve.field.kernels.tables import FIELD, FRONT, LEVEL, FieldData, FieldTables
from bayeskf.curve.field.kernels.variances import VarianceLaw, path_integrals, scalings
from bayeskf.curve.field.positions import axis_of
from bayeskf.curve.field.reader import distance_function
from bayeskf.curve.field.variance_paths import draw_noise, mixing_table, strata
from bayeskf.curve.risk_neutral.normal import RiskNeutral
from bayeskf.curve.risk_neutral.quadrature import gauss_legendre, graded_edges
from bayeskf.curve.risk_neutral.volatility import yearly_covariance
from bayeskf.data import Panel
from bayeskf.jit import compiler

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine

_SHORTEST_HALF_LIFE = 7 / 365  # real curves have three weeks or more
_REPLICATES = 16
_REFERENCE_DRAWS = 16
_MOST_NUMBERS = 2**22  # in the steps' integrals of the draws that are worked on at once


class FieldRiskNeutral(RiskNeutral):
    """The `Prices` of a `FieldEngine`."""

    engine: "FieldEngine"

    @property
    def lognormal(self) -> bool:
        return not self.engine.shocks

    def source_loadings(self, p: Params, tau: Tensor) -> list[Tensor]:
        parts = p["error_sd"] + 0 * tau, self.engine.errors.front(p, tau)
        return super().source_loadings(p, tau) + [x * pt.sqrt(2 * p["error_speed"]) for x in parts]

    def field_distances(self, panel: Panel, values: Values, maturities: np.ndarray) -> Callable:
        axis = axis_of(panel.grid)
        gaps, ends = maturities - maturities[0], axis.today[-1] + maturities
        distances = distance_function(self.engine, values, axis, gaps, ends)
        return lambda draws: np.maximum.accumulate(distances(draws).clip(min=0), axis=1)

    def variance_warnings(self, panel: Panel, values: Values) -> list[str]:
        half_life = np.log(2) / np.median(values["error_speed"])
        if half_life > max(_SHORTEST_HALF_LIFE, _usual_step(panel)):
            return super().variance_warnings(panel, values)
        return [
            *super().variance_warnings(panel, values),
            f"The errors have a half-life of only {365 * half_life:.2g} days, so they look like "
            "noise in the quotes. Prices count an error field's shocks as lasting, which then "
            "makes options far too dear, those on spreads most of all. Price from a fit with "
            "errors=bk.Errors().",
        ]

    def filtered_factors(self, batch: FieldTables, data: FieldData) -> np.ndarray:
        laws = np.empty((len(batch.start), 1 + self.factors, self.factors))
        for law, tables in zip(laws, batches.each(batch), strict=True):
            self.engine.likelihood().paths(tables, data, Outputs(last=law), known=len(data.y))
        return laws[:, 0]

    def step_ends(self, panel: Panel, years: float) -> np.ndarray:
        """The variances move once in each of the panel's usual steps, all of one length."""
        if self.lognormal:
            return super().step_ends(panel, years)
        step = _usual_step(panel)
        return step * np.arange(1, np.ceil(years / step - 1e-6))

    def variance_law(self, panel: Panel, values: Values) -> tuple[VarianceLaw, np.ndarray]:
        """Return each draw's law, which starts where its filter ended, and its factors' sds."""
        engine, m, count = self.engine, self.factors, batches.count(values)
        prepared, run = engine.prepare(panel), engine.likelihood().runner()
        chunks: dict[int, tuple] = {}

        def work(batch: FieldTables, rows: slice, _: object) -> None:
            start = np.empty((len(batch.dof), m + LEVEL))
            for row, tables in zip(start, batches.each(batch), strict=True):
                terms, _, (logs, _) = run(tables, prepared.data, False)
                row[:] = logs[-1, : m + LEVEL] if np.isfinite(terms.sum()) else np.nan
            chunks[rows.start] = start, batch.feedback, batch.dof, batch.level

        engine.over_draws(values, prepared, count, 0, work)
        start, feedback, dof, b = map(
            np.concatenate, zip(*map(chunks.get, sorted(chunks)), strict=True)
        )
        sigma = yearly_covariance(engine, values, panel.grid.times[-1:] % 1)(values)[:, 0]
        roots = square_root(sigma, symmetric=True)
        roots = np.where(roots.any(axis=2, keepdims=True), roots, np.eye(m))
        sds = np.linalg.norm(roots, axis=2)
        roots, b = roots / sds[:, :, None], b * sds[:, : b.shape[1]]
        law = VarianceLaw(start, feedback, dof, mixing_table(dof), roots @ roots.mT, roots, b)
        return compiler.contiguous(law), sds

    def random_scalings(self, panel: Panel, values: Values, steps: int) -> Callable:
        if self.lognormal:
            return super().random_scalings(panel, values, steps)
        (laws, sds), quotes, m = self.variance_law(panel, values), panel.shape[1], self.factors

        def draw(rows: slice, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
            noise = draw_noise(rng, rows.stop - rows.start, steps, m, quotes)
            factors, field = np.empty((len(noise), steps, m, m)), np.empty((len(noise), steps, 2))
            arguments = self.engine.recursion, batches.rows_or_only(laws, rows), quotes, noise
            compiler.run(scalings, *arguments, factors, field, what="the simulator of variances")
            own = sds[rows] if len(sds) > 1 else sds
            return factors * (own[:, :, None] / own[:, None])[:, None], field

        return draw

    def typical(self, panel: Panel, values: Values, years: np.ndarray) -> Callable:
        """Each log variance is at its mean, which decays from the filter's as with no news."""
        if not self.engine.moving:
            return super().typical(panel, values, years)
        m = self.factors
        recursion = self.engine.recursion
        (laws, sds) = self.variance_law(panel, values)
        steps = (years // _usual_step(panel)).astype(int)
        logs = np.repeat(laws.start.T[None], steps.max() + 1, axis=0)
        none = News(np.zeros(m), np.zeros((m, m)), *np.zeros((4, 2)))
        feedback = np.moveaxis(laws.feedback, 0, -1)
        for now, later in itertools.pairwise(logs):
            recursion.react(feedback, laws.level.T, none, now, later[: feedback.shape[1]])
        b = laws.level / sds[:, : laws.level.shape[1]]

        def evaluate(rows: slice, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            own = np.exp(np.moveaxis(logs[:, :, rows][steps], 2, 0) / 2)
            own[:, :, m + FRONT] *= own[:, :, m + FIELD]
            return recursion.covariances(own, sigma, b[rows, None]), own[:, :, m:]

        return evaluate

    def mixture(
        self,
        panel: Panel,
        values: Values,
        maturities: np.ndarray,
        expiry: float,
        paths: int,
        seed: Seed,
    ) -> Mixture:
        """Every draw has the same paths, so that their noise does not spread the draws.

        Each replicate sorts its paths by their variance under an average draw, and keeps one at
        random from each stratum. That is unbiased for every draw. A single draw keeps them all.
        """
        if self.lognormal:
            return super().mixture(panel, values, maturities, expiry, paths, seed)
        count, quotes, legs = batches.count(values), panel.shape[1], len(maturities)
        (laws, sds), ends = self.variance_law(panel, values), self.step_ends(panel, expiry)
        b = laws.level / sds[:, : laws.level.shape[1]]
        parts = self._step_integrals(panel, values, b, maturities, expiry, ends)

        def covariances(law: VarianceLaw, noise: np.ndarray, integrals: np.ndarray) -> np.ndarray:
            out = np.empty((len(integrals), len(noise), integrals.shape[1]))
            arguments = self.engine.recursion, law, quotes, noise, integrals, out
            compiler.run(path_integrals, *arguments, what="the integrator of variances")
            return out[:, :, _entries(legs)]

        few = np.unique(np.linspace(0, count - 1, _REFERENCE_DRAWS).astype(int))
        few = few[np.isfinite(laws.start[few]).all(axis=1)] if count > 1 else few
        average = VarianceLaw(*(x[few].mean(axis=0, keepdims=True) for x in laws))
        reference, size = parts(few).mean(axis=0, keepdims=True), -(-paths // _REPLICATES)
        edges, contrast, kept = strata(size), np.r_[1.0, -np.ones(legs - 1)], []
        for rng in np.random.default_rng(seed).spawn(_REPLICATES):
            noise = draw_noise(rng, size, len(ends) + 1, self.factors, quotes)
            cov = covariances(average, noise, reference)[0]
            chosen = np.argsort(cov @ contrast @ contrast)[rng.integers(edges[:-1], edges[1:])]
            kept.append(cov if count == 1 else noise[chosen])
        if count == 1:
            return Mixture(np.stack(kept)[None], np.full(size, 1 / size))

        noise, span = np.concatenate(kept), max(_MOST_NUMBERS // reference.size, 1)
        out = np.empty((count, len(noise), legs, legs))

        def work(chunk: slice, _: object) -> None:
            for first in range(chunk.start, chunk.stop, span):
                rows = slice(first, min(first + span, chunk.stop))
                out[rows] = covariances(batches.rows_or_only(laws, rows), noise, parts(rows))

        batches.in_chunks(count, 0, work)
        return Mixture(out.reshape(count, _REPLICATES, -1, legs, legs), np.diff(edges) / size)

    def _step_integrals(
        self,
        panel: Panel,
        values: Values,
        b: np.ndarray,
        maturities: np.ndarray,
        expiry: float,
        ends: np.ndarray,
    ) -> Callable:
        """Return the function from rows to the ``parts`` of `path_integrals`."""
        m, pairs = self.factors, list(zip(*np.tril_indices(len(maturities)), strict=True))
        nodes, weights = gauss_legendre(np.r_[graded_edges(expiry), ends], 3, 0.01)
        firsts = np.r_[0, np.searchsorted(nodes, ends)]
        exposures = self.exposures(panel, values, maturities, nodes)
        correlations = self.field_correlations(panel, values, maturities)

        def evaluate(rows: slice | np.ndarray) -> np.ndarray:
            draws = batches.take(values, rows)
            (loadings, sigma), r = exposures(draws), correlations(draws)
            pieces = _quadratic_pieces(self.engine.recursion, sigma, b[rows, None])
            out = np.zeros((len(r), len(pairs), len(firsts), m + LEVEL, m + LEVEL))
            for entry, (i, j) in enumerate(pairs):
                left, right = loadings[:, i] * weights[:, None], loadings[:, j]
                products = left[..., :m, None] * right[..., None, :m]
                factors = np.einsum("dqij,dqabij->dqab", products, pieces)
                field = left[..., m:, None] * right[..., None, m:] * r[:, i, j, None, None, None]
                out[:, entry, :, :m, :m] = np.add.reduceat(factors, firsts, axis=1)
                out[:, entry, :, m:, m:] = np.add.reduceat(field, firsts, axis=1)
            return out

        return evaluate


def _quadratic_pieces(recursion: Recursion, sigma: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the matrices (..., m, m, m, m) that each product of two sds multiplies in W_t."""
    eye, sigma, b = np.eye(len(recursion.factors)), sigma[:, :, None, None], b[:, :, None, None]
    plus, minus = (recursion.covariances(eye[:, None] + sign * eye, sigma, b) for sign in (1, -1))
    return (plus - minus) / 4


def _usual_step(panel: Panel) -> float:
    return float(np.median((panel if len(panel) > 1 else panel.ahead(1)).grid.steps))


def _entries(size: int) -> np.ndarray:
    """Return where each entry of a symmetric matrix lies in its lower triangle."""
    entries = np.zeros((size, size), int)
    entries[np.tril_indices(size)] = range(size * (size + 1) // 2)
    return np.maximum(entries, entries.T)
