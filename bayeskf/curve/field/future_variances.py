"""The law of the variances after a panel's last date, as the kernels that step it read it."""

import itertools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.roots import square_root
from bayeskf.curve.field.filtering import FieldFilter
from bayeskf.curve.field.kernels.future import (
    BETAS,
    LOGS,
    ChainLaw,
    Path,
    VarianceLaw,
    scalings,
)
from bayeskf.curve.field.kernels.future_sums import add_squares
from bayeskf.curve.field.kernels.recursion import News
from bayeskf.curve.field.kernels.tables import BETA_PERSISTENCE, FieldTables
from bayeskf.curve.field.kernels.variances import (
    FIELD,
    Variances,
    log_count,
    row_length,
    variances_in,
)
from bayeskf.curve.field.positions import axis_of
from bayeskf.curve.field.step_law import StepVariances
from bayeskf.curve.field.variance_noise import draw_noise, in_blocks, mixing_table
from bayeskf.curve.risk_neutral.timetable import years_after
from bayeskf.curve.risk_neutral.volatility import yearly_covariance
from bayeskf.data import Panel
from bayeskf.jit import compiler
from bayeskf.jit.arithmetic import nonzero

_ROUNDING = 1e-6  # of maturities that were written to six decimals
_PATHS_OF_A_MEAN = 2048


class FutureChain(NamedTuple):
    """The contracts whose links move: those of the last date, and any listed beyond them later."""

    maturities: np.ndarray  # (L,) on the last date, rising
    spans: np.ndarray  # (steps, 2): the range of those that are listed on each step
    ends: np.ndarray  # (steps,): of the steps, in years


class FutureVariances:
    """Each draw's variances, which start where its filter ended.

    Attributes
    ----------
    laws : VarianceLaw
        Without the tables of the mixing variables, which are large: see `law`.
    sds : array (draws, m)
        The factors' usual yearly sds.
    level : array (draws, m)
        The level's loading, which is empty if there is no level.
    spreads : array (draws, 3)
        As in `FieldTables`.
    """

    _latest: ClassVar["FutureVariances | None"] = None

    @classmethod
    def of(cls, engine: FieldFilter, panel: Panel, values: Values) -> "FutureVariances":
        """Return the variances. The latest are kept, since filtering is most of a price's time."""
        kept = cls._latest
        if not (
            kept
            and engine.built_in
            and kept.engine.model == engine.model
            and kept.panel is panel
            and all(np.array_equal(x, kept.values[name]) for name, x in values.items())
        ):
            kept = cls._latest = cls(engine, panel, values)
        return kept

    def __init__(self, engine: FieldFilter, panel: Panel, values: Values) -> None:
        self.engine, self.panel, self.values = engine, panel, values
        m, tau = engine.factors, panel.grid.maturities[-1]
        columns = np.argsort(tau)[: np.sum(~np.isnan(tau)) * engine.recursion.by_contract]
        self._listed, held = tau[columns], axis_of(panel.grid).cells[-1:, columns]
        self._positions = held[0]
        laid_out = engine.lay_out(engine.filled(panel).panel, held=held)
        chunks: dict[int, tuple] = {}

        def work(batch: FieldTables, rows: slice, _: object) -> None:
            last = engine.last_state(batch, laid_out, chain=held[0])
            own, links = last.variances, np.stack([last.spreads, last.betas], axis=1)
            of_factors = batch.feedback, batch.dof, batch.level, batch.level_shift[:, -1:]
            chunks[rows.start] = own.logs, own.tilt, links, *of_factors, batch.spreads, batch.betas

        engine.over_draws(values, laid_out.prepared, batches.count(values), 0, work)
        joined = map(np.concatenate, zip(*(chunks[k] for k in sorted(chunks)), strict=True))
        start, tilt, self._links, feedback, dof, self.level, shift, self.spreads, betas = joined
        sigma = yearly_covariance(engine, values, panel.grid.times[-1:] % 1)(values)[:, 0]
        roots = square_root(sigma, symmetric=True)
        roots = np.where(roots.any(axis=2, keepdims=True), roots, np.eye(m))
        self.sds = np.linalg.norm(roots, axis=2)
        roots, b = roots / self.sds[:, :, None], self.level * self.sds[:, : self.level.shape[1]]
        if b.size:
            b = b / nonzero(np.linalg.norm(b[:, None] @ roots, axis=2))
        law = start, feedback, dof, np.zeros((len(dof), 2, 0)), roots @ roots.mT, roots, b, shift
        self._step_sds = self.sds * np.sqrt(usual_step(panel))
        self.laws = VarianceLaw(*law, tilt / self._step_sds, betas)

    def law(self, rows: slice | np.ndarray) -> VarianceLaw:
        """Return some draws' laws, as the kernels take them."""
        own = VarianceLaw(*(x[rows] for x in self.laws))
        return compiler.contiguous(own._replace(mixing=mixing_table(own.dof)))

    def expected(self, steps: int, positions: np.ndarray) -> Callable[[slice], Callable]:
        """Return the function from rows to that from a step to its mean variances.

        Their links are those of contracts at these positions along the field.
        """
        m, quotes, length = self.engine.factors, self.panel.shape[1], len(positions)
        paths, rng, recursion = _PATHS_OF_A_MEAN, np.random.default_rng(0), self.engine.recursion
        noise = in_blocks(draw_noise(rng, paths, steps, m, quotes, length))
        start, leaning = self._links @ (self._positions[:, None] == positions), 1 + m + length

        def evaluate(rows: slice) -> Callable[[int], StepVariances]:
            count, width = len(start[rows]), leaning * recursion.has_betas
            links, spans = np.zeros((count, steps, length)), np.tile([0, length], (count, steps, 1))
            chain = ChainLaw(start[rows], self.spreads[rows], links.copy(), spans)
            products, leans = (np.zeros((count, steps, n, n)) for n in (log_count(m), width))
            laws = recursion, self.law(rows), compiler.contiguous(chain), quotes
            sums = products, links, leans
            compiler.run(add_squares, *laws, noise, *sums, what="expected variances")
            links /= products[:, :, FIELD, FIELD, None]
            sds = _rows_of_root(products / paths)
            leans = _rows_of_root(leans / paths) if width else np.zeros((count, steps, 0, leaning))
            leans[..., 1 : 1 + m] *= self._step_sds[rows, None, None]
            return lambda k: StepVariances(sds[:, k], links[:, k], leans[:, k])

        return evaluate

    def chain(
        self, ends: np.ndarray, furthest: float = np.inf, ahead: Panel | None = None
    ) -> FutureChain:
        """Return the chain on steps that end at these times, as far out as some maturity needs."""
        maturities, joins = self._listed, np.zeros(0)
        if ahead is not None and len(maturities) and axis_of(self.panel.grid).rolls:
            years, grid = years_after(self.panel, ahead), ahead.grid
            _, listing = np.unique(grid.expiries[len(self.panel) :].round(6), return_index=True)
            later = (years[:, None] + grid.maturities[len(self.panel) :]).ravel()[listing]
            beyond = later > maturities[-1] + _ROUNDING
            joins = np.maximum.accumulate(years[listing // ahead.shape[1]][beyond])
            maturities = np.r_[maturities, later[beyond]]
        joined = np.asarray(np.searchsorted(joins, np.r_[0, ends[:-1]], "right"))
        stop = len(maturities) - len(joins) + joined
        maturities = maturities[: 1 + np.searchsorted(maturities, furthest - _ROUNDING)]
        stop = np.minimum(stop, len(maturities))
        # With betas the chain is never empty, or the field would move the whole curve.
        expired = np.searchsorted(maturities, ends - _ROUNDING)
        spans = np.minimum(expired, stop - self.engine.recursion.has_betas), stop
        return FutureChain(maturities, np.column_stack(spans), ends)

    def chain_for(self, ends: np.ndarray, furthest: float) -> FutureChain:
        """Return the `chain` for contracts up to some maturity, which may be in no column yet."""
        beyond = len(self._listed) and furthest > self._listed[-1] + _ROUNDING
        return self.chain(ends, furthest, self.panel.ahead(len(ends)) if beyond else None)

    def chain_laws(self, chain: FutureChain) -> Callable[[slice | np.ndarray], ChainLaw]:
        """Return the function from rows of the draws to their laws."""
        length, tau = len(chain.maturities), chain.maturities - chain.ends[:, None]
        start = np.pad(self._links, ((0, 0), (0, 0), (0, length)))[:, :, :length]
        first = np.arange(length) == chain.spans[:, :1]
        fronts = self.engine.link_offsets(self.values, tau, first) if length else None

        def laws(rows: slice | np.ndarray) -> ChainLaw:
            count = len(start[rows])
            own = fronts(batches.take(self.values, rows)) if fronts else np.zeros((count, 0, 0))
            spans = np.tile(chain.spans, (count, 1, 1))
            return compiler.contiguous(ChainLaw(start[rows], self.spreads[rows], own, spans))

        return laws

    def typical(self, steps: np.ndarray) -> Callable[[slice], Variances]:
        """Return the function from rows to some steps' variances, which decay as with no news.

        The tilt is yearly.
        """
        m, recursion, laws = self.engine.factors, self.engine.recursion, self.laws
        logs = np.repeat(laws.start.T[None], steps.max() + 1, axis=0)
        none = News(np.zeros(m), np.zeros((m, m)), *np.zeros((4, 2)))
        feedback = np.moveaxis(laws.feedback, 0, -1)
        for now, later in itertools.pairwise(logs):
            recursion.react(feedback, laws.level.T, none, now, later[: feedback.shape[1]])
        logs[:, : laws.level_shift.shape[1]] += laws.level_shift.T

        def evaluate(rows: slice) -> Variances:
            own = np.moveaxis(logs[:, :, rows][steps], 2, 0)
            tilt = (laws.tilt * self.sds)[rows, None] * self._kept(rows, steps)
            unused = variances_in(m, np.zeros(row_length(m)))
            return unused._replace(logs=own, sds=np.exp(own / 2), tilt=tilt)

        return evaluate

    def typical_links(self, chain: ChainLaw, rows: slice, steps: np.ndarray) -> tuple:
        """Return the same for the links' log variances and betas, (draws, steps, L)."""
        logs, spreads = [chain.start[:, LOGS]], self.spreads[rows].T[:, :, None]
        for _ in range(steps.max()):
            logs.append(self.engine.recursion.react_spread(spreads, logs[-1], 0.0, 0.0))
        return np.stack(logs, 1)[:, steps], chain.start[:, None, BETAS] * self._kept(rows, steps)

    def _kept(self, rows: slice, steps: np.ndarray) -> np.ndarray:
        """Return the share of today's betas that is left on some steps."""
        persistence = self.laws.betas[rows, BETA_PERSISTENCE : BETA_PERSISTENCE + 1].sum(axis=1)
        return (persistence[:, None] ** steps)[:, :, None]

    def drawer(self, chain: FutureChain) -> Callable:
        """Return a function of (rows, rng) that draws paths, and what multiplies the factors."""
        m, quotes, chain_laws = self.engine.factors, self.panel.shape[1], self.chain_laws(chain)
        steps, length = len(chain.ends), len(chain.maturities)
        leaning = length * self.engine.recursion.has_betas

        def draw(rows: slice, rng: np.random.Generator) -> tuple[Path, np.ndarray]:
            count, own = rows.stop - rows.start, rows if len(self.sds) > 1 else slice(1)
            noise = draw_noise(rng, count, steps, m, quotes, length)[..., None]
            shapes = (
                (steps, log_count(m)),
                (steps,),
                (steps, length),
                (steps, leaning),
                (steps, m, m),
            )
            *path, factors = (np.zeros((count, *shape)) for shape in shapes)
            laws = self.law(own), chain_laws(own)
            arguments = self.engine.recursion, *laws, quotes, noise, Path(*path), factors
            compiler.run(scalings, *arguments, what="the simulator of variances")
            sds = self.sds[own]
            return Path(*path), factors * (sds[:, :, None] / sds[:, None])[:, None]

        return draw


def usual_step(panel: Panel) -> float:
    """Return the years between two moves of the variances."""
    return float(np.median((panel if len(panel) > 1 else panel.ahead(1)).grid.steps))


def _rows_of_root(products: np.ndarray) -> np.ndarray:
    """Return rows whose products add up to these, and NaN for a draw that overflowed."""
    finite = np.isfinite(products).all(axis=(-2, -1), keepdims=True)
    return np.where(finite, square_root(np.where(finite, products, 0)).mT, np.nan)
