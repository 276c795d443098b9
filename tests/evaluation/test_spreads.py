import numpy as np
import pytest
from scipy import stats

import bayeskf as bk
from tests.cases import SPREAD, SURFACE, without
from tests.reference.dense import expectation, system


def test_the_chances_equal_quadrature(panel):
    model = bk.Spread()
    fit = bk.mle(model, model.simulate(panel, SPREAD | {"kappa": 2.0, "alpha": 8.0}, seed=0))
    found = bk.spread_forecast(fit, seed=0, parameter_uncertainty=False)
    ahead, p = fit.panel.ahead(1), fit.params
    state, measurement = model.filter(ahead, p).isel(date=-1), system(model.curve, p, 0)[0]
    (d1, z1), (d2, z2) = (measurement(tau) for tau in ahead.grid.maturities[-1, :2])

    def above(level):
        def chance(x):
            spread = np.exp(d1 + z1[0] * x) - np.exp(d2 + z2[0] * x)
            return stats.norm.cdf((spread - level) / p["error_sd"])

        return expectation(chance, float(state["x"]), float(state["x_sd"]))

    now = float(found["current"])
    assert found["p_rise"] == pytest.approx(above(now), abs=2e-4)
    assert found["p_grow"] == pytest.approx(above(abs(now)) + 1 - above(-abs(now)), abs=2e-4)
    with pytest.raises(bk.ModelError, match="another spread"):
        bk.spread_forecast(fit, ("CL02", "CL03"))


def test_it_follows_the_same_contracts_through_a_roll(post):
    found = bk.spread_forecast(post, ("CL02", "CL03"), 15, seed=0)
    fan = post.forecast(15, seed=1)["price"].isel(date=-1)
    rolled = (fan.sel(contract="CL01") - fan.sel(contract="CL02")).to_numpy().ravel()
    assert stats.ks_2samp(found["spread"].to_numpy().ravel(), rolled).pvalue > 0.001
    assert found["p_rise"] == pytest.approx(np.mean(rolled > found["current"].item()), abs=0.03)
    assert found["current"] < 0
    assert found["p_grow"] == pytest.approx(
        np.mean(abs(rolled) > -found["current"].item()), abs=0.03
    )


def test_a_surface_forecasts_spreads_too(panel):
    fit = bk.mle(bk.Surface(), bk.Surface().simulate(panel, SURFACE, seed=0))
    found = bk.spread_forecast(fit, ("CL02", "CL03"), 2, seed=0)
    assert found["p_rise"] == (found["spread"] > found["current"]).mean()


def test_refusals(best):
    with pytest.raises(bk.DataError, match=r"CL01 expires on 2023-10-20.*steps=10 or fewer"):
        bk.spread_forecast(best, ("CL01", "CL02"), 11)
    assert bk.spread_forecast(best, ("CL01", "CL02"), 10)["date"] == np.datetime64("2023-10-20")
    longer = without(bk.example_panel(dates=201, contracts=6), (200, 1)).rows(200, None)
    with pytest.warns(bk.FitWarning, match="CL02 has no quote"):
        bk.spread_forecast(best.extend(longer))
