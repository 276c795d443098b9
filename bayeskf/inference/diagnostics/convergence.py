"""Whether the chains can be trusted."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.exceptions import listing

# Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
_HIGHEST_R_HAT, _LOWEST_ESS = 1.01, 400


def convergence(labels: list[str], draws: np.ndarray, chains: int) -> pd.DataFrame:
    """Return ArviZ's bulk and tail ESS and R-hat for each column of draws."""
    import arviz as az

    data = xr.Dataset({"x": (("chain", "draw", "entry"), draws.reshape(chains, -1, len(labels)))})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # too few draws give NaN, which `sampler_doubts` reports
        columns = {
            "ess_bulk": az.ess(data, method="bulk"),
            "ess_tail": az.ess(data, method="tail", prob=(0.05, 0.95)),
            "r_hat": az.rhat(data) if chains > 1 else None,
        }
    values = {name: np.nan if x is None else x["x"].to_numpy() for name, x in columns.items()}
    return pd.DataFrame(values, labels)


def sampler_doubts(table: pd.DataFrame, stats: xr.Dataset) -> list[str]:
    """Return a sentence for each of divergences, high R-hat and low ESS that is present."""
    doubts = []
    if divergences := int(stats["diverging"].sum()):
        doubts.append(
            f"{divergences} of {stats['diverging'].size:,} draws ended in divergences, so part of "
            "the posterior may be missed. Try target_accept=0.99, or firmer priors."
        )
    if len(high := table.index[table["r_hat"] > _HIGHEST_R_HAT]):
        doubts.append(
            f"R-hat is up to {table['r_hat'].max():.3f}, above {_HIGHEST_R_HAT}, for "
            f"{listing(high)}: the chains disagree. Take more tuning steps and draws, and look at "
            "az.plot_trace."
        )
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    if len(low := table.index[ess < _LOWEST_ESS]):
        doubts.append(
            f"The effective sample size (ESS) is as low as {ess.min():.0f}, under {_LOWEST_ESS}, "
            f"for {listing(low)}. Take more draws."
        )
    return doubts
