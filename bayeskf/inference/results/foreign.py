"""Read and check draws that another sampler made."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayeskf.compat import group_of
from bayeskf.core.engine import Engine
from bayeskf.core.graphs.batches import Values
from bayeskf.core.parameters.domains import Interval
from bayeskf.core.parameters.parameter import Parameter
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError, listing


def read_draws(
    engine: Engine, panel: Panel, draws: Any, name: str | None
) -> tuple[Values, xr.Dataset]:
    """Return every parameter's draws, chain after chain, and the sampler's statistics."""
    stats = xr.Dataset()
    if not isinstance(draws, xr.Dataset) and hasattr(draws, "posterior"):
        stats = group_of(draws, "sample_stats") if hasattr(draws, "sample_stats") else stats
        draws = group_of(draws, "posterior")
    draws = draws.to_dataset() if isinstance(draws, xr.DataTree) else draws
    if not isinstance(draws, Mapping):
        raise ModelError(
            "draws must be what pm.sample returns, a Dataset, or a dict of (chain, draw, ...) "
            f"arrays, not a {type(draws).__name__}."
        )
    parameters = engine.parameter_set(panel)
    found = _by_parameter(draws, list(parameters.by_name), list(parameters.priors), name)
    arrays = {k: _array(parameters.by_name[k], x) for k, x in found.items()}
    if len(sizes := {x.shape[:2] for x in arrays.values()}) != 1:
        raise ModelError(f"All draws must have one shape of (chain, draw), not {sorted(sizes)}.")
    chains, length = sizes.pop()
    values = {k: x.reshape(chains * length, *x.shape[2:]) for k, x in arrays.items()}
    for key, x in parameters.fixed.items():
        if not np.allclose(values.get(key, x), x, rtol=1e-12, atol=0):
            raise ModelError(
                f"Parameter {key!r} is fixed at {x} by the model, but its draws differ."
            )
        values[key] = np.repeat(x[None], chains * length, axis=0)
    for row in range(chains * length):
        engine.rules.check_together({k: x[row] for k, x in values.items()})
    each, attrs = ("chain", "draw"), {"inference_library": "another sampler", "priors": "unknown"}
    diverging = stats["diverging"].transpose(*each) if "diverging" in stats else False
    if created := getattr(draws, "attrs", {}).get("created_at"):
        attrs["run"] = str(created)
    return engine.rules.identify(values, parameters.priors), xr.Dataset(
        {"diverging": (each, np.broadcast_to(np.asarray(diverging), (chains, length)).copy())},
        {"chain": np.arange(chains), "draw": np.arange(length)},
        attrs,
    )


def _by_parameter(draws: Mapping, names: list[str], free: list[str], name: str | None) -> dict:
    """Return each parameter's variable: the panel's own, or else one that all panels share."""
    found = {k: draws[k] for k in names if k in draws}
    if name is not None:
        if not (own := {k: draws[f"{name}_{k}"] for k in names if f"{name}_{k}" in draws}):
            raise ModelError(f"No variable is named '{name}_' and then a parameter. Check name=.")
        found |= own
    if missing := [k for k in free if k not in found]:
        ending = f"_{missing[0]}"
        others = [repr(x.removesuffix(ending)) for x in map(str, draws) if x.endswith(ending)]
        hint = f"Pass name= as one of {listing(others)}. " if others and name is None else ""
        raise ModelError(
            f"draws lacks {listing(map(repr, missing))}. {hint}A parameter that was a number in "
            "observe() must be fixed in the model's priors, and one that was an expression must be "
            "kept by pm.Deterministic."
        )
    return found


def _array(parameter: Parameter, draws: Any) -> np.ndarray:
    """Return (chain, draw, ...) in the order of the parameter's labels, and within its range."""
    shape, wanted = parameter._shape, ", ".join(["chain", "draw", *parameter.labels])
    if isinstance(draws, xr.DataArray):
        if not {"chain", "draw"} <= set(draws.dims):
            raise ModelError(f"{parameter.name!r} needs dimensions ({wanted}), not {draws.dims}.")
        draws = draws.transpose("chain", "draw", ...)
    array = np.array(draws, float)
    if isinstance(draws, xr.DataArray) and shape and array.ndim > 2 and array.size:
        places = np.arange(array[0, 0].size).reshape(array.shape[2:])
        order = parameter._aligned(draws[0, 0].copy(data=places))
        array = array.reshape(*array.shape[:2], -1)[:, :, np.array(order, int)]
    if shape[-1:] == (1,) and array.shape[2:] == shape[:-1]:
        array = array[..., None]
    if array.ndim < 2 or array.shape[2:] != shape or not array.size:
        raise ModelError(
            f"The draws of {parameter.name!r} need the axes ({wanted}), of which those after draw "
            f"have shape {shape}, but their shape is {array.shape}. If one axis runs over markets, "
            "select this panel's."
        )
    rows = array.reshape(-1, *shape)
    for value in [rows] if type(parameter.domain) is Interval else rows:
        parameter._in_range(value)
    return array
