"""Calendar spreads, butterflies and raw prices, filtered on top of a curve model."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr

from bayeskf.core.batches import Values
from bayeskf.core.likelihood import Tensor
from bayeskf.core.model import Derived, Model, Prepared, require_panel
from bayeskf.core.parameter import Parameter, Params
from bayeskf.core.weights import frozen_weights, weight_matrix, weighted_sums
from bayeskf.curve.catalog.one_factor import OneFactor
from bayeskf.curve.draws import first_quoted
from bayeskf.curve.errors import error_sd, one_of
from bayeskf.curve.model import CurveModel
from bayeskf.curve.states import spot_cells
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError
from bayeskf.spread import states as spread_states
from bayeskf.spread.kernel import SpreadData, SpreadTables
from bayeskf.spread.likelihood import SpreadLikelihood

# A curve model's wide start would put exp(50) into the lognormal moments.
_WIDE_VARIANCE = 0.1
_LEVEL_VARIANCE = 0.02**2


@dataclass(frozen=True, kw_only=True, repr=False)
class Spread(Model):
    """y = sum over i of w_i exp(d_i + Z_i x) + N(0, error_sd^2), in prices.

    The filter matches the exact mean and variance of y, so this is a quasi-likelihood. Parameters
    and states are the curve's, with ``error_sd`` in price units.

    Parameters
    ----------
    curve : CurveModel
        A log-price model with independent errors. With ``per_contract`` errors, each spread has
        its own ``error_sd``. Its priors and ``initial`` carry over.
    legs : (str, str), optional
        The spread is the first contract less the second. By default, the two nearest.
    weights : dict, list of dicts, array or "prices", optional
        In place of ``legs``: weights by contract label or one for each column, a row of either
        for each of several spreads, or "prices" for every price by itself.
    reset_to_spot : bool
        After each date, set a one-factor state to the spot price given by `Panel.with_spot`.
    priors : dict, optional
        By parameter name, a `Prior`, or a number or array that fixes the parameter.
    """

    curve: CurveModel = OneFactor()  # noqa: RUF009  # it is frozen
    legs: tuple[str, str] | None = None
    weights: Any = None
    reset_to_spot: bool = False

    def __post_init__(self) -> None:
        curve = self.curve
        if not isinstance(curve, CurveModel) or not curve.log_prices:
            raise ModelError(f"curve must be a model of log prices, not {curve!r}.")
        if not curve.errors._independent:
            raise ModelError(f"Spread needs a curve with independent errors, not {curve.errors}.")
        if "error_sd" in curve.priors:
            raise ModelError(
                "The curve's 'error_sd' is of log prices, and the spread's is in price units. "
                "Move it to Spread(priors=...), in those units."
            )
        one_of("reset_to_spot", self.reset_to_spot, False, True)
        if self.reset_to_spot and len(curve.states) > 1:
            raise ModelError("reset_to_spot needs a one-factor curve: one price fixes one factor.")
        legs, weights = frozen_weights(self.legs, self.weights)
        object.__setattr__(self, "legs", legs)
        object.__setattr__(self, "weights", weights)
        super().__post_init__()

    @property
    def states(self) -> tuple[str, ...]:
        """The curve's factors."""
        return self.curve.states

    def filter(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states as `CurveModel.filter` does, with ``fitted_spread`` at their mean."""
        return spread_states.estimates(self, panel, params, smoothed=False)

    def smooth(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states given all the spreads, treating each filtered law as normal."""
        return spread_states.estimates(self, panel, params, smoothed=True)

    def _weights(self, contracts: Sequence) -> pd.DataFrame:
        return weight_matrix(self.legs, self.weights, contracts)

    def _given_priors(self) -> Mapping[str, Any]:
        return {**self.curve.priors, **self.priors}

    def _structure(self) -> Hashable:
        kind: type = type(self)
        return kind, self.curve._structure(), self.curve.errors.per_contract

    def _parameters(self, contracts: Sequence) -> list[Parameter]:
        labels: dict[str, Sequence] = {}
        if self.curve.errors.per_contract:
            labels["spread"] = self._weights(contracts).index if len(contracts) else ()
        noise = error_sd(lambda _, level: 0.004 * pt.exp(level), labels)
        return [*self.curve._state_parameters(), noise]

    def _op(self) -> SpreadLikelihood:
        return SpreadLikelihood(factors=len(self.states))

    def _prepare(self, panel: Panel, future: int = 0, extra: Any = None) -> Prepared:
        grid, weights = require_panel(panel).grid, self._weights(panel.contracts)
        used = weights.to_numpy() != 0
        y = weighted_sums(weights.to_numpy(), grid.prices)
        seen = ~np.isnan(y)
        if not seen.any():
            raise DataError(f"No date has a quote for every leg of {weights.index[0]}.")
        legs, row = np.flatnonzero(used.any(axis=0)), first_quoted(y)
        wanted = ~np.isnan(grid.prices) & used.any(axis=0)
        anchors = wanted[row] & (grid.prices[row] > 0)
        if not anchors.any():
            raise DataError(
                f"Spread takes the price level from its legs on {date_label(grid.dates[row])}, but "
                "none is positive. Begin on another date, with panel.sel(start=...)."
            )
        wanted[len(y) - future :, legs] = True
        # The spot's cell goes first, so that a reset can read its season.
        cells: Any = spot_cells(panel) if extra or self.reset_to_spot else None
        if extra:
            cells = [np.hstack(pair) for pair in zip(cells, extra, strict=True)]
        inputs, (maturity, expiry, step), more = self.curve._index(panel, wanted, cells)
        inputs["level"] = np.log(grid.prices[row, anchors]).mean()[...]
        inputs["ones"] = np.ones(len(used))
        inputs["anchor"] = (
            np.bincount(maturity[row, anchors], minlength=len(inputs["tau"])) / anchors.sum()
        )
        if self.curve.seasonal:
            counts = np.bincount(expiry[row, anchors], minlength=len(inputs["expiry"]))
            inputs["anchor_season"] = counts / anchors.sum()
        resets = np.zeros(len(y), bool)
        if self.reset_to_spot:
            resets = self._reset_dates(panel)
            inputs["log_spot"] = np.log(np.where(resets, grid.spot, 1.0))
            inputs["spot_expiry"] = more[1][:, 0].copy()
        indices = seen, maturity[:, legs], expiry[:, legs], step, resets
        data = SpreadData(
            y,
            weights.to_numpy()[:, legs].copy(),
            *(np.array(x, np.int32, order="C") for x in indices),
        )
        return Prepared(inputs, data, weights.index, tuple(x[:, 1:] for x in more))

    def _reset_dates(self, panel: Panel) -> np.ndarray:
        spot = panel.grid.spot
        if np.isnan(spot).all():
            raise DataError("reset_to_spot needs spot prices. Attach them with panel.with_spot().")
        for row in np.flatnonzero(spot <= 0)[:1]:
            raise DataError(
                f"The spot price on {date_label(panel.dates[row])} is {spot[row]:g}, which has no "
                "logarithm. Use panel.drop_nonpositive() to treat it as missing."
            )
        return ~np.isnan(spot)

    def _tables(self, p: Params, inputs: Mapping[str, Tensor]) -> SpreadTables:
        curve, season, motion = self.curve._system(p, inputs)
        start, reset = self.curve._start_table(p, inputs, _WIDE_VARIANCE), np.zeros(0)
        if "initial" not in inputs:
            # A spread says little of the level, so the start is told the legs' mean log price.
            legs = (curve * inputs["anchor"]).sum(axis=-1)
            gap = inputs["level"] - legs[0] - (legs[1:] * start[0]).sum()
            gap -= (season * inputs["anchor_season"]).sum() if self.curve.seasonal else 0
            Pz = (start[1:] * legs[1:]).sum(axis=-1)
            change = pt.concatenate([gap[None], -Pz])[:, None] * Pz
            start += change / ((Pz * legs[1:]).sum() + _LEVEL_VARIANCE)
        if "log_spot" in inputs:  # maturity zero is the first column of the curve table
            reset = inputs["log_spot"] - curve[0, 0]
            reset -= season[inputs["spot_expiry"]] if self.curve.seasonal else 0
            reset /= curve[1, 0]
        return SpreadTables(
            curve, season, motion, start, p["error_sd"] ** 2 * inputs["ones"], reset
        )

    def _simulation_start(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        return self._tables(p, inputs).start

    def _derived(self, values: Values) -> dict[str, Derived]:
        return self.curve._state_derived(values)

    def _identify(self, values: Values, free: Sequence[str]) -> Values:
        return self.curve._identify(values, free)

    def _check_together(self, values: Mapping[str, np.ndarray]) -> None:
        self.curve._check_together(values)

    def _guard_together(self, p: dict[str, Tensor]) -> dict[str, Tensor]:
        return self.curve._guard_together(p)

    _simulate = spread_states.simulate
    _residuals = spread_states.residuals
    _states = spread_states.states
    _forecast = spread_states.forecast
    _replicate = spread_states.replicate
