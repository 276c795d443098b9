"""The dense law of one step's shocks: the factors', and the field's at any contracts.

Leading axes are draws or dates. `kernels.spreads` and `kernels.betas` have the equations.
"""

from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.recursion import Recursion
from bayeskf.curve.field.kernels.spreads import SMOOTHNESS
from bayeskf.curve.field.kernels.variances import FIELD, FRONT, OF_ERRORS, OF_FACTORS, Variances
from bayeskf.jit.arithmetic import nonzero


class StepVariances(NamedTuple):
    """A step's variances and betas, or if they are still random their mean products.

    Those are given by roots: rows whose products add up to the means. Known ones have one row.
    """

    sds: np.ndarray  # (roots, m + 2)
    links: np.ndarray  # (L,): the variance of each link of the chain, over the plain field's
    leans: (
        np.ndarray
    )  # (roots, 1 + m + L): the level's sd, times 1 and the tilt; each sd times beta

    @classmethod
    def known(cls, own: Variances, links: np.ndarray, betas: np.ndarray) -> "StepVariances":
        """Return those of the filter, whose sd of the front is relative."""
        sds, level = own.sds.copy(), own.sds[..., :1]
        sds[..., FRONT] *= sds[..., FIELD]
        leans = level, level * own.tilt, sds[..., FIELD, None] * np.sqrt(links) * betas
        return cls(sds[..., None, :], links, np.concatenate(leans, axis=-1)[..., None, :])

    def in_chain(self, entries: np.ndarray, offsets: np.ndarray) -> "StepVariances":
        """Return those of some links, with their `FieldFilter.link_offsets`."""
        links, first = self.links[..., entries], self.leans.shape[-1] - self.links.shape[-1]
        links[..., :1] = 1.0  # the first has no moving variance
        leans = self.leans[..., np.r_[:first, first + entries]]
        leans[..., first:] *= np.exp(offsets[..., None, :] / 2)
        return StepVariances(self.sds, links * np.exp(offsets), leans)


class FieldStep(NamedTuple):
    """The field at K contracts over a step."""

    shock: np.ndarray  # the variance of eps when its log variance is 0
    along: np.ndarray  # (K,)
    chain: np.ndarray  # (L,): the same for the chain; empty unless the recursion is by contract
    front: np.ndarray  # (K,): the share of each error that has the front's variance


def shock_covariance(
    recursion: Recursion,
    level: np.ndarray,
    spreads: np.ndarray,
    W: np.ndarray,
    field: FieldStep,
    own: StepVariances,
) -> np.ndarray:
    """Return the covariance (m + K, m + K) of a step whose factors usually have W.

    ``level`` and ``spreads`` are the tables of those names.
    """
    # It is a quadratic form in the sds, so the roots' add up to its mean.
    of_factors = own.sds[..., OF_FACTORS], W[..., None, :, :], level[..., None, :]
    factors, m = recursion.covariances(*of_factors).sum(axis=-3), W.shape[-1]
    R = correlations(field.along, field.along)
    if recursion.by_contract:
        root, R = on_chain(field.along, field.chain, spreads[..., SMOOTHNESS])
        R = R + root * own.links[..., None, :] @ root.mT
    sds = np.stack([1 - field.front, field.front], axis=-1) @ own.sds[..., OF_ERRORS].mT
    errors = field.shock[..., None, None] * R * (sds @ sds.mT)
    out = np.zeros((*errors.shape[:-2], *[m + errors.shape[-1]] * 2))
    out[..., :m, :m], out[..., m:, m:] = factors, errors
    if not recursion.has_betas:
        return out
    # The responses to the level's shock take the place of those without betas.
    Wb = np.matvec(W, level)
    usual = Wb / np.sqrt(nonzero(np.vecdot(Wb, level)))[..., None]
    sd, tilts, betas = np.split(own.leans, [1, 1 + m], axis=-1)
    plain, of_field = sd * usual[..., None, :], betas[..., 1:] @ root[..., 1:].mT
    responses = np.concatenate(
        [plain + tilts, np.sqrt(field.shock)[..., None, None] * of_field], -1
    )
    out[..., :m, :m] -= plain.mT @ plain
    return out + responses.mT @ responses


def on_chain(
    along: np.ndarray, chain: np.ndarray, smoothness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects (K, L) of a chain's z on any contracts, and the covariance of the rest.

    Each z has unit variance. Given the chain's shocks, the others are the plain field's.
    """
    lags = np.subtract.outer(*[np.arange(chain.shape[-1])] * 2)
    damped = correlations(chain, chain) * (lags >= 0)
    memory = np.asarray(smoothness)[..., None, None] ** abs(lags) * (lags >= 0)
    rest = -np.expm1(-2 * np.diff(chain, prepend=chain[..., :1]))
    effects = damped @ memory * np.sqrt(rest)[..., None, :]
    effects[..., :1] = damped[..., :1]
    weights, remainder = regression(along, chain)
    return weights @ effects, remainder


def regression(along: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the plain field's weights (K, L) on some contracts, and the covariance of the rest.

    The ``given`` ones rise. Only a contract's two neighbours among them count.
    """
    gaps = along[..., :, None] - given[..., None, :]
    rank, entries = np.sum(gaps >= 0, axis=-1, keepdims=True), np.arange(given.shape[-1])
    sides = np.stack([entries == rank - 1, entries == rank])
    near = np.where(sides, abs(gaps), np.inf).min(axis=-1, keepdims=True, initial=np.inf)
    shares = np.exp(-near) * np.expm1(-2 * near[::-1]) / np.expm1(-2 * near.sum(axis=0))
    weights = np.sum(sides * shares, axis=0)
    return weights, correlations(along, along) - weights @ np.exp(-abs(gaps)).mT


def correlations(along: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the plain field's correlations of some contracts with others."""
    return np.exp(-abs(along[..., :, None] - other[..., None, :]))
