"""Whether a panel that a fit is moved to seems to be in the unit that the fit knows."""

from collections.abc import Sequence

import numpy as np

from bayeskf.data import Panel

_OTHER_UNIT = 5.0
# From one date to the next a whole curve of prices hardly doubles, though yields near zero do.
_OTHER_UNIT_OF_PRICES = 2.0
_AT_THE_JOIN, _FEWEST_CHANGES = 3, 5


def unit_warnings(known: Panel, other: Panel, covariates: Sequence[str]) -> list[str]:
    """Warn of another panel's quotes and covariates whose size is not that of the known ones."""
    of_quotes = _warning("quotes", _sizes(known), _sizes(other))
    return of_quotes + _of_covariates(known, other, covariates)


def later_unit_warnings(
    known: Panel, later: Panel, covariates: Sequence[str], log_prices: bool
) -> list[str]:
    """Do so for the dates that follow the known ones, whose quotes should join on to them."""
    limit = _OTHER_UNIT_OF_PRICES if log_prices else _OTHER_UNIT
    before, after = _sizes(known)[-_AT_THE_JOIN:], _sizes(later)[:_AT_THE_JOIN]
    return _warning("quotes", before, after, limit) + _of_covariates(known, later, covariates)


def _of_covariates(known: Panel, other: Panel, names: Sequence[str]) -> list[str]:
    found = []
    for name in names:
        old, new = (_news(x.grid.covariates[name]) for x in (known, other))
        # A value that is only carried on from the known dates says nothing of the new unit.
        new = new[1:] if np.array_equal(old[-1:], new[:1]) else new
        found += _warning(f"values of the covariate {name!r}", old, new)
    return found


def _sizes(panel: Panel) -> np.ndarray:
    """Return the root mean square of the quotes of each date that has any but zeros."""
    prices = panel.grid.prices
    return np.sqrt(np.nanmean(prices[(abs(prices) > 0).any(axis=1)] ** 2, axis=1))


def _news(series: np.ndarray) -> np.ndarray:
    """Return a series without its repeats and zeros, which are the same in every unit."""
    series = series[abs(series) > 0]
    return series[np.diff(series, prepend=np.nan) != 0]


def _warning(what: str, old: np.ndarray, new: np.ndarray, limit: float = _OTHER_UNIT) -> list[str]:
    """Warn if the new values are far outside the old, or both they and their moves are rescaled."""
    if not (len(old) and len(new)):
        return []
    size, usual = np.median(abs(new)), np.median(abs(old))
    # A series that crosses zero can be as small as it likes.
    least = abs(old).min() if np.ptp(np.sign(old)) == 0 else 0
    rescaled = size > limit * abs(old).max() or size < least / limit
    if min(len(old), len(new)) > _FEWEST_CHANGES:
        moves, usual_moves = (np.median(abs(np.diff(x))) for x in (new, old))
        rescaled |= size > limit * usual and moves > limit * usual_moves
        rescaled |= size < usual / limit and moves < usual_moves / limit
    if not rescaled:
        return []
    return [
        f"The new {what} may be in another unit: they are typically {size:.3g} in size, where the "
        f"fit's are {usual:.3g}. The parameters are not converted, so states, forecasts and prices "
        "would then be wrong. Convert the values, or fit again."
    ]
