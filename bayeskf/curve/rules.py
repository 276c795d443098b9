"""What a curve model knows of its parameters: its own rules, and those of its options."""

from collections.abc import Collection, Mapping

import numpy as np

from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.indexing import season_origin
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.parameters.rules import Derived, JointCoordinates, Rules
from bayeskf.curve.covariate_checks import require_identified
from bayeskf.curve.system import Definition
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


class CurveRules(Rules):
    """The rules that a `CurveModel` names, with what its errors, shocks and the rest add."""

    def __init__(self, model: Definition) -> None:
        super().__init__(model)
        self.own = model.rules(model)
        self.nonpositive_advice = self.own.nonpositive_advice

    @property
    def lineage(self) -> tuple[object, object]:
        return (type(self.model), tuple(self.model.states)), self.model.initial

    def quote_name(self, panel: Panel) -> str:
        return self.own.quote_name(panel)

    def joint_coordinates(self) -> list[JointCoordinates]:
        return self.own.joint_coordinates()

    def check_together(self, values: Mapping[str, np.ndarray]) -> None:
        self.own.check_together(values)

    def guard_together(self, p: dict[str, Tensor]) -> dict[str, Tensor]:
        return self.own.guard_together(p)

    def check_estimable(self, panel: Panel, free: Collection[str]) -> None:
        self.own.check_estimable(panel, free)
        if self.model.covariates:
            require_identified(self.model.covariates, panel.grid, free)

    def check_transfer(self, source: Panel, target: Panel, params: Params) -> None:
        years = season_origin(target.grid) - season_origin(source.grid)
        if abs((turns := years / params.get("season_period", 1.0)) - round(turns)) > 1e-9:
            raise ModelError(
                "The season's phase counts from the panel's first year, and its period is not a "
                "year, so it would shift on this panel. Begin both panels in the same year."
            )

    def identify(self, values: Values, free: Collection[str]) -> Values:
        """Turn the errors' loadings by contract to one side: their negative is the same model."""
        values = self.own.identify(values, free)
        if "error_loading" not in free or (loadings := values["error_loading"]).ndim == 1:
            return values
        axis = np.linalg.eigh(loadings.T @ loadings)[1][:, -1]
        axis *= np.sign(axis[np.argmax(np.abs(axis))])
        return {**values, "error_loading": loadings * np.where(loadings @ axis < 0, -1, 1)[:, None]}

    def mirror_images(self, values: Values, free: Collection[str], turns: int) -> list[Values]:
        images = self.own.mirror_images(values, free, turns)
        if "error_loading" not in free:
            return images
        return images + [{**x, "error_loading": -x["error_loading"]} for x in images]

    def derived(self, values: Values) -> dict[str, Derived]:
        model = self.model
        stated = {name: Derived(np.asarray(x)) for name, x in model.derived(values).items()}
        season = model.seasonal._derived(values) if model.seasonal else {}
        return stated | self.own.derived(values) | season | model.errors._derived(values)

    def periods(self, values: Values, free: Collection[str]) -> dict[str, float]:
        periods = self.own.periods(values, free)
        if not self.model.seasonal:
            return periods
        return periods | {"season_peak_month": 12 * float(values["season_period"].mean())}

    def irregular_null(self, added: Collection[str], null: Params) -> list[str]:
        reasons = self.own.irregular_null(added, null)
        if {"season_period", "season_cos"} <= set(added):
            reasons += ["'season_period' vanishes under the null, which makes the test too lenient"]
        if "error_loading" in added and not np.any(null.get("error_loading", 0)):
            reasons += ["the null puts 'error_loading' on a boundary"]
        if "factor_dof" in added and "factor_dof" not in null:
            reasons += ["normal shocks are the limit of infinite 'factor_dof', on a boundary"]
        for name in added:
            part, _, kind = name.rpartition("_")
            if self.model.shocks and kind == "reaction" and not null.get(name, 0):
                reasons += [f"'{part}_persistence' vanishes when '{name}' is zero"]
        return reasons
