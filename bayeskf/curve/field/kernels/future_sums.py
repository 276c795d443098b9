"""Sums over many paths of the variances, which all draws share.

Every innermost loop runs over a block of paths, so that the compiler puts them in vector lanes.
"""

import math

from bayeskf.curve.field.kernels.future import (
    LEVEL_SHOCK,
    SDS,
    ChainLaw,
    VarianceLaw,
    begin,
    new_rows,
    padded_feedback,
    step,
    step_links,
)
from bayeskf.curve.field.kernels.recursion import ERRORS, FACTORS, Recursion
from bayeskf.curve.field.kernels.tables import FIELD, LEVEL
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import draw_of, inlined
from bayeskf.jit.matrices import Array, dot, size
from bayeskf.jit.vectors import fma

WIDTH = 64
_BLOCK = size(WIDTH)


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
    links, added = zeros((2, chains.start.shape[1], WIDTH)), zeros((entries, WIDTH))
    for draw in range(len(out)):
        law, chain = draw_of(laws, draw), draw_of(chains, draw)
        feedback = padded_feedback(R, law)
        for block in range(len(noise)):
            totals = zeros((entries, WIDTH))
            begin(R, law, chain, rows, links)
            for t in range(steps):
                step(R, law, feedback, quotes, noise[block, t], rows, _BLOCK)
                step_links(R, chain, t, quotes, noise[block, t], rows, links, _BLOCK)
                for entry in range(entries):
                    weights = chain.weights[:, entry : entry + (entry < own)]
                    given = weights, chain.spans[t], links[1]
                    _covariance(R, parts[draw, entry, t], rows, *given, added[entry])
                if entries > own and t < steps - 1:
                    _given_the_level(legs, rows, added, totals)
                for entry in range(own):
                    for p in range(WIDTH):
                        totals[entry, p] += added[entry, p]
            for p in range(min(WIDTH, out.shape[1] - block * WIDTH)):
                for entry in range(entries):
                    out[draw, block * WIDTH + p, entry] = totals[entry, p]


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
    m, rows = len(R.factors), new_rows(R.factors, _BLOCK)
    links = zeros((2, chains.start.shape[1], WIDTH))
    for draw in range(len(products)):
        law, chain = draw_of(laws, draw), draw_of(chains, draw)
        feedback = padded_feedback(R, law)
        for block in range(len(noise)):
            begin(R, law, chain, rows, links)
            for t in range(noise.shape[1]):
                step(R, law, feedback, quotes, noise[block, t], rows, _BLOCK)
                step_links(R, chain, t, quotes, noise[block, t], rows, links, _BLOCK)
                for i in range(m + LEVEL):
                    for p in range(WIDTH):
                        rows[SDS + i, p] /= rows[FACTORS if i < m else ERRORS, p]
                    for j in range(i + 1):
                        total = products[draw, t, i, j] + dot(rows[SDS + i], rows[SDS + j], WIDTH)
                        products[draw, t, i, j] = products[draw, t, j, i] = total
                for p in range(WIDTH):
                    rows[SDS + m + FIELD, p] *= rows[SDS + m + FIELD, p]
                for j in range(links.shape[1]):
                    of_links[draw, t, j] += dot(rows[SDS + m + FIELD], links[1, j], WIDTH)


@inlined
def _covariance(
    R: Recursion, part: Array, rows: Array, weights: Array, span: Array, links: Array, out: Array
) -> None:
    """Write what a step adds to one entry. ``weights`` (2, 1, L) is empty if it has no chain."""
    m = len(R.factors)
    first = weights[0, 0, span[0]] if weights.size else 1.0
    for p in range(WIDTH):
        out[p] = first
    for j in range(span[0] + 1, span[1] if weights.size else 0):
        weight, variances = weights[1, 0, j], links[j]
        for p in range(WIDTH):
            out[p] = fma(weight, variances[p], out[p])
    for p in range(WIDTH):
        out[p] = fma(out[p], _form(part, rows, m, m + LEVEL, p), _form(part, rows, 0, m, p))


@inlined
def _form(part: Array, rows: Array, first: int, stop: int, p: int) -> float:
    total = 0.0
    for i in range(first, stop):
        for j in range(first, stop):
            total = fma(rows[SDS + i, p] * rows[SDS + j, p], part[i, j], total)
    return total


@inlined
def _given_the_level(legs: int, rows: Array, added: Array, totals: Array) -> None:
    """Move the part of a step's covariances that the level's shock explains into the shifts."""
    own = legs * (legs + 1) // 2
    of_level = added[own + legs]
    for i in range(legs):
        responses, shifts = added[own + i], totals[own + i]
        for p in range(WIDTH):
            responses[p] = responses[p] / math.sqrt(of_level[p]) if of_level[p] > 0 else 0.0
        for p in range(WIDTH):
            shifts[p] += responses[p] * (rows[LEVEL_SHOCK, p] - 0.5 * responses[p])
        for j in range(i + 1):
            entry, others = added[i * (i + 1) // 2 + j], added[own + j]
            for p in range(WIDTH):
                entry[p] -= responses[p] * others[p]
