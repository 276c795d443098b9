"""A backtest of linked products agrees with the calls that a user would make at each origin."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS

pytestmark = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")

CURVE = bk.SchwartzSmith(priors={k: x for k, x in EXAMPLE_PARAMS.items() if k != "error_sd"})
MODEL, A3, B2 = bk.Linked(CURVE), ("a", "CL03"), ("b", "CL02")
BOOK, START = {A3: 10, B2: -7}, 100
OPTIONS = {"start": START, "refit_every": 99, "every": 7, "method": "map", "progressbar": False}


@pytest.fixture(scope="module")
def panels():
    like = {k: bk.example_panel(dates=125, contracts=n) for k, n in {"a": 4, "b": 3}.items()}
    own = {"error_sd": 0.004}
    params = {"a": own, "b": own | {"lead_effect": np.array([[0.3, 0.5], [0.6, -0.2]])}}
    return MODEL.simulate(like, params, seed=0)


@pytest.fixture(scope="module")
def result(panels):
    asked = {"books": {"x": BOOK}, "hedges": {"x": ({B2: 5}, [A3])}, "spreads": [(A3, B2)]}
    return bk.backtest(MODEL, panels, horizons=[1, 3], paths=8000, seed=0, **asked, **OPTIONS)


@pytest.fixture(scope="module")
def fit(panels):
    return bk.find_map(MODEL, {k: x.rows(0, START) for k, x in panels.items()})


def at(fit, panels, origin):
    return MODEL.at({k: x.sel(end=origin) for k, x in panels.items()}, fit.params)


def test_prices_have_the_exact_law_through_rolls(result, fit, panels):
    rolled = 0
    for (origin, date), rows in result.forecasts.groupby(["origin", "date"]):
        exact = at(fit, panels, origin).forecast_moments(until=date).isel(date=-1)
        exact = exact.sel(contract=list(rows["contract"]))
        pit = stats.norm.cdf(rows["observed"], exact["mean"], exact["sd"])
        assert_allclose(rows["pit"], pit, atol=0.025)  # 4.5 times the largest Monte Carlo error
        rolled += len(rows) < 7
    assert rolled
    assert set(result.spreads.forecasts["contract"]) == {"a CL03-b CL02"}


def test_the_curve_s_score_is_the_joint_density(result, fit, panels):
    scores = result.curve.forecasts.set_index("date")["log_score"]
    assert_allclose(scores, fit.pointwise_loglik(panels)[scores.index], atol=1e-3)


def test_books_and_hedges(result, fit, panels):
    for row in result.book_forecasts.query("level == 0.95").itertuples():
        risk = bk.risk(at(fit, panels, row.origin), BOOK, row.horizon, draws=40_000)
        assert_allclose(row.value_at_risk, risk["value_at_risk"].sel(level=0.95), rtol=0.07)
    for row in result.hedge_positions.itertuples():
        hedge = bk.hedge(at(fit, panels, row.origin), {B2: 5}, [A3], row.horizon)
        assert_allclose(row.position, hedge["position"].mean(), rtol=1e-3)
        a, b = (panels[name].prices.loc[row.origin, label] for name, label in (A3, B2))
        assert_allclose(row.one_for_one_position * a, -5 * b)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"spreads": True}, "name the pairs"), ({"books": {"x": {"CL02": 1}}}, "could be of")],
)
def test_refusals(panels, options, message):
    with pytest.raises((bk.DataError, bk.ModelError), match=message):
        bk.backtest(MODEL, panels, horizons=1, **options, **OPTIONS)
