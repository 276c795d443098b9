"""The convenience yield, and the model that is stated in its terms."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import bayeskf as bk
from tests.cases import TRUTH
from tests.curve.field.cases import FIELD
from tests.pricing.fits import PANEL, curve, field, one, two_factor

RATE = 0.04
SEASON = {"season_cos": [0.03, -0.01], "season_sin": [0.02, 0.015]}


def in_spot_terms(p, rate=RATE):
    """Return Gibson and Schwartz's parameters, by the map of Schwartz and Smith (2000)."""
    cross = p["rho"] * p["sigma_chi"] * p["sigma_xi"]
    variance = p["sigma_chi"] ** 2 + 2 * cross + p["sigma_xi"] ** 2
    alpha = rate + p["lambda_chi"] - variance / 2 - p["mu_xi_star"]
    others = {k: x for k, x in p.items() if not k.endswith(("_chi", "_xi", "_star"))}
    return others | {
        "mu": p["mu_xi"] + alpha + variance / 2,
        "sigma_s": np.sqrt(variance),
        "alpha": alpha,
        "sigma_delta": p["kappa"] * p["sigma_chi"],
        "lambda_delta": p["kappa"] * p["lambda_chi"],
        "rho": (p["sigma_chi"] + p["rho"] * p["sigma_xi"]) / np.sqrt(variance),
    }


@pytest.mark.sweep
@pytest.mark.parametrize("kappa", [0.01, 1.5, 30])
@pytest.mark.parametrize(
    ("options", "more"),
    [
        ({}, {}),
        ({"errors": bk.Errors(ar=1)}, {"error_ar": 0.5}),
        ({"errors": bk.ErrorField(), "seasonal": bk.Seasonal(2)}, FIELD | SEASON),
    ],
    ids=["plain", "ar", "field"],
)
def test_it_is_schwartz_smith_in_other_terms(options, more, kappa):
    p = TRUTH | more | {"kappa": kappa}
    ours = bk.GibsonSchwartz(rate=RATE, **options).at(PANEL, in_spot_terms(p))
    theirs = bk.SchwartzSmith(**options).at(PANEL, p)
    assert ours.loglik == pytest.approx(theirs.loglik, rel=1e-9)
    reported = ours.summary()["estimate"].rename({"rho": "own", "rho_chi_xi": "rho"})
    names = [name for name in TRUTH if name != "error_sd"]
    np.testing.assert_allclose(reported[names], [p[name] for name in names], atol=1e-12)
    prices = (one(bk.price_option(fit, "CL06", 70, 0.3))["price"] for fit in (ours, theirs))
    np.testing.assert_allclose(*prices, rtol=1e-10)


@pytest.mark.parametrize("kappa", [1e-9, 0.02, 0.04])
def test_a_slow_yield_keeps_its_digits(kappa):
    p = in_spot_terms(TRUTH) | {"kappa": kappa}
    model = bk.GibsonSchwartz(rate=RATE, initial=([4.2, 0.1], np.zeros((2, 2))))
    tau, cross = PANEL.grid.maturities[0], p["rho"] * p["sigma_s"] * p["sigma_delta"]

    def slope(s):
        e = s * special.exprel(-kappa * s)
        mean = 0.1 * np.exp(-kappa * s) + (kappa * p["alpha"] - p["lambda_delta"]) * e
        return RATE - mean - cross * e + (p["sigma_delta"] * e) ** 2 / 2

    expected = [4.2 + integrate.quad(slope, 0, x)[0] for x in tau]
    np.testing.assert_allclose(np.log(model.filter(PANEL, p)["fitted"][0]), expected, rtol=1e-12)


def assert_same_maximum(panel, **options):
    ours = bk.mle(bk.GibsonSchwartz(rate=RATE, **options), panel)
    theirs = bk.mle(bk.SchwartzSmith(**options), panel)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)
    for name, value in in_spot_terms(theirs.params).items():
        np.testing.assert_allclose(ours.params[name], value, atol=1e-3)


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_the_same_maximum(panel):
    assert_same_maximum(panel)


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_the_same_maximum_on_oil(real_data):
    oil = bk.read_panel(real_data / "ss_oil_stitched.csv", dt=5 / 265)
    assert_same_maximum(oil, errors=bk.Errors(per_contract=True))


def test_its_file_and_its_saved_fit_keep_the_rate(tmp_path):
    assert bk.read_model("gibson-schwartz") == bk.GibsonSchwartz(
        errors=bk.Errors(per_contract=True)
    )
    bk.GibsonSchwartz(rate=RATE).at(PANEL, in_spot_terms(TRUTH)).save(tmp_path / "fit.nc")
    assert bk.load(tmp_path / "fit.nc").model.rate == RATE
    with pytest.raises(bk.ModelError, match=r"give 0\.04"):
        bk.GibsonSchwartz(rate=4)


def test_the_yield_is_its_state():
    fit = bk.GibsonSchwartz(rate=RATE).at(PANEL, in_spot_terms(TRUTH))
    found, states = fit.convenience_yield(RATE, seed=1), fit.states(seed=1)
    np.testing.assert_allclose(found, states["convenience_yield"], atol=1e-13)
    np.testing.assert_allclose(np.exp(states["log_spot"]), states["spot"])


def test_the_yield_of_other_curves():
    found, states = two_factor().convenience_yield(RATE, seed=1), two_factor().states(seed=1)
    expected = in_spot_terms(TRUTH)["alpha"] + TRUTH["kappa"] * states["chi"]
    np.testing.assert_allclose(found, expected, atol=1e-13)
    np.testing.assert_allclose(curve("gbm").convenience_yield(0.1, draws=2), 0.1 - 0.04)
    fit = curve("nelson-siegel")
    states = fit.states(seed=1)
    expected = RATE + fit.params["decay"] * (states["slope"] - states["curvature"]) / 2
    np.testing.assert_allclose(fit.convenience_yield(RATE, seed=1), expected, atol=1e-13)


def test_a_field_adds_nothing():
    expected = in_spot_terms(TRUTH)["alpha"] + TRUTH["kappa"] * field().states(seed=1)["chi"]
    np.testing.assert_allclose(field().convenience_yield(RATE, seed=1), expected, atol=1e-13)


def test_a_season_adds_its_slope():
    model, p = bk.SchwartzSmith(seasonal=bk.Seasonal(2)), TRUTH | SEASON
    fit = model.at(PANEL, p)

    def season(days):
        years = ((PANEL.dates - pd.Timestamp("1970")).days.to_numpy() + days) / 365.25
        angles = 2 * np.pi * years[:, None] * [1, 2]
        return np.cos(angles) @ p["season_cos"] + np.sin(angles) @ p["season_sin"]

    slope = (season(0.01) - season(-0.01)) / (0.02 / 365)
    expected = in_spot_terms(TRUTH)["alpha"] + p["kappa"] * fit.states(seed=1)["chi"] - slope
    np.testing.assert_allclose(fit.convenience_yield(RATE, seed=1), expected, atol=1e-7)


def test_a_series_of_rates_joins_by_its_last_value():
    days = pd.to_datetime(["2023-02-01", "2022-12-30", "2023-03-01", "2030-01-01"])
    fit, rates = two_factor(), pd.Series([0.05, 0.02, np.nan, 0.5], days)
    added = fit.convenience_yield(rates, seed=1) - fit.convenience_yield(0, seed=1)
    np.testing.assert_allclose(added[0, 0], np.where(PANEL.dates < "2023-02-01", 0.02, 0.05))
    with pytest.raises(bk.DataError, match="no value on or before 2023-01-02"):
        fit.convenience_yield(rates.iloc[:1])
    with pytest.raises(bk.DataError, match="indexed by date"):
        fit.convenience_yield(rates.reset_index(drop=True))
    with pytest.raises(bk.DataError, match="two values on"):
        fit.convenience_yield(pd.concat([rates, rates / 2]))
    with pytest.raises(bk.ModelError, match="is a fraction"):
        fit.convenience_yield(100 * rates)
