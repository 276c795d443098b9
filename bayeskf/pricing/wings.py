"""Strikes so far from the money that too few simulated paths reach them.

Most of such an option's worth lies on paths that were not drawn, so its estimate is usually far too
low. So is its standard error, which therefore cannot be the test.
"""

import numpy as np
import xarray as xr

from bayeskf.exceptions import listing, warn
from bayeskf.pricing.terms import Terms

_FEWEST_PATHS = 10
# A strike goes in every draw or in none: a mean of the draws that were left would be too high.
_SHARE_OF_DRAWS = 0.05


def without_wings(
    result: xr.Dataset, terms: Terms, carrying: np.ndarray, payoff: np.ndarray, value: np.ndarray
) -> xr.Dataset:
    """Return prices with NaN for all that rests on a time value which few paths carry, and warn.

    The arrays are (draws, strikes). An option that is in the money keeps its price and its delta.
    """
    lost = np.mean(carrying < _FEWEST_PATHS, axis=0) > _SHARE_OF_DRAWS
    if not lost.any():
        return result
    strikes = listing(f"{x:.6g}" for x in np.atleast_1d(terms.strikes)[lost])
    warn(
        f"At the expiry of {terms.expiry:.3g} years, fewer than {_FEWEST_PATHS} simulated paths "
        f"carry the time value at the strikes {strikes}, so Monte Carlo error swamps it. Their "
        "implied volatilities are NaN, and so are their prices unless they are deep in the money. "
        "More paths= reach further."
    )
    worthless = lost & ~np.all(payoff > 100 * value, axis=0)
    blanks = {name: lost for name in result if not str(name).endswith("forward")}
    blanks |= dict.fromkeys(["price", "delta", "rho"], worthless)
    shape = result["strike"].shape
    return result.assign(
        {
            k: result[k].where(~result["strike"].copy(data=x.reshape(shape)))
            for k, x in blanks.items()
        }
    )
