"""Whether a panel's covariates can be estimated, and whether their estimates can be trusted."""

from collections.abc import Collection, Sequence

import numpy as np

from bayeskf.curve.covariates import Covariates, columns_of
from bayeskf.data.grid import Grid, date_label
from bayeskf.exceptions import DataError, listing

_COLLINEAR = 1e-6  # the share of a covariate's variance that the others leave
_FAR_FROM_ZERO = 3.0  # in its own sds


def require_identified(covariates: Covariates, grid: Grid, free: Collection[str]) -> None:
    """Raise if a covariate is constant, or a combination of those before it."""
    for role, names in covariates._roles.items():
        if f"covariate_{role}" not in free:
            continue
        z = columns_of(grid, names)[: None if role == "shift" else -1]
        for k, name in enumerate(names):
            if np.ptp(z[:, k]) <= 1e-12 * abs(z[0, k]):
                raise DataError(
                    f"The covariate {name!r} is constant ({z[0, k]:g}) from "
                    f"{date_label(grid.dates[0])} to {date_label(grid.dates[len(z) - 1])}, so its "
                    f"covariate_{role} cannot be estimated. Leave it out, or take other dates."
                )
            _require_distinct(names[: k + 1], z[:, : k + 1], role)


def _require_distinct(names: Sequence[str], z: np.ndarray, role: str) -> None:
    """Raise if the last column is a constant plus a combination of the others."""
    z = (z - z.mean(axis=0)) / z.std(axis=0)
    weights = np.linalg.lstsq(z[:, :-1], z[:, -1])[0]
    if np.var(z[:, -1] - z[:, :-1] @ weights) < _COLLINEAR:
        others = listing(repr(x) for x, w in zip(names, weights, strict=False) if abs(w) > 1e-3)
        raise DataError(
            f"The covariate {names[-1]!r} is collinear with {others}: it is a constant plus a "
            f"multiple of each, so their effects cannot be told apart. Leave one out."
        )


def uncentred_warnings(covariates: Covariates, grid: Grid) -> list[str]:
    """Warn of covariates whose mean would be mistaken for the model's own constants."""
    z = columns_of(grid, covariates._names)
    with np.errstate(all="ignore"):
        ratios = abs(z.mean(axis=0)) / z.std(axis=0)
    # A dummy is meant to be measured from zero, however seldom it is there.
    far = (ratios > _FAR_FROM_ZERO) & (np.ptp(z, axis=0) > 0) & (z != 0).all(axis=0)
    return [
        f"The covariate {covariates._names[k]!r} has a mean of {z[:, k].mean():.4g}, which is "
        f"{ratios[k]:.0f} of its sds from zero. So its coefficients trade off against the "
        "factors' levels, drifts, risk premia and volatilities, whose priors and start can pull "
        "them towards zero. Subtract a typical value from it."
        for k in np.flatnonzero(far)
    ]
