"""The kernel's gradient against the scan's and against finite differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import bayeskf as bk
from tests.cases import long
from tests.curve.field.cases import JOINT, SHOCKS, case, ragged
from tests.gradients import assert_gradient_equals_differences, assert_kernel_equals_scan
from tests.reference.field import BruteForce

CASES = {
    **{shocks: case("mean-reverting", shocks, harmonics=2) for shocks in SHOCKS},
    "joint": (bk.JointSurface(initial=(60, 400)), JOINT),
    "three": case("three-factor", "front"),
}


def along_span(table, gradient):
    """Correlations must multiply along the field, and still do if every distance is stretched."""
    r = table[0]
    return np.sum(np.log(r) * (r * gradient[0] - 2 * r**2 * gradient[1]))


def slow(*names):
    return [pytest.param(name, marks=pytest.mark.slow) for name in names]


@pytest.mark.parametrize("name", slow("front", "joint"))
def test_kernel_equals_its_scan_on_jax(name):
    pytest.importorskip("jax")
    model, p = CASES[name]
    op, (prepared, arrays) = model.engine.likelihood(), model.engine.tables_at(ragged(), p)
    tables = type(arrays)(*(pt.tensor(shape=x.shape) for x in arrays))
    function = pytensor.function(
        list(tables), op.terms(tables, prepared.data), "JAX", on_unused_input="ignore"
    )
    assert not any(isinstance(node.op, type(op)) for node in function.maker.fgraph.apply_nodes)
    assert_allclose(function(*arrays), op.run(arrays, prepared.data)[0], 1e-8, 1e-8)


@pytest.mark.long
def test_the_kernels_gradient_equals_the_scans():
    model, p = CASES["front"]
    assert_kernel_equals_scan(model, ragged().rows(0, 14), p, {"correlation": along_span})


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["normal", "front", *slow("joint"), long("three")])
def test_gradient_equals_differences_of_the_reference(name):
    (model, p), panel = CASES[name], ragged().rows(0, 14)
    assert_gradient_equals_differences(
        model, panel, p, lambda x: BruteForce(model, panel, x).terms.sum()
    )


@pytest.mark.slow
def test_gradient_stays_exact_over_a_long_panel():
    """Rounding errors in the reverse pass could grow from date to date."""
    model, p = case(shocks="front")
    panel = model.simulate(bk.example_panel(dates=3000, contracts=9), p, seed=1)
    assert_gradient_equals_differences(model, panel, p, lambda x: model.loglik(panel, x))
