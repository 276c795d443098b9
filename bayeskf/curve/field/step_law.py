"""The dense law of one step's shocks: the factors', and the field's at any contracts.

Leading axes are draws or dates. `kernels.spreads` has the equations of the chain.
"""

from typing import NamedTuple

import numpy as np

from bayeskf.curve.field.kernels.recursion import Recursion
from bayeskf.curve.field.kernels.spreads import SMOOTHNESS
from bayeskf.curve.field.kernels.tables import FieldTables
from bayeskf.curve.field.kernels.variances import FIELD, FRONT, OF_ERRORS, OF_FACTORS


class StepVariances(NamedTuple):
    """A step's variances, or if they are still random their means."""

    sds: np.ndarray  # (roots, m + 2): whose products, added up, are the mean products of the sds
    links: np.ndarray  # (L,): the variance of each link of the chain, over the plain field's

    @classmethod
    def known(cls, sds: np.ndarray, links: np.ndarray) -> "StepVariances":
        """Return those of the filter, whose sd of the front is relative."""
        sds = sds.copy()
        sds[..., FRONT] *= sds[..., FIELD]
        return cls(sds[..., None, :], links)

    def in_chain(self, offsets: np.ndarray) -> "StepVariances":
        """Return them with `FieldFilter.link_offsets`. The first link has no moving variance."""
        links = self.links.copy()
        links[..., :1] = 1.0
        return self._replace(links=links * np.exp(offsets))


class FieldStep(NamedTuple):
    """The field at K contracts over a step."""

    shock: np.ndarray  # the variance of eps when its log variance is 0
    along: np.ndarray  # (K,)
    chain: np.ndarray  # (L,): the same for the chain; empty unless the recursion is by contract
    front: np.ndarray  # (K,): the share of each error that has the front's variance


def shock_covariance(
    recursion: Recursion, tables: FieldTables, W: np.ndarray, field: FieldStep, own: StepVariances
) -> np.ndarray:
    """Return the covariance (m + K, m + K) of a step whose factors usually have W."""
    # It is a quadratic form in the sds, so the roots' add up to its mean.
    of_factors = own.sds[..., OF_FACTORS], W[..., None, :, :], tables.level[..., None, :]
    factors, m = recursion.covariances(*of_factors).sum(axis=-3), W.shape[-1]
    R = correlations(field.along, field.along)
    if field.chain.shape[-1]:
        cross = correlations(field.chain, field.along)
        weights = np.linalg.solve(correlations(field.chain, field.chain), cross).mT
        first, later = effects(field.chain, tables.spreads[..., SMOOTHNESS])
        root = weights @ np.concatenate([first[..., :1], later[..., 1:]], axis=-1)
        R = R - weights @ cross + root * own.links[..., None, :] @ root.mT
    sds = np.stack([1 - field.front, field.front], axis=-1) @ own.sds[..., OF_ERRORS].mT
    errors = field.shock[..., None, None] * R * (sds @ sds.mT)
    out = np.zeros((*errors.shape[:-2], *[m + errors.shape[-1]] * 2))
    out[..., :m, :m], out[..., m:, m:] = factors, errors
    return out


def correlations(along: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the plain field's correlations of some contracts with others."""
    return np.exp(-abs(along[..., :, None] - other[..., None, :]))


def effects(along: np.ndarray, smoothness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects (..., L, L) on each shock of a chain: of a first contract, and of a z.

    The first holds whichever contract the chain begins with. In the second, z has unit variance.
    """
    lags = np.subtract.outer(*[np.arange(along.shape[-1])] * 2)
    first = correlations(along, along) * (lags >= 0)
    memory = np.asarray(smoothness)[..., None, None] ** abs(lags) * (lags >= 0)
    rest = -np.expm1(-2 * np.diff(along, prepend=along[..., :1]))
    return first, first @ memory * np.sqrt(rest)[..., None, :]
