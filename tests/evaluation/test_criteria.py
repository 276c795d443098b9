import warnings

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy.special import logsumexp

import bayeskf as bk
from bayeskf import compat
from bayeskf.evaluation import criteria
from bayeskf.evaluation.psis import psis_loo, smoothed_log_weights
from tests.cases import TRUTH

QUIET = {"seed": 0, "progressbar": False}
SHORT = {"draws": 300, "tune": 300, **QUIET}
AR = bk.SchwartzSmith(errors=bk.Errors(ar=1))
pytestmark = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")


def pointwise(result):
    return compat.elpd_fields(result)[0]


def test_predictive_loo_is_arvizs(post):
    ours, theirs = bk.loo(post), az.loo(post.idata, pointwise=True)
    assert type(ours) is type(theirs)
    np.testing.assert_allclose(pointwise(ours), pointwise(theirs), rtol=1e-12)
    assert str(ours) == str(theirs)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["date", "quote"])
def test_true_loo_is_the_harmonic_mean_in_blocks_or_not(kind, post, panel, monkeypatch):
    found = pointwise(bk.loo(post, kind))
    densities = post.model.engine.residuals.leave_one_out(
        panel, post._values, slice(0, 200), by_date=kind == "date"
    )
    plain = -logsumexp(-densities, axis=0, b=1 / len(densities))
    quoted = panel.prices.notna().to_numpy()
    np.testing.assert_allclose(
        found, plain[quoted] if kind == "quote" else plain[quoted.any(axis=1), 0], atol=0.02
    )
    monkeypatch.setattr(criteria, "_MOST_BYTES", 2e6)
    np.testing.assert_allclose(pointwise(bk.loo(post, kind)), found, atol=1e-4)


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("efficiency", [1.0, 0.3])
def test_smoothing_in_bulk_is_arvizs(efficiency, repeats):
    # From points that hardly move the posterior to ones whose weights have no variance.
    rng = np.random.default_rng(0)
    z = rng.standard_normal((2, 1000, 12))
    if repeats:  # as a chain does when it stays put, which ties draws at the tail's cutoff
        z = z[:, rng.integers(1000, size=1000)]
    densities = -0.5 * (np.linspace(0.05, 1.1, 12) * z + 1) ** 2
    elpd, p, k = _smoothed_by_arviz(densities, efficiency)
    ours = psis_loo(densities.reshape(2000, 12).T, efficiency)
    assert k.min() < 0.1 < 0.7 < k.max()
    np.testing.assert_allclose(ours[0], elpd, atol=1e-8)
    np.testing.assert_allclose(ours[2], k, atol=1e-8)
    assert ours[1] == pytest.approx(p, rel=1e-8)


def test_ratios_that_underflow_give_the_harmonic_mean_and_an_infinite_k():
    z = np.random.default_rng(0).standard_normal(2000)
    densities = -0.5 * (np.array([[15], [40], [200]]) * z + 1) ** 2
    elpd, p, k = psis_loo(densities, 1.0)
    np.testing.assert_allclose(elpd, np.log(2000) - logsumexp(-densities, axis=1), rtol=1e-12)
    assert np.isfinite(p)
    assert np.isposinf(k).all()


def test_waic(post):
    terms = post.idata.log_likelihood["y"].to_numpy().reshape(4000, -1)
    expected = np.log(np.exp(terms).mean(axis=0)) - terms.var(axis=0)
    np.testing.assert_allclose(pointwise(bk.waic(post)), expected, rtol=1e-10)
    assert "elpd_waic" in str(bk.waic(post))
    if hasattr(az, "waic") and not compat.NEW_ARVIZ:
        assert str(bk.waic(post)) == str(az.waic(post.idata, pointwise=True))


def test_importance_weights_point_the_right_way():
    x = np.random.default_rng(0).standard_normal(20_000)
    weights, k = smoothed_log_weights(0.5 * x)  # tilts N(0, 1) into N(0.5, 1)
    assert np.exp(weights) @ x == pytest.approx(0.5, abs=0.03)
    assert k < 0.5


@pytest.mark.parametrize("draws", [100, 4000])
@pytest.mark.parametrize("tilt", [0.3, 3.0])
def test_importance_weights_are_arvizs(draws, tilt):
    ratios = tilt * np.random.default_rng(0).standard_normal(draws)
    if compat.NEW_ARVIZ:
        from arviz_stats.base import array_stats

        expected = array_stats.psislw(-ratios)  # it takes log-likelihoods to leave out
    else:
        expected = az.psislw(ratios)
    for ours, theirs in zip(smoothed_log_weights(ratios), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)


@pytest.fixture(scope="module")
def persistent():
    return AR.simulate(bk.example_panel(dates=120, contracts=5), TRUTH | {"error_ar": 0.7}, seed=0)


@pytest.fixture(scope="module")
def posteriors(persistent):
    models = {"plain": bk.SchwartzSmith(), "true": AR, "surface": bk.Surface()}
    return {name: bk.sample(model, persistent, **SHORT) for name, model in models.items()}


@pytest.mark.slow
@pytest.mark.xdist_group("posteriors")
@pytest.mark.parametrize("ic", ["loo", "waic", "lfo"])
def test_the_true_model_wins(ic, posteriors):
    table = bk.compare(
        posteriors, ic, **({"start": 90, "stretches": 1, **QUIET} if ic == "lfo" else {})
    )
    assert table.index[0] == "true"
    assert (table["elpd_diff"].iloc[1:] < -2 * table["dse"].iloc[1:]).all()
    assert table["weight"].sum() == pytest.approx(1)
    assert az.plot_compare(table) is not None


@pytest.mark.slow
@pytest.mark.xdist_group("posteriors")
def test_stacking_weights_are_arvizs(posteriors):
    fits = {name: posteriors[name] for name in ("plain", "true")}
    later = {
        name: compat.elpd_data(
            "loo", pointwise(bk.loo(x))[1:], 1.0, 1200, False, 0 * pointwise(bk.loo(x))[1:]
        )
        for name, x in fits.items()
    }
    np.testing.assert_allclose(
        bk.compare(fits)["weight"], az.compare(later)["weight"].astype(float), atol=0.01
    )


@pytest.mark.slow
def test_log_prices_and_prices_meet_on_one_scale(persistent):
    fits = {"curve": bk.mle(AR, persistent), "surface": bk.mle(bk.Surface(), persistent)}
    table = bk.compare(fits, "aic")
    curve = fits["curve"]
    first = AR.loglik(persistent.rows(0, 1), curve.params)
    jacobian = np.log(persistent.prices.iloc[1:]).sum().sum()
    assert table.loc["curve", "aic"] == pytest.approx(curve.aic + 2 * first + 2 * jacobian)
    assert table.loc["surface", "aic"] == pytest.approx(fits["surface"].aic)
    assert bk.compare(fits, "bic").loc["surface", "bic"] == pytest.approx(fits["surface"].bic)


@pytest.mark.slow
@pytest.mark.xdist_group("posteriors")
def test_what_cannot_be_compared(posteriors, persistent, post, best):
    with pytest.raises(bk.DataError, match="different data"):
        bk.compare({"a": post, "b": posteriors["true"]})
    with pytest.raises(bk.ModelError, match=r"needs a result of bk\.sample"):
        bk.compare({"a": post, "b": best})
    with pytest.raises(bk.ModelError, match="cannot give kind='date'"):
        bk.loo(posteriors["surface"], "date")
    with pytest.raises(bk.DataError, match="observed spreads"):
        bk.compare([bk.mle(x, persistent) for x in (AR, bk.Spread())], "aic")


def _smoothed_by_arviz(
    densities: np.ndarray, efficiency: float
) -> tuple[np.ndarray, float, np.ndarray]:
    import arviz as az

    dims = "chain", "draw", "point"
    coords = {dim: np.arange(n) for dim, n in zip(dims, densities.shape, strict=True)}
    group = xr.Dataset({"y": (dims, densities)}, coords)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # one warning is given for all the parts
        result = az.loo(
            compat.inference_data({"log_likelihood": group}), pointwise=True, reff=efficiency
        )
    elpd, p = compat.elpd_fields(result)
    return elpd.to_numpy(), p, result["pareto_k"].to_numpy()
