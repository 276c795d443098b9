"""A variance for each factor, one for the error field, and perhaps one for its front.

    W_t[i, j] = exp((g_i + g_j) / 2) W[i, j]
    g_j <- persistence g_j + reaction (w_f delta_j^2 / Omega_jj - 1)
    h   <- persistence h + reaction (w_e q_e / (n - m) - 1)
    f   <- persistence f + reaction w_e (nearest^2 / its variance - q_e / (n - m))

With an empty table nothing moves, so this serves constant variances and normal shocks too.
"""

import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.curve.field.kernels.recursion import ERRORS, FACTORS, News
from bayeskf.curve.field.kernels.variances import FIELD, FRONT, log_count
from bayeskf.curve.field.recursions.base import Volatility, feedback_rows, reaction_and_persistence
from bayeskf.jit.arithmetic import Number, Numbers, arithmetic, ratio
from bayeskf.jit.matrices import Array
from bayeskf.jit.vectors import fma

_TYPICAL_REACTION = {"factor": 0.1, "error": 0.25, "front": 0.1}


class ByFactor(Volatility, option="moving"):
    """Each log variance reacts to its own surprise."""

    takes_front = True

    def parameters(self, front: bool) -> list[Parameter]:
        parts = list(_TYPICAL_REACTION.items())[: 2 + front]
        return [x for part in parts for x in reaction_and_persistence(*part)]

    def feedback(self, p: Params) -> Tensor:
        front = ["front"] if "front_reaction" in p else []
        return pt.stack(feedback_rows(p, ["factor"] * len(self.factors) + ["error", *front]))

    def shock_covariance(
        self, size: Number, sds: Numbers, W: Numbers, b: Numbers, out: Numbers
    ) -> None:
        for i in range(len(self.factors)):
            for j in range(len(self.factors)):
                out[i, j] = size * sds[i] * sds[j] * W[i, j]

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
        d_size = 0.0
        for i in range(len(self.factors)):
            for j in range(len(self.factors)):
                slope = sds[i] * sds[j] * d_out[i, j]
                d_W[i, j] += size * slope
                d_logs[i] = fma(size, slope * W[i, j], d_logs[i])
                d_size += slope * W[i, j]
        return d_size

    def react(
        self, feedback: Numbers, b: Numbers, news: News, logs: Numbers, later: Numbers
    ) -> None:
        for j in range(len(later)):
            part, surprise, expected = _surprise(len(self.factors), news, j)
            drive = news.weight[part] * surprise - expected
            later[j] = feedback[0, j] * drive + feedback[1, j] * logs[j]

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
        m = len(self.factors)
        for j in range(feedback.shape[1]):
            part, surprise, expected = _surprise(m, news, j)
            d_feedback[0, j] += d_logs[j] * (news.weight[part] * surprise - expected)
            d_feedback[1, j] += d_logs[j] * logs[j]
            d_drive = d_logs[j] * feedback[0, j]
            d_logs[j] *= feedback[1, j]
            d_news.weight[part] += d_drive * surprise
            d_surprise = d_drive * news.weight[part]
            if j < m and expected:
                slope = news.move[j] / news.variance[j, j]
                d_news.move[j] += 2 * d_surprise * slope
                d_news.variance[j, j] -= d_surprise * slope**2
            elif j == log_count(m) + FIELD and expected:
                d_news.distance[ERRORS] += d_surprise / news.dimension[ERRORS]
            elif j == log_count(m) + FRONT and news.nearest[1] > 0:
                slope = news.nearest[0] / news.nearest[1]
                d_news.nearest[0] += 2 * d_surprise * slope
                d_news.nearest[1] -= d_surprise * slope**2
                d_news.distance[ERRORS] -= d_surprise / news.dimension[ERRORS]


@arithmetic
def _surprise(m: int, news: News, j: int) -> tuple[int, Number, Number]:
    """Return a part, s and c such that log variance j is driven by its weight times s, less c."""
    if j < m:
        variance = news.variance[j, j]
        return FACTORS, ratio(news.move[j] ** 2, variance), 1.0 * (variance > 0)
    usual = ratio(news.distance[ERRORS], news.dimension[ERRORS])
    if j == log_count(m) + FIELD:
        return ERRORS, usual, 1.0 * (news.dimension[ERRORS] > 0)
    error, variance = news.nearest[0], news.nearest[1]
    return ERRORS, ratio(error**2, variance) - (variance > 0) * usual, 0.0
