"""Sums over many paths of the variances, which all draws share.

Every innermost loop runs over a block of paths, so that the compiler puts them in vector lanes.
"""

import math

from bayeskf.curve.field.kernels.future import (
    ChainLaw,
    VarianceLaw,
    begin,
    block_in,
    new_rows,
    padded_feedback,
    step,
    step_links,
)
from bayeskf.curve.field.kernels.recursion import ERRORS, FACTORS, Recursion
from bayeskf.curve.field.kernels.variances import FIELD
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import draw_of, inlined
from bayeskf.jit.matrices import Array, dot, size
from bayeskf.jit.vectors import fma

BLOCK_PATHS = 64
_BLOCK = size(BLOCK_PATHS)


def path_integrals(
    R: Recursion,
    laws: VarianceLaw,
    chains: ChainLaw,
    quotes: int,
    noise: Array,
    parts: Array,
    legs: int,
    out: Array,
) -> None:
    """Write each draw's covariances of the legs (draws, paths, entries).

    The entries are a lower triangle. ``parts`` (draws, entries, steps, m + 2, m + 2) holds what
    each step and pair of sds adds where those are one. The field's part is multiplied by the weight
    of the chain's first contract, plus those of the links times their variances.

    A level is a further leg. Its shocks move the variances, so all but the last are taken as given:
    its entries get the log of what they multiply each forward by, and the legs keep the rest.
    """
    (entries, steps), own, rows = (
        parts.shape[1:3],
        legs * (legs + 1) // 2,
        new_rows(R.factors, _BLOCK),
    )
    links, added = zeros((2, chains.start.shape[1], BLOCK_PATHS)), zeros((entries, BLOCK_PATHS))
    for draw in range(len(out)):
        law, chain = draw_of(laws, draw), draw_of(chains, draw)
        feedback = padded_feedback(R, law)
        for block in range(len(noise)):
            totals = zeros((entries, BLOCK_PATHS))
            begin(R, law, chain, rows, links, _BLOCK)
            for t in range(steps):
                step(R, law, feedback, quotes, noise[block, t], rows, _BLOCK)
                step_links(R, chain, t, quotes, noise[block, t], rows, links, _BLOCK)
                for entry in range(entries):
                    weights = chain.weights[:, entry : entry + (entry < own)]
                    given = weights, chain.spans[t], links[1]
                    _covariance(R, parts[draw, entry, t], rows, *given, added[entry])
                if entries > own and t < steps - 1:
                    _given_the_level(R, legs, rows, added, totals)
                for entry in range(own):
                    for p in range(BLOCK_PATHS):
                        totals[entry, p] += added[entry, p]
            for p in range(min(BLOCK_PATHS, out.shape[1] - block * BLOCK_PATHS)):
                for entry in range(entries):
                    out[draw, block * BLOCK_PATHS + p, entry] = totals[entry, p]


def add_squares(
    R: Recursion,
    laws: VarianceLaw,
    chains: ChainLaw,
    quotes: int,
    noise: Array,
    products: Array,
    of_links: Array,
) -> None:
    """Add up, over paths, each step's products of two sds and the variance of each link.

    A step's own mixing variables, whose means are one, are left out.
    """
    rows = new_rows(R.factors, _BLOCK)
    links = zeros((2, chains.start.shape[1], BLOCK_PATHS))
    for draw in range(len(products)):
        law, chain = draw_of(laws, draw), draw_of(chains, draw)
        feedback = padded_feedback(R, law)
        for block in range(len(noise)):
            begin(R, law, chain, rows, links, _BLOCK)
            for t in range(noise.shape[1]):
                step(R, law, feedback, quotes, noise[block, t], rows, _BLOCK)
                step_links(R, chain, t, quotes, noise[block, t], rows, links, _BLOCK)
                _add_products(R, rows, links[1], products[draw, t], of_links[draw, t])


@inlined
def _add_products(
    R: Recursion, rows: Array, links: Array, products: Array, of_links: Array
) -> None:
    mixing, _, _, sds, _ = block_in(R.factors, rows, _BLOCK)
    for i in range(len(sds)):
        for p in range(BLOCK_PATHS):
            sds[i, p] /= mixing[FACTORS if i < len(R.factors) else ERRORS, p]
        for j in range(i + 1):
            products[i, j] = products[j, i] = products[i, j] + dot(sds[i], sds[j], BLOCK_PATHS)
    for p in range(BLOCK_PATHS):
        sds[FIELD, p] *= sds[FIELD, p]
    for j in range(len(links)):
        of_links[j] += dot(sds[FIELD], links[j], BLOCK_PATHS)


@inlined
def _covariance(
    R: Recursion, part: Array, rows: Array, weights: Array, span: Array, links: Array, out: Array
) -> None:
    """Write what a step adds to one entry. ``weights`` (2, 1, L) is empty if it has no chain."""
    m, sds = len(R.factors), block_in(R.factors, rows, _BLOCK).sds
    first = weights[0, 0, span[0]] if weights.size else 1.0
    for p in range(BLOCK_PATHS):
        out[p] = first
    for j in range(span[0] + 1, span[1] if weights.size else 0):
        weight, variances = weights[1, 0, j], links[j]
        for p in range(BLOCK_PATHS):
            out[p] = fma(weight, variances[p], out[p])
    for p in range(BLOCK_PATHS):
        out[p] = fma(out[p], _form(part, sds, m, len(sds), p), _form(part, sds, 0, m, p))


@inlined
def _form(part: Array, sds: Array, first: int, stop: int, p: int) -> float:
    total = 0.0
    for i in range(first, stop):
        for j in range(first, stop):
            total = fma(sds[i, p] * sds[j, p], part[i, j], total)
    return total


@inlined
def _given_the_level(R: Recursion, legs: int, rows: Array, added: Array, totals: Array) -> None:
    """Move the part of a step's covariances that the level's shock explains into the shifts."""
    own = legs * (legs + 1) // 2
    of_level, shocks = added[own + legs], block_in(R.factors, rows, _BLOCK).level_shock
    for i in range(legs):
        responses, shifts = added[own + i], totals[own + i]
        for p in range(BLOCK_PATHS):
            responses[p] = responses[p] / math.sqrt(of_level[p]) if of_level[p] > 0 else 0.0
        for p in range(BLOCK_PATHS):
            shifts[p] += responses[p] * (shocks[p] - 0.5 * responses[p])
        for j in range(i + 1):
            entry, others = added[i * (i + 1) // 2 + j], added[own + j]
            for p in range(BLOCK_PATHS):
                entry[p] -= responses[p] * others[p]
