"""The three ways to a likelihood's gradient: kernel, scan and finite differences."""

from functools import cache
from unittest import mock

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph import FunctionGraph
from pytensor.link.vm import VMLinker

from bayeskf.core.graphs.functions import INTERPRETED
from bayeskf.core.graphs.likelihood import scan_outputs


@cache
def _scan(op, kinds):
    inputs = [pt.tensor(dtype=dtype, shape=shape) for dtype, shape in kinds]
    # PyTensor would spend minutes on reusing memory, and on printing graphs for errors it catches.
    with (
        pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""),
        mock.patch.object(VMLinker, "reduce_storage_allocations", return_value=()),
        mock.patch.object(FunctionGraph, "__repr__", object.__repr__),
    ):
        outputs = scan_outputs(op.make_node(*inputs))
        return pytensor.function(inputs, outputs, Mode("py", None), on_unused_input="ignore")


def assert_kernel_equals_scan(model, panel, params, tied=None):
    """``tied`` gives, for a table whose entries cannot move apart, how to project its gradient."""
    prepared, tables = model.engine.tables_at(panel, params)
    arrays = [*tables, *prepared.data]
    kinds = tuple((str(x.dtype), tuple(None if n else 0 for n in x.shape)) for x in arrays)
    scanned = _scan(model.engine.likelihood(), kinds)(*arrays)
    terms, grads, _ = model.engine.likelihood().run(tables, prepared.data, True)
    np.testing.assert_allclose(terms, scanned[0], rtol=1e-8, atol=1e-8)
    for name, ours, theirs in zip(tables._fields, grads, scanned[1:], strict=True):
        if name in (tied or {}):
            ours, theirs = (tied[name](getattr(tables, name), x) for x in (ours, theirs))
        size = np.abs(theirs).max(initial=1)
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7 * size, err_msg=name)


def gradient(model, panel, params):
    """Return the log density and its gradient, through `observe` in a PyMC model."""
    variables = {name: pt.tensor(name, shape=np.shape(x)) for name, x in params.items()}
    with pm.Model() as pymc_model:
        model.observe("y", panel, variables)
    logp = pymc_model.logp()
    outputs = [logp, *pt.grad(logp, list(variables.values()))]
    value, *grads = pytensor.function(list(variables.values()), outputs, INTERPRETED)(
        *params.values()
    )
    return value, dict(zip(params, grads, strict=True))


def assert_gradient_equals_differences(model, panel, params, loglik):
    """Compare with fourth-order differences of ``loglik``, along a direction for each parameter."""
    value, grads = gradient(model, panel, params)
    np.testing.assert_allclose(value, loglik(params), rtol=1e-9, atol=1e-7)
    rng = np.random.default_rng(0)
    for name, x in params.items():
        step = 1e-3 * rng.uniform(0.3, 1, np.shape(x)) * x
        if name.endswith("_corr"):
            step = np.tril(step, -1) + np.tril(step, -1).T
        at = {k: loglik(params | {name: x + k * step}) for k in (-2, -1, 1, 2)}
        expected = (8 * (at[1] - at[-1]) - (at[2] - at[-2])) / 12
        np.testing.assert_allclose(np.sum(grads[name] * step), expected, 1e-5, 2e-8, err_msg=name)
