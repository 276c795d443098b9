"""A fit uses the mathematics that a user wrote, as PyMC would compute it."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import bayeskf as bk
from bayeskf.core.graphs import tracing
from bayeskf.core.graphs.functions import INTERPRETED
from bayeskf.inference.objective import Objective

GRID = bk.example_panel(dates=60, contracts=4)
FIXED = {"mu": 0.0, "sigma": 0.3, "error_sd": 0.01}
PANEL = bk.GBM().simulate(GRID, FIXED | {"rate": 0.05}, seed=0)
NOWHERE = np.zeros(0), np.zeros((0, 0))


def own(slope, prior=None, domain=None):
    """Return GBM with a rate of ``slope(b)``."""
    b = bk.Parameter("b", prior or bk.Prior("Normal", mu=0, sigma=1), domain or bk.Interval())

    @dataclass(frozen=True, kw_only=True)
    class Own(bk.CurveModel):
        states = ("x",)

        def parameters(self):
            return [b]

        def measurement(self, p, tau):
            return slope(p["b"]) * tau, [1]

        def transition(self, p, dt, time):
            return [-0.045 * dt], [[1]], [[0.09 * dt]]

    return Own(priors={"error_sd": 0.01})


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("slope", "b", "rate"),
    [
        (lambda b: pt.concatenate([[1], b[None]]).prod(), 0.05, 0.05),
        (lambda b: pt.concatenate([[-1], b[None]]).prod(), -0.05, 0.05),
        (lambda b: pt.tile(b[None], 2)[0].set(2.0).prod(), 0.02, 0.04),
        (lambda b: (b ** np.array([1.0, 9.0])).sum(), -0.3, -0.3 - 0.3**9),
        (lambda b: pt.log(2) * b, 0.1, 0.1 * float(np.log(np.float32(2)))),
        (lambda b: pt.log(1 + pt.exp(1e4 * b)) / 1e4, 0.1, 0.1),
    ],
    ids=["a one", "a minus one", "a set", "a negative base", "log(2)", "an overflow"],
)
def test_the_fit_and_loglik_see_what_was_written(slope, b, rate):
    model, expected = own(slope), bk.GBM().loglik(PANEL, FIXED | {"rate": rate})
    objective = Objective(model, PANEL, "mle")
    assert objective.native(*NOWHERE)
    assert objective(np.array([b]))[0] == pytest.approx(expected, rel=1e-10)
    assert model.loglik(PANEL, {"b": b}) == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("fault", ["value", "gradient"])
def test_a_wrong_tape_is_caught_and_not_used(monkeypatch, fault):
    def wrong(r, x):
        right, ripple = r.apply(tracing.tape.SIN, x), r.apply(tracing.tape.SIN, 1e13 * x)
        return 2 * right if fault == "value" else right + 1e-13 * ripple

    model, draws = own(pt.sin), {"b": np.array([0.1, 0.2, 0.3]), "error_sd": np.full(3, 0.01)}
    expected = model.engine.pointwise(PANEL, draws)
    monkeypatch.setitem(tracing._FUNCTIONS, "Sin", wrong)
    assert Objective(model, PANEL, "nuts").native(*NOWHERE) is None
    np.testing.assert_allclose(model.engine.pointwise(PANEL, draws), expected, rtol=1e-6)


def test_a_wrong_tape_of_a_users_prior_is_caught(monkeypatch):
    monkeypatch.setitem(tracing._FUNCTIONS, "Abs", lambda r, x: x)
    model = bk.GBM(priors=FIXED | {"rate": bk.Prior("Laplace", mu=0.0123, b=0.1)})
    assert Objective(model, PANEL, "map").native(*NOWHERE) is None
    assert Objective(model, PANEL, "mle").native(*NOWHERE)


def test_a_prior_holds_far_in_its_tail():
    model = bk.GBM(priors=FIXED | {"rate": bk.Prior("SkewNormal", mu=0, sigma=0.05, alpha=10)})
    objective, rates = Objective(model, PANEL, "map"), np.array([0.02, -0.06, -0.3])
    points = np.array([objective.coordinates({"rate": x}) for x in rates])
    expected = stats.norm.logpdf(rates, 0, 0.05) + np.log(2) + special.log_ndtr(200 * rates)
    np.testing.assert_allclose(objective.log_prior_function()(points), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["Flat", "HalfFlat"])
def test_a_flat_prior_between_two_bounds_is_uniform(name):
    built = bk.SchwartzSmith(priors={"rho": bk.Prior(name)}).build(PANEL)
    density = pytensor.function([], pm.logp(built["rho"], [-0.5, 0.5]), INTERPRETED)()
    np.testing.assert_allclose(np.exp(density), [0.5, 0.5] if name == "Flat" else [0, 1])


def test_a_logit_normal_prior_bounds_its_parameter():
    model = bk.GBM(priors=FIXED | {"rate": bk.Prior("LogitNormal", mu=-3, sigma=1)})
    rates = Objective(model, PANEL, "nuts").values(np.array([[-30.0], [30.0]]))["rate"]
    np.testing.assert_allclose(rates, [0, 1], atol=1e-12)
    assert [x.name for x in model.build(PANEL).value_vars] == ["rate_logodds__"]


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
@pytest.mark.parametrize(
    ("lower", "domain"), [(0, bk.Interval(0)), (0, None), (-0.01, None)], ids=str
)
def test_a_default_prior_does_not_bound_the_mle(lower, domain):
    model = own(lambda b: b, bk.Prior("Uniform", lower=lower, upper=0.01), domain)
    expected = bk.mle(bk.GBM(priors=FIXED), PANEL, starts=1).params["rate"]
    assert expected > 0.03
    assert bk.mle(model, PANEL, starts=1).params["b"] == pytest.approx(expected, rel=1e-4)
