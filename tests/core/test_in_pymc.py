"""The ops as PyMC and PyTensor users meet them."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayeskf as bk
from bayeskf.core.graphs.functions import INTERPRETED
from bayeskf.core.graphs.likelihood import Likelihood
from tests.cases import SPREAD, SURFACE, TRUTH, curve_case, ragged_panel, slow

PANEL = ragged_panel()
CASES = {
    "linear": curve_case("mean-reverting"),
    "autoregressive": curve_case("schwartz-smith", bk.Errors(ar=1, correlation="factor")),
    "surface": (bk.Surface(), SURFACE),
    "spread": (bk.Spread(), SPREAD | {"error_sd": 0.6}),
}


def symbolic(name):
    model, params = CASES[name]
    prepared, arrays = model.engine.tables_at(PANEL, params)
    tables = type(arrays)(*(pt.tensor(shape=x.shape) for x in arrays))
    return model.engine.likelihood(), tables, arrays, prepared.data


@pytest.mark.sweep
@pytest.mark.parametrize("mode", ["NUMBA", pytest.param("JAX", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_back_ends_agree_with_the_kernel(name, mode):
    op, tables, arrays, data = symbolic(name)
    terms = op.terms(tables, data)
    function = pytensor.function(list(tables), [terms, *pt.grad(terms.sum(), list(tables))], mode)
    kernels = [
        node for node in function.maker.fgraph.apply_nodes if isinstance(node.op, Likelihood)
    ]
    assert len(kernels) == (mode == "NUMBA")  # one pass for both, or the scan in its place
    expected, grads, _ = op.run(arrays, data, True)
    for ours, theirs in zip(function(*arrays), [expected, *grads], strict=True):
        np.testing.assert_allclose(ours, theirs, 1e-6, 1e-7 * np.abs(theirs).max(initial=1))


def test_a_value_alone_skips_the_gradient():
    op, tables, arrays, data = symbolic("linear")
    function = pytensor.function(list(tables), op.terms(tables, data), "NUMBA")
    (node,) = (x for x in function.maker.fgraph.apply_nodes if isinstance(x.op, Likelihood))
    assert not node.op.gradient
    np.testing.assert_array_equal(function(*arrays), op.run(arrays, data)[0])


def test_unequal_weights_and_hessians_are_refused_not_wrong():
    op, tables, arrays, data = symbolic("linear")
    terms, weights = op.terms(tables, data), pt.dvector()
    slope = pt.grad(terms @ weights, tables.variance)
    function = pytensor.function([weights, *tables], slope, INTERPRETED)
    expected = op.run(arrays, data, True)[1][4]
    np.testing.assert_allclose(function(np.full(len(PANEL), 3.0), *arrays), 3 * expected)
    with pytest.raises(NotImplementedError, match="weighted unequally"):
        function(np.arange(len(PANEL), dtype=float), *arrays)
    with pytest.raises(NotImplementedError, match="Hessian"):
        pt.grad(slope.sum(), tables.variance)


@pytest.mark.slow
def test_a_compiled_op_runs_in_a_spawned_process():
    op, tables, arrays, data = symbolic("linear")
    function = pytensor.function(list(tables), op.terms(tables, data), "NUMBA")
    assert pickle.loads(pickle.dumps(op)) == op
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(pool.submit(function, *arrays).result(), function(*arrays))


@pytest.mark.parametrize("name", CASES)
def test_pymc_draws_from_the_observed_variable(name):
    model = CASES[name][0]
    with model.build(PANEL) as built:
        prior = pm.sample_prior_predictive(4, random_seed=0, compile_kwargs={"mode": INTERPRETED})
    assert [x.name for x in built.observed_RVs] == ["y"]
    assert not built.potentials
    assert not any("unobserved" in name for name in built.named_vars)
    drawn, observed = prior.prior_predictive["y"], prior.observed_data["y"]
    assert drawn.dims[2] == "date"
    np.testing.assert_array_equal(np.isnan(drawn[0]), [np.isnan(observed)] * 4)
    assert len(np.unique(drawn[0, :, 8, 0])) == 4


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("errors", "name", "value"),
    [
        (bk.Errors(), "kappa", -1.0),
        (bk.Errors(), "rho", 1.5),
        (bk.Errors(), "error_sd", -0.01),
        slow(bk.Errors(ar=2), "error_ar", np.array([0.7, 0.5])),
        slow(bk.Errors(correlation="full"), "error_corr", np.where(np.eye(4), 1, -0.5)),
    ],
)
def test_an_impossible_parameter_gives_minus_infinity(errors, name, value):
    model, params = curve_case("schwartz-smith", errors)
    variable = pt.tensor(shape=np.shape(value))
    with pm.Model() as built:
        model.observe("y", PANEL, params | {name: variable})
    logp = pytensor.function([variable], built.logp(), INTERPRETED)
    assert logp(params[name]) == pytest.approx(model.loglik(PANEL, params))
    with np.errstate(invalid="ignore"):
        assert logp(value) == -np.inf


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:`find_MAP` will")
def test_two_commodities_pool_their_kappa():
    model, truth = bk.SchwartzSmith(), TRUTH | {"kappa": 2.0}
    templates = {"oil": bk.example_panel(dates=150), "gas": bk.example_panel(dates=90, contracts=5)}
    panels = {
        name: model.simulate(x, truth, seed=k) for k, (name, x) in enumerate(templates.items())
    }
    with pm.Model() as built:
        kappa = pm.LogNormal("kappa", 0, 1)
        for name, panel in panels.items():
            model.observe(name, panel, truth | {"kappa": kappa})
        found = pm.find_MAP(progressbar=False)["kappa"]
    assert built.named_vars_to_dims["gas"] == ("gas_date", "gas_contract")
    grid = np.linspace(1.5, 2.5, 501)
    density = [sum(model.loglik(x, truth | {"kappa": k}) for x in panels.values()) for k in grid]
    density = np.array(density) - np.log(grid) - np.log(grid) ** 2 / 2
    assert found == pytest.approx(grid[density.argmax()], abs=2e-3)
