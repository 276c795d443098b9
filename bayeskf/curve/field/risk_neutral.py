"""The pricing measure of a model with an error field, with normal shocks or Student ones.

The field adds s(T - t) sqrt(2 error_speed) dB(t, T) to a log price. Its pull towards zero is a
drift, which the measure removes, so its shocks persist. It is two sources of risk with one shock:
the part of s that is constant, and the part near expiry.

Under Student shocks the variances keep their real-world law, and start from the filter's. Given
their path and the mixing variables, returns are normal and prices have no drift. Where the level
has a variance of its own, the shock that moves it moves the prices too, which skews them.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayeskf.core.abilities.prices import Basket, Laws, Mixture
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.seeds import Seed
from bayeskf.core.sizes import draw_count
from bayeskf.curve.field.filtering import FieldFilter
from bayeskf.curve.field.future_variances import FutureChain, FutureVariances, usual_step
from bayeskf.curve.field.kernels.chain_returns import Sources, chain_returns
from bayeskf.curve.field.kernels.future import ChainLaw, VarianceLaw
from bayeskf.curve.field.kernels.future_sums import Exposures, path_integrals
from bayeskf.curve.field.kernels.recursion import Recursion
from bayeskf.curve.field.kernels.spreads import SMOOTHNESS
from bayeskf.curve.field.kernels.variances import FIELD, FRONT, OF_ERRORS, log_count
from bayeskf.curve.field.positions import axis_of
from bayeskf.curve.field.step_law import FieldStep, StepVariances, on_chain, shock_covariance
from bayeskf.curve.field.updates import plan_updates
from bayeskf.curve.field.variance_noise import draw_noise, in_blocks, strata, stratify_level
from bayeskf.curve.risk_neutral.martingales import Volatilities
from bayeskf.curve.risk_neutral.normal import RiskNeutral
from bayeskf.curve.risk_neutral.quadrature import gauss_legendre, graded_edges
from bayeskf.curve.risk_neutral.timetable import Plan
from bayeskf.data import Panel
from bayeskf.exceptions import listing
from bayeskf.jit import compiler

_SHORTEST_HALF_LIFE = 7 / 365  # real curves have three weeks or more
_REPLICATES = 16
_REFERENCE_DRAWS = 16
_MOST_NUMBERS = 2**22  # in the steps' integrals of the draws that are worked on at once


class FieldRiskNeutral(RiskNeutral):
    """The `Prices` of a `FieldEngine`."""

    engine: FieldFilter

    @property
    def lognormal(self) -> bool:
        return not self.engine.shocks

    def source_loadings(self, p: Params, tau: Tensor) -> list[Tensor]:
        parts = p["error_sd"] + 0 * tau, self.engine.errors._front(p, tau)
        return super().source_loadings(p, tau) + [x * pt.sqrt(2 * p["error_speed"]) for x in parts]

    def field_distances(self, panel: Panel, values: Values, maturities: np.ndarray) -> Callable:
        axis = axis_of(panel.grid)
        positions = axis.today[-1] + maturities
        distances = self.engine.distances(values, axis, positions[0], positions)
        return lambda draws: np.maximum.accumulate(distances(draws).clip(min=0), axis=1)

    def variance_warnings(self, panel: Panel, values: Values) -> list[str]:
        messages, covariates = super().variance_warnings(panel, values), self.system.covariates
        half_life = np.log(2) / np.median(values["error_speed"])
        if not half_life > max(_SHORTEST_HALF_LIFE, usual_step(panel)):
            messages.append(
                f"The errors have a half-life of only {365 * half_life:.2g} days, so they look "
                "like noise in the quotes. Prices count an error field's shocks as lasting, which "
                "then makes options far too dear, those on spreads most of all. Price from a fit "
                "with errors=bk.Errors()."
            )
        if covariates and covariates.volatility:
            messages.append(
                f"The model has no law for {listing(map(repr, covariates.volatility))}, so prices "
                "hold the last value until the expiry. That suits a slow series such as an implied "
                "volatility, and not a report day's dummy."
            )
        return messages

    def step_ends(self, panel: Panel, years: float) -> np.ndarray:
        """The variances move once in each of the panel's usual steps, all of one length."""
        if self.lognormal:
            return super().step_ends(panel, years)
        step = usual_step(panel)
        return step * np.arange(1, np.ceil(years / step - 1e-6))

    def simulator(
        self, panel: Panel, ahead: Panel, values: Values, plan: Plan
    ) -> tuple[np.ndarray, Callable]:
        if self.lognormal:
            return super().simulator(panel, ahead, values, plan)
        future, horizon = FutureVariances.of(self.engine, panel, values), plan.years[-1]
        chain = future.chain(np.r_[self.step_ends(panel, horizon), horizon], ahead=ahead)
        draw_variances, by_contract = future.drawer(chain), len(chain.maturities) > 0
        if by_contract:
            updates, tau, places = plan_updates(plan, chain)
            distances = self.field_distances(panel, values, places)
        else:
            tau, martingales = super().simulator(panel, ahead, values, plan)

        def draw(rows: slice, given: Volatilities, rng: np.random.Generator, *room: object) -> None:
            path, factors = draw_variances(rows, rng)
            own = rows if len(future.sds) > 1 else slice(1)
            given = given._replace(scalings=factors, multipliers=path.sds[:, :, OF_ERRORS])
            given = given._replace(level=future.level[own], level_shocks=path.levels)
            if not by_contract:
                return martingales(rows, given, rng, *room)
            along, c = distances(batches.take(values, own)), future.spreads[own, SMOOTHNESS]
            field = Sources(along, c, path.sds[:, :, FIELD], path.links, path.leans)
            arrays = map(compiler.contiguous, (plan.table, updates, given, field))
            arguments = self.engine.recursion.factors, *arrays, rng, *room
            compiler.run(chain_returns, *arguments, what="the simulator of pricing paths")

        return tau, draw

    def typical(self, panel: Panel, values: Values, years: np.ndarray) -> Callable:
        if not self.engine.moving:
            return super().typical(panel, values, years)
        future = FutureVariances.of(self.engine, panel, values)
        variances = future.typical((years // usual_step(panel)).astype(int))

        def evaluate(rows: slice, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            sds = variances(rows).sds
            sds[:, :, FRONT] *= sds[:, :, FIELD]
            W = self.engine.recursion.covariances(sds, sigma, future.level[rows, None])
            return W, sds[:, :, OF_ERRORS]

        return evaluate

    def variance_rates(
        self, panel: Panel, values: Values, maturity: float, years: np.ndarray
    ) -> np.ndarray:
        """With betas the plain field's variance says nothing of a price's, so the chain counts."""
        if not self.engine.recursion.has_betas:
            return super().variance_rates(panel, values, maturity, years)
        future, m = FutureVariances.of(self.engine, panel, values), self.factors
        steps = (years // usual_step(panel)).astype(int)
        chain = future.chain_for(usual_step(panel) * np.arange(1, steps.max() + 2), maturity)
        exposures = self.exposures(panel, values, np.array([maturity]), years)
        variances, chain_laws = future.typical(steps), future.chain_laws(chain)
        distances = self._beside(panel, values, np.array([maturity]), chain)
        out = np.zeros((batches.count(values), len(years)))

        def work(rows: slice, _: object) -> None:
            draws, law = batches.take(values, rows), chain_laws(rows)
            (loadings, sigma), (leg, along) = exposures(draws), distances(draws)
            logs, betas = future.typical_links(law, rows, steps)
            own = StepVariances.known(variances(rows), np.exp(logs), betas)
            Z = np.concatenate([loadings[:, 0, :, :m], loadings[:, 0, :, m:].sum(-1)[..., None]], 2)
            b, spreads = future.level[rows, None], future.spreads[rows, None]
            for span in np.unique(chain.spans[steps], axis=0):
                links, when = np.arange(*span), (chain.spans[steps] == span).all(axis=1)
                some = own.in_chain(links, law.fronts[:, steps][:, :, links])
                field = FieldStep(np.ones(1), leg[:, None], along[:, None, links], np.zeros(1))
                W = shock_covariance(self.engine.recursion, b, spreads, sigma, field, some)
                out[rows, when] = np.vecdot(np.matvec(W, Z), Z)[:, when].clip(min=0)

        batches.in_chunks(len(out), 0, work)
        return out

    def _beside(
        self, panel: Panel, values: Values, maturities: np.ndarray, chain: FutureChain
    ) -> Callable[[Values], list[np.ndarray]]:
        """Return the function from draws to the distances of some legs, and those of a chain."""
        both, place = np.unique(np.r_[maturities, chain.maturities], return_inverse=True)
        distances = self.field_distances(panel, values, both)
        return lambda draws: np.split(distances(draws)[:, place], [len(maturities)], axis=1)

    def mixture(
        self,
        panel: Panel,
        values: Values,
        maturities: np.ndarray,
        expiry: float,
        paths: int,
        seed: Seed,
    ) -> Mixture:
        """A few hundred paths' integrals are held for each draw."""
        kept = 1 if self.lognormal else int(_REPLICATES * np.sqrt(paths / _REPLICATES))
        draw_count("draws", batches.count(values), 1, kept * len(maturities) ** 2)
        return super().mixture(panel, values, maturities, expiry, paths, seed)

    def mixtures(
        self, panel: Panel, values: Values, basket: Basket, paths: int, seed: Seed, keep: int = 1
    ) -> Laws:
        """Every draw has the same paths, so that their noise does not spread the draws.

        Each replicate sorts its paths under an average draw, by their variance or by the level's
        move, and keeps one at random from each stratum. That is unbiased for every draw. A single
        draw keeps them all.
        """
        if self.lognormal:
            return super().mixtures(panel, values, basket, paths, seed)
        count, quotes, legs = batches.count(values), panel.shape[1], len(basket.maturities)
        future, expiry = FutureVariances.of(self.engine, panel, values), basket.years[-1]
        ends = np.r_[self.step_ends(panel, expiry), expiry]
        chain = future.chain_for(ends, basket.maturities.max())
        # Two replicates' noise is held at once, and one draw's integrals on every path.
        draw_count("paths", paths, 1, 2 * len(ends) * (quotes + 4) // _REPLICATES)
        draw_count("paths", paths, 1, 2 * legs**2)
        laws, skewed = future.laws, future.level.size > 0
        parts, triangle = self._step_integrals(future, chain, basket), _entries(legs + 1)

        def integrals(law: VarianceLaw, given: tuple, noise: np.ndarray, paths: int) -> np.ndarray:
            out = np.zeros((len(law.start), paths, given[1].parts.shape[1]))
            arguments = self.engine.recursion, law, given[0], quotes, noise, given[1], legs, out
            compiler.run(path_integrals, *arguments, what="the integrator of variances")
            return out

        few = np.unique(np.linspace(0, count - 1, _REFERENCE_DRAWS).astype(int))
        few = few[np.isfinite(laws.start[few]).all(axis=1)] if count > 1 else few
        average, (chains, each) = VarianceLaw(*map(_mean, future.law(few))), parts(few)
        reference = ChainLaw(*map(_mean, chains)), Exposures(*map(_mean, each))
        size, by_move = -(-paths // _REPLICATES), skewed and basket.sizes.min() > 0
        edges, sizes = strata(size, by_move, keep), basket.sizes
        felt = abs(sizes) @ basket.remaining(ends[:-1] - ends[0] / 2)

        def replicate(rng: np.random.Generator) -> tuple[np.ndarray, ...]:
            noise = draw_noise(
                rng, size, len(chain.ends), self.factors, quotes, len(chain.maturities)
            )
            if skewed:
                stratify_level(noise[:, :-1], average.level[0] @ average.root[0], felt, rng)
            found = integrals(average, reference, in_blocks(noise), size)[0]
            key = found[:, triangle[-1, :-1]] if by_move else found[:, triangle[:-1, :-1]] @ sizes
            chosen = np.argsort(key @ sizes)[rng.integers(edges[:-1], edges[1:])]
            return found, found[chosen], noise[chosen]

        def as_mixture(out: np.ndarray) -> Mixture:
            weights = (np.ones(size) if out.shape[2] == size else np.diff(edges)) / size
            shifts = np.zeros((*out.shape[:-1], legs))
            if skewed:  # each replicate's forwards are made to average exactly today's
                shifts = out[..., triangle[-1, :-1]]
                shifts -= special.logsumexp(shifts, axis=2, b=weights[:, None], keepdims=True)
            return Mixture(out[..., triangle[:-1, :-1]], shifts, weights)

        drawn = batches.on_threads(replicate, np.random.default_rng(seed).spawn(_REPLICATES))
        every, kept, noise = map(np.stack, zip(*drawn, strict=True))
        if count == 1:
            return as_mixture(every[None]).laws
        noise, span = in_blocks(np.concatenate(noise)), max(_MOST_NUMBERS // each.parts[0].size, 1)

        def evaluate(rows: slice) -> Mixture:
            some = (slice(x, min(x + span, rows.stop)) for x in range(rows.start, rows.stop, span))
            out = [integrals(future.law(x), parts(x), noise, kept[..., 0].size) for x in some]
            return as_mixture(np.concatenate(out).reshape(-1, *kept.shape))

        return Laws(evaluate, lambda: (as_mixture(every[None]), as_mixture(kept[None])))

    def _step_integrals(
        self, future: FutureVariances, chain: FutureChain, basket: Basket
    ) -> Callable[[slice | np.ndarray], tuple[ChainLaw, Exposures]]:
        """Return the function from rows to the ``chains`` and ``exposures`` of `path_integrals`."""
        m, panel, values, maturities = self.factors, future.panel, future.values, basket.maturities
        legs, edges = len(maturities), np.r_[graded_edges(chain.ends[-1]), chain.ends, basket.years]
        pairs = list(zip(*np.tril_indices(legs + bool(future.level.size)), strict=True))
        nodes, weights = gauss_legendre(edges, 3, 0.01)
        firsts = np.r_[0, np.searchsorted(nodes, chain.ends[:-1])]
        exposures = self.exposures(panel, values, maturities, nodes)
        correlations = self.field_correlations(panel, values, maturities)
        chain_laws = future.chain_laws(chain)
        distances, length = self._beside(panel, values, maturities, chain), len(chain.maturities)
        spans, kinds = np.unique(chain.spans, axis=0, return_inverse=True)
        spans, own = spans[: len(spans) * (length > 0)], np.tril_indices(legs)

        def evaluate(rows: slice | np.ndarray) -> tuple[ChainLaw, Exposures]:
            draws, b, chains = batches.take(values, rows), future.level[rows], chain_laws(rows)
            (loadings, sigma), r = exposures(draws), correlations(draws)
            loadings = loadings * basket.remaining(nodes)[..., None]
            pieces = _quadratic_pieces(self.engine.recursion, sigma, b[:, None])
            lengths = np.add.reduceat(weights, firsts)[:, None]
            means = np.add.reduceat(loadings * weights[:, None], firsts, axis=2) / np.sqrt(lengths)
            of_field = means[..., m:].sum(axis=-1, keepdims=True)
            means = np.concatenate([means[..., :m] * future.sds[rows, None, None], of_field], -1)
            if b.size:
                level = np.zeros(loadings[:, :1].shape)
                level[..., :m] = b[:, None, None]
                loadings, r = np.hstack([loadings, level]), np.pad(r, ((0, 0), (0, 1), (0, 1)))
            effects = np.zeros((len(r), len(spans), legs, length))
            by_link = np.zeros((len(r), len(spans), len(own[0]), length + 1))
            if length:  # the chain then gives the field's correlations
                (along, of_chain), r = distances(draws), np.ones(r.shape)
                for kind, span in enumerate(slice(*x) for x in spans):
                    root, rest = on_chain(along, of_chain[:, span], chains.spreads[:, SMOOTHNESS])
                    effects[:, kind, :, span], by_link[:, kind, :, -1] = root, rest[:, *own]
                by_link[..., :-1] = effects[:, :, own[0]] * effects[:, :, own[1]]
            out = np.zeros((len(r), len(pairs), len(firsts), log_count(m), log_count(m)))
            for entry, (i, j) in enumerate(pairs):
                left, right = loadings[:, i] * weights[:, None], loadings[:, j]
                products = left[..., :m, None] * right[..., None, :m]
                factors = np.einsum("dqij,dqabij->dqab", products, pieces)
                field = left[..., m:, None] * right[..., None, m:] * r[:, i, j, None, None, None]
                out[:, entry, :, :m, :m] = np.add.reduceat(factors, firsts, axis=1)
                out[:, entry, :, m:, m:] = np.add.reduceat(field, firsts, axis=1)
            by_step = np.tile(kinds, (len(r), 1))
            return chains, compiler.contiguous(Exposures(out, by_step, by_link, effects, means))

        return evaluate


def _mean(x: np.ndarray) -> np.ndarray:
    """Return the mean of some draws as one draw, of the same type."""
    return x.mean(axis=0, keepdims=True).astype(x.dtype)


def _quadratic_pieces(recursion: Recursion, sigma: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the matrices (..., m, m, m, m) that each product of two sds multiplies in W_t."""
    eye, sigma, b = np.eye(len(recursion.factors)), sigma[:, :, None, None], b[:, :, None, None]
    plus, minus = (recursion.covariances(eye[:, None] + sign * eye, sigma, b) for sign in (1, -1))
    return (plus - minus) / 4


def _entries(size: int) -> np.ndarray:
    """Return where each entry of a symmetric matrix lies in its lower triangle."""
    entries = np.zeros((size, size), int)
    entries[np.tril_indices(size)] = range(size * (size + 1) // 2)
    return np.maximum(entries, entries.T)
