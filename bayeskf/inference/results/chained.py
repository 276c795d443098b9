"""Contracts of several products followed together: each one's own paths, plus its leaders' term.

A known input changes no innovation. So a follower is simulated with none, and gains Z r[t], where

    r[t] = G r[t-1] + lead_effect z[t] + k (a[t]' z[t] + lead_speed (lead_gap - gap[t-1]) dt)

and z and the gap are read off the paths of the products before it.
"""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayeskf.core.abilities.forecasts import Ends, LinearLaw, Normals, Steering
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.leads import MOVES, Past, move_weights, next_betas, past_of
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.data.contracts import Contract, contracts_of
from bayeskf.data.panel import parts_of
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.followed import Followed
from bayeskf.inference.results.selection import Selection

_DRAWS_AT_ONCE = 100
_LEAST_RETURN = 1e-6  # of what the leaders' term multiplies a price by in one step


def qualified(product: str, values: Values) -> Values:
    """Return one product's parameters under the names that they have among several."""
    return {f"{product}/{name}": x for name, x in values.items()}


def own_values(product: str, values: Values) -> Values:
    """Invert `qualified`."""
    names = {name: name.rpartition("/") for name in values}
    return {own: values[name] for name, (owner, _, own) in names.items() if owner == product}


def column_contracts(panel: Panel, ahead: Panel) -> list[Contract]:
    """Return every contract that is in a column from a panel's last date on."""
    ids, width = ahead.grid.ids[len(panel) - 1 :].ravel(), panel.shape[1]
    first = np.sort(np.unique(ids, return_index=True)[1])
    cells = (divmod(k, width) for k in first[ids[first] >= 0])
    return [contracts_of(ahead.rows(0, len(panel) + t), [panel.contracts[j]])[0] for t, j in cells]


class _Terms(NamedTuple):
    """What the leaders' term needs of a follower's draws."""

    values: Values
    G: np.ndarray
    Z: np.ndarray
    direction: np.ndarray
    betas: np.ndarray | None  # (draws, 1, moves): a, on the first step


class _Product:
    """One product's wanted contracts, and all of its columns' if another product reads those."""

    def __init__(
        self, name: str, fit: Fit, ahead: Panel, wanted: list[Contract], read: bool, measure: str
    ) -> None:
        panel, engine = fit.panel, fit.model.engine
        self.name, self.leads, self.years = name, engine.traits.leads, ahead.steps[len(panel) - 1 :]
        columns = column_contracts(panel, ahead) if read or self.leads.gap else []
        contracts = list(dict.fromkeys(wanted + columns))
        self.wanted = [contracts.index(x) for x in wanted]
        self.followed = Followed(engine, panel, ahead, contracts, measure)
        self._ends = Followed(engine, panel, ahead, wanted, measure) if wanted else None
        located, later = self.followed.located, ahead.rows(len(panel) - 1, None).grid
        self.alive, quoted = ~np.isnan(located.maturities), np.ones(later.prices.shape, bool)
        quoted[0] = ~np.isnan(later.prices[0])
        held = located.columns[:, None] == np.arange(panel.shape[1])[:, None]
        self.means = np.vecmat(quoted / quoted.sum(axis=1, keepdims=True), held)
        self.weights = move_weights(later, quoted) @ held[1:]
        if read and np.isnan(self.weights).any():
            raise DataError(
                f"{name!r} has too few contracts that last from one date to the next to show its "
                "moves over this horizon. Give it more columns, or put it last."
            )
        if read and measure == "pricing" and parts_of(panel).schedule.constant.any():
            raise ModelError(
                f"{name!r} has constant maturities, which are no martingales, so it cannot lead "
                "under the pricing measure."
            )

    def require_both_ends(self) -> None:
        if self._ends:
            self._ends.require_both_ends()

    def moves(self, changes: np.ndarray, steps: slice | int = slice(None)) -> dict[str, np.ndarray]:
        """Return its z by name, given changes (..., steps, contracts), or one step's."""
        z = np.matvec(self.weights[steps], np.where(self.alive[1:][steps], changes, 0))
        return {f"{self.name} {move}": z[..., j] for j, move in enumerate(MOVES[: z.shape[-1]])}

    def mean(self, y: np.ndarray, t: int) -> np.ndarray:
        """Return the mean of the columns' log prices y (..., contracts) on a date."""
        return np.where(self.alive[t], y, 0) @ self.means[t]

    def terms(self, values: Values) -> _Terms:
        betas = self.followed.engine.forecasts.lead_betas(self.followed.panel, values)
        return _Terms(
            values, *self.followed.transfer(values), None if betas is None else betas[:, -1:]
        )

    def past(self, z: np.ndarray) -> tuple[Past, float]:
        """Return what paths of z give, and the log variance that the panel's own moves gave."""
        grid = self.followed.panel.grid
        earlier = np.column_stack([grid.covariates[x] for x in self.leads.moves])[1:], grid.steps
        last = past_of(*earlier).log_variances[-1] if len(grid.steps) else 0.0
        return past_of(z, self.years, earlier), last

    def input(
        self, terms: _Terms, k: int, z: np.ndarray, a: np.ndarray | None, gap: np.ndarray | None
    ) -> np.ndarray:
        """Return what step k adds to the factors, given z (draws, paths, moves)."""
        p, of_level = terms.values, np.zeros(z.shape[:2]) if a is None else np.vecdot(a, z)
        if gap is not None:
            of_level += p["lead_speed"][:, None] * (p["lead_gap"][:, None] - gap) * self.years[k]
        return z @ p["lead_effect"].mT + of_level[..., None] * terms.direction[:, None, k]


class Chained:
    """`Followed`, for contracts of linked products. ``values`` have `qualified` names."""

    def __init__(
        self,
        fits: Mapping[str, Fit],
        aheads: Mapping[str, Panel],
        contracts: Sequence[Contract],
        measure: str,
    ) -> None:
        self.contracts, self.measure, first = list(contracts), measure, next(iter(fits))
        needed, read = {x.owner for x in contracts}, set[str]()
        for name, fit in reversed(list(fits.items())):
            if name in needed | read:
                read |= {x.rpartition(" ")[0] for x in fit.model.engine.traits.leads.moves}
        self._products = []
        for name in (x for x in fits if x in needed | read):
            own = [replace(x, owner="") for x in contracts if x.owner == name]
            self._products += [_Product(name, fits[name], aheads[name], own, name in read, measure)]
        owners = [x.owner for x in contracts]
        self._order = np.argsort(np.argsort([list(fits).index(x) for x in owners], kind="stable"))
        self.panel, self.dates = fits[first].panel, self._products[0].followed.dates
        self.steps, traits = len(self.dates) - 1, [x.followed.traits for x in self._products]
        self.traits = traits[0]._replace(
            moving_variances=any(x.moving_variances for x in traits),
            student=any(x.student for x in traits),
            unbounded_variances=any(x.unbounded_variances for x in traits),
        )
        self.maturities = self._joined([x.followed.located.maturities for x in self._products])

    def _joined(self, arrays: list[np.ndarray]) -> np.ndarray:
        """Return the wanted entries of each product's array, in the order of the contracts."""
        parts = [x[..., own.wanted] for x, own in zip(arrays, self._products, strict=True)]
        return np.concatenate(parts, axis=-1)[..., self._order]

    def require_both_ends(self) -> None:
        """Raise if a contract expires within the horizon, and warn of a column with no quote."""
        for product in self._products:
            product.require_both_ends()

    def today(self, values: Values) -> np.ndarray:
        """Return the last date's prices (draws, K)."""
        return self._joined([x.followed.today(own_values(x.name, values)) for x in self._products])

    def legs(self, values: Values, weights: np.ndarray) -> tuple[None, np.ndarray]:
        """A spread across products has no law but that of its paths."""
        return None, weights

    def paths(
        self,
        chosen: Selection,
        seed: Seed,
        steps: Sequence[int] | None = None,
        *,
        each: int | None = None,
    ) -> np.ndarray:
        """Return joint paths of the prices, (paths, 1 + dates, K), as `Followed.paths` does."""
        rng, shape = np.random.default_rng(seed), (batches.count(chosen.values), -1, self.steps + 1)
        moves: dict[str, np.ndarray] = {}
        logs: list[np.ndarray] = []
        for product in self._products:
            values = own_values(product.name, chosen.values)
            given, steering = (replace(chosen, values=values), rng), None
            if product.leads.moves:
                terms, z = (
                    product.terms(values),
                    np.stack([moves[x] for x in product.leads.moves], -1),
                )
                if terms.betas is not None and self.measure != "pricing":
                    (pulls, later), last = product.past(z)
                    more = values["lead_volatility"][:, None, None] * (later - last)
                    steering = Steering(
                        more.reshape(-1, self.steps), np.empty(more.shape).reshape(-1, self.steps)
                    )
            prices = product.followed.paths(*given, each=each or 1, steering=steering)
            with np.errstate(all="ignore"):
                y = np.log(prices).reshape(*shape, prices.shape[2])
                if product.leads.moves and self.measure == "pricing":
                    _lead_martingales(product, terms, y, z)
                elif product.leads.moves:
                    news = (steering.surprises.reshape(more.shape), pulls) if steering else None
                    _lead(product, terms, y, z, news, self._products[0], logs[0])
                changes = np.diff(y, axis=2)
                moves |= product.moves(np.expm1(changes) if self.measure == "pricing" else changes)
            logs.append(y)
        dates = slice(None) if steps is None else [0, *steps]
        with np.errstate(over="ignore"):
            found = np.exp(self._joined([y[:, :, dates] for y in logs]))
        return found.reshape(-1, *found.shape[2:])

    def ends(self, values: Values) -> Ends:
        """Return the real-world moments of the log prices on the first date and the last."""
        lasts = (deque(steps, maxlen=1)[0] for steps in self._moments(values))
        parts = [Ends(mean.reshape(len(mean), 2, -1), cov) for mean, cov in lasts]
        return Ends(*map(np.concatenate, zip(*parts, strict=True)))

    def marginals(self, values: Values) -> tuple[Normals, np.ndarray]:
        """Return their means and sds (draws, steps, K), and the last date's mean covariance."""
        K, parts, last = len(self.contracts), [], np.zeros((len(self.contracts),) * 2)
        for steps in self._moments(values):
            laws = []
            for mean, cov in steps:
                laws.append((mean[:, K:], np.einsum("dii->di", cov)[:, K:].clip(min=0) ** 0.5))
            parts.append(np.moveaxis(np.array(laws), 0, 2))
            last += cov[:, K:, K:].sum(axis=0) / batches.count(values)
        found = np.where(np.isnan(self.maturities[1:]), np.nan, np.concatenate(parts, 1))
        return Normals(*found), last

    def _moments(self, values: Values) -> Iterator[Iterator[tuple[np.ndarray, np.ndarray]]]:
        """For a few draws at a time, yield the moments of both ends after each step."""
        own = [own_values(x.name, values) for x in self._products]
        laws = [x.followed.linear_laws(p) for x, p in zip(self._products, own, strict=True)]
        for first in range(0, batches.count(values), _DRAWS_AT_ONCE):
            rows = slice(first, min(first + _DRAWS_AT_ONCE, batches.count(values)))
            terms = [
                x.terms(batches.take(p, rows)) if x.leads.moves else None
                for x, p in zip(self._products, own, strict=True)
            ]
            yield _Stack(self._products, [law(rows) for law in laws], terms, self._order).steps()


def _lead(
    product: _Product,
    terms: _Terms,
    y: np.ndarray,
    z: np.ndarray,
    news: tuple[np.ndarray, np.ndarray] | None,
    first: _Product,
    of_first: np.ndarray,
) -> None:
    """Add the leaders' term to log prices y (draws, paths, dates, contracts)."""
    r, a, gap = np.zeros((*y.shape[:2], terms.G.shape[2])), terms.betas, None
    for k in range(z.shape[2]):
        if product.leads.gap:
            gap = product.mean(y[:, :, k], k) - first.mean(of_first[:, :, k], k)
        r = r @ terms.G[:, k].mT + product.input(terms, k, z[:, :, k], a, gap)
        y[:, :, k + 1] += r @ terms.Z[:, k + 1].mT
        if news and a is not None:
            a = next_betas(terms.values, a, news[0][:, :, k, None], news[1][:, :, k])


def _lead_martingales(product: _Product, terms: _Terms, y: np.ndarray, z: np.ndarray) -> None:
    """Do so under the pricing measure, where z is of simple returns, and so has a mean of zero.

    A price is multiplied by one plus the term, which keeps it a martingale whatever the variance
    of z. The betas decay from today's, and no gap pulls.
    """
    a, total = terms.betas, 0.0
    for k in range(z.shape[2]):
        term = product.input(terms, k, z[:, :, k], a, None) @ terms.Z[:, k + 1].mT
        total += np.log(np.maximum(1 + term, _LEAST_RETURN))
        y[:, :, k + 1] += total
        a = a if a is None else next_betas(terms.values, a, np.zeros(1), np.zeros(1))


class _Stack:
    """The joint normal law of each product's state, noise, r and log prices, and the first ends."""

    def __init__(
        self,
        products: list[_Product],
        laws: list[LinearLaw],
        terms: list[_Terms | None],
        order: np.ndarray,
    ) -> None:
        self.products, self.laws, self.terms = products, laws, terms
        sizes = [
            (law.a.shape[1], law.d.shape[2], own.G.shape[2] if own else 0, law.d.shape[2])
            for law, own in zip(laws, terms, strict=True)
        ]
        edges = np.cumsum([0, *np.ravel(sizes), len(order)])
        blocks = [slice(*x) for x in pairwise(edges)]
        self.blocks = [blocks[4 * k : 4 * k + 4] for k in range(len(products))]
        self.first, self.size = np.arange(*edges[-2:]), edges[-1]
        wanted = [
            y.start + np.array(x.wanted, int)
            for x, (*_, y) in zip(products, self.blocks, strict=True)
        ]
        self.wanted = np.concatenate(wanted)[order]

    def steps(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the moments of the wanted log prices, first and now, after each step."""
        draws, both = len(self.laws[0].a), np.r_[self.first, self.wanted]
        mean, cov = np.zeros((draws, self.size)), np.zeros((draws, self.size, self.size))
        for law, (state, *_) in zip(self.laws, self.blocks, strict=True):
            mean[:, state], cov[:, state, state] = law.a, law.P
        mean, cov = self._mapped(self._start, mean, cov)
        betas = [own and own.betas for own in self.terms]
        for k in range(self.products[0].followed.steps):
            for law, (state, noise, *_) in zip(self.laws, self.blocks, strict=True):
                c, G, W = law.step(k, mean[:, state], cov[:, state, state])
                mean[:, state], cov[:, state] = c + np.matvec(G, mean[:, state]), G @ cov[:, state]
                cov[:, :, state], cov[:, noise], cov[:, :, noise] = cov[:, :, state] @ G.mT, 0, 0
                cov[:, state, state] += W
                cov[:, noise, noise] = law.noise[:, k + 1, None] * np.eye(law.noise.shape[2])
            mean, cov = self._mapped(partial(self._advance, k, betas), mean, cov)
            for j, (own, a) in enumerate(zip(self.terms, betas, strict=True)):
                if own and a is not None:  # their reactions have a mean of zero
                    betas[j] = next_betas(own.values, a, np.zeros(1), np.zeros(1))
            yield mean[:, both], cov[:, both[:, None], both]

    def _mapped(self, affine: Callable, mean: np.ndarray, cov: np.ndarray) -> tuple:
        """Return the moments after a function changes vectors (draws, paths, size) in place."""
        points = mean[:, None] + np.eye(1 + self.size, self.size, -1)
        affine(points)
        slopes = points[:, 1:] - points[:, :1]
        return points[:, 0], slopes.mT @ cov @ slopes

    def _own(self, j: int, t: int, v: np.ndarray) -> np.ndarray:
        law, (state, noise, *_) = self.laws[j], self.blocks[j]
        y = law.d[:, None, t] + v[..., state] @ law.Z[:, t].mT + v[..., noise]
        return np.where(self.products[j].alive[t], y, 0)

    def _start(self, v: np.ndarray) -> None:
        for j, product in enumerate(self.products):
            quotes = np.log(product.followed.located.quotes[0])
            v[..., self.blocks[j][3]] = np.where(np.isnan(quotes), self._own(j, 0, v), quotes)
        v[..., self.first] = v[..., self.wanted]

    def _advance(self, k: int, betas: list, v: np.ndarray) -> None:
        moves: dict[str, np.ndarray] = {}
        anchor = self.products[0].mean(v[..., self.blocks[0][3]], k)
        for j, (product, terms) in enumerate(zip(self.products, self.terms, strict=True)):
            (_, _, r, prices), y = self.blocks[j], self._own(j, k + 1, v)
            if terms:
                z = np.stack([moves[x] for x in product.leads.moves], -1)
                gap = product.mean(v[..., prices], k) - anchor if product.leads.gap else None
                v[..., r] = v[..., r] @ terms.G[:, k].mT + product.input(terms, k, z, betas[j], gap)
                y += v[..., r] @ terms.Z[:, k + 1].mT
            moves |= product.moves(y - v[..., prices], k)
            v[..., prices] = y
