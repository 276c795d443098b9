"""Published and independently recomputed figures. docs/validation.md gives their sources."""

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk

pytestmark = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
QUIET = {"seed": 0, "progressbar": False}


def assert_converged(post):
    table = post.summary()
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    assert not post.idata.sample_stats["diverging"].any()


def test_the_worked_example_of_arnold_bertus_and_godbey():
    prices = pd.DataFrame({"F": np.exp([3.9831, 4.0097, 4.0660, 4.0518])}, np.arange(1, 5) / 52)
    panel, params = bk.Panel.from_wide(prices, [1.0]), {"mu": 0.15, "sigma": 0.32, "rate": 0.04}
    model = bk.GBM(initial=(3.9120 + (0.15 - 0.32**2 / 2) / 52, 0.32**2 / 52))
    filtered = model.filter(panel, params | {"error_sd": np.sqrt(0.10)})
    np.testing.assert_allclose(filtered["x"], [3.914464, 3.918366, 3.925990, 3.933659], atol=6e-7)
    assert filtered["loglik"].sum() == pytest.approx(0.7335657, abs=6e-8)


def test_their_experiment_recovers_a_simulated_spot_price():
    model = bk.GBM(priors={"rate": 0.04})
    template = bk.Panel.from_wide(pd.DataFrame({"F": 50.0}, np.arange(100) / 52), [1.0])
    truth = {"mu": 0.10, "sigma": 0.25, "error_sd": 0.0}
    panel, states = model.simulate(template, truth, seed=0, states=True)
    fit = bk.mle(model, panel)
    assert fit.params["sigma"] == pytest.approx(0.25, abs=3 * fit.summary().loc["sigma", "se"])
    gap = model.filter(panel, fit.params)["spot"] - states["spot"]
    assert gap.std() < 0.1 * states["spot"].diff("date").std()


class TestSchwartzSmithOil:
    MODEL = bk.SchwartzSmith(
        errors=bk.Errors(per_contract=True), initial=([0, np.log(22.89)], 100 * np.eye(2))
    )

    @pytest.fixture
    def oil(self, real_data):
        return bk.read_panel(real_data / "ss_oil_stitched.csv", dt=5 / 265)

    def test_their_estimates(self, oil):
        params = {"kappa": 1.49, "sigma_chi": 0.286, "lambda_chi": 0.157, "mu_xi": -0.0125}
        params |= {"sigma_xi": 0.145, "mu_xi_star": 0.0115, "rho": 0.3}
        filtered = self.MODEL.filter(oil, params | {"error_sd": [0.042, 0.006, 0.003, 0, 0.004]})
        assert filtered["loglik"].sum() == pytest.approx(4018.602, abs=5e-4)
        last = filtered.isel(date=-1)
        np.testing.assert_allclose([last["xi"], last["chi"]], [2.920575, -0.014804], atol=6e-7)

    def test_the_maximum(self, oil):
        with pytest.warns(bk.FitWarning, match=r"boundary in error_sd\[F13\] = 0"):
            fit = bk.mle(self.MODEL, oil)
        assert fit.converged
        assert fit.loglik == pytest.approx(4027.82, abs=0.005)
        assert fit.params["kappa"] == pytest.approx(1.502, abs=5e-4)
        assert list(fit.summary().index[fit.summary()["se"].isna()]) == ["error_sd[F13]"]

    def test_the_posterior(self, oil):
        post = bk.sample(self.MODEL, oil, **QUIET)
        assert_converged(post)
        np.testing.assert_allclose(
            post.summary().loc["kappa", ["mean", "sd"]], [1.5, 0.04], atol=0.01
        )


def test_gbm_on_all_the_oil_contracts(real_data):
    panel = bk.read_panel(real_data / "ss_oil_contracts.csv", dt=5 / 265)
    params = {"mu": -0.02283278, "rate": 0.001236720, "sigma": 0.2070780, "error_sd": 0.03721549}
    assert bk.GBM(initial=(np.log(22.89), 100)).loglik(panel, params) == pytest.approx(
        10221.345, abs=5e-4
    )


HAN = {"kappa": 0.2462, "sigma_chi": 0.0748, "lambda_chi": 0.00622, "mu_xi": 0.4973}
HAN |= {"sigma_xi": 0.5077, "mu_xi_star": 0.4973 - 0.4527, "rho": 0.296}
HAN |= {"error_sd": 0.01, "error_ar": 0.95, "error_loading": 0.9}
HAN_ERRORS = bk.Errors(ar=1, correlation="factor")


@pytest.mark.parametrize(
    ("file", "loglik"),
    [("han_sim_n5000_N10.csv.gz", 184041.28), ("han_sim_n1000_N5.csv", 17252.11)],
)
def test_the_likelihood_of_hans_simulated_panels(real_data, file, loglik):
    panel = bk.read_panel(real_data / file)
    initial = [0, np.log(panel.prices.iloc[0, 0])], 100 * np.eye(2)
    model = bk.SchwartzSmith(errors=HAN_ERRORS, initial=initial)
    assert model.loglik(panel, HAN) == pytest.approx(loglik, abs=0.005)


@pytest.mark.long
def test_the_mle_recovers_hans_parameters(real_data):
    panel = bk.read_panel(real_data / "han_sim_n5000_N10.csv.gz")
    table = bk.mle(bk.SchwartzSmith(errors=HAN_ERRORS), panel).summary()
    for name, true in {
        "kappa": 0.2462,
        "error_ar[1]": 0.95,
        "error_own_sd": 0.01 * 0.19**0.5,
    }.items():
        assert abs(table.loc[name, "estimate"] - true) < 3 * table.loc[name, "se"] < 0.25 * true


class TestNaturalGas:
    @pytest.fixture
    def gas(self, real_data):
        return bk.read_panel(real_data / "natural_gas.csv.gz", dt=1 / 252).sel(contracts=12)

    @staticmethod
    def figures(fit):
        states = fit.model.filter(fit.panel, fit.params)
        mse = float((fit.residuals()["innovation"][1:] ** 2).mean())
        return np.corrcoef(states["level"], states["slope"])[0, 1], mse

    @pytest.mark.slow
    def test_plain_nelson_siegel_slides_along_a_ridge(self, gas):
        fit = bk.mle(bk.NelsonSiegel(), gas, starts=2)
        assert fit.loglik > 91_399
        assert fit.params["decay"] < 0.24
        assert any("collinear" in x and "Seasonal" in x for x in fit.warnings)
        np.testing.assert_allclose(self.figures(fit), [-1, 2.2e-3], rtol=0.02)

    def test_a_season_mends_it(self, gas):
        fit = bk.mle(bk.NelsonSiegel(seasonal=bk.Seasonal(2)), gas)
        # Shifting expiries by less than a day moves this figure by up to 50.
        assert fit.loglik == pytest.approx(120_550, abs=50)
        assert fit.params["decay"] == pytest.approx(1.20, abs=0.01)
        # The errors persist, but the loadings are no longer collinear.
        stale, warning = fit.warnings
        assert "stale quotes" in stale
        assert "intervals are too narrow" in warning
        np.testing.assert_allclose(self.figures(fit), [-0.948, 1.0e-3], rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "file", ["wti.csv.gz", "heating_oil.csv.gz", "copper.csv", "corn.csv", "soybean.csv"]
)
@pytest.mark.parametrize("model", [bk.SchwartzSmith(), bk.NelsonSiegel()], ids=repr)
def test_real_curves_fit_and_forecast(real_data, file, model):
    fit = bk.mle(model, bk.read_panel(real_data / file).drop_nonpositive(), starts=2)
    assert fit.converged
    # No step of a tenth of a standard error in any one parameter fits better.
    for name in (x for x in fit.cov.index if x in fit.params):
        for step in 0.1 * np.sqrt(fit.cov.loc[name, name]) * np.array([-1, 1]):
            assert (
                model.loglik(fit.panel, fit.params | {name: fit.params[name] + step}) < fit.loglik
            )
    median = fit.forecast(5, seed=0, draws=200)["price"].median(["chain", "draw"])
    np.testing.assert_allclose(median[0, 1:], fit.panel.prices.iloc[-1, 1:], rtol=0.12)


class TestWti:
    @pytest.fixture
    def wti(self, real_data):
        return bk.read_panel(real_data / "wti.csv.gz", dt=1 / 250)

    def test_the_negative_price_is_refused_by_a_log_model(self, wti):
        with pytest.raises(bk.DataError, match=r"CL01 on 2020-04-20 is -37\.63"):
            bk.mle(bk.SchwartzSmith(), wti)

    def test_the_surface_maximum(self, wti):
        fit = bk.mle(bk.Surface(), wti.sel(start="2008-12-01", end="2009-11-25", contracts=35))
        assert fit.loglik == pytest.approx(-10_145.6, abs=0.05)
        assert any("correlate at 0.99" in x for x in fit.warnings)
        assert any("spot path" in x for x in fit.warnings)

    @pytest.mark.parametrize(("start", "end"), [("2008-12-01", "2009-11-25"), ("2020", "2020")])
    @pytest.mark.long
    def test_the_surface_posterior(self, wti, start, end):
        assert_converged(
            bk.sample(bk.Surface(), wti.sel(start=start, end=end, contracts=35), **QUIET)
        )

    def test_it_prefers_ar_errors(self, wti):
        recent = wti.rows(-1000, None).sel(contracts=12)
        fits = {
            lags: bk.mle(bk.SchwartzSmith(errors=bk.Errors(ar=lags)), recent) for lags in (0, 1)
        }
        assert bk.compare(fits, "bic").index[0] == 1
