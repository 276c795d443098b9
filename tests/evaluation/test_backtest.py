"""A backtest's levels, periods, spreads and rivals."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.curve.linear.forecasts import LinearForecasts
from bayeskf.evaluation.backtest import spells
from bayeskf.evaluation.backtest.keys import same_contracts
from tests.cases import TRUTH, ragged_panel, without

MODEL = bk.SchwartzSmith(priors={k: x for k, x in TRUTH.items() if k != "error_sd"})
PANEL = without(bk.example_panel(dates=400, contracts=3), (300, 1), 340)
BOOKS = {"long": {"CL03": 1000}, "spread": {"CL02": 1000, "CL03": -1000}}
SETTINGS = {"horizons": [1, 3], "refit_every": 200, "starts": 1, "seed": 0, "progressbar": False}


def run(panel=PANEL, **options):
    return bk.backtest(MODEL, panel, **SETTINGS | {"start": len(panel) - 6} | options)


@pytest.fixture(scope="module")
def result():
    return run(start=200, every=2, spreads=True, books=BOOKS)


def test_one_step_scores_are_the_filter_s(result):
    fit = bk.mle(MODEL, PANEL.rows(0, 200)).extend(PANEL)
    rows = result.forecasts.query("horizon == 1").set_index(["date", "contract"])
    expected = fit.residuals().to_dataframe().loc[rows.index]
    np.testing.assert_allclose(rows["pit"], expected["pit"], atol=1e-5)
    error = rows["observed"] - rows["forecast"]
    np.testing.assert_allclose(error, expected["innovation"], atol=1e-6)
    assert all("The book" in note for note in result.notes)


def test_every_level_and_period_is_summarised(result):
    for part in (result, result.spreads):
        table, rows = part.summary(levels=[0.5, 0.9, 0.975]), part.forecasts
        assert not rows.isna().any(axis=None)
        for prefix in part._forecasters.values():
            assert table[prefix + "coverage_90"].equals(table[prefix + "coverage"])
        assert table.loc[1, "coverage_50"] == pytest.approx(0.5, abs=0.13)
        assert "garch_coverage_97.5" in table
    yearly, rows = result.summary(["horizon", "year"]), result.forecasts
    last = rows[(rows["horizon"] == 3) & (rows["date"] >= "2024")]
    assert yearly.loc[(3, 2024), "garch_log_score"] == pytest.approx(last["garch_log_score"].mean())
    assert result.summary("quarter").index[0] == pd.Period("2023Q4")
    assert "GARCH-t" in repr(result)
    assert "Spreads" in result._repr_html_()
    with pytest.raises(bk.ModelError, match="Did you mean 'year'"):
        result.summary("years")


def test_a_lead_is_the_difference_of_the_summary_s_means(result):
    lead, means = result.lead(), result.summary().loc[3]
    assert lead.loc[(3, "log_score", "GARCH-t"), "lead"] == pytest.approx(
        means["log_score"] - means["garch_log_score"]
    )
    assert lead.loc[(3, "crps", "no change"), "lead"] == pytest.approx(
        means["no_change_crps"] - means["crps"]
    )
    assert result.curve.lead().index.tolist() == [(1, "log_score", "BEKK-t")]
    assert result.lead(["horizon", "contract"])["p"].between(0, 1).all()


def test_a_spread_is_the_difference_of_its_legs(result):
    keys = ["origin", "horizon"]
    legs, spread = result.forecasts.set_index(keys), result.spreads.forecasts.set_index(keys)
    spread = spread[spread["contract"] == "CL02-CL03"]
    for name in ("observed", "forecast", "no_change_forecast", "garch_forecast"):
        near, far = (legs.loc[legs["contract"] == x, name] for x in ("CL02", "CL03"))
        np.testing.assert_allclose(spread[name], (near - far).dropna())
    assert set(legs["contract"]) == set(PANEL.contracts)


@pytest.mark.parametrize("scale", ["log", "price"])
def test_draws_give_nearly_the_exact_scores_and_say_so(scale, monkeypatch):
    options = {"scale": scale, "garch": False, "paths": 20_000, "every": 3}
    exact = run(**options)
    monkeypatch.setattr(LinearForecasts, "mixture", lambda *_: None)
    drawn = run(**options)
    assert "kernel density of 20,000 draws" in drawn.notes[0]
    for name, tolerance in [("pit", 0.015), ("log_score", 0.15)]:
        np.testing.assert_allclose(drawn.forecasts[name], exact.forecasts[name], atol=tolerance)
    np.testing.assert_allclose(drawn.forecasts["crps"], exact.forecasts["crps"], rtol=0.05)


def test_later_prices_do_not_reach_the_garch_rival():
    prices = PANEL.prices
    prices.iloc[-3:] *= 1.2
    before, after = (run(x).forecasts for x in (PANEL, PANEL.with_prices(prices)))
    early = before["origin"] < PANEL.dates[-3]
    assert before["garch_upper"][early].equals(after["garch_upper"][early])
    assert (before["garch_upper"] != after["garch_upper"])[~early].all()


def test_the_garch_rival_changes_nothing_else():
    whole, result = run(), run(garch=False)
    assert "garch_crps" not in result.forecasts
    assert result.forecasts.equals(whole.forecasts[result.forecasts.columns])


def test_too_short_a_past_leaves_the_plain_rival():
    result = run(window=20)
    assert "GARCH-t could not be fitted" in result.notes[0]
    assert result.forecasts["garch_log_score"].equals(result.forecasts["no_change_log_score"])


def test_the_executor_changes_nothing():
    with ThreadPoolExecutor(1) as pool:
        assert run(refit_every=3, executor=pool).forecasts.equals(run(refit_every=3).forecasts)


def test_a_refit_from_the_last_maximum_finds_the_same_one_and_may_fail_alone(monkeypatch):
    refit, starts = spells.refit, []

    def watched(model, past, method, seed, options):
        starts.append("start" in options)
        if len(past) == 396:
            raise RuntimeError("broken")
        return refit(model, past, method, seed, options)

    afresh = run(start=398, horizons=1).forecasts
    monkeypatch.setattr(spells, "refit", watched)
    with pytest.warns(bk.FitWarning, match="1 of 3 fits of the backtest failed"):
        result = run(refit_every=2, horizons=1)
    assert starts == [False, True, True]
    assert list(result.failures.values()) == ["RuntimeError: broken"]
    np.testing.assert_allclose(result.forecasts["upper"][-6:], afresh["upper"], atol=1e-6)


def test_a_programming_error_is_not_a_failed_refit(monkeypatch):
    with pytest.raises(bk.ModelError, match="no option 'strats'"):
        run(strats=1)
    monkeypatch.setattr(spells, "refit", lambda model, *_: model.typo)
    with pytest.raises(AttributeError, match="typo"):
        run()


def test_a_book_s_forecasts_are_those_of_risk_and_of_its_own_past():
    book, whole = {"CL02": 1000, "CL03": -400}, bk.example_panel(dates=400, contracts=3)
    options = {"horizons": 15, "start": 380, "every": 5, "paths": 20_000, "garch": False}
    rows = run(whole, books={"mine": book}, risk_levels=0.95, **options).book_forecasts
    assert list(rows["origin"]) == list(whole.dates[[379, 384]])
    fit = bk.mle(MODEL, whole.rows(0, 380)).extend(whole.rows(0, 385))
    expected = bk.risk(fit, book, 15, 0.95, parameter_uncertainty=False)["value_at_risk"]
    assert rows["value_at_risk"][1] == pytest.approx(expected.item(), rel=0.04)

    long = pd.DataFrame({"expiry": whole.expiries.stack(), "price": whole.prices.stack()})
    by_expiry = long.droplevel(1).set_index("expiry", append=True)["price"].unstack()
    returns, values = by_expiry.shift(-15) / by_expiry - 1, whole.prices.iloc[384] * pd.Series(book)
    held = whole.expiries[list(book)].to_numpy()
    profits = [returns.iloc[t][held[t]].to_numpy() @ values[list(book)] for t in range(385)]
    assert rows["profit"][1] == pytest.approx(profits[384])
    past = -np.quantile(pd.Series(profits[:370]).dropna()[-250:], 0.05, method="weibull")
    assert rows["historical_value_at_risk"][1] == pytest.approx(past)


def test_books_are_summarised_on_horizons_that_do_not_overlap(result):
    table, rows = result.books, result.book_forecasts
    own = rows.query("book == 'long' and horizon == 3 and level == 0.95")
    line, broken = table.loc["long", 3, 0.95], own["profit"] < -own["value_at_risk"]
    assert list(line[["n", "breaks", "rate"]]) == [len(own), broken.sum(), broken.mean()]
    assert len(own) / 2 <= line["tested"] <= 50  # every other one of 100 origins, some with holes
    assert (table["kupiec_p"] > 0.01).all()
    for who in ("", "historical_"):
        breaks = rows["profit"] < -rows[who + "value_at_risk"]
        assert breaks.equals(rows[who + "pit"] < 1 - rows["level"])
    assert table[["shortfall_p", "quantile_loss_p"]].stack().between(0, 1).sum() == 2 * len(table)
    assert "Books' value at risk" in repr(result)
    axes = bk.plot.books(result, horizon=3, level=0.95).axes
    assert len(axes) == 2
    assert len(axes[0].collections[0].get_offsets()) == broken.sum()


def test_historical_simulation_keeps_its_history_and_does_not_reach_beyond_it():
    options = {"books": BOOKS, "risk_levels": [0.95, 0.997], "horizons": 1, "garch": False}
    whole, short = run(**options), run(window=60, **options)
    rival = "historical_value_at_risk"
    pd.testing.assert_series_equal(short.book_forecasts[rival], whole.book_forecasts[rival])
    usual, beyond = (short.books.loc["long", 1, level] for level in (0.95, 0.997))
    assert usual["historical_n"] == usual["n"] == beyond["n"] > 0
    assert beyond["historical_n"] == 0
    assert np.isnan(beyond[rival])
    assert "level 0.997: it needs 333 past outcomes" in " ".join(short.notes)


def test_the_model_and_historical_simulation_are_scored_on_the_same_dates():
    options = {"books": BOOKS, "risk_levels": 0.95, "horizons": 1, "garch": False}
    found = run(PANEL.rows(0, 120), start=95, **options)
    line, rows = found.books.loc["long", 1, 0.95], found.book_forecasts.query("book == 'long'")
    shared = rows.dropna()
    assert 0 < line["n"] == line["historical_n"] == len(shared) < len(rows)
    loss = mean_pinball_loss(shared["profit"] + shared["value_at_risk"], 0.05)
    assert line["quantile_loss"] == pytest.approx(loss)
    assert "on those same dates only" in " ".join(found.notes)


def mean_pinball_loss(errors, tail):
    return np.maximum(tail * errors, (tail - 1) * errors).mean()


def test_no_mean_score_skips_a_date_that_its_rivals_keep(result):
    rows = result.forecasts.copy()
    rows.loc[rows["horizon"].idxmin(), "no_change_log_score"] = np.nan
    table = replace(result, forecasts=rows).summary()
    assert table["no_change_log_score"].isna().tolist() == [True, False]
    assert table["log_score"].equals(result.summary()["log_score"])


def test_bad_books_are_named():
    for books, message in [
        ({"CL02": 1}, "books must map names to books"),
        ({"far": {2.5: 1}}, "'far' holds a maturity"),
        ({"none": {}}, "book is empty"),
    ]:
        with pytest.raises(bk.DataError, match=message):
            run(books=books)
    with pytest.raises(bk.ModelError, match="Surface and Spread do not have"):
        bk.backtest(bk.Surface(), PANEL, books=BOOKS)
    with pytest.raises(bk.ModelError, match="needs a result of"):
        bk.plot.books(run())


def test_bad_spreads_are_named():
    for spreads, message in [("all", "spreads must be True"), (("CL01", "CL01"), "two different")]:
        with pytest.raises(bk.ModelError, match=message):
            run(spreads=spreads)
    with pytest.raises(bk.DataError, match="no contract 'CL09'"):
        run(spreads=[("CL01", "CL09")])
    with pytest.raises(bk.ModelError, match="scored on its own spreads"):
        bk.backtest(bk.Spread(), PANEL, spreads=True)


def test_the_plot_by_period_shows_the_summary(result):
    figure, table = bk.plot.backtest(result, by="quarter"), result.summary(["horizon", "quarter"])
    lines = {line.get_label(): line.get_ydata() for line in figure.axes[-1].lines}
    np.testing.assert_allclose(lines["GARCH-t"], 100 * table.loc[3, "garch_coverage_99"])


def test_two_columns_that_share_an_expiry_keep_their_own_quotes():
    grid = ragged_panel().grid
    np.testing.assert_array_equal(same_contracts(grid, np.arange(17), 1)[1], grid.prices[1:])
