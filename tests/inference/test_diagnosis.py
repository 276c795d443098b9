from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import bayeskf as bk
from bayeskf.inference.estimation import maximise
from tests.cases import SPREAD, SURFACE, TRUTH

TEMPLATE = bk.example_panel(dates=500, contracts=8)


def findings(panel):
    return " ".join(maximise(bk.SchwartzSmith(), panel).diagnose().findings)


def simulated(params, **options):
    return bk.SchwartzSmith(**options).simulate(TEMPLATE, TRUTH | params, seed=0)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(4))
def test_the_true_model_is_quiet(seed):
    assert findings(bk.example_panel(seed)) == ""


def test_the_table_and_the_notes(post):
    diagnosis = post.diagnose()
    z = post.residuals()["standardized"].sel(contract="CL02").to_series().iloc[1:].dropna()
    expected = acorr_ljungbox(z, [10])["lb_pvalue"].item()
    assert diagnosis.table.loc["CL02", "p_serial"] == pytest.approx(expected)
    assert diagnosis.prior_ratio["kappa"] < 0.2
    assert diagnosis.ok
    short = bk.sample(post.model, post.panel.rows(0, 30), seed=0, progressbar=False).diagnose()
    assert "mu_xi" in short.notes[0]
    assert "Note" in short._repr_html_()


def test_a_conflict_with_the_prior_is_told_from_a_lack_of_information(post):
    scores = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    model = bk.SchwartzSmith(priors={"kappa": bk.Prior("LogNormal", mu=0, sigma=0.3)})

    def notes(shift):
        kappa = np.exp(0.3 * (scores + shift))  # as wide as the prior, or wider
        values = {k: np.resize(x, 4000) for k, x in post._values.items()} | {"kappa": kappa}
        found = replace(post, model=model, _values=values).diagnose().notes
        return [x.split()[2] for x in found if "kappa" in x]

    assert [notes(x) for x in (0, 1.5, 4, -4)] == [["barely"], [], ["conflict"], ["conflict"]]


def test_rounding_to_the_tick_is_not_taken_for_a_missing_factor():
    model = bk.SchwartzSmith(errors=bk.Errors(ar=1))
    params = TRUTH | {"error_ar": 0.98, "error_sd": 0.0002}
    exact = model.simulate(TEMPLATE, params, seed=0)
    noise = np.random.default_rng(0).uniform(-0.025, 0.025, exact.shape)
    rounded, noisy = (
        " ".join(model.at(exact.with_prices(x), params).diagnose().findings)
        for x in ((exact.prices * 20).round() / 20, exact.prices + noise)
    )
    assert "tick of 0.05" in rounded
    assert "serially" not in rounded
    assert "serially" in noisy
    assert "tick" not in noisy


def test_missing_ar_errors_are_named():
    text = findings(simulated({"error_ar": 0.9}, errors=bk.Errors(ar=1)))
    assert "Errors(ar=1)" in text
    assert "Seasonal" not in text


@pytest.mark.slow
def test_a_missing_season_is_named():
    panel = simulated({"season_cos": 0.03, "season_sin": 0.01}, seasonal=bk.Seasonal())
    assert "bk.Seasonal" in findings(panel)


def test_unequal_errors_are_named():
    sds = np.r_[0.02, np.full(7, 0.003)]
    assert "per_contract=True" in findings(
        simulated({"error_sd": sds}, errors=bk.Errors(per_contract=True))
    )


def test_correlated_errors_are_named():
    errors = bk.Errors(per_contract=True, correlation="factor")
    assert "across contracts" in findings(
        simulated({"error_loading": [0.8, -0.8] * 4}, errors=errors)
    )


def test_spikes_and_changing_variance_are_named():
    prices = TEMPLATE.prices
    prices.iloc[100::100, 3] *= 1.06
    assert "not normal" in findings(TEMPLATE.with_prices(prices))
    prices = TEMPLATE.prices
    prices.iloc[300:] *= np.exp(np.random.default_rng(0).normal(0, 0.01, (200, 8)))
    assert "changes over time" in findings(TEMPLATE.with_prices(prices))


def test_factors_far_more_volatile_than_the_prices_are_named():
    panel = bk.GBM().simulate(
        TEMPLATE, {"mu": 0, "sigma": 0.2, "rate": 0, "error_sd": 1e-4}, seed=0
    )
    with pytest.warns(bk.FitWarning, match="times as volatile") as caught:
        bk.mle(bk.GBM(priors={"sigma": 0.6}), panel)
    assert float(str(caught[0].message).split()[4]) == pytest.approx(3, abs=0.3)
    assert not bk.mle(bk.GBM(priors={"sigma": 0.3}), panel).warnings


def test_the_pit_is_each_quote_s_place_in_its_forecast(best, panel):
    pit = best.residuals()["pit"]
    assert (pit.isnull().to_numpy() == panel.prices.isna().to_numpy()).all()
    earlier = replace(best, panel=panel.rows(0, -1))
    drawn = earlier.forecast(1, seed=0, draws=20_000, parameter_uncertainty=False)["price"]
    below = (drawn.isel(date=0) < panel.prices.iloc[-1].to_numpy()).mean(["chain", "draw"])
    np.testing.assert_allclose(pit[-1], below, atol=0.015)


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
@pytest.mark.parametrize(("model", "params"), [(bk.Surface(), SURFACE), (bk.Spread(), SPREAD)])
def test_the_pit_of_other_families_is_uniform(model, params):
    fit = bk.mle(model, model.simulate(TEMPLATE, params, seed=0), starts=1, start=params)
    pit = fit.residuals()["pit"].to_numpy()[1:]
    assert stats.kstest(pit[~np.isnan(pit)], "uniform").pvalue > 0.001
