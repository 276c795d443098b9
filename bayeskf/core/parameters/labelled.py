"""Numbers that users give as pandas or xarray objects, which are read by their labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.exceptions import ModelError, listing

# Dimensions whose labels come from the panel. A value may cover more contracts than that has.
BY_PANEL = frozenset({"contract", "other_contract", "spread"})


def frozen_numbers(value: object, what: str) -> Any:
    """Return a number as a float and an array as nested tuples, which hash and compare."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise ModelError(f"{what} must be a number or an array of numbers, not {value!r}.")
    return float(array) if array.ndim == 0 else tuple(frozen_numbers(x, what) for x in array)


@dataclass(frozen=True)
class Labelled:
    """A vector or a matrix, and the labels along each of its axes. Unlike a Series, it hashes."""

    labels: tuple[tuple[str | int, ...], ...]
    values: tuple

    def __array__(self, dtype: type | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype)

    def __repr__(self) -> str:
        rows = self.values
        if len(self.labels) > 1:
            rows = tuple(Labelled(self.labels[1:], row) for row in rows)
        return repr(dict(zip(self.labels[0], rows, strict=True)))

    def in_order(self, name: str, own: Mapping[str, Sequence]) -> tuple[np.ndarray, list[int]]:
        """Return the values in the order of a parameter's labels, and the axes that they span.

        Row numbers, such as a Series' default index, are read by position.
        """
        array, dims, spanned = np.array(self), list(own), list[int]()
        wanted = [[str(label) for label in labels] for labels in own.values()]
        for axis, labels in enumerate(self.labels):
            # A summary's rows, such as "error_sd[CL01]", name their labels too.
            given = [str(x).removeprefix(f"{name}[").removesuffix("]") for x in labels]
            numbered = all(isinstance(x, int) for x in labels)
            fitting = [
                k
                for k in range(len(dims))
                if k not in spanned and _covers(given, wanted[k], dims[k] in BY_PANEL)
            ]
            if fitting:
                array = array.take([given.index(x) for x in wanted[fitting[0]]], axis)
                spanned.append(fitting[0])
            elif own and not numbered:
                expected = "; ".join(f"{d} {listing(x)}" for d, x in zip(dims, wanted, strict=True))
                raise ModelError(
                    f"A value for {name!r} is labelled {listing(given)}, but it needs each of its "
                    f"own labels once: {expected}. To go by position, pass .to_numpy()."
                )
            else:
                spanned.append(-1)
        transposed = array.ndim == 2 and (spanned[0] == 1 or spanned[1] == 0)
        return (array.T, spanned[::-1]) if transposed else (array, spanned)


def _covers(given: list[str], wanted: list[str], may_have_more: bool) -> bool:
    found = all(given.count(label) == 1 for label in wanted)
    return found and (may_have_more or len(given) == len(wanted))


def frozen_value(value: object, what: str) -> Any:
    """Return `frozen_numbers`, or a `Labelled` where the value has labels."""
    if isinstance(value, Labelled):
        return value
    if isinstance(value, xr.DataArray) and value.ndim in (1, 2):
        value = value.to_pandas()
    numbers = frozen_numbers(value, what)
    axes = value.axes if isinstance(value, pd.Series | pd.DataFrame) else []
    labels = tuple(tuple(x if isinstance(x, int) else str(x) for x in a.tolist()) for a in axes)
    return Labelled(labels, numbers) if any(x != tuple(range(len(x))) for x in labels) else numbers
