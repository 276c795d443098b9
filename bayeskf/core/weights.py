"""The ways to say which sums of prices are observed."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayeskf.core.parameters.labelled import frozen_numbers
from bayeskf.core.parameters.priors import Frozen
from bayeskf.exceptions import DataError, ModelError, suggest


def frozen_weights(legs: object, weights: object) -> tuple[tuple | None, tuple | str | None]:
    """Return the two options checked, and in a form that hashes; weights become a tuple of rows."""
    if legs is not None:
        if weights is not None:
            raise ModelError("Give legs or weights, not both.")
        if isinstance(legs, str) or not isinstance(legs, Sequence | pd.Index) or len({*legs}) != 2:
            raise ModelError(f"legs must be two different contracts, not {legs!r}.")
        if len(legs) != 2:
            raise ModelError(f"legs takes two contracts, not {len(legs)}. Use weights for more.")
        return tuple(str(leg) for leg in legs), None
    if weights is None or (isinstance(weights, str) and weights == "prices"):
        return None, weights
    if keyed := keyed_rows(weights):
        return None, tuple(
            Frozen({str(k): frozen_numbers(w, f"The weight of {k}") for k, w in row.items()})
            for row in keyed
        )
    rows = np.atleast_2d(frozen_numbers(weights, 'weights, unless it is "prices" or a dict,'))
    if rows.ndim != 2 or not rows.size:
        raise ModelError(f"weights must be one row or several, not of shape {rows.shape}.")
    return None, frozen_numbers(rows, "weights")


def keyed_rows(weights: object) -> list[Mapping]:
    """Return a dict for each spread, or none if the weights do not name their contracts."""
    if isinstance(weights, pd.DataFrame):
        return list(weights.to_dict("records"))
    if isinstance(weights, pd.Series | Mapping):
        return [dict(weights.items())]
    keyed = isinstance(weights, Sequence) and all(isinstance(x, Mapping) for x in weights)
    return list(weights) if keyed else []  # type: ignore[call-overload]


def weight_matrix(
    legs: Sequence[str] | None, weights: Any, contracts: Sequence, others: Sequence[str] = ()
) -> pd.DataFrame:
    """Return the weights as a table of spreads by a panel's contracts, and then any other keys."""
    labels = [*contracts, *others]
    if weights is None:
        if len(labels) < 2:
            raise DataError("A spread needs two contracts; the panel has one.")
        weights = [dict(zip(legs or labels, (1.0, -1.0), strict=False))]
    elif weights == "prices":
        weights = np.eye(len(labels))
    matrix = np.zeros((len(weights), len(labels)))
    for row, given in zip(matrix, weights, strict=True):
        if not isinstance(given, Mapping):
            if len(given) != len(labels):
                raise DataError(f"weights has {len(given)} columns, and the panel {len(labels)}.")
            given = dict(zip(labels, given, strict=True))
        for label, weight in given.items():
            if label not in labels:
                raise DataError(f"The panel has no contract {label!r}. {suggest(label, labels)}")
            row[labels.index(label)] = weight
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix) < len(matrix):
        raise ModelError("weights must be finite, and no row zero or a combination of the others.")
    names = pd.Index([spread_name(row, labels, others) for row in matrix], name="spread")
    return pd.DataFrame(matrix, names, labels)


def weighted_sums(weights: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Return the spreads of prices (..., contracts); NaN where a leg has no price."""
    unpriced = np.isnan(prices) @ (weights != 0).T
    return np.where(unpriced, np.nan, np.nan_to_num(prices) @ weights.T)


def spread_name(row: np.ndarray, labels: Sequence[str], others: Sequence[str]) -> str:
    """Return "CL02-CL03". Months and dates have hyphens of their own: "2025-01 - 2025-02"."""
    legs = [(w, label) for w, label in zip(row, labels, strict=True) if w]
    gap = " " * any(label in others and "-" in label for _, label in legs)
    terms = [
        ("-" if w < 0 else "+", f"{'' if abs(w) == 1 else f'{abs(w):g}*'}{label}")
        for w, label in legs
    ]
    return "".join(terms[0]).removeprefix("+") + "".join(gap + gap.join(x) for x in terms[1:])
