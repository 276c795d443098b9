"""The ways in which a model with an error field fails."""

from typing import TYPE_CHECKING

import numpy as np

from bayeskf.core.abilities.advice import Remedies
from bayeskf.core.graphs.batches import Data
from bayeskf.curve.advice import CurveAdvice
from bayeskf.curve.field.kernels.tables import FieldTables
from bayeskf.data import Panel

if TYPE_CHECKING:
    from bayeskf.curve.field.engine import FieldEngine


_CANCELLING = 0.25


class FieldAdvice(CurveAdvice):
    """Warns of factors that cancel, whose variances then miss that of prices."""

    def __init__(self, engine: "FieldEngine") -> None:
        factor, student = "Try another factor.", "Try shocks=bk.Student()."
        remedies, self._moving = Remedies(factor, factor, factor), engine.moving
        if not engine.shocks:
            remedies = remedies._replace(fat_tails=student)
        if not engine.moving:
            remedies = remedies._replace(changing_variance=student)
        super().__init__(engine, remedies)

    def volatility_warnings(self, panel: Panel, tables: FieldTables, data: Data) -> list[str]:
        if not self._moving:  # where volatilities move, the tables hold typical ones
            return super().volatility_warnings(panel, tables, data)
        m, Z = self.engine.factors, tables.curve[1:]
        W = tables.transition[m + m * m :].mean(axis=1).reshape(m, m)
        apart, together = np.sum(np.diag(W) @ Z**2), np.sum(W @ Z * Z)
        if not together < _CANCELLING * apart:
            return []
        return [
            f"The factors nearly cancel: together they give prices {together / apart:.0%} of the "
            "variance that they would give apart. Their volatilities then follow the curve's slope "
            "and not its level, so forecasts can stay narrow while prices grow wild. Add longer "
            "contracts, keep the factors' correlation from -1 with a prior, or use "
            "bk.Student(volatility='constant')."
        ]
