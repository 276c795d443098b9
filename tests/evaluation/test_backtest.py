"""A backtest's levels, periods, spreads and rivals."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.curve.linear.forecasts import LinearForecasts
from bayeskf.evaluation.backtest import garch
from tests.cases import TRUTH, without

pytest.importorskip("arch")

MODEL = bk.SchwartzSmith(priors={k: x for k, x in TRUTH.items() if k != "error_sd"})
PANEL = without(bk.example_panel(dates=400, contracts=3), (300, 1), 340)
SETTINGS = {"horizons": [1, 3], "refit_every": 200, "starts": 1, "seed": 0, "progressbar": False}


def run(panel=PANEL, **options):
    return bk.backtest(MODEL, panel, **SETTINGS | {"start": len(panel) - 6} | options)


@pytest.fixture(scope="module")
def result():
    return run(start=200, every=2, spreads=True)


def test_one_step_scores_are_the_filter_s(result):
    fit = bk.mle(MODEL, PANEL.rows(0, 200)).extend(PANEL)
    rows = result.forecasts.query("horizon == 1").set_index(["date", "contract"])
    expected = fit.residuals().to_dataframe().loc[rows.index]
    np.testing.assert_allclose(rows["pit"], expected["pit"], atol=1e-5)
    error = rows["observed"] - rows["forecast"]
    np.testing.assert_allclose(error, expected["innovation"], atol=1e-6)
    assert not result.notes


def test_every_level_and_period_is_summarised(result):
    for part in (result, result.spreads):
        table, rows = part.summary(levels=[0.5, 0.9, 0.975]), part.forecasts
        assert not rows.isna().any(axis=None)
        for prefix in part.forecasters.values():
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


def test_without_arch_the_result_says_how_to_get_it(monkeypatch):
    whole = run()
    monkeypatch.setitem(sys.modules, "arch", None)
    result = run()
    assert "pip install 'bayeskf[garch]'" in repr(result)
    assert result.forecasts.equals(whole.forecasts[result.forecasts.columns])
    assert not run(garch=False).notes


def test_too_short_a_past_leaves_the_plain_rival():
    result = run(window=20)
    assert "GARCH-t could not be fitted" in result.notes[0]
    assert result.forecasts["garch_log_score"].equals(result.forecasts["no_change_log_score"])


def test_arch_never_runs_on_a_worker(monkeypatch):
    threads, estimate = [], garch.estimate

    def watched(changes):
        threads.append(threading.current_thread())
        return estimate(changes)

    monkeypatch.setattr(garch, "estimate", watched)
    with ThreadPoolExecutor(2) as pool:
        parallel = run(refit_every=3, executor=pool)
    assert threads == [threading.current_thread()] * 2
    assert parallel.forecasts.equals(run(refit_every=3).forecasts)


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
