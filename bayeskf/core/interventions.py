"""Auxiliary residuals of a linear Gaussian model (Harvey and Koopman, 1992).

Suppose that one quote is off by some amount, or that one factor jumps by it. The log-likelihood is
quadratic in that amount. Its slope at zero is the ``score`` and its curvature the ``information``,
so score / information estimates the amount, and score / sqrt(information) is its t statistic (de
Jong and Penzer, 1998). One pass forwards and one back gives these for every quote and factor.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from bayeskf.core.abilities.residuals import Step


class _Update(NamedTuple):
    G: np.ndarray
    Z: np.ndarray
    columns: np.ndarray
    precision: np.ndarray  # of the innovations
    gain: np.ndarray


class Interventions:
    """Every quote's error and every factor's jump, as dates by (contracts, then factors).

    Attributes
    ----------
    score, information : array
        Both are zero where there is no quote.
    """

    def __init__(self, steps: Iterable[Step], contracts: int, factors: int) -> None:
        self._contracts, self._factors = contracts, factors
        self._updates: list[_Update] = []
        a, P, innovations = np.zeros(0), np.zeros((0, 0)), []
        for c, G, W, columns, target, Z, variance in steps:
            a, P = c + G @ a, G @ P @ G.T + W
            cross = P @ Z.T
            F = Z @ cross + np.diag(variance)
            gain, v = np.linalg.solve(F, cross.T).T, target - Z @ a
            # Joseph's form, because a wide start would leave the plain one with no digits.
            rest = np.eye(len(a)) - gain @ Z
            a, P = a + gain @ v, rest @ P @ rest.T + gain * variance @ gain.T
            P = (P + P.T) / 2
            self._updates.append(_Update(G, Z, columns, np.linalg.inv(F), gain))
            innovations.append(v[:, None])
        self.score, self.information = self._scores(innovations)[:, :, 0], self._information()

    def _scores(self, innovations: list[np.ndarray]) -> np.ndarray:
        """Return the scores (dates, width, K) of K series of innovations."""
        n, count = self._contracts, innovations[0].shape[1]
        scores = np.zeros((len(innovations), n + self._factors, count))
        r = np.zeros((len(self._updates[-1].G), count))
        for t in range(len(scores) - 1, -1, -1):
            G, Z, columns, precision, gain = self._updates[t]
            scores[t, columns] = u = precision @ innovations[t] - gain.T @ r
            r = r + Z.T @ u
            scores[t, n:], r = r[: self._factors], G.T @ r
        return scores

    def _information(self) -> np.ndarray:
        n, N = self._contracts, np.zeros((len(self._updates[-1].G),) * 2)
        information = np.zeros((len(self._updates), n + self._factors))
        for t in range(len(information) - 1, -1, -1):
            G, Z, columns, precision, gain = self._updates[t]
            information[t, columns] = np.diag(precision) + np.sum(gain * (N @ gain), axis=0)
            rest = np.eye(len(N)) - gain @ Z
            N = Z.T @ precision @ Z + rest.T @ N @ rest
            information[t, n:], N = np.diag(N)[: self._factors], G.T @ N @ G
        return information

    def covariances(self, rows: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Return the covariance (dates, width, K) of every score with those of K interventions.

        It is the score that one unit of each would cause in data with no noise.
        """
        error, innovations = np.zeros((0, len(rows))), []
        for t, (G, Z, columns, _, gain) in enumerate(self._updates):
            error, quote = G @ error, 0.0
            if (now := rows == t).any():
                jumps = self._contracts + np.arange(self._factors)
                error[: self._factors] += now & (jumps[:, None] == which)
                quote = now & (columns[:, None] == which)
            innovations.append(Z @ error + quote)
            error = error - gain @ innovations[-1]
        return self._scores(innovations)
