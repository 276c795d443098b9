"""Variances of the curve's level, of its shape, of the error field, and of each spread.

With b the loading of the price at ``level_maturity``, and x = b' delta / sqrt(b' Omega b),

    W_t = exp(g_s) W + (exp(g) - exp(g_s)) W b b' W / (b' W b)
    g   <- persistence g + reaction (w_f x^2 - 1) + leverage w_f x
    g_s <- persistence g_s + reaction (w_f (q_f - x^2) / (m - 1) - 1)
    h   <- persistence h + reaction (w_e q_e / (n - m) - 1)
    l_j <- persistence l_j + reaction (w_e y_j^2 - 1)

Of the factors' m log variances the first is g, and the others are all g_s.
"""

from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.curve.field.kernels.recursion import (
    ERRORS,
    FACTORS,
    News,
    level_move,
    level_move_reverse,
    quadratic,
    times,
)
from bayeskf.curve.field.kernels.variances import FIELD, log_count
from bayeskf.curve.field.recursions.base import Volatility, feedback_rows, reaction_and_persistence
from bayeskf.jit.arithmetic import Number, Numbers, arithmetic, ratio
from bayeskf.jit.matrices import Array

_REACTION, _PERSISTENCE, _LEVERAGE = range(3)  # the rows of ``feedback``
_SPREAD_REACTION, _SPREAD_PERSISTENCE = 1, 2  # entries of ``spreads``


class ByCurve(Volatility, option="curve"):
    """The level's variance is that of a price, whatever basis the factors are written in."""

    by_contract = has_level = True

    def parameters(self, front: bool) -> list[Parameter]:
        return [
            *_coefficients("factor", 0.07),
            *_coefficients("error", 0.2),
            Parameter("leverage", Prior("Normal", mu=0, sigma=0.1), scale=0.02),
            *(_coefficients("shape", 0.15) if len(self.factors) > 1 else []),
            *_coefficients("spread", 0.1),
            Parameter("spread_front", Prior("Normal", mu=2, sigma=1.5), centre=lambda *_: 2.0),
            Parameter("error_smoothness", Prior("Uniform", lower=-1, upper=1), Interval(-1, 1)),
        ]

    def feedback(self, p: Params) -> Tensor:
        m = len(self.factors)
        rows = feedback_rows(p, ["factor", *["shape"] * (m - 1), "error"])
        return pt.stack([*rows, p["leverage"] * np.eye(m + 1)[0]])

    def spreads(self, p: Params) -> Tensor:
        return pt.stack([p["error_smoothness"], p["spread_reaction"], p["spread_persistence"]])

    def shock_covariance(
        self, size: Number, sds: Numbers, W: Numbers, b: Numbers, out: Numbers
    ) -> None:
        m = len(self.factors)
        level, shape = sds[0] ** 2, sds[min(1, m - 1)] ** 2
        excess = ratio(level - shape, quadratic(m, W, b))
        for i in range(m):
            for j in range(m):
                along = times(m, W, b, i) * times(m, W, b, j)
                out[i, j] = size * (shape * W[i, j] + excess * along)

    def shock_covariance_reverse(
        self,
        size: float,
        sds: Array,
        W: Array,
        b: Array,
        d_out: Array,
        d_logs: Array,
        d_W: Array,
        d_b: Array,
    ) -> float:
        m = len(self.factors)
        level, shape, inverse = sds[0] ** 2, sds[min(1, m - 1)] ** 2, ratio(1.0, quadratic(m, W, b))
        whole, along, excess = 0.0, 0.0, size * (level - shape) * inverse
        for i in range(m):
            for j in range(m):
                whole += d_out[i, j] * W[i, j]
                along += d_out[i, j] * times(m, W, b, i) * times(m, W, b, j) * inverse
        d_logs[0] += size * level * along
        d_logs[min(1, m - 1)] += size * shape * (whole - along)
        for i in range(m):
            d_Wb = -excess * along * b[i]  # b' W b is b' (W b)
            for j in range(m):
                d_Wb += 2 * excess * d_out[i, j] * times(m, W, b, j)
            d_b[i] -= excess * along * times(m, W, b, i)
            for j in range(m):
                d_W[i, j] += size * shape * d_out[i, j] + 0.5 * d_Wb * b[j]
                d_W[j, i] += 0.5 * d_Wb * b[j]
                d_b[j] += d_Wb * W[i, j]
        return level * along + shape * (whole - along)

    def react(
        self, feedback: Numbers, b: Numbers, news: News, logs: Numbers, later: Numbers
    ) -> None:
        m = len(self.factors)
        x = level_move(m, news, b)[0]
        for j in range(m + 1):
            part, surprise, seen = _surprise(m, news, b, x, j)
            drive = feedback[_REACTION, j] * (news.weight[part] * surprise - seen)
            later[j] = feedback[_PERSISTENCE, j] * logs[j] + drive
        later[0] = later[0] + feedback[_LEVERAGE, 0] * news.weight[FACTORS] * x

    def react_reverse(
        self,
        feedback: Array,
        b: Array,
        news: News,
        logs: Array,
        d_logs: Array,
        d_feedback: Array,
        d_b: Array,
        d_news: News,
    ) -> None:
        m, weight = len(self.factors), news.weight[FACTORS]
        x, inverse_sd = level_move(m, news, b)
        d_feedback[_LEVERAGE, 0] += d_logs[0] * weight * x
        d_news.weight[FACTORS] += d_logs[0] * feedback[_LEVERAGE, 0] * x
        d_x = d_logs[0] * feedback[_LEVERAGE, 0] * weight
        for j in range(m + 1):
            part, surprise, seen = _surprise(m, news, b, x, j)
            d_feedback[_REACTION, j] += d_logs[j] * (news.weight[part] * surprise - seen)
            d_feedback[_PERSISTENCE, j] += d_logs[j] * logs[j]
            d_drive = d_logs[j] * feedback[_REACTION, j]
            d_logs[j] *= feedback[_PERSISTENCE, j]
            d_news.weight[part] += d_drive * surprise
            d_surprise = d_drive * news.weight[part]
            if j == 0:
                d_x += 2 * d_surprise * x
            elif seen:
                d_distance = d_surprise / (news.dimension[part] - (j < m))
                d_news.distance[part] += d_distance
                d_x -= 2 * d_distance * x if j < m else 0.0
        level_move_reverse(m, news, b, x, inverse_sd, d_x, d_b, d_news)

    def react_spread(self, spreads: Numbers, log: Number, square: Number, seen: Number) -> Number:
        return spreads[_SPREAD_PERSISTENCE] * log + spreads[_SPREAD_REACTION] * seen * (square - 1)

    def react_spread_reverse(
        self,
        spreads: Array,
        log: float,
        square: float,
        seen: float,
        d_later: float,
        d_spreads: Array,
    ) -> tuple[float, float]:
        d_spreads[_SPREAD_PERSISTENCE] += d_later * log
        d_spreads[_SPREAD_REACTION] += d_later * seen * (square - 1)
        return d_later * spreads[_SPREAD_PERSISTENCE], d_later * spreads[_SPREAD_REACTION] * seen


def _coefficients(part: str, typical: float) -> list[Parameter]:
    """Return a reaction and a persistence, whose priors vanish at a reaction of zero and at one.

    In that corner nothing brings a variance back to the moves that are seen, and leverage alone
    steers it. It can fit a few years well, and then forecast very badly.
    """
    reaction, persistence = reaction_and_persistence(part, typical)
    return [
        replace(reaction, prior=Prior("LogNormal", mu=np.log(typical), sigma=0.6)),
        replace(persistence, prior=Prior("LogitNormal", mu=3.5, sigma=1.0)),
    ]


@arithmetic
def _surprise(m: int, news: News, b: Numbers, x: Number, j: int) -> tuple[int, Number, Number]:
    """Return the part that drives log variance j, its mean square, and 1 if there is one."""
    if j == log_count(m) + FIELD:
        count = news.dimension[ERRORS]
        return ERRORS, ratio(news.distance[ERRORS], count), 1.0 * (count > 0)
    seen = 1.0 * (quadratic(m, news.variance, b) > 0)
    if j == 0:
        return FACTORS, x**2, seen
    count = seen * (news.dimension[FACTORS] - 1)
    return FACTORS, ratio(news.distance[FACTORS] - x**2, count), 1.0 * (count > 0)
