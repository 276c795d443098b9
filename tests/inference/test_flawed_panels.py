"""Stale quotes, other units, empty columns and bad first quotes are named."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.core.finite import checked_finite
from tests.cases import TRUTH
from tests.curve.field.cases import case
from tests.curve.yields import AR, simulated

MODEL = bk.SchwartzSmith()
CLEAN = MODEL.simulate(bk.example_panel(dates=80, contracts=6), TRUTH | {"error_sd": 1e-3}, seed=0)
EARLY = CLEAN.rows(0, 60)
FEW = {"draws": 20, "tune": 50, "chains": 1, "seed": 0, "progressbar": False}


def changed(panel, cells, value):
    prices = panel.prices.to_numpy().copy()
    prices[cells] = value(prices[cells])
    return panel.with_prices(prices)


def raised(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    ours = [x for x in caught if x.category is bk.FitWarning]
    assert all(x.filename == __file__ for x in ours)
    return result, [str(x.message) for x in ours]


STALE = changed(CLEAN, np.s_[-11:, 5], lambda x: x[0])
NAMED = f"CL06 from {CLEAN.dates[-10].date()} to {CLEAN.dates[-1].date()}"
STALE_FITS = {
    "sample": lambda: bk.sample(MODEL, STALE, **FEW),
    "mle": lambda: bk.mle(MODEL, STALE, starts=1),
    "find_map": lambda: bk.find_map(MODEL, STALE, starts=1),
    "at": lambda: MODEL.at(STALE, TRUTH),
    "apply": lambda: MODEL.at(CLEAN, TRUTH)._with_warnings(["Another."]).apply(STALE),
    "extend": lambda: MODEL.at(EARLY, TRUTH)._with_warnings(["Another."]).extend(STALE),
}


@pytest.mark.sweep
@pytest.mark.parametrize("kind", STALE_FITS)
def test_stale_quotes_are_the_first_warning_and_finding(kind):
    fit, messages = raised(STALE_FITS[kind])
    for texts in (messages, fit.warnings, fit.diagnose().findings):
        assert NAMED in texts[0]
        assert sum(NAMED in x for x in texts) == 1


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_the_stale_warning_follows_the_panel_and_the_parameters(tmp_path):
    assert MODEL.at(STALE, TRUTH).apply(CLEAN).warnings == ()
    (first, *_) = STALE_FITS["mle"]().apply(CLEAN).warnings
    assert first.startswith("The parameters were fitted to")
    assert NAMED in first
    MODEL.at(STALE, TRUTH)._with_warnings([]).save(tmp_path / "earlier.nc")
    assert NAMED in bk.load(tmp_path / "earlier.nc").warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "price",
    [
        lambda fit: bk.price_option(fit, "CL03", 70, 0.1, draws=4),
        lambda fit: bk.price_spread_option(fit, ("CL03", "CL04"), 0, 0.1, draws=4),
        lambda fit: fit.forecast(1, draws=4, measure="pricing"),
    ],
)
def test_prices_repeat_the_warnings_that_bear_on_volatility(price):
    spotted = STALE.with_spot(STALE.prices.iloc[:, 0])
    fit, said = raised(lambda: bk.mle(MODEL, spotted, starts=1))
    _, repeated = raised(lambda: price(fit))
    assert NAMED in repeated[0]
    assert "spot prices" in " ".join(said)
    assert "spot prices" not in " ".join(repeated)
    assert not raised(lambda: price(MODEL.at(CLEAN, TRUTH)))[1]


@pytest.mark.parametrize(
    ("yields", "factor"),
    [
        (False, 1),
        (False, 100),
        (False, 1 / 42),
        (False, 7.33),
        (True, 1),
        (True, 100),
        (True, 0.01),
    ],
)
def test_quotes_in_another_unit(yields, factor):
    model, panel, params = MODEL, CLEAN, TRUTH
    if yields:
        model, panel, params = bk.NelsonSiegel(scale="level", dynamics="ar"), simulated(AR, 80), AR
    fit, other = model.at(panel.rows(0, 60), params), changed(panel, ..., lambda x: factor * x)
    for move in (lambda: fit.apply(other), lambda: fit.extend(other.rows(60, 61))):
        moved, messages = raised(move)
        assert list(moved.warnings) == messages
        assert ["quotes may be in another unit" in x for x in messages] == [True] * (factor != 1)


@pytest.mark.parametrize("factor", [1, 10, 1e-3])
def test_a_covariate_in_another_unit(factor):
    stocks = pd.Series(np.random.default_rng(0).standard_normal(80), CLEAN.dates, name="stocks")
    model = bk.SchwartzSmith(covariates=bk.Covariates(drift=["stocks"]))
    known, other = (CLEAN.with_covariates(k * stocks.to_frame()) for k in (1, factor))
    fit = model.at(known.rows(0, 50), TRUTH | {"covariate_drift": np.zeros((2, 1))})
    for move in (lambda: fit.apply(other), lambda: fit.extend(other.rows(50, 80))):
        assert ["'stocks' may be in another unit" in x for x in raised(move)[1]] == [True] * (
            factor != 1
        )


def test_an_empty_column_is_named_where_it_has_a_parameter():
    panel = changed(CLEAN, np.s_[:, 1], lambda x: np.nan)
    each = bk.SchwartzSmith(errors=bk.Errors(per_contract=True))
    fit, messages = raised(lambda: bk.mle(each, panel, starts=1))
    assert not fit.converged
    assert messages[0].startswith("There is no quote of CL02")
    assert "CL02" not in " ".join(raised(lambda: bk.mle(MODEL, panel, starts=1))[1])


@pytest.mark.parametrize("column", [0, 3])
def test_a_bad_first_quote_is_named_though_the_tails_hide_it(column):
    model, params = case()
    params |= {"error_sd": 0.003, "error_front_sd": 0.008}
    clean = model.simulate(CLEAN, params, seed=0)
    bad, bent = changed(clean, (0, column), lambda x: 1.1 * x), params | {"error_dof": 2.05}
    bent |= {"error_sd": 0.1, "error_front_sd": 0.3}  # as a fit to it is
    named = f"The quote of {CLEAN.contracts[column]} on {CLEAN.dates[0].date()}, the first date"
    assert model.at(bad, bent).outliers(1)["p_value"][0] > 1e-3
    assert model.at(bad, bent).diagnose().findings[0].startswith(named)
    assert "first date" not in " ".join(model.at(clean, params).diagnose().findings)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.forecast(2),
        lambda fit: fit.forecast_moments(2),
        lambda fit: fit.states(),
        lambda fit: fit.curve(0.5),
        lambda fit: fit.predictive(draws=8),
        lambda fit: bk.spread_forecast(fit),
    ],
)
def test_no_result_is_nan_in_silence(post, call):
    kept = {name: x[::500].copy() for name, x in post._values.items()}
    sound = replace(post, _values=kept, _sample_stats=post._sample_stats.isel(draw=[0, 1]))
    assert not raised(lambda: call(sound))[1]  # although its panel has holes and a blank date
    kept["sigma_xi"][0] = 1e200  # its variance overflows
    assert "NaN or infinite" in raised(lambda: call(replace(sound)))[1][0]


def test_only_a_nan_may_stand_in_a_blank_cell():
    result = STALE.prices.stack().to_xarray().to_dataset(name="price")
    blank = np.isnan(result["price"].to_numpy())
    assert not raised(lambda: checked_finite(result, STALE, blank))[1]
    (message,) = raised(lambda: checked_finite(result.fillna(np.inf), STALE, blank))[1]
    assert f"first on {STALE.dates[blank.any(axis=1)][0].date()}" in message
    assert NAMED in message
