"""Sums over many paths of the variances, which all draws share.

Every innermost loop runs over a block of paths, so that the compiler puts them in vector lanes.
"""

import math
from typing import NamedTuple

from bayeskf.curve.field.kernels.future import (
    LEANS,
    LINK_ROWS,
    VARIANCES,
    ChainLaw,
    VarianceLaw,
    begin,
    block_in,
    new_rows,
    padded_feedback,
    step,
    step_links,
)
from bayeskf.curve.field.kernels.recursion import ERRORS, FACTORS, Recursion, with_betas_only
from bayeskf.curve.field.kernels.variances import FIELD
from bayeskf.jit.arithmetic import ratio
from bayeskf.jit.arrays import zeros
from bayeskf.jit.compiler import draw_of, inlined
from bayeskf.jit.lanes import read, total, zero_lanes
from bayeskf.jit.matrices import Array, dot, size
from bayeskf.jit.vectors import WIDTH, fma

BLOCK_PATHS = 64
_BLOCK = size(BLOCK_PATHS)


class Exposures(NamedTuple):
    """What some legs' covariances are made of, by draw. The entries are a lower triangle.

    Steps whose chains have the same contracts are of one kind. With no chain there are no kinds.
    """

    parts: Array  # (entries, steps, m + 2, m + 2): what each pair of sds adds, if those are one
    kinds: Array  # (steps,)
    weights: Array  # (kinds, entries, L + 1): multiply the field's part: by each link, and by none
    effects: Array  # (kinds, legs, L): of each link's z on the leg's shock
    loadings: Array  # (legs, steps, m + 1): on the tilt, and on that shock


def path_integrals(
    R: Recursion,
    laws: VarianceLaw,
    chains: ChainLaw,
    quotes: int,
    noise: Array,
    exposures: Exposures,
    legs: int,
    out: Array,
) -> None:
    """Write each draw's covariances of the legs (draws, paths, entries).

    A level is a further leg. Its shocks move the variances, so all but the last are taken as given:
    its entries get the log of what they multiply each forward by, and the legs keep the rest.
    """
    (entries, steps), own, rows = (
        exposures.parts.shape[1:3],
        legs * (legs + 1) // 2,
        new_rows(R.factors, _BLOCK),
    )
    links, added = (
        zeros((LINK_ROWS, chains.start.shape[2], BLOCK_PATHS)),
        zeros((entries, BLOCK_PATHS)),
    )
    leans = zeros((legs + 1, BLOCK_PATHS))
    for draw in range(len(out)):
        law, chain, of_legs = draw_of(laws, draw), draw_of(chains, draw), draw_of(exposures, draw)
        feedback = padded_feedback(R, law)
        for block in range(len(noise)):
            totals = zeros((entries, BLOCK_PATHS))
            begin(R, law, chain, rows, links, _BLOCK)
            for t in range(steps):
                step(R, law, feedback, quotes, noise[block, t], rows, _BLOCK)
                step_links(R, law, chain, t, quotes, noise[block, t], rows, links, _BLOCK)
                for entry in range(entries):
                    weights = of_legs.weights[of_legs.kinds[t] :, entry : entry + (entry < own)]
                    given = weights, chain.spans[t], links[VARIANCES]
                    _covariance(R, of_legs.parts[entry, t], rows, *given, added[entry])
                _add_leans(R, of_legs, t, rows, chain.spans[t], links[LEANS], leans, added)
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
    of_leans: Array,
) -> None:
    """Add up, over paths, each step's products of two sds, link variances and products of leans.

    A step's own mixing variables, whose means are one, are left out.
    """
    rows = new_rows(R.factors, _BLOCK)
    links = zeros((LINK_ROWS, chains.start.shape[2], BLOCK_PATHS))
    leans = zeros((of_leans.shape[2], BLOCK_PATHS))
    for draw in range(len(products)):
        law, chain = draw_of(laws, draw), draw_of(chains, draw)
        feedback = padded_feedback(R, law)
        for block in range(len(noise)):
            begin(R, law, chain, rows, links, _BLOCK)
            for t in range(noise.shape[1]):
                step(R, law, feedback, quotes, noise[block, t], rows, _BLOCK)
                step_links(R, law, chain, t, quotes, noise[block, t], rows, links, _BLOCK)
                _add_products(R, rows, links[VARIANCES], products[draw, t], of_links[draw, t])
                _add_lean_products(R, rows, links[LEANS], leans, of_leans[draw, t])


@inlined
def _add_products(
    R: Recursion, rows: Array, links: Array, products: Array, of_links: Array
) -> None:
    now = block_in(R.factors, rows, _BLOCK)
    mixing, sds = now.mixing, now.sds
    for i in range(len(sds)):
        for p in range(BLOCK_PATHS):
            sds[i, p] /= mixing[FACTORS if i < len(R.factors) else ERRORS, p]
        for j in range(i + 1):
            products[i, j] = products[j, i] = products[i, j] + dot(sds[i], sds[j], BLOCK_PATHS)
    for p in range(BLOCK_PATHS):
        sds[FIELD, p] *= sds[FIELD, p]
    for j in range(len(links)):
        of_links[j] += dot(sds[FIELD], links[j], BLOCK_PATHS)


@with_betas_only
def _add_lean_products(R: Recursion, rows: Array, links: Array, leans: Array, out: Array) -> float:
    """Add those of `StepVariances.leans`, after `_add_products` has squared the field's sd."""
    m, now = len(R.factors), block_in(R.factors, rows, _BLOCK)
    for p in range(BLOCK_PATHS):
        leans[0, p], now.sds[FIELD, p] = now.sds[0, p], math.sqrt(now.sds[FIELD, p])
    for j in range(m):
        for p in range(BLOCK_PATHS):
            leans[1 + j, p] = now.leaning[j, p] / now.mixing[FACTORS, p]
    for j in range(len(links)):
        for p in range(BLOCK_PATHS):
            leans[1 + m + j, p] = now.sds[FIELD, p] * links[j, p]
    for i in range(len(leans)):
        for j in range(i + 1):
            sums = zero_lanes()
            for p in range(0, BLOCK_PATHS, WIDTH):
                sums = fma(read(leans, i, p), read(leans, j, p), sums)
            out[i, j] = out[j, i] = out[i, j] + total(sums)
    return 0.0


@with_betas_only
def _add_leans(
    R: Recursion,
    of_legs: Exposures,
    t: int,
    rows: Array,
    span: Array,
    links: Array,
    leans: Array,
    added: Array,
) -> float:
    """Add to a step's covariances what the betas add to each leg's response to the level."""
    m, now, legs = len(R.factors), block_in(R.factors, rows, _BLOCK), len(leans) - 1
    own, sd = legs * (legs + 1) // 2, leans[legs]
    for p in range(BLOCK_PATHS):
        sd[p] = math.sqrt(added[own + legs, p])
    for i in range(legs):
        lean, loadings, of_level = leans[i], of_legs.loadings[i, t], added[own + i]
        for p in range(BLOCK_PATHS):
            lean[p] = 0.0
        for j in range(span[0] + 1, span[1]):
            effect, link = loadings[m] * of_legs.effects[of_legs.kinds[t], i, j], links[j]
            for p in range(BLOCK_PATHS):
                lean[p] = fma(effect, link[p], lean[p])
        for p in range(BLOCK_PATHS):
            lean[p] *= now.sds[FIELD, p] * now.mixing[FACTORS, p] / now.mixing[ERRORS, p]
            for j in range(m):
                lean[p] = fma(loadings[j], now.leaning[j, p], lean[p])
            of_level[p] = fma(lean[p], sd[p], of_level[p])
        for j in range(i + 1):
            entry, other, of_other = added[i * (i + 1) // 2 + j], leans[j], added[own + j]
            for p in range(BLOCK_PATHS):
                both = ratio(lean[p] * of_other[p] + other[p] * of_level[p], sd[p])
                entry[p] += both - lean[p] * other[p]
    return 0.0


@inlined
def _covariance(
    R: Recursion, part: Array, rows: Array, weights: Array, span: Array, links: Array, out: Array
) -> None:
    """Write what a step adds to an entry. ``weights`` (kinds, 1, L + 1) is empty with no chain."""
    m, sds = len(R.factors), block_in(R.factors, rows, _BLOCK).sds
    rest = weights[0, 0, -1] if weights.size else 1.0
    for p in range(BLOCK_PATHS):
        out[p] = rest
    for j in range(span[0], span[1] if weights.size else 0):
        weight, variances = weights[0, 0, j], links[j]
        for p in range(BLOCK_PATHS):
            out[p] = fma(weight, variances[p], out[p])
    for p in range(BLOCK_PATHS):
        out[p] = fma(out[p], _form(part, sds, m, len(sds), p), _form(part, sds, 0, m, p))


@inlined
def _form(part: Array, sds: Array, first: int, stop: int, p: int) -> float:
    form = 0.0
    for i in range(first, stop):
        for j in range(first, stop):
            form = fma(sds[i, p] * sds[j, p], part[i, j], form)
    return form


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
