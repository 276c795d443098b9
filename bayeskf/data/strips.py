"""The key that names the mean of several delivery months."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError

SingleKey: TypeAlias = str | float | datetime.date | np.datetime64 | pd.Period


@dataclass(frozen=True, repr=False)
class Strip:
    """The price sum of w_i F_i / sum of w_i, over the delivery months from one key to another.

    It is a key wherever a contract is, and lasts until its first month expires. A unit of it is
    one unit in all, shared among the months by their weights. As text it is ``"NGX25..NGH26"``,
    or with weights ``"NGX25..NGH26@1/2/2/2/1"``.

    Parameters
    ----------
    first, last : key
        Both are included, and so is every listed month between them.
    weights : list of float, optional
        One for each month, in order, and none negative. By default, their calendar days.

    Examples
    --------
    >>> real = post.apply(bk.load_dataset("wti").sel(start="2024-07", end="2024", contracts=8))
    >>> real.forecast(5, contracts=[bk.Strip("2025-04", "2025-06")], draws=200)
    >>> bk.price_option(real, bk.Strip("CLJ25", "CLM25", [1, 2, 1]), 70, 0.2, draws=200)
    """

    first: SingleKey
    last: SingleKey
    weights: ArrayLike | None = None

    def __post_init__(self) -> None:
        for end in (self.first, self.last):
            if isinstance(end, Strip) or pd.api.types.is_list_like(end):
                raise DataError(
                    f"Each end of a strip is one contract, not {end!r}. Among several products, "
                    "write (product, bk.Strip(first, last))."
                )
        if self.weights is not None:
            object.__setattr__(self, "weights", _checked_weights(self.weights))

    def __repr__(self) -> str:
        weights = "" if self.weights is None else f", weights={self.weights}"
        return f"Strip({self.first!r}, {self.last!r}{weights})"

    def __str__(self) -> str:
        weights = np.ravel([] if self.weights is None else self.weights)
        ends = "..".join(map(_spelled, (self.first, self.last)))
        return ends + "@" * bool(len(weights)) + "/".join(f"{x:.10g}" for x in weights)


def strip_in(key: object) -> Strip | None:
    """Return the strip that a key is, or that its text spells."""
    if not (isinstance(key, str) and ".." in key):
        return key if isinstance(key, Strip) else None
    ends, weighted, weights = key.partition("@")
    try:
        first, last = (x.strip() for x in ends.split(".."))
        numbers = [float(x) for x in weights.split("/")] if weighted else None
    except ValueError:
        raise DataError(
            f"A strip is written FIRST..LAST, or with weights as FIRST..LAST@1/2/1, not {key!r}."
        ) from None
    return Strip(first, last, numbers)


def _spelled(key: object) -> str:
    if isinstance(key, datetime.date | np.datetime64) and not pd.isna(key):
        return date_label(pd.Timestamp(key))
    return f"{key:g}y" if isinstance(key, float | int) else str(key)


def _checked_weights(given: ArrayLike) -> tuple[float, ...]:
    # Labels would promise a match by month, which is not made.
    listed: ArrayLike = [] if isinstance(given, Mapping | pd.Series | set) else given
    try:
        weights = np.array(listed)
    except ValueError:
        weights = np.zeros(0)
    numbers = weights.ndim == 1 and weights.dtype.kind in "fiu" and np.isfinite(weights).all()
    if not (numbers and weights.any() and weights.min() >= 0):
        raise DataError(
            "A strip's weights must be a list of numbers in the order of its months, none negative "
            f"and not all zero; got {given!r}."
        )
    return tuple(weights.astype(float).tolist())
