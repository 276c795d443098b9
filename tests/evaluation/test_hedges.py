"""A backtest's hedges, against `bk.hedge` at each origin and against plain least squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayeskf as bk
from bayeskf.evaluation.backtest import covariances
from bayeskf.evaluation.backtest.hedges import Hedges
from tests.cases import TRUTH, coded, curve_case, long, slow, with_effects, with_series, without
from tests.curve.field.cases import JOINT, case

MODEL = bk.SchwartzSmith(priors={k: x for k, x in TRUTH.items() if k != "error_sd"})
PANEL = without(bk.example_panel(dates=110, contracts=4), (90, 0), (95, 3))
BOOK, USING = {"CL04": 1000, "CL01": -200}, ["CL02", "CL03"]
SETTINGS = {"garch": False, "bekk": False, "starts": 1, "seed": 0, "progressbar": False}
MODELS = {
    "ar": curve_case("schwartz-smith", bk.Errors(ar=1, correlation="factor")),
    "betas": case(shocks="betas"),
    "covariates": with_effects(*case(shocks="betas")),
    "curve": case(shocks="curve"),
    "surface": (bk.JointSurface(), JOINT),
}


def run(panel=PANEL, **options):
    return bk.backtest(MODEL, panel, **SETTINGS | {"horizons": 1, "refit_every": 99} | options)


@pytest.fixture(scope="module")
def result():
    hedges = {"far": (BOOK, USING), "itself": ({"CL03": 7}, USING)}
    return run(hedges=hedges, horizons=[1, 3], start=70, window=60, regression_dates=65)


def positions(model, p, panel, origins, steps, book=BOOK, using=USING):
    hedges = Hedges.of(model.engine, panel, {"x": (book, using)}, 5, origins[0])
    found = hedges.positions(model.engine, model.engine.values(panel, p), panel, origins, steps)
    return {pd.Timestamp(x["origin"][0]): x["position"] for x in found}


@pytest.mark.parametrize("steps", [1, 3])
@pytest.mark.parametrize(
    "name", ["ar", "betas", slow("covariates"), slow("curve"), long("surface")]
)
def test_the_model_s_hedge_is_that_of_hedge_through_a_roll_and_a_hole(name, steps):
    (model, p), panel = MODELS[name], with_series(bk.example_panel(dates=45, contracts=5))
    roll = 1 + np.flatnonzero(panel.grid.previous[1:, 0] != 0)[-1]
    panel, book = without(panel, (roll - 6, 2), (roll - 2, 0)), {"CL05": 1000, "CL03": -300}
    origins = np.arange(roll - 2, roll + 2)
    found = positions(model, p, panel, origins, steps, book, ["CL02", "CL04"])
    for known in origins:
        expected = bk.hedge(
            model.at(panel.rows(0, known), p), book, ["CL02", "CL04"], steps, draws=1
        )
        assert_allclose(found[panel.dates[known - 1]], expected["position"][0, 0], rtol=1e-6)


def test_one_pass_serves_every_origin_but_that_before_a_gap(monkeypatch):
    (model, p), whole = MODELS["betas"], bk.example_panel(dates=40, contracts=4)
    kept = np.r_[:20, 32:40]
    panel = bk.Panel.from_wide(whole.prices.iloc[kept], whole.maturities.iloc[kept], dt="calendar")
    alone, follow = [], covariances.Followed
    monkeypatch.setattr(covariances, "Followed", lambda *x: alone.append(len(x[1])) or follow(*x))
    found = positions(model, p, panel, np.arange(19, 23), 1, {"CL04": 1})
    assert alone == [20]
    for known in 20, 21, 22:
        past = panel.rows(0, known)
        expected = bk.hedge(model.at(past, p), {"CL04": 1}, USING, draws=1)["position"]
        assert_allclose(found[past.dates[-1]], expected[0, 0], rtol=1e-6)


@pytest.mark.slow
def test_the_rivals_and_the_profits_follow_contracts(result):
    long = pd.DataFrame({"expiry": PANEL.expiries.stack(), "price": PANEL.prices.stack()})
    by_expiry = long.droplevel(1).set_index("expiry", append=True)["price"].unstack()

    def later(steps):
        found = by_expiry.shift(-steps)
        return PANEL.expiries.apply(
            lambda row: found.loc[row.name, row].set_axis(row.index), axis=1
        )

    returns, changes = np.log(later(1) / PANEL.prices), later(3) - PANEL.prices
    rows = result.hedge_forecasts.query("hedge == 'far' and horizon == 3").set_index("origin")
    held = result.hedge_positions.query("hedge == 'far' and horizon == 3").set_index("origin")
    enough = returns.notna().all(axis=1).cumsum().shift() >= 65
    assert list(rows.index) == list(changes[enough].loc[PANEL.dates[69] :].dropna().index)
    for origin, row in rows.iterrows():
        past = (returns[returns.index < origin].dropna() * PANEL.prices.loc[origin])[-65:]
        slopes = np.linalg.lstsq(past[USING], past[list(BOOK)] @ pd.Series(BOOK))[0]
        alone, moves = changes.loc[origin, list(BOOK)] @ pd.Series(BOOK), changes.loc[origin, USING]
        assert row["regression_profit"] == pytest.approx(alone - moves @ slopes)
        assert row["one_for_one_profit"] == pytest.approx(alone + moves @ [200, -1000])
        assert row["profit"] == pytest.approx(
            alone + moves @ held.loc[origin, "position"].to_numpy()
        )
    fit = bk.mle(MODEL, PANEL.rows(10, 70)).extend(PANEL.sel(start=PANEL.dates[10], end=origin))
    expected = bk.hedge(fit, BOOK, USING, 3, parameter_uncertainty=False, draws=1)["position"]
    assert_allclose(held.loc[origin, "position"], expected[0, 0], rtol=1e-4)

    line, squares = result.hedges.loc["far", 3], (rows.filter(like="profit") ** 2).sum()
    assert line["regression_ratio"] == pytest.approx(
        squares["profit"] / squares["regression_profit"]
    )
    assert line["variance_removed"] == pytest.approx(1 - squares["profit"] / squares.iloc[0])
    assert f"'far' is scored in {result.hedges.loc['far', 'n'].sum()} of 78" in result.notes[0]
    assert "one for one" in repr(result)
    assert "one for one" in result._repr_html_()


@pytest.mark.slow
def test_rounding_is_no_difference_between_perfect_hedges(result):
    assert (result.hedges.loc["itself"].filter(like="variance_removed") == 1).all(axis=None)
    assert result.hedges.loc["itself"].filter(regex="_p$").isna().all(axis=None)


def test_every_kind_of_key_names_the_same_hedge_and_tables_have_codes():
    panel = coded()
    kinds = [("CLN24", "CLK24"), ("2024-07", pd.Period("2024-05", "M"))]
    kinds += [tuple(panel.expiries.iloc[-1, [3, 1]])]
    hedges = {str(k): ({book: 1}, using) for k, (book, using) in enumerate(kinds)}
    found = run(panel, hedges=hedges, regression_dates=10, start=27, spreads=["2024-04", "2024-05"])
    assert len(found.hedges.drop_duplicates()) == 1 < len(found.hedges)
    assert list(found.hedge_positions["code"]) == ["CLK24"] * 9
    assert list(found.forecasts["code"]) == ["CLJ24", "CLK24", "CLM24", "CLN24"] * 3
    spread = found.spreads.forecasts.iloc[0]
    assert list(spread[["contract", "code"]]) == ["2024-04 - 2024-05", "CLJ24-CLK24"]


def test_bad_hedges_are_named():
    for hedges, message in [
        ({"far": BOOK}, "hedges must map each name to a book and"),
        ({"far": (BOOK, [])}, "The hedge 'far' is empty"),
        ({"far": (BOOK, ["CL02", "CL02"])}, "names CL02 twice"),
        ({"far": ({"CL09": 1}, USING)}, "no contract 'CL09'"),
    ]:
        with pytest.raises(bk.DataError, match=message):
            run(hedges=hedges)
    with pytest.raises(bk.ModelError, match="regression_dates"):
        run(hedges={"far": (BOOK, USING)}, regression_dates=2)
    with pytest.raises(bk.ModelError, match="joint law"):
        bk.backtest(bk.Surface(), PANEL, hedges={"far": (BOOK, USING)})
    short = run(hedges={"far": (BOOK, USING)}, regression_dates=200, start=108)
    assert short.hedges is None
    assert "needs 200 earlier changes" in short.notes[-1]
