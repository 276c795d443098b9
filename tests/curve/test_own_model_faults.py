"""A user's model gets its own numbers, or an error that names the entry."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import bayeskf as bk
from bayeskf.core.graphs.functions import INTERPRETED
from bayeskf.inference.objective import Objective

PANEL, PARAMS = bk.example_panel(dates=100), {"sd": 0.2, "error_sd": 0.005}
notebook_variable = 1.0


class Two(bk.CurveModel):
    states = ("a", "b")

    def __init__(self, speed=1.0, **options):
        self.speed = speed
        super().__init__(**options)

    def parameters(self):
        return [bk.Parameter("sd", bk.Prior("HalfNormal", sigma=notebook_variable), bk.Interval(0))]

    def measurement(self, p, tau):
        return 0, [1, pt.exp(-self.speed * notebook_variable * tau)]

    def transition(self, p, dt, time):
        return [0, 0], [[1, 0], [0, 1]], [[p["sd"] ** 2 * dt, 0], [0, p["sd"] ** 2 * dt]]


@pytest.mark.slow
def test_options_and_notebook_variables_are_never_stale(monkeypatch):
    def numbers(model):
        best = bk.mle(model, PANEL, starts=1)
        return (
            model.loglik(PANEL, PARAMS),
            best.loglik,
            float(best.forecast(3, seed=0)["price"].sum()),
        )

    slow, fast = numbers(Two(0.5)), numbers(Two(1.5))
    assert all(abs(a - b) > 1e-3 for a, b in zip(slow, fast, strict=True))
    before = Objective(Two(1.5), PANEL, "map")(np.ones(2))[0]
    monkeypatch.setitem(globals(), "notebook_variable", 3.0)
    assert numbers(Two(0.5)) == pytest.approx(fast)
    change = Objective(Two(0.5), PANEL, "map")(np.ones(2))[0] - before
    assert change == pytest.approx(np.e**2 * (1 - 1 / 9) / 2 - np.log(3))  # the prior alone


@pytest.mark.slow
def test_a_saved_fit_notices_another_model(tmp_path):
    fit = bk.mle(Two(1.5), PANEL, starts=1)
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(bk.FitWarning, match="Two is not the model that was fitted"):
        bk.load(tmp_path / "fit.nc", Two)
    back = bk.load(tmp_path / "fit.nc", Two(1.5))
    assert back.warnings == fit.warnings
    assert back.forecast(2, seed=0).identical(fit.forecast(2, seed=0))


def variant(**members):
    return type("Mine", (Two,), members)()


def measuring(d, Z):
    return variant(measurement=lambda self, p, tau: (d(tau), [1, Z(tau)]))


def shocked(W, c=lambda dt, time: 0, **members):
    def transition(self, p, dt, time):
        return (
            [c(dt, time), 0],
            [[1, 0], [0, 1]],
            [[x * p["sd"] ** 2 * dt for x in row] for row in W],
        )

    return variant(transition=transition, **members)


EYE, REGRESSOR = [[1, 0], [0, 1]], np.random.default_rng(0).normal(size=len(PANEL) - 1)
FAULTS = {
    r"d of Mine is an array of the fixed shape \(8,\)": measuring(lambda _: np.zeros(8), pt.exp),
    r"Z\[1\] of Mine holds an array of a fixed length": measuring(
        pt.zeros_like, lambda x: x * np.ones(8)
    ),
    r"Z\[1\] of Mine is an array": measuring(pt.zeros_like, lambda x: x[:-1]),
    r"Z\[1\] of Mine depends on the order": measuring(pt.zeros_like, pt.cumsum),
    r"d of Mine depends on the order": measuring(lambda x: x[0], pt.exp),
    r"c\[0\] of Mine holds an array": shocked(EYE, lambda dt, _: REGRESSOR * dt, time_varying=True),
    r"c\[0\] of Mine reads time, so set time_varying": shocked(EYE, lambda dt, time: time * dt),
    r"W of Mine is not symmetric: W\[0\]\[1\]": shocked([[1, 0.5], [0, 1]]),
    "W of Mine is not positive semi-definite": shocked([[1, 1.2], [1.2, 1]]),
    "start's covariance of Mine is not positive": variant(
        start=lambda self, p, level: ([level, 0], [[0, 0], [0, -1]], [True, False])
    ),
    r"start's mean\[1\] of Mine must be one number": variant(
        start=lambda self, p, level: ([level, np.zeros(3)], EYE, [True, True])
    ),
    r"measurement\(\) of Mine must return d and Z": variant(measurement=lambda self, p, tau: tau),
}


def observe(model):
    with pm.Model():
        model.observe("y", PANEL, PARAMS | {"sd": pm.HalfNormal("sd")})


@pytest.mark.parametrize("message", FAULTS)
def test_every_way_in_names_the_faulty_entry(message):
    model = FAULTS[message]
    for call in (model.loglik, model.smooth, model.simulate):
        with pytest.raises(bk.ModelError, match=message):
            call(PANEL, PARAMS)
    for call in (lambda: bk.mle(model, PANEL), lambda: model.build(PANEL), lambda: observe(model)):
        with pytest.raises(bk.ModelError, match=message):
            call()


def test_a_singular_covariance_is_sound():
    nearly, exactly = (shocked([[1, x], [x, 1]]).loglik(PANEL, PARAMS) for x in (1 - 1e-12, 1))
    assert exactly == pytest.approx(nearly, rel=1e-7)
    assert np.isfinite(shocked([[0, 0], [0, 1]]).loglik(PANEL, PARAMS))


def test_a_covariance_that_is_indefinite_elsewhere_has_no_density_there():
    def transition(self, p, dt, time):
        return [0, 0], EYE, [[0.04 * dt, p["sd"] * 0.01 * dt], [p["sd"] * 0.01 * dt, 0.04 * dt]]

    model, sd = variant(transition=transition), pt.dscalar()
    with pm.Model() as built:
        model.observe("y", PANEL, PARAMS | {"sd": sd})
    logp, objective = (
        pytensor.function([sd], built.logp(), INTERPRETED),
        Objective(model, PANEL, "mle"),
    )
    for value, defined in [(3.9, True), (4.1, False)]:
        assert np.isfinite(logp(value)) == defined
        assert np.isfinite(objective(np.array([np.log(value), 1.0]))[0]) == defined


@pytest.mark.parametrize(
    "model",
    [bk.SchwartzSmith(seasonal=bk.Seasonal(), errors=bk.Errors(ar=1)), bk.Surface(), bk.Spread()],
    ids=repr,
)
def test_no_kernel_runs_on_a_table_that_is_too_short(model):
    objective = Objective(model, PANEL, "mle")
    params = {name: x[0] for name, x in objective.values(objective.space.origin[None]).items()}
    (prepared, tables), op = model.engine.tables_at(PANEL, params), model.engine.likelihood()
    for name, table in tables._asdict().items():
        for axis in range(table.ndim if table.size else 0):
            short = np.delete(table, -1, axis)
            if short.size:
                with pytest.raises(bk.ModelError, match="The likelihood's"):
                    op.run(tables._replace(**{name: short}), prepared.data)
