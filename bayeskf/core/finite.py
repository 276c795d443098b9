"""No result is NaN or infinite in silence."""

import numpy as np
import xarray as xr

from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.data.stale import describe_stale
from bayeskf.exceptions import listing, warn


def checked_finite(result: xr.Dataset, panel: Panel, blank: np.ndarray | None = None) -> xr.Dataset:
    """Return a result that was made from a panel, and warn if any of it is not finite.

    ``blank`` marks the cells (date, column) that may be NaN, because there is nothing to give.
    """
    found = []
    for name, variable in result.items():
        values = variable.to_numpy()
        bad = np.isfinite(values, out=np.empty(values.shape, bool))
        np.logical_not(bad, out=bad)  # in place, as a result may be hundreds of megabytes
        if blank is not None and values.shape[-2:] == blank.shape:
            bad[..., blank] = np.isinf(values[..., blank])
        if not bad.any():
            continue
        where = f"{name} ({100 * bad.mean():.3g}%"
        if "date" in variable.dims:
            first = variable.copy(data=bad).any(set(variable.dims) - {"date"}).to_numpy().argmax()
            where += f", first on {date_label(result.indexes['date'][first])}"
        found.append(where + ")")
    if found:
        cause = describe_stale(panel) or "See diagnose() for bad quotes, or take fewer steps."
        warn(
            f"Some values are NaN or infinite: {listing(found, 3)}. The model's variances overflow "
            f"or vanish there, so do not rely on the other values either. {cause}"
        )
    return result
