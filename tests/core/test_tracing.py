"""A tape gives the values of PyTensor's own ops, and their derivatives."""

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayeskf as bk
from bayeskf.core.graphs.functions import INTERPRETED, DrawFunction, record
from bayeskf.inference.objective import Objective
from bayeskf.jit import compiler
from bayeskf.jit.recorder import NotRecordableError, Recorded, Recorder
from bayeskf.jit.tape import value_and_gradient
from tests.cases import ragged_panel
from tests.core.random_graphs import OPS, disagreements

X = pt.tensor("x", shape=(4,))
M = X.reshape((2, 2))
GRAPHS = {
    **{name: getattr(pt, name)(X) for name in "exp expm1 sin cos tanh arctan abs sign".split()},  # noqa: SIM905
    **{name: getattr(pt, name)(X) for name in "softplus sigmoid erf erfc reciprocal".split()},  # noqa: SIM905
    **{name: getattr(pt, name)(X**2) for name in ("log", "log1p", "sqrt", "gammaln")},
    "erfcx": pt.erfcx(pt.concatenate([X, 30 + X])),
    "log1mexp": pt.log1mexp(-(X**2)),
    "powers": X**3 + X**-2 + abs(X) ** 0.3 + 2.0**X + abs(X[0]) ** X + X**0,
    "broadcasting": X[:, None] / X - X[1] * X[::-1] + np.arange(4.0),
    "switch": pt.switch(pt.or_(X > 0.5, pt.and_(~(X >= -1), pt.neq(X, 7))), X**2, -X[0]),
    "extremes": pt.maximum(X, 0.2) + pt.minimum(X[0], X) + pt.clip(X, -0.5, 0.5) + X.max(),
    "reductions": M.sum(axis=0) * M.prod(axis=1) + X.mean() + pt.all(X > -9),
    "rearranging": pt.concatenate(
        [pt.diagonal(M.T), pt.stack([X[3], 1.0]), X[[0, 0, 2]], pt.tile(X, 2)]
    ),
    "increments": X[1:3].inc(X[0] * X[3]) * X[[0, 3]].set(X[1:3]) + pt.diag(X).sum(axis=0),
    "products": M @ M @ X[:2] + X[2:] @ M + X @ X,
    "solve": pt.linalg.solve(pt.stack([M, M * np.array([[0, 1], [1, 1]])]), X[:2], b_ndim=1),
    "constants of any op": X * pt.sort(pt.cumsum(pt.constant(np.array([3.0, -1, 2, 1])))),
}


def slope(graph, x, weights):
    gradient, tape = np.empty(4), record([graph], [X], {})[0]
    compiler.run(value_and_gradient, tape, x, weights.ravel(), np.empty(weights.size), gradient)
    return gradient


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients(name):
    graph, rng = GRAPHS[name], np.random.default_rng(0)
    theirs, draws = pytensor.function([X], graph, INTERPRETED), rng.normal(size=(5, 4))
    record([graph], [X], {})  # it must not fall back
    (ours,) = DrawFunction([graph], [X], {})([draws])
    np.testing.assert_allclose(ours, [theirs(x) for x in draws], rtol=1e-11, atol=1e-14)
    for x in draws:
        weights = rng.normal(size=ours.shape[1:])
        differences = [
            np.sum(weights * (theirs(x + h) - theirs(x - h))) / 2e-6 for h in 1e-6 * np.eye(4)
        ]
        np.testing.assert_allclose(slope(graph, x, weights), differences, rtol=1e-5, atol=1e-7)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.integers(0, 5), st.integers(0, 99), st.integers(0, 99)),
        min_size=1,
        max_size=12,
    )
)
def test_random_programs(steps):
    def program(xp, x):
        made = [x, x[::-1], x[2], xp.stack([x[0], x[0], x[3], x[1]])]
        for operation, i, j in steps:
            a, b = made[i % len(made)], made[j % len(made)]
            made.append(
                [a + b, a * b, a - b, a / (2 + xp.cos(b)), xp.tanh(a).sum(), a * 1 + 0][operation]
            )
        return made[-1] + 0 * x

    x, weights = np.array([0.3, -0.8, 0.5, 0.9]), np.array([1.0, -2, 0.5, 3])
    graph = program(pt, X)
    np.testing.assert_allclose(
        DrawFunction([graph], [X], {})([np.stack([x, x])])[0][1], program(np, x), 1e-11, 1e-14
    )
    complex_step = [(weights @ program(np, x + 1e-30j * h)).imag / 1e-30 for h in np.eye(4)]
    np.testing.assert_allclose(slope(graph, x, weights), complex_step, 1e-9, 1e-12)


@pytest.mark.parametrize("turn", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_random_graphs_of_every_op_and_dtype(turn):
    seeds = range(len(OPS), 5 * len(OPS)) if turn else range(len(OPS))
    wrong, tried = disagreements(seeds)
    assert not wrong
    assert len(tried) > 0.8 * len(seeds)
    if turn:
        assert set().union(*tried) >= set(OPS) - {"inc twice"}  # which no tape holds


@pytest.mark.parametrize("register", [-1, 4, 2**40 + 99])
def test_a_register_that_nothing_wrote_is_refused(register):
    recorder = Recorder(4)
    with pytest.raises(NotRecordableError, match="not written"):
        recorder.finish([recorder.inputs * Recorded(recorder, register)])


def test_a_branch_that_is_not_taken_cannot_spoil_the_gradient():
    graph = pt.switch(X > 0, pt.sqrt(X), 0.0)
    np.testing.assert_array_equal(
        slope(graph, np.array([4.0, -1, 0, 1]), np.ones(4)), [0.25, 0, 0, 0.5]
    )


def test_any_other_op_takes_the_general_route():
    graph, draws = pt.sort(X), np.random.default_rng(0).normal(size=(3, 4))
    with pytest.raises(NotRecordableError):
        record([graph], [X], {})
    np.testing.assert_array_equal(DrawFunction([graph], [X], {})([draws])[0], np.sort(draws))


PRIORS = [
    bk.Prior("Normal", mu=0.3, sigma=0.2),
    bk.Prior("TruncatedNormal", mu=0.3, sigma=0.2, lower=0.1, upper=2),
    bk.Prior("StudentT", nu=4, mu=0.3, sigma=0.2),
    bk.Prior("HalfStudentT", nu=4, sigma=0.2),
    bk.Prior("HalfCauchy", beta=0.2),
    bk.Prior("Gamma", mu=0.3, sigma=0.1),
    bk.Prior("InverseGamma", alpha=3, beta=1),
    bk.Prior("Exponential", lam=3),
    bk.Prior("Weibull", alpha=1.5, beta=0.4),
    bk.Prior("Laplace", mu=0.3, b=0.1),
    bk.Prior("Logistic", mu=0.3, s=0.1),
    bk.Prior("Kumaraswamy", a=2, b=5),
    bk.Prior("LogitNormal", mu=-1, sigma=1),
    bk.Prior("Wald", mu=0.3, lam=1),
]


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("prior", PRIORS, ids=lambda x: x.distribution)
def test_users_priors_need_no_compiling(prior):
    fixed, panel = {"mu": 0.1, "rate": 0.04, "error_sd": 0.01}, ragged_panel()
    objective = Objective(bk.GBM(priors=fixed | {"sigma": prior}), panel, "map")
    assert isinstance(
        objective.native(np.zeros(0), np.zeros((0, 0))).function, numba.core.ccallback.CFunc
    )
    sigmas, value = np.array([0.2, 0.45]), pt.dvector()
    densities = pytensor.function([value], pm.logp(prior._dist(), value), INTERPRETED)(sigmas)
    expected = densities + [bk.GBM().loglik(panel, fixed | {"sigma": x}) for x in sigmas]
    ours = [objective(objective.coordinates({"sigma": x}))[0] for x in sigmas]
    assert np.diff(ours) == pytest.approx(np.diff(expected), abs=1e-9)  # truncation adds a constant
