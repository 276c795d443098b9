"""Whether the chains can be trusted."""

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.compat import ess_and_r_hat
from bayeskf.exceptions import listing

# Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
_HIGHEST_R_HAT, _LOWEST_ESS = 1.01, 400
_FEWEST_DRAWS = 4


def convergence(labels: list[str], draws: np.ndarray, chains: int) -> pd.DataFrame:
    """Return ArviZ's bulk and tail ESS and R-hat for each column of draws."""
    by_chain = draws.reshape(chains, -1, len(labels))
    table = pd.DataFrame(np.nan, labels, ["ess_bulk", "ess_tail", "r_hat"])
    # ArviZ would only warn of these, and the NaN that they keep is reported as a low ESS.
    usable = np.isfinite(draws).all(axis=0) & (draws != draws[0]).any(axis=0)
    if by_chain.shape[1] >= _FEWEST_DRAWS and usable.any():
        with np.errstate(all="ignore"):
            table.loc[usable] = ess_and_r_hat(np.moveaxis(by_chain[:, :, usable], 2, 0))
    return table


def sampler_warnings(table: pd.DataFrame, stats: xr.Dataset) -> list[str]:
    """Return a sentence for each of divergences, high R-hat and low ESS that is present."""
    warnings = []
    if divergences := int(stats["diverging"].sum()):
        warnings.append(
            f"{divergences} of {stats['diverging'].size:,} draws ended in divergences, so part of "
            "the posterior may be missed. Try target_accept=0.99, or firmer priors."
        )
    if len(high := table.index[table["r_hat"] > _HIGHEST_R_HAT]):
        warnings.append(
            f"R-hat is up to {table['r_hat'].max():.3f}, above {_HIGHEST_R_HAT}, for "
            f"{listing(high)}: the chains disagree. Take more tuning steps and draws, and look at "
            "az.plot_trace."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    if len(low := table.index[ess < _LOWEST_ESS]):
        warnings.append(
            f"The effective sample size (ESS) is as low as {ess.min():.0f}, under {_LOWEST_ESS}, "
            f"for {listing(low)}. Take more draws."
        )
    return warnings
