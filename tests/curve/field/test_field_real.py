"""Fits to real curves, which are skipped without them."""

from dataclasses import replace

import numpy as np
import pytest

import bayeskf as bk
from validation.one_day import scores
from validation.windows import complete, windows

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")]


@pytest.fixture(scope="module")
def wti(real_data):
    return bk.read_panel(real_data / "wti.csv.gz").sel(start="2023", end="2023", contracts=6)


@pytest.mark.parametrize("name", ["wti", "soybean"])
def test_futures_leads_bekk_on_the_next_500_dates(real_data, name):
    *_, last, _ = windows(complete(name))
    assert scores(bk.read_model("futures"), last)["curve"].mean() > 0


def test_a_field_that_undoes_moves_is_named_and_the_remedy_works(real_data):
    window, model = list(windows(complete("soybean")))[2], bk.read_model("futures")
    slower = replace(model, priors={"error_speed": 3})
    named = [
        any("to be undone" in message for message in bk.find_map(x, window.rows(0, 750)).warnings)
        for x in (model, slower)
    ]
    assert named == [True, False]
    assert scores(slower, window)["price"].mean() > scores(model, window)["price"].mean() + 0.3


def test_one_stale_contract_barely_moves_the_others_options(wti):
    prices, model = wti.prices.copy(), bk.read_model("futures")
    prices.iloc[-10:, -1] = prices.iloc[-11, -1]
    fits = [bk.find_map(model, x, starts=1) for x in (wti, wti.with_prices(prices))]
    for label in wti.contracts[1:-1]:
        clean, stale = (
            bk.price_option(
                model.at(x.panel, x.params), label, prices[label].iloc[-1], 0.1, draws=1
            )
            for x in fits
        )
        assert stale["price"].item() == pytest.approx(clean["price"].item(), rel=0.1)


def test_a_bad_quote_moves_error_sd_no_more_on_the_first_date_than_on_the_second(wti):
    """Any bad quote fattens the fitted tails, and so moves the sd a little."""
    found = []
    for row in (0, 1):
        prices = wti.prices.copy()
        prices.iloc[row, 3] *= 1.1
        found.append(bk.find_map(bk.read_model("futures"), wti.with_prices(prices), starts=1))
    first, later = (fit.summary().loc["error_sd"] for fit in found)
    assert first["estimate"] < later["upper"]


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
@pytest.mark.parametrize(("end", "cancel"), [("2004", False), ("2007", True)])
def test_factors_that_nearly_cancel_are_named(real_data, end, cancel):
    corn = bk.read_panel(real_data / "corn.csv").sel(end=end).rows(-750, None)
    fit = bk.find_map(bk.read_model("market"), corn, starts=1)
    assert (fit.params["rho"] < -0.9) == cancel
    assert any("factors nearly cancel" in message for message in fit.warnings) == cancel


def test_the_joint_surface_predicts_through_a_negative_price(real_data):
    panel = bk.read_panel(real_data / "wti.csv.gz").sel(start="2019", end="2020", contracts=6)
    fit = bk.find_map(bk.JointSurface(), panel, starts=2)
    innovations, changes = fit.residuals()["innovation"][1:], panel.grid.changes(panel.grid.prices)
    seen = ~np.isnan(changes)
    assert panel.grid.prices.min() < 0
    assert np.mean(innovations.to_numpy()[seen] ** 2) < 1.1 * np.mean(changes[seen] ** 2)
