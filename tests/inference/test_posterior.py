import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeskf as bk
from tests.cases import TRUTH

QUICK = {"draws": 50, "tune": 100, "chains": 2, "progressbar": False}
quietly = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_a_short_run_of_pymcs_own_sampler_finds_the_same_posterior(post):
    options = {"draws": 50, "tune": 100, "chains": 1, "seed": 0, "progressbar": False}
    theirs, ours = (
        bk.sample(post.model, post.panel, sampler="pymc", **options).summary(),
        post.summary(),
    )
    assert (abs(theirs["mean"] - ours["mean"]) < ours["sd"]).all()


@pytest.mark.sweep(slow=0)
@pytest.mark.parametrize("sampler", ["nutpie", "pymc", "numpyro"])
def test_the_posterior_equals_quadrature(sampler):
    model = bk.GBM(priors={"mu": 0.1, "rate": 0.04})
    panel = bk.example_panel(dates=8, contracts=2)
    panel = model.simulate(panel, {"sigma": 0.3, "error_sd": 0.01}, seed=0)
    sigma, noise = np.meshgrid(np.linspace(0.02, 1.5, 150), np.linspace(5e-4, 0.05, 150))
    values = {"sigma": sigma.ravel(), "error_sd": noise.ravel()}
    fixed = {name: np.full(sigma.size, x) for name, x in model.priors.items()}
    density = np.exp(model.engine.pointwise(panel, values | fixed).sum(axis=1))
    density *= (
        stats.lognorm.pdf(sigma, 0.6, scale=0.3).ravel() * stats.norm.pdf(noise, 0, 0.05).ravel()
    )
    post = bk.sample(model, panel, seed=0, sampler=sampler, cores=1, progressbar=False)
    table = post.summary()
    for name, x in values.items():
        mean = np.average(x, weights=density)
        sd, row = np.sqrt(np.average((x - mean) ** 2, weights=density)), table.loc[name]
        assert row["mean"] == pytest.approx(mean, abs=4 * sd / np.sqrt(row["ess_bulk"]))
        # Of the logarithm: error_sd has an excess kurtosis of 6, so its own sd is too noisy.
        spread = np.sqrt(np.cov(np.log(x), aweights=density, ddof=0))
        assert np.log(post.idata["posterior"][name]).std() == pytest.approx(spread, rel=0.1)


def test_arviz_reads_the_posterior_as_it_comes(post, panel):
    idata = post.idata
    assert not post.warnings
    assert az.summary(idata, round_to="none").loc["kappa", "mean"] == pytest.approx(
        post.summary().loc["kappa", "mean"]
    )
    assert az.plot_trace(idata, var_names=["kappa"]) is not None
    assert list(az.compare({"a": idata, "b": idata})["rank"]) == [0, 1]
    assert idata.observed_data["y"].dims == ("date", "contract")
    terms = idata.log_likelihood["y"]
    assert terms.indexes["date"].equals(panel.dates.delete(50))  # that date is blank
    params = {name: float(idata.posterior[name][2, 7]) for name in TRUTH}
    assert terms[2, 7].sum() == pytest.approx(post.model.loglik(panel, params), abs=1e-8)


@quietly
def test_a_seed_repeats_on_any_number_of_cores(panel):
    one, two, other = (
        bk.sample(bk.SchwartzSmith(), panel, seed=seed, cores=cores, **QUICK).idata.posterior[
            "kappa"
        ]
        for seed, cores in [(3, 1), (3, 2), (4, 2)]
    )
    assert one.equals(two)
    assert not np.any(one.values == other.values)


@pytest.mark.slow
def test_doubtful_chains_are_announced(panel):
    strict = QUICK | {"chains": 4, "max_energy_error": 0.01}  # about half the paths exceed this
    with pytest.warns(bk.FitWarning) as caught:
        bk.sample(bk.SchwartzSmith(), panel, seed=0, **strict)
    text = " ".join(str(x.message) for x in caught)
    assert all(word in text for word in ("divergences", "R-hat", "ESS"))
    assert {x.filename for x in caught if x.category is bk.FitWarning} == {__file__}


@quietly
def test_other_data_priors_and_models_on_a_compiled_kernel_compile_nothing(post):
    from numba.core import event

    with event.install_recorder("numba:compile") as compiles:
        other = bk.example_panel(seed=5, dates=77, contracts=3)
        bk.sample(post.model, other, seed=0, **QUICK)
        bk.mle(bk.NFactor(factors=2, priors={"mu": bk.Prior("StudentT", nu=4)}), other)
        bk.sample(bk.SchwartzSmith(seasonal=bk.Seasonal()), other, seed=0, **QUICK)
    assert compiles.buffer == []


def test_predictive_groups(post, panel):
    idata = post.predictive(draws=200, seed=0)
    assert "prior" not in post.idata
    assert "half_life" in idata.prior
    drawn = idata.posterior_predictive["y"]
    np.testing.assert_array_equal(np.isnan(drawn[0, 0]), panel.prices.isna())
    spread = drawn.diff("date").std(["date", "contract"])
    assert spread.min() < np.log(panel.prices).diff().stack().std() < spread.max()
    assert idata.prior_predictive["y"].shape == (1, 200, *panel.shape)


def test_states_cover_the_truth():
    model = bk.SchwartzSmith()
    panel, truth = model.simulate(bk.example_panel(dates=200), TRUTH, seed=0, states=True)
    spot = bk.mle(model, panel).states(seed=0)["spot"]
    lower, upper = spot.quantile([0.05, 0.95], ["chain", "draw"])
    assert 0.8 < ((lower < truth["spot"]) & (truth["spot"] < upper)).mean() < 0.97


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["post", "best"])
def test_forecasts(kind, request, panel):
    fit = request.getfixturevalue(kind)
    fan = fit.forecast(40, seed=1)
    assert fan["price"].dims == ("chain", "draw", "date", "contract")
    assert fan.equals(fit.forecast(40, seed=1))
    assert fan.indexes["date"].equals(pd.bdate_range(panel.dates[-1], periods=41)[1:])
    front = fan["maturity"].to_numpy()[:, 0]
    assert (np.diff(front) > 0).sum() == 2  # two rolls
    np.testing.assert_allclose(
        fan["price"].median(["chain", "draw"])[0], panel.prices.iloc[-1], rtol=0.02
    )
    sds = [
        np.log(fit.forecast(500, seed=1, parameter_uncertainty=x)["spot"][..., -1]).std()
        for x in (False, True)
    ]
    assert sds[1] > 1.1 * sds[0]


def test_a_forecast_on_another_schedule(best):
    fan = best.forecast(3, seed=0, maturities=[0.0, 2.0], parameter_uncertainty=False, draws=4000)
    assert list(fan["contract"].values) == ["0y", "2y"]
    errors = np.log(fan["price"].sel(contract="0y") / fan["spot"])
    assert errors.std() == pytest.approx(best.params["error_sd"], rel=0.03)
    same = best.forecast(3, seed=0, maturities=np.arange(6.0))
    np.testing.assert_array_equal(same["maturity"], [np.arange(6.0)] * 3)


def test_extending_equals_filtering_the_whole_panel(panel):
    fit = bk.mle(bk.SchwartzSmith(), panel.rows(0, 199))
    longer = fit.extend(panel.rows(199, None))
    assert (longer.panel, longer.loglik, len(fit.panel)) == (panel, fit.loglik, 199)
    fan = longer.forecast(1, seed=0, draws=20_000, parameter_uncertainty=False)
    expected = fit.model.filter(panel.ahead(1), fit.params).isel(date=-1)
    for name in fit.model.states:
        z = (fan[name] - expected[name]) / expected[f"{name}_sd"]
        assert abs(z.mean()) < 4 / np.sqrt(20_000)
        assert z.std() == pytest.approx(1, abs=0.02)
    assert fan.equals(
        fit.extend(panel).forecast(1, seed=0, draws=20_000, parameter_uncertainty=False)
    )


def test_the_seasonal_peak_does_not_depend_on_the_start():
    model = bk.SchwartzSmith(seasonal=bk.Seasonal(2))
    peak = 2 * np.pi * (10.5 - 1) / 12  # mid-October
    season = {"season_cos": [0.05 * np.cos(peak), 0], "season_sin": [0.05 * np.sin(peak), 0]}
    panel = model.simulate(bk.example_panel(dates=700), TRUTH | season, seed=0)
    for start in ("2023-01", "2023-07", "2024-01"):
        table = bk.mle(model, panel.sel(start=start)).summary()
        assert table.loc["season_peak_month", "estimate"] == pytest.approx(10.5, abs=0.05)
        assert table.loc["season_amplitude", "estimate"] == pytest.approx(0.05, abs=0.002)


def test_equivalent_draws_are_made_one():
    rng, model = np.random.default_rng(0), bk.NelsonSiegel(seasonal_drift=True)
    turns = rng.integers(-2, 3, 100)
    phase = 0.02 + 0.1 * rng.standard_normal(100) + np.pi * turns  # astride the cut at zero
    amplitude = (-1.0) ** turns[:, None] * [1, 2, 3]
    found = model.engine.rules.identify(
        {"drift_phase": phase, "drift_amplitude": amplitude}, ["drift_phase", "drift_amplitude"]
    )
    assert found["drift_phase"].std() < 0.15
    wave = found["drift_amplitude"] * np.cos(0.7 + found["drift_phase"])[:, None]
    np.testing.assert_allclose(wave, amplitude * np.cos(0.7 + phase)[:, None])
