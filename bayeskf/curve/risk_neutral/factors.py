"""The factors under the pricing measure, where a model's curve is free of arbitrage.

It is so if some drift c(h) makes every futures price a martingale over every step h:

    Z(tau + h) = Z(tau) G(h)        d(tau + h) = d(tau) + Z(tau) c(h) + Z(tau) W(h) Z(tau)' / 2

These are tried at a few maturities, and the second gives c. Nelson-Siegel fails them both.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.curve.factor_engine import FactorEngine
from bayeskf.curve.risk_neutral import volatility
from bayeskf.curve.risk_neutral.timetable import Plan

_PROBES = np.r_[0, np.geomspace(0.002, 8, 13)]
_ROUNDING = 1e-8


def factor_paths(engine: FactorEngine, values: Values, plan: Plan) -> Callable:
    """Return the function from draws to that from their start (draws, m) and shocks to the paths.

    It gives NaN unless the model is free of arbitrage at all those draws.
    """
    system, m, first_node = engine.curve, engine.factors, plan.table.first_node
    steps, step = np.unique(np.diff(plan.years, prepend=0).round(12), return_inverse=True)
    lags = np.repeat(plan.years, np.diff(first_node)) - plan.nodes
    lags, lag = np.unique(lags.round(12), return_inverse=True)

    def matrices(p: Params, inputs: Mapping[str, Tensor]) -> list[Tensor]:
        G, W = volatility.transition(system, p, inputs["dt"], 0 * inputs["dt"])
        return [pt.stack(x).T for x in (volatility.measurement(system, p, inputs["tau"]), G, W)]

    inputs = {"tau": (np.r_[0, steps][:, None] + _PROBES).ravel(), "dt": np.r_[steps, lags]}
    function = engine.function(matrices, values, inputs)

    def at(draws: Values) -> Callable:
        curves, G, W = function(draws)
        curves = curves.reshape(len(curves), -1, len(_PROBES), 1 + m)
        G, W = (x.reshape(len(x), -1, m, m) for x in (G, W))
        c = _drifts(curves[..., 0], curves[..., 1:], G[:, : len(steps)], W[:, : len(steps)])

        def paths(start: np.ndarray, shocks: np.ndarray) -> np.ndarray:
            out = np.full((len(shocks), len(step), m), np.nan)
            if c is None or system.time_varying:
                return out
            decays, x = G[:, len(steps) + lag], start[..., None]
            decayed = sum(decays[..., j] * shocks[..., [j]] for j in range(m))
            moves = np.add.reduceat(decayed, first_node[:-1], 1)[..., None]
            for date, k in enumerate(step):
                x = c[:, k] + G[:, k] @ x + moves[:, date]
                out[:, date] = x[..., 0]
            return out

        return paths

    return at


def _drifts(d: np.ndarray, Z: np.ndarray, G: np.ndarray, W: np.ndarray) -> np.ndarray | None:
    """Return c (draws, steps, m, 1), or None. The first row of d and Z is before any step."""
    if not (np.isfinite(d).all() and np.isfinite(Z).all()):
        return None
    now = Z[:, :1]
    needed = (d[:, 1:] - d[:, :1] - np.sum(now @ W * now, axis=-1) / 2)[..., None]
    c = np.linalg.pinv(now) @ needed
    misfit = max(abs(now @ G - Z[:, 1:]).max(), abs(now @ c - needed).max())
    return c if misfit < _ROUNDING else None
