"""Read what the spread filter records of each date, and smooth it."""

from typing import NamedTuple

import numpy as np

from bayeskf.spread.kernel import SpreadTables


class Record(NamedTuple):
    """The laws of the factors, each a mean over a covariance, and those of the spreads."""

    predicted: np.ndarray  # (T, 1 + m, m)
    filtered: np.ndarray
    innovation: np.ndarray  # (T, spreads), given the earlier dates
    variance: np.ndarray
    standardized: np.ndarray  # given the date's earlier spreads too
    conditional_sd: np.ndarray


def read_record(rows: np.ndarray, m: int) -> Record:
    """Return the parts of the first matrix of the kernel's record."""
    laws, spreads = np.split(rows, [2 * m * (1 + m)], axis=1)
    by_law = laws.reshape(-1, 2, 1 + m, m).swapaxes(0, 1)
    return Record(*by_law, *spreads.reshape(len(rows), 4, -1).swapaxes(0, 1))


def smoothed_moments(
    record: Record, tables: SpreadTables, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors' moments given all dates (Rauch, Tung and Striebel, 1965)."""
    predicted = record.predicted
    mean = record.filtered[:, 0].copy()
    cov = record.filtered[:, 1:].copy()
    m = mean.shape[1]
    G = tables.transition[m : m + m * m, step[1:]].T.reshape(-1, m, m)
    gains = cov[:-1] @ G.mT @ np.linalg.pinv(predicted[1:, 1:], hermitian=True)
    for t in range(len(mean) - 2, -1, -1):
        mean[t] += gains[t] @ (mean[t + 1] - predicted[t + 1, 0])
        cov[t] += gains[t] @ (cov[t + 1] - predicted[t + 1, 1:]) @ gains[t].T
    return mean, cov
