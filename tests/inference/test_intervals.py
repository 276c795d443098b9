"""Intervals of derived values, against closed forms; and the moments of angles."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayeskf as bk
from tests.cases import SURFACE, TRUTH

Z = stats.norm.ppf(0.975)
ENDS = ["lower", "upper"]
SEASONAL = bk.SchwartzSmith(seasonal=bk.Seasonal())


@dataclass(frozen=True)
class Mine(bk.SchwartzSmith):
    def derived(self, p):
        return {
            "life": np.log(2) / p["kappa"],
            "angle": np.arccos(p["rho"]),
            "fixed": 0 * p["rho"] + 1,
            "product": p["sigma_chi"] * p["sigma_xi"],
            "square": p["mu_xi"] ** 2,
            "inverse": 1 / p["mu_xi"],
        }


def estimate(model, panel, params, sds, widening=1.0):
    """Return an estimate whose parameters are independent, with standard errors by differences."""

    def reported(p):
        return model.at(panel, p)._approximation.estimates

    fit, x = model.at(panel, params), reported(params)
    moves = [(reported(params | {k: params[k] + 1e-7 * sd}) - x) / 1e-7 for k, sd in sds.items()]
    cov = pd.DataFrame(moves).T @ pd.DataFrame(moves)
    robust = widening * pd.Series(np.sqrt(np.diag(cov)), x.index)
    return replace(fit, _approximation=fit._approximation._replace(cov=cov, robust_sd=robust))


def assert_transformed(table):
    np.testing.assert_allclose(table.loc["life"], np.log(2) / table.loc["kappa"][::-1], rtol=1e-4)
    np.testing.assert_allclose(table.loc["angle"], np.arccos(table.loc["rho"][::-1]), rtol=1e-4)


@pytest.mark.parametrize("robust", [False, True])
def test_an_estimate_s_intervals_are_carried_to_a_user_s_derived_values(robust, panel):
    p = TRUTH | {"mu_xi": 0.02}
    sds = {"kappa": 0.6, "rho": 0.3, "sigma_chi": 0.05, "sigma_xi": 0.04, "mu_xi": 0.05}
    table = estimate(Mine(), panel, p, sds, 2.0).summary(robust=robust)[ENDS]
    z = Z * (1 + robust)
    assert_transformed(table)
    reach = z * np.hypot(0.05 / p["sigma_chi"], 0.04 / p["sigma_xi"])
    expected = p["sigma_chi"] * p["sigma_xi"] * np.exp([-reach, reach])
    np.testing.assert_allclose(table.loc["product"], expected, rtol=1e-4)
    np.testing.assert_allclose(table.loc["square"], [0, (0.02 + z * 0.05) ** 2], atol=1e-6)
    assert table.loc["inverse"].tolist() == [-np.inf, np.inf]


def test_so_are_a_posterior_s_robust_ones(post):
    mine = replace(post, model=Mine())
    plain = mine.summary()[ENDS]
    table = replace(mine, _stored_widening=pd.Series(6.0, plain.index)).summary(robust=True)[ENDS]
    assert_transformed(table)
    assert table.loc["square", "lower"] >= 0
    assert (table["upper"] - table["lower"] >= plain["upper"] - plain["lower"]).all()


def test_a_sum_that_the_data_know_better_than_its_terms_keeps_its_narrow_interval(panel):
    fit = bk.Surface().at(panel, SURFACE)
    x, kappa = fit._approximation.estimates, SURFACE["kappa"]
    moves = pd.DataFrame(0.0, ["along the ridge", "across it"], x.index)
    moves.loc["along the ridge", ["kappa", "lambda_s"]] = kappa / 2, -kappa / 2
    moves.loc["across it", ["lambda_s", "pricing_speed"]] = 0.001
    table = replace(fit, _approximation=fit._approximation._replace(cov=moves.T @ moves)).summary()
    ends = table.loc["pricing_speed", ENDS].astype(float) - x["pricing_speed"]
    np.testing.assert_allclose(ends, [-0.001 * Z, 0.001 * Z], rtol=1e-4)


def test_the_interval_of_a_season_s_peak_is_at_most_a_year(panel):
    p = TRUTH | {"season_cos": np.array([0.01]), "season_sin": np.array([1e-4])}
    for sd, reach in ((0.003, Z * 0.3), (0.02, np.pi)):
        fit = estimate(SEASONAL, panel, p, {"season_cos": sd, "season_sin": sd})
        peak = fit.summary().loc["season_peak_month"]
        expected = peak["estimate"] + np.array([-6, 6]) * reach / np.pi
        np.testing.assert_allclose(peak[ENDS].astype(float), expected, atol=0.01)


def test_a_peak_at_the_year_s_end_has_its_moments_round_the_year(post):
    count = len(post._values["kappa"])
    angles = np.random.default_rng(0).vonmises(-0.01, 900, count)
    angles[::40] = np.pi * stats.loguniform(0.03, 1).ppf(np.linspace(0, 1, count // 40)) ** 2
    season = {"season_cos": np.cos(angles)[:, None], "season_sin": np.sin(angles)[:, None]}
    values = post._values | season | {"season_period": np.ones(count)}
    table = replace(post, model=SEASONAL, _values=values).summary()
    peak, months = table.loc["season_peak_month"], 1 + 6 * angles / np.pi
    assert peak["mean"] == pytest.approx(stats.circmean(months, 13, 1))
    assert peak["sd"] == pytest.approx(months.std(), rel=0.01)
    expected = np.quantile(months, [0.025, 0.975]) - 1
    np.testing.assert_allclose((peak[ENDS].astype(float) + 5) % 12 - 6, expected, atol=0.01)


def test_a_bounded_parameter_has_moments_whatever_its_tail(post):
    count = len(post._values["kappa"])
    wild = np.minimum(stats.pareto(0.8).ppf((np.arange(count) + 0.5) / count) / 1000, 0.99)
    model = bk.SchwartzSmith(priors={"mu_xi": bk.Prior("Uniform", lower=-1, upper=1)})
    values = post._values | dict.fromkeys(["rho", "mu_xi", "lambda_chi"], wild)
    means = replace(post, model=model, _values=values).summary()["mean"]
    np.testing.assert_allclose(means[["rho", "mu_xi", "lambda_chi"]], [wild.mean()] * 2 + [np.nan])
