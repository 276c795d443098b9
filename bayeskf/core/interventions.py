"""Auxiliary residuals of a linear Gaussian model (Harvey and Koopman, 1992).

Suppose that one quote is off by some amount, or that one factor jumps by it. The log-likelihood is
quadratic in that amount. Its slope at zero is the ``score`` and its curvature the ``information``,
so score / information estimates the amount, and score / sqrt(information) is its t statistic (de
Jong and Penzer, 1998). One pass forwards and one back gives these for every quote and factor.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bayeskf.core.abilities.residuals import Step
from bayeskf.jit.matrices import LOG_2PI


class _Update(NamedTuple):
    G: np.ndarray
    Z: np.ndarray
    columns: np.ndarray
    precision: np.ndarray  # of the innovations
    gain: np.ndarray


def filtered(steps: Iterable[Step]) -> Iterator[tuple[Step, np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each step, with its innovations' covariance, the Kalman gain and the innovations."""
    a, P = np.zeros((1, 0, 1)), np.zeros((1, 0, 0))
    for step in steps:
        c, G, W, columns, target, Z, variance = step
        a, P = c[..., None] + G @ a, G @ P @ G.mT + W
        cross = P @ Z.mT
        F = Z @ cross + variance[:, None] * np.eye(len(columns))
        gain, v = np.linalg.solve(F, cross.mT).mT, target[..., None] - Z @ a
        # Joseph's form, because a wide start would leave the plain one with no digits.
        rest = np.eye(a.shape[1]) - gain @ Z
        a, P = a + gain @ v, rest @ P @ rest.mT + gain * variance[:, None] @ gain.mT
        P = (P + P.mT) / 2
        yield step, F, gain, v


class Interventions:
    """Every quote's error and every factor's jump, as (draws, dates, contracts + factors).

    Attributes
    ----------
    score, information : array
        Both are zero where there is no quote.
    """

    def __init__(self, steps: Iterable[Step], contracts: int, factors: int) -> None:
        self._contracts, self._factors = contracts, factors
        self._updates: list[_Update] = []
        innovations = []
        for step, F, gain, v in filtered(steps):
            self._updates.append(_Update(step.G, step.Z, step.columns, np.linalg.inv(F), gain))
            innovations.append(v)
        self.score = self._scores(innovations)[..., 0]
        self.information, self._date_information = self._information()

    def _scores(self, innovations: list[np.ndarray]) -> np.ndarray:
        """Return the scores (draws, dates, width, K) of K series of innovations."""
        n, (draws, _, count) = self._contracts, innovations[0].shape
        scores = np.zeros((draws, len(innovations), n + self._factors, count))
        r = np.zeros((draws, self._updates[-1].G.shape[1], count))
        for t in range(len(innovations) - 1, -1, -1):
            G, Z, columns, precision, gain = self._updates[t]
            scores[:, t, columns] = u = precision @ innovations[t] - gain.mT @ r
            r = r + Z.mT @ u
            scores[:, t, n:], r = r[:, : self._factors], G.mT @ r
        return scores

    def _information(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return that of each intervention alone, and that of each date's quotes together."""
        n, m, size = self._contracts, self._factors, self._updates[-1].G.shape[1]
        N, information, together = np.zeros((1, size, size)), np.zeros(self.score.shape), []
        for t in range(len(self._updates) - 1, -1, -1):
            G, Z, columns, precision, gain = self._updates[t]
            together.append(precision + gain.mT @ N @ gain)
            information[:, t, columns] = np.einsum("dii->di", together[-1])
            rest = np.eye(N.shape[1]) - gain @ Z
            N = Z.mT @ precision @ Z + rest.mT @ N @ rest
            information[:, t, n:], N = np.einsum("dii->di", N)[:, :m], G.mT @ N @ G
        return information, together[::-1]

    def deleted(self, dates: slice, by_date: bool) -> np.ndarray:
        """Return log p(quote | all other quotes) as (draws, dates, N); by date, N is 1."""
        u, D = (x[:, dates, : self._contracts] for x in (self.score, self.information))
        if not by_date:
            D = np.where(D > 0, D, np.nan)
            return (np.log(D) - LOG_2PI - u**2 / D) / 2
        out = np.empty((*u.shape[:2], 1))
        for row, D in enumerate(self._date_information[dates]):
            own = u[:, row, self._updates[dates.start + row].columns, None]
            distance = (own.mT @ np.linalg.solve(D, own))[:, 0, 0]
            out[:, row, 0] = (np.linalg.slogdet(D)[1] - own.shape[1] * LOG_2PI - distance) / 2
        return out

    def covariances(self, rows: np.ndarray, which: np.ndarray) -> np.ndarray:
        """Return the covariance (draws, dates, width, K) of every score with K interventions'.

        It is the score that one unit of each would cause in data with no noise.
        """
        error, innovations = np.zeros((1, 0, len(rows))), []
        for t, (G, Z, columns, _, gain) in enumerate(self._updates):
            error, quote = G @ error, 0.0
            if (now := rows == t).any():
                jumps = self._contracts + np.arange(self._factors)
                error[:, : self._factors] += now & (jumps[:, None] == which)
                quote = now & (columns[:, None] == which)
            innovations.append(Z @ error + quote)
            error = error - gain @ innovations[-1]
        return self._scores(innovations)
