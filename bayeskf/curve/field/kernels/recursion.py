"""What a recursion of the variances must state. `bayeskf.curve.field.recursions` has each one.

``logs`` and ``sds`` are those of a step's `Variances`. The kernel inlines these methods, the scan
calls them on tensors, and prices step them. So they are plain arithmetic on entries: see
`jit.arithmetic`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba import types
from numba.extending import overload

from bayeskf.jit.arithmetic import Number, Numbers, arithmetic, compiled_method, nonzero
from bayeskf.jit.compiler import INLINED
from bayeskf.jit.matrices import Array, Size

FACTORS, ERRORS = range(2)  # the two parts of an innovation

_Function = TypeVar("_Function", bound=Callable)


class News(NamedTuple):
    """What a date's quotes say of its shocks, or the gradient of that. Pairs are by part."""

    move: Numbers  # (m,): delta, the factors' move; zero for a factor that the quotes cannot show
    variance: Numbers  # (m, m): Omega, its covariance
    distance: Numbers  # (2,): q
    dimension: Numbers  # (2,)
    weight: Numbers  # (2,): (dof + dimension) / (dof - 2 + q), which discounts an outlier
    nearest: Numbers  # (2,): what the move leaves of the nearest contract's change; its variance


class Recursion(NamedTuple):
    """``feedback`` is the recursion's table of coefficients, with a column for each log variance
    that moves. ``b`` is the loading of the level, if it has one.
    """

    factors: Size

    # Whether each spread between quoted contracts has a log variance too: see `kernels.spreads`.
    by_contract = False  # type: ignore[misc]
    # Whether the shape and each spread also lean on the level's shock: see `kernels.betas`.
    has_betas = False  # type: ignore[misc]

    @compiled_method
    def shock_covariance(
        self, size: Number, sds: Numbers, W: Numbers, b: Numbers, out: Numbers
    ) -> None:
        """Write ``size`` times the covariance of the factors' shocks, whose usual one is W.

        It must be a quadratic form in ``sds``, and W itself where they are all one.
        """
        raise NotImplementedError

    @compiled_method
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
        """Add to the gradients of the logs, W and b; return that of ``size``."""
        raise NotImplementedError

    @compiled_method
    def react(
        self, feedback: Numbers, b: Numbers, news: News, logs: Numbers, later: Numbers
    ) -> None:
        """Write the log variances that move, as they are for the next step."""
        raise NotImplementedError

    @compiled_method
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
        """Turn the gradient of the later logs into that of these, and add to the other three."""
        raise NotImplementedError

    @compiled_method
    def react_spread(self, spreads: Numbers, log: Number, square: Number, seen: Number) -> Number:
        """Return a spread's next log variance, given its weighted square if that was ``seen``."""
        raise NotImplementedError

    @compiled_method
    def react_spread_reverse(
        self,
        spreads: Array,
        log: float,
        square: float,
        seen: float,
        d_later: float,
        d_spreads: Array,
    ) -> tuple[float, float]:
        """Add to the gradient of the table; return those of the log variance and the square.

        It runs on four spreads at once, so it too must be plain arithmetic.
        """
        raise NotImplementedError

    def covariances(self, sds: np.ndarray, W: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return `shock_covariance` of arrays, whose leading axes are draws, dates or the like."""
        m, out = len(self.factors), dict[tuple[int, int], np.ndarray]()
        entries = np.moveaxis(sds, -1, 0), np.moveaxis(W, (-2, -1), (0, 1)), np.moveaxis(b, -1, 0)
        self.shock_covariance(1.0, *entries, out)
        flat = np.stack([out[i, j] for i in range(m) for j in range(m)], axis=-1)
        return flat.reshape(*flat.shape[:-1], m, m)


@arithmetic
def times(m: int, A: Numbers, b: Numbers, i: int) -> Number:
    """Return entry i of A b."""
    total = A[i, 0] * b[0]
    for j in range(1, m):
        total = total + A[i, j] * b[j]
    return total


@arithmetic
def quadratic(m: int, A: Numbers, b: Numbers) -> Number:
    """Return b' A b."""
    total = b[0] * times(m, A, b, 0)
    for i in range(1, m):
        total = total + b[i] * times(m, A, b, i)
    return total


@arithmetic
def level_move(m: int, news: News, b: Numbers) -> tuple[Number, Number]:
    """Return x and one over the sd of b' delta; zeros where the quotes do not show the level."""
    variance, move = quadratic(m, news.variance, b), b[0] * news.move[0]
    for i in range(1, m):
        move = move + b[i] * news.move[i]
    inverse_sd = (variance > 0) / nonzero(variance) ** 0.5
    return move * inverse_sd, inverse_sd


@arithmetic
def level_move_reverse(
    m: int, news: News, b: Array, x: float, inverse_sd: float, d_x: float, d_b: Array, d_news: News
) -> None:
    """Add to the gradients of b and the news, given that of x."""
    d_mean, d_variance = d_x * inverse_sd, -0.5 * d_x * x * inverse_sd**2
    for i in range(m):
        d_news.move[i] += d_mean * b[i]
        d_b[i] += d_mean * news.move[i] + 2 * d_variance * times(m, news.variance, b, i)
        for j in range(m):
            d_news.variance[i, j] += d_variance * b[i] * b[j]


def only_if(wanted: Callable[[Any], bool]) -> Callable[[_Function], _Function]:
    """Compile a function of a recursion only for some classes of them. For others it gives 0."""

    def decorate(function: _Function) -> _Function:
        @overload(function, jit_options=INLINED, strict=False)
        @functools.wraps(function)
        def choose(R: types.Type, *arguments: types.Type) -> Callable:
            return function if wanted(R.instance_class) else lambda R, *arguments: 0.0

        return function

    return decorate


by_contract_only = only_if(lambda kind: kind.by_contract)
with_betas_only = only_if(lambda kind: kind.has_betas)
