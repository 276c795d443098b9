"""Hand nutpie a density that is compiled already.

``nutpie.compile_pymc_model`` would compile four functions afresh for every fit, and cache none. So
this builds nutpie's own model class, which is why its minor version is pinned.
"""

import dataclasses

import numpy as np
import pandas as pd

from bayeskf.compat import InferenceData
from bayeskf.exceptions import ModelError
from bayeskf.inference.whitening import Scaled
from bayeskf.jit.callback import copy_function


def run_nutpie(target: Scaled, **options: object) -> InferenceData:
    """Return nutpie's trace, in which the coordinates are the variable "u"."""
    import nutpie  # it imports all of ArviZ, which a maximum-likelihood fit does not need

    try:
        return nutpie.sample(_model(target), save_warmup=False, **options)
    except (AttributeError, ValueError) as error:
        if not any(name in str(error) for name in options):
            raise
        raise ModelError(f"nutpie refuses an option: {error}") from error


def _model(target: Scaled) -> object:
    from nutpie.compile_pymc import CompiledPyMCModel
    from nutpie.compiled_pyfunc import from_pyfunc

    size = len(target.centre)
    dims, coords = {"u": ("coordinate",)}, {"coordinate": pd.RangeIndex(size)}
    if (density := target.objective.native(target.centre, target.scale)) is None:
        return from_pyfunc(
            size,
            lambda: target,
            lambda *seeds: lambda u: {"u": np.array(u)},
            [np.dtype(float)],
            [(size,)],
            ["u"],
            coords=coords,
            dims=dims,
            make_initial_point_fn=target.start,
        )
    parts = dict.fromkeys(field.name for field in dataclasses.fields(CompiledPyMCModel))
    parts |= {
        "compiled_logp_func": density.function,
        "compiled_expand_func": copy_function(),
        "initial_point_func": target.start,
        "user_data": density.context,
        "logp_func": density,  # it owns the memory that the context points to
        "n_expanded": size,
        "shape_info": (["u"], [slice(0, size)], [(size,)]),
        "dims": dims,
        "_n_dim": size,
        "_shapes": {"u": (size,)},
        "_coords": coords,
    }
    return CompiledPyMCModel(**parts)
