"""The ways in which a model with an error field fails."""

import numpy as np

from bayeskf.core.abilities.advice import Remedies
from bayeskf.core.graphs.batches import Data, Values
from bayeskf.curve.advice import BY_CURVE, CurveAdvice
from bayeskf.curve.field.filtering import FieldFilter
from bayeskf.curve.field.kernels.tables import FieldTables
from bayeskf.data import Panel

_CANCELLING = 0.25
_WHITE = 0.6  # real errors correlate at over 0.9 both ways
_MOST_UNDONE = 1 / 3  # of a price's move, by the field's reversion in a month
_LEAST_RESTORING = 0.01  # of a log variance's distance from where it belongs, on each date


class FieldAdvice(CurveAdvice):
    """Warns of factors that cancel, a variance with no anchor, and a white or reverting field."""

    def __init__(self, engine: FieldFilter) -> None:
        factor = "Try another factor."
        student = f"Try shocks={BY_CURVE}, as the ready model 'futures-betas' has."
        remedies, self._moving = Remedies(factor, factor, factor), engine.moving
        self._has_level = bool(engine.shocks and engine.shocks._has_level)
        if not engine.shocks:
            remedies = remedies._replace(fat_tails=student)
        if not self._has_level:
            remedies = remedies._replace(changing_variance=student)
        super().__init__(engine, remedies)

    def hopeless(self, panel: Panel, mode: Values) -> list[str]:
        """Independent errors are a limit of the field, near which its parameters trade off."""
        gaps = np.diff(np.sort(panel.grid.maturities, axis=1))
        if len(panel) < 2 or not (gaps := gaps[gaps > 0]).size:
            return []
        by_date = np.exp(-mode["error_speed"][0] * np.median(panel.grid.steps))
        by_contract = np.exp(-np.median(gaps) / mode["error_span"][0])
        if by_date > _WHITE or by_contract > _WHITE:
            return []
        return [
            f"The pricing errors look independent: they correlate at {by_date:.2f} between dates "
            f"and at {by_contract:.2f} between neighbouring contracts. An error field is slow to "
            "sample there, so by default NUTS makes one short run, whose draws may be poor. Use "
            "errors=bk.Errors() with normal shocks, as bk.SchwartzSmith() has."
        ]

    def volatility_warnings(self, panel: Panel, tables: FieldTables, data: Data) -> list[str]:
        if not self._moving:  # where volatilities move, the tables hold typical ones
            return super().volatility_warnings(panel, tables, data)
        m, Z = self.engine.factors, tables.curve[1:]
        W = tables.transition[m + m * m :].mean(axis=1).reshape(m, m)
        if self._has_level:
            of_field = _reverting_warning(panel, tables, data, np.sum(W @ Z * Z, axis=0))
            return _unanchored_warning(*tables.feedback[:, 0]) + of_field
        apart, together = np.sum(np.diag(W) @ Z**2), np.sum(W @ Z * Z)
        if not together < _CANCELLING * apart:
            return []
        return [
            f"The factors nearly cancel: together they give prices {together / apart:.0%} of the "
            "variance that they would give apart. Their volatilities then follow the curve's slope "
            "and not its level, so forecasts can stay narrow while prices grow wild. Use "
            f"shocks={BY_CURVE}, as the ready model 'futures-betas' does."
        ]


def _reverting_warning(
    panel: Panel, tables: FieldTables, data: Data, of_factors: np.ndarray
) -> list[str]:
    """Warn if the field makes much of each move, given the factors' variance by maturity."""
    of_field = tables.scale**2 * tables.decay[1].mean()
    share = np.median(of_field / (of_field + of_factors))
    kept = np.prod(tables.decay[0, data.step[1:]] ** (1 / 12 / panel.grid.steps.sum()))
    if not (undone := share * (1 - kept)) > _MOST_UNDONE:
        return []
    return [
        f"The error field makes {share:.0%} of the prices' variance and dies away quickly, so the "
        f"model expects {undone:.0%} of a move to be undone within a month. Futures prices seldom "
        "do that, and forecasts are then poor. Compare a fit with priors={'error_speed': 3}."
    ]


def _unanchored_warning(reaction: float, persistence: float, leverage: float) -> list[str]:
    if not reaction + 1 - persistence < min(_LEAST_RESTORING, abs(leverage)):
        return []
    return [
        f"The level's variance has a reaction of {reaction:.2g} and a persistence of "
        f"{persistence:.4g}, so it follows the prices' direction and not the size of their moves. "
        "Out of sample it can drift far from the true variance. Use bk.find_map or bk.sample with "
        "the default priors, which keep it from there."
    ]
