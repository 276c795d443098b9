"""Every difference between the two supported generations of PyMC, PyTensor and ArviZ.

The newer is PyMC 6, PyTensor 3 and ArviZ 1; the older is PyMC 5.28, PyTensor 2.38 and ArviZ 0.23.
"""

import dataclasses
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.compile.mode import get_mode
from pytensor.tensor.basic import Join


def _major(package: str) -> int:
    return int(version(package).split(".")[0])


PULLBACK = "pullback" if _major("pytensor") >= 3 else "L_op"
# Which inputs of a Join are its arrays: the older has the axis before them.
JOINED = slice(0 if "axis" in Join.__props__ else 1, None)
NEW_ARVIZ = _major("arviz") >= 1
# In PyTensor 2 this rewrite of sparse products looks for BLAS, and warns if it finds none.
NUMBA = get_mode("NUMBA").excluding("local_usmm")
GOOD_K = 0.7
_SE_DDOF = int(NEW_ARVIZ)

# An xarray.DataTree, or the older ArviZ's own class.
InferenceData: TypeAlias = Any
# ArviZ's result for a criterion: a dataclass, or in the older a Series.
Elpd: TypeAlias = Any


def inference_data(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """Return the container that this ArviZ reads."""
    if NEW_ARVIZ:
        return xr.DataTree.from_dict(dict(groups))
    import arviz as az

    return az.InferenceData(**groups)


def group_of(idata: InferenceData, name: str) -> xr.Dataset:
    """Return one group of that container."""
    return idata[name].to_dataset() if isinstance(idata, xr.DataTree) else idata[name]


def _array_statistics() -> Any:
    """Return the part of ArviZ whose ess and rhat take plain arrays."""
    if NEW_ARVIZ:
        from arviz_stats.base import array_stats as az
    else:
        import arviz as az
    return az


def ess_and_r_hat(draws: np.ndarray) -> np.ndarray:
    """Return ArviZ's bulk ESS, tail ESS and R-hat for each entry of (entries, chain, draw)."""
    az = _array_statistics()

    def statistics(x: np.ndarray) -> list:
        ess = [az.ess(x, method="bulk"), az.ess(x, method="tail", prob=(0.05, 0.95))]
        return [*ess, az.rhat(x) if len(x) > 1 else np.nan]

    return np.array([statistics(x) for x in draws], float)


def ess_of_mean(draws: np.ndarray) -> float:
    """Return ArviZ's effective sample size for the mean of (chain, draw)."""
    # Centred, because the older ArviZ loses digits on draws that are far from zero.
    return float(_array_statistics().ess(draws - draws.mean(), method="mean"))


def pareto_tail(draws: int, efficiency: float) -> int:
    """Return how many of the largest importance ratios this ArviZ smooths."""
    usual = 3 * np.sqrt(draws / efficiency)
    if NEW_ARVIZ:
        return int(usual if draws * efficiency > 225 else draws / 5)
    return int(np.ceil(min(draws / 5, usual)))


def ties_outside_tail(cutoff: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Return how many of each row's largest ratios this ArviZ skips for equalling the cutoff."""
    return np.zeros(len(largest), int) if NEW_ARVIZ else np.sum(largest == cutoff, axis=1)


def good_k(samples: int) -> float:
    """Return the Pareto k above which ArviZ distrusts this many draws."""
    return float(min(1 - 1 / np.log10(samples), GOOD_K))


def relative_efficiency(posterior: xr.Dataset) -> float:
    """Return the mean effective share of the draws, as ``az.loo`` takes it by default."""
    import arviz as az

    if posterior.sizes["chain"] == 1:
        return 1.0
    ess = az.ess(posterior, method="mean")
    sizes = np.concatenate([x.to_numpy().ravel() for x in ess.values()])
    return float(np.nanmean(sizes) / (posterior.sizes["chain"] * posterior.sizes["draw"]))


def standard_error(pointwise: xr.DataArray | pd.DataFrame) -> Any:
    """Return the standard error of a sum of pointwise values, as this ArviZ computes it."""
    return np.sqrt(len(pointwise) * pointwise.var(ddof=_SE_DDOF))


def elpd_fields(result: Elpd) -> tuple[xr.DataArray, float]:
    """Return an ArviZ result's pointwise values and effective parameters."""
    if NEW_ARVIZ:
        return result.elpd_i, float(result.p)
    kind = result.index[0].removeprefix("elpd_")
    return result[f"{kind}_i"], float(result[f"p_{kind}"])


def elpd_data(
    kind: str,
    pointwise: xr.DataArray,
    p: float,
    samples: int,
    warning: bool,
    pareto_k: xr.DataArray | None = None,
) -> Elpd:
    """Return ArviZ's own result for "loo", "waic" or "lfo"."""
    n, limit = pointwise.size, good_k(samples)
    total, se = float(pointwise.sum()), float(standard_error(pointwise))
    common = {"n_samples": samples, "n_data_points": n, "warning": warning}
    if not NEW_ARVIZ:
        from arviz import ELPDData

        # A Series that can print only "loo" and "waic", and reads its entries by position.
        named = {f"elpd_{kind}": total, "se": se, f"p_{kind}": p, **common, f"{kind}_i": pointwise}
        named |= {} if pareto_k is None else {"pareto_k": pareto_k, "good_k": limit}
        named["scale"] = "log"
        return (pd.Series if kind == "lfo" else ELPDData)(list(named.values()), index=list(named))
    from arviz_stats import utils

    fields = {"elpd": total, "se": se, "p": p, "scale": "log", "good_k": limit, **common}
    fields |= {"elpd_i": pointwise, "pareto_k": pareto_k}
    if kind == "loo" and hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(**fields)
    # The base result, labelled with an estimator that ArviZ may lack.
    if "kind" in {field.name for field in dataclasses.fields(utils.ELPDData)}:
        return utils.ELPDData(kind=kind, **fields)
    result = utils.ELPDData(**fields)
    result._kind = kind
    return result


def compare_columns(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    """Return a comparison with the further columns that this ArviZ's plot_compare reads."""
    if NEW_ARVIZ:
        return table
    # It draws only these two criteria.
    name = "waic" if kind == "waic" else "loo"
    return table.assign(**{f"elpd_{name}": table["elpd"], f"p_{name}": table["p"]}, scale="log")
