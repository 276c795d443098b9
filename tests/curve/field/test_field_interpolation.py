"""Leave-one-out, the quoted curve and a backtest's tails, for a model with an error field."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeskf as bk
from tests.curve.field.cases import case, ragged, random_panel
from tests.reference.field import DenseField

NORMAL, P = case(shocks="normal")
NORMAL = replace(NORMAL, initial=([0, 4.1], 0.1 * np.eye(2)))


@pytest.mark.parametrize("rolling", [True, False])
def test_leave_one_out_equals_deleting_the_date_or_the_quote(rolling):
    panel, draws = ragged(rolling), [P, P | {"error_span": 0.4, "kappa": 0.6}]
    values, rows = {k: np.array([p[k] for p in draws]) for k in P}, slice(2, len(panel))
    by_quote, by_date = (
        NORMAL.engine.residuals.leave_one_out(panel, values, rows, by_date=x) for x in (False, True)
    )
    for k, dense in enumerate(DenseField(NORMAL, panel, p) for p in draws):
        quoted, whole = dense.quoted(), dense.loglik()
        for t, i in np.argwhere(quoted[rows]):
            rest = quoted.copy()
            rest[t + 2, i] = False
            assert by_quote[k, t, i] == pytest.approx(whole - dense.loglik(rest), abs=1e-6)
            rest[t + 2] = False
            assert by_date[k, t, 0] == pytest.approx(whole - dense.loglik(rest), abs=1e-6)


def test_the_quoted_curve_is_the_law_of_an_unquoted_contract():
    whole, row, count = random_panel(5, contracts=5, missing=0, rolling=False), 6, 4000
    prices = whole.prices.assign(B=np.nan, E=np.nan)
    dense = DenseField(NORMAL, whole.with_prices(prices), P)
    mean, cov = dense.given(dense.cells(np.arange(len(whole))[:, None] == row), dense.quoted())
    fit = NORMAL.at(whole.sel(contracts=["A", "C", "D"]), P)
    curve = fit.curve(
        whole.grid.maturities[row], whole.dates[row], errors=True, draws=count, seed=0
    )
    drawn, others = np.log(curve.to_numpy()[0, :, 0]), [1, 4]
    assert_allclose(drawn[:, [0, 2, 3]], np.tile(mean[[0, 2, 3]], (count, 1)), atol=1e-9)
    z = np.linalg.solve(np.linalg.cholesky(cov[np.ix_(others, others)]), (drawn - mean).T[others])
    assert_allclose(z.mean(axis=1), 0, atol=5 / np.sqrt(count))
    assert_allclose(np.cov(z), np.eye(2), atol=5 * np.sqrt(2 / count))


def test_the_default_curve_warns_where_the_quoted_one_is_far_from_it():
    model, p = case()
    panel = model.simulate(bk.example_panel(dates=40, contracts=5), p | {"error_sd": 0.3}, seed=1)
    fit, dates = model.at(panel, p | {"error_sd": 0.3}), panel.dates[[0, 25, 39]]
    with pytest.warns(bk.FitWarning, match=r"lies \d+% from the quotes of .*errors=True"):
        fit.curve(panel.grid.maturities[-1], seed=0)
    for date in dates:
        curve = fit.curve(panel.maturities.loc[date], dates, errors=True, draws=3, seed=0)
        assert_allclose(curve.sel(date=date)[0], np.tile(panel.prices.loc[date], (3, 1)), 1e-5)


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_a_backtest_is_exact_one_step_into_the_tails_and_doubts_later_steps():
    model, p = case(shocks="constant")
    panel = model.simulate(
        bk.example_panel(dates=30, contracts=3).sel(contracts=["CL03"]), p, seed=0
    )
    mu = p.pop("mu_xi")
    model = replace(model, priors=p | {"mu_xi": bk.Prior("Normal", mu=mu, sigma=1e-6)})
    crash = panel.with_prices(panel.prices * np.exp(-0.9 * (np.arange(30) >= 28))[:, None])
    options = {"start": 28, "method": "map", "garch": False, "starts": 1, "progressbar": False}
    run = bk.backtest(model, crash, horizons=[1, 2], seed=0, **options)
    scores = run.forecasts.query("horizon == 1").set_index("date")["log_score"]
    exact = model.filter(crash, {"mu_xi": mu})["loglik"].to_series()[-2:]
    assert exact.iloc[0] < -15
    pd.testing.assert_series_equal(scores, exact, check_names=False, check_freq=False, atol=1e-3)
    assert any(note.startswith("1 of 3 log scores of the model are not") for note in run.notes)
