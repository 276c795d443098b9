"""The ability behind a fit's warnings and the remedies of ``diagnose``."""

from typing import NamedTuple

import numpy as np

from bayeskf.core.graphs.batches import Values
from bayeskf.core.parameters.parameter import Params
from bayeskf.data import Panel

SMALL_HALF_LIFE = "half_life says little about these prices"  # the words that begin that warning


class Remedies(NamedTuple):
    """The sentence that ends each finding of ``diagnose()``."""

    serial_correlation: str = "Try a curve model with errors=bk.ErrorField()."
    wrong_size: str = "Try another factor."
    cross_correlation: str = "Try a curve with another factor."
    fat_tails: str = "Look in residuals() for bad quotes and expiry-day spikes."
    changing_variance: str = "Try a shorter, more recent window."


class Advice:
    """What a model knows of the ways in which it fails. This one knows of none."""

    remedies = Remedies()

    def warnings(self, panel: Panel, values: Values, robust: bool = False) -> list[str]:
        """Return the reasons to doubt a fit at one draw, with robust standard errors or not."""
        return []

    def hopeless(self, panel: Panel, mode: Values) -> list[str]:
        """Return what to fit in place of a model whose posterior is not worth a long run."""
        return []

    def ignored_correlation(self, standardized: np.ndarray) -> float | None:
        """Return how neighbouring innovations correlate, if `warnings` looks at that."""
        return None

    def season_effects(self, panel: Panel, params: Params) -> tuple[int, np.ndarray] | None:
        """Return a higher count of harmonics, and their effects (T, N, k) on "standardized"."""
        return None
