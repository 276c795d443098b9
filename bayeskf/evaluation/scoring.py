"""Scores of a forecast against what happened."""

import numpy as np
from scipy import stats


def of_draws(draws: np.ndarray, observed: np.ndarray, tail: float) -> dict[str, np.ndarray]:
    """Score draws (n, cells). The log score is that of a normal law with their moments."""
    n, ordered = len(draws), np.sort(draws, axis=0)
    spread = (2 * np.arange(1, n + 1) - n - 1) @ ordered / (n * (n - 1))  # half of E|X - X'|
    scores = of_normal(draws.mean(axis=0), draws.std(axis=0, ddof=1), observed, tail)
    lower, upper = np.quantile(ordered, [tail, 1 - tail], axis=0)
    crps = np.abs(draws - observed).mean(axis=0) - spread
    return scores | {
        "lower": lower,
        "upper": upper,
        "crps": crps,
        "covered": _within(observed, lower, upper),
    }


def of_normal(
    mean: np.ndarray, sd: np.ndarray, observed: np.ndarray, tail: float
) -> dict[str, np.ndarray]:
    """Score normal forecasts (Gneiting and Raftery, 2007)."""
    with np.errstate(all="ignore"):
        z, reach = (observed - mean) / sd, -stats.norm.ppf(tail) * sd
        crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - 1 / np.sqrt(np.pi))
        log_score = stats.norm.logpdf(z) - np.log(sd)
    return {
        "forecast": mean,
        "lower": mean - reach,
        "upper": mean + reach,
        "squared_error": (observed - mean) ** 2,
        "crps": crps,
        "log_score": log_score,
        "covered": _within(observed, mean - reach, mean + reach),
    }


def _within(x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return (lower <= x) & (x <= upper)
