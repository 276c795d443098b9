"""Every family and error structure goes through the usual calls of ArviZ and of PyMC."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import integrate, stats
from scipy.stats import circmean

import bayeskf as bk
from bayeskf.compat import NEW_ARVIZ, group_of, inference_data
from bayeskf.core.graphs.functions import INTERPRETED
from bayeskf.core.pymc_model import prior_draws
from tests.cases import SPREAD, SURFACE, curve_case, without
from tests.curve.field.cases import JOINT
from tests.curve.field.cases import case as field_case

TEMPLATE = without(bk.example_panel(dates=60, contracts=4), np.s_[20], np.s_[30, 1])
CASES = {
    "gbm, per contract": curve_case("gbm", bk.Errors(per_contract=True)),
    "full correlation": curve_case("schwartz-smith", bk.Errors(correlation="full")),
    "schwartz-smith, AR(1)": curve_case("schwartz-smith", bk.Errors(ar=1)),
    "season, AR(2), common shock": curve_case(
        "mean-reverting", bk.Errors(ar=2, correlation="factor"), priors={"season_period": 0.9}
    ),
    "three factors": curve_case("three-factor"),
    "nelson-siegel": curve_case("nelson-siegel"),
    "error field": field_case(shocks="normal"),
    "student": field_case(),
    "joint surface": (bk.JointSurface(), JOINT),
    "surface": (bk.Surface(), SURFACE),
    "spread": (bk.Spread(), SPREAD),
}
pytestmark = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")


def marks(name):
    # The others need a kernel of their own, or add little that differs between generations.
    quick = name in ("schwartz-smith, AR(1)", "surface")
    return [pytest.mark.xdist_group(name), *([] if quick else [pytest.mark.slow])]


@pytest.fixture(scope="module", params=[pytest.param(x, marks=marks(x)) for x in CASES])
def post(request):
    model, params = CASES[request.param]
    panel = model.simulate(TEMPLATE, params, seed=0)
    return bk.sample(
        model, panel, draws=200, chains=2, target_accept=0.9, tune=300, seed=0, progressbar=False
    )


def interpreted():
    """Return PyMC's options for a graph that is run a few times, and so is not worth compiling."""
    return {"progressbar": False, "compile_kwargs": {"mode": INTERPRETED}}


def first_draws(post, count=4):
    """Return what a user would give PyMC: the posterior group, as it comes."""
    return inference_data({"posterior": group_of(post.idata, "posterior").isel(draw=slice(count))})


@pytest.mark.sweep
def test_tables_and_files(post, tmp_path):
    idata, table = post.idata, post.summary()
    theirs = az.summary(idata, round_to="none")
    means = table["mean"].dropna()  # a short run may leave a tail too heavy to have a mean
    assert len(means) > len(table) / 2
    turns = {"season_peak_month": (1 + 12 * 0.9, 1), "drift_phase": (np.pi, 0)}
    for name in turns.keys() & set(theirs.index):  # ArviZ does not know that these go round
        theirs.loc[name, "mean"] = circmean(idata["posterior"][name].to_numpy(), *turns[name])
    np.testing.assert_allclose(theirs.loc[means.index, "mean"], means)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of Pareto k
        elpd, ranking = (
            az.loo(idata)["elpd" if NEW_ARVIZ else "elpd_loo"],
            az.compare({"a": idata, "b": idata}),
        )
    assert elpd == pytest.approx(bk.loo(post)["elpd" if NEW_ARVIZ else "elpd_loo"], abs=0.05)
    assert list(ranking["rank"]) == [0, 1]
    name = next(iter(idata["posterior"].data_vars))
    if NEW_ARVIZ:
        assert np.isfinite(az.psense_summary(idata, var_names=[name])["prior"]).all()
    else:
        assert np.isfinite(az.psens(idata, component="prior", var_names=[name])).all()
    post.predictive(draws=10, seed=0).to_netcdf(tmp_path / "all.nc", engine="h5netcdf")
    opened = az.from_netcdf(tmp_path / "all.nc")
    for group in ("posterior", "log_prior", "log_likelihood"):
        xr.testing.assert_equal(group_of(opened, group), group_of(idata, group))


@pytest.mark.sweep
def test_plots(post):
    posterior = group_of(post.idata, "posterior")
    names = list(posterior.data_vars)
    # One of each shape, with every correlation matrix, whose diagonal is constant.
    shown = list({posterior[x].dims: x for x in names if not x.endswith("_partial")}.values())
    shown = [x for x in shown if x.endswith("_corr")] or shown[:2]
    pair = [x for x in names if posterior[x].ndim == 2][:2]
    free, one_step = (post.predictive(draws=40, seed=0, kind=x) for x in ("free", "one_step"))
    calls = [
        lambda: az.plot_trace(post.idata, var_names=pair),
        lambda: az.plot_rank(post.idata, var_names=pair),
        lambda: (az.plot_dist if NEW_ARVIZ else az.plot_density)(post.idata, var_names=shown),
        lambda: az.plot_pair(post.idata, var_names=pair),
        lambda: az.plot_energy(post.idata),
        lambda: (
            az.plot_ppc_dist(free, num_samples=3)
            if NEW_ARVIZ
            else az.plot_ppc(free, num_pp_samples=3)
        ),
        lambda: (
            az.plot_loo_pit(one_step) if NEW_ARVIZ else az.plot_loo_pit(one_step, "y", n_unif=3)
        ),
    ]
    for call in calls:
        call()
        assert any(axes.has_data() for axes in plt.gcf().axes)
        plt.close("all")


def test_loo_pit_accepts_the_true_model(post):
    idata = post.predictive(seed=0, kind="one_step")
    pit = np.ravel(az.loo_pit(idata)["y"] if NEW_ARVIZ else az.loo_pit(idata, y="y"))
    if getattr(post.model, "shocks", None):
        # A quote is given the earlier dates alone, so only one contract's values are independent.
        contracts = idata["observed_data"]["contract"].values
        assert (
            min(stats.kstest(pit[contracts == x], "uniform").pvalue for x in set(contracts)) > 0.001
        )
        return
    assert stats.kstest(pit, "uniform").pvalue > 0.001
    by_date = idata["log_likelihood"]["y"].groupby("date").sum()
    xr.testing.assert_allclose(by_date, post.idata["log_likelihood"]["y"].sel(date=by_date["date"]))


@pytest.mark.sweep
def test_pymc_scores_the_draws_as_we_do(post):
    built, draws = post.model.build(post.panel), first_draws(post)
    assert {x.name for x in built.free_RVs} <= set(draws["posterior"].data_vars)
    for compute, group in [
        (pm.compute_log_likelihood, "log_likelihood"),
        (pm.stats.compute_log_prior, "log_prior"),
    ]:
        theirs = compute(draws, model=built, extend_inferencedata=False, **interpreted())
        ours = group_of(post.idata, group).isel(draw=slice(4))
        assert set(theirs.data_vars) == set(ours.data_vars)
        for name, x in ours.items():
            np.testing.assert_allclose(
                *(y.values.reshape(8, -1).sum(axis=1) for y in (x, theirs[name])), 1e-9
            )


@pytest.mark.sweep
def test_pymc_draws_from_the_model_and_changes_it(post, caplog):
    built, draws = post.model.build(post.panel), first_draws(post)
    holes = np.isnan(post.idata["observed_data"]["y"].values)
    with caplog.at_level("INFO", "pymc"):
        replicates = pm.sample_posterior_predictive(draws, built, random_seed=0, **interpreted())
    assert "Sampling: [y]" in caplog.text  # and no parameter is drawn afresh
    assert (np.isnan(replicates["posterior_predictive"]["y"].values) == holes).all()
    prior = pm.sample_prior_predictive(
        3, built, random_seed=0, compile_kwargs={"mode": INTERPRETED}
    )
    assert (np.isnan(prior["prior_predictive"]["y"].values) == holes).all()

    point = {x.name: draws["posterior"][x.name].values[0, 0] for x in built.free_RVs}
    likelihood = float(post.idata["log_likelihood"]["y"][0, 0].sum())
    density = sum(float(x[0, 0].sum()) for x in group_of(post.idata, "log_prior").values())
    for changed, expected in [
        (pm.do(built, point), likelihood),
        (pm.observe(built, point), likelihood + density),
    ]:
        assert pytensor.function([], changed.logp(), INTERPRETED)() == pytest.approx(
            expected, rel=1e-9
        )


def test_correlation_matrices_have_an_exact_diagonal():
    drawn = prior_draws(bk.NFactor(factors=4).engine, TEMPLATE, 200, np.random.default_rng(0))
    assert (np.einsum("dii->di", drawn["factor_corr"]) == 1).all()


def test_one_contract_warns_that_free_replicates_do_not_suit_loo_pit():
    model, params = curve_case("one-factor")
    panel = model.simulate(bk.example_panel(dates=200, contracts=1), params, seed=0)
    post = bk.sample(model, panel, draws=200, chains=2, seed=0, progressbar=False)
    with pytest.warns(bk.FitWarning, match="az.loo_pit would reject.*one_step"):
        post.predictive(draws=4)
    test_loo_pit_accepts_the_true_model(post)


@pytest.mark.slow
@pytest.mark.parametrize("mu", [0, [0.5, -0.5]])
def test_ordered_speeds_are_drawn_from_their_density(mu):
    built = bk.NFactor(priors={"kappa": bk.Prior("LogNormal", mu=mu, sigma=1)}).build(TEMPLATE)
    drawn, value = pm.draw(built["kappa"], 1500, random_seed=0, mode=INTERPRETED), pt.dvector()
    assert (drawn[:, 0] < drawn[:, 1]).all()
    slow, fast = (stats.lognorm(1, scale=np.exp(x)) for x in np.broadcast_to(mu, 2))
    chance = integrate.quad(lambda x: slow.pdf(x) * fast.sf(x), 0, np.inf)[0]
    logp = pytensor.function([value], pm.logp(built["kappa"], value), INTERPRETED)
    assert logp([0.5, 2]) == pytest.approx(
        slow.logpdf(0.5) + fast.logpdf(2) - np.log(chance), abs=1e-6
    )
    assert logp([2, 0.5]) == -np.inf
    grid = np.geomspace(1e-4, 100, 4000)
    cdf = integrate.cumulative_trapezoid(slow.pdf(grid) * fast.sf(grid) / chance, grid, initial=0)
    assert stats.kstest(drawn[:, 0], lambda x: np.interp(x, grid, cdf)).pvalue > 0.001


@pytest.mark.long
def test_smc_finds_the_ordered_speeds():
    model, params = curve_case("three-factor")
    panel = model.simulate(TEMPLATE, params, seed=0)
    model = bk.NFactor(priors={name: x for name, x in params.items() if name != "kappa"})
    smc = pm.sample_smc(
        400, model=model.build(panel), chains=1, cores=1, random_seed=0, **interpreted()
    )
    kappa, table = (
        smc["posterior"]["kappa"].values[0],
        bk.sample(model, panel, seed=0, progressbar=False).summary()[:2],
    )
    assert (abs(kappa.mean(axis=0) - table["mean"]) < 0.3 * table["sd"]).all()
    np.testing.assert_allclose(kappa.std(axis=0), table["sd"], rtol=0.25)
