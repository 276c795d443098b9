"""A model's equations and priors, and the plot of what they imply."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import bayeskf as bk
from bayeskf.core import notation

PANEL = bk.example_panel(dates=30, contracts=4)
PANEL = PANEL.with_covariates(pd.DataFrame({"z": 40 * np.sin(np.arange(30))}, PANEL.dates))
FIELD = {"errors": bk.ErrorField(harmonics=1), "shocks": bk.Student(front=True)}
CASES = [
    *(kind() for kind in (bk.OneFactor, bk.GibsonSchwartz, bk.Surface, bk.JointSurface, bk.Spread)),
    replace(bk.read_model("futures-betas"), covariates=bk.Covariates(volatility=["z"])),
    bk.SchwartzSmith(long_term="mean_reverting", **FIELD),
    bk.NFactor(random_walk=False, errors=bk.Errors(ar=2, correlation="full")),
    bk.NelsonSiegel(scale="level", dynamics="var"),
    bk.NelsonSiegel(seasonal_drift=True, errors=bk.Errors(correlation="factor")),
    bk.GBM(covariates=bk.Covariates(shift=["z"], drift=["z"])),
    bk.GBM(errors=bk.Errors(per_contract=True), priors={"error_sd": [0.1, 0.2, 0.3, 0.4]}),
]


@pytest.mark.parametrize("model", CASES, ids=repr)
def test_every_parameter_is_in_an_equation_and_no_prior_is_guessed(model):
    found, early = model.describe(PANEL), model.describe().priors["prior"]
    formulas = " ".join(x.formula for x in found._equations)
    assert list(found.priors.index) == list(model.engine.parameter_set(PANEL).by_name)
    for name, prior in found.priors["prior"].items():
        assert name in formulas or notation.symbol(name) in formulas
        assert early[name] == prior or re.search(r"\bL\b|panel", early[name])
        assert not re.search(r"\bL\b|panel|\{", prior)
    assert "\\" not in repr(found) + model._repr_html_()


def test_a_follower_shows_what_its_leaders_add():
    linked = bk.Linked(bk.read_model("futures"), cointegrated=True)
    parts, _ = linked._parts({"a": PANEL, "b": bk.example_panel(dates=30, contracts=4, seed=3)})
    model, panel = parts["b"]
    found = model.describe(panel)
    added = [x for x in found.priors.index if x.startswith("lead_")]
    assert len(added) == 6
    assert all(x in " ".join(line.formula for line in found._equations) for x in added)
    assert model.describe().priors["prior"]["lead_gap"] == "sized by the panel"


def test_the_priors_shown_are_those_that_pymc_is_given():
    given = {"kappa": bk.Prior("Gamma", alpha=3, beta=2), "lambda_x": 0}
    model, level = bk.OneFactor(priors=given), np.log(PANEL.prices.iloc[0]).mean()
    shown, built = model.describe(PANEL).priors, model.build(PANEL)
    assert list(shown.loc["kappa"]) == ["Gamma(alpha=3, beta=2)", "(0, inf)", "given"]
    assert shown["prior"]["lambda_x"] == "fixed at 0"
    assert shown["prior"]["alpha"] == f"Normal(mu=kappa * {level:.4g}, sigma=0.75 * kappa)"
    mu, sigma = re.fullmatch(r"LogNormal\(mu=(.*), sigma=(.*)\)", shown["prior"]["sigma"]).groups()
    expected = stats.lognorm.logpdf(0.5, float(sigma), scale=np.exp(float(mu)))
    density = pm.logp(built["sigma"], 0.5).eval(mode="FAST_COMPILE")
    assert density == pytest.approx(expected, abs=1e-3)  # four digits are shown


def test_a_subclass_does_not_claim_its_parents_equations():
    class Mine(bk.GBM):
        def measurement(self, p, tau):
            return 0 * tau, [2]

    assert "Z = 1" in repr(bk.GBM().describe())
    assert "Z = 1" not in repr(Mine().describe())


def test_labels_stay_text():
    assert "<i>" not in bk.GBM(covariates=bk.Covariates(shift=["<i>"]))._repr_html_()


def test_the_prior_plot_is_of_prices():
    """With one random walk of known volatility, a price is log-normal about the first."""
    fixed = {"kappa": 1, "sigma_chi": 1e-4, "lambda_chi": 0, "mu_xi": 0, "mu_xi_star": 0}
    model = bk.SchwartzSmith(priors=fixed | {"sigma_xi": 0.4, "error_sd": 1e-4})
    flat = bk.Panel.from_wide(pd.DataFrame({"a": np.full(5, 50.0)}, np.arange(5) / 4), [0.5])
    (axes,) = bk.plot.prior_predictive(model, flat, draws=4000).axes
    band = axes.collections[1].get_paths()[0].vertices
    ends = band[band[:, 0] == 1, 1]
    # The Monte Carlo error of each end is 1.3%.
    expected = 50 * np.exp(0.4 * stats.norm.ppf([0.05, 0.95]))
    np.testing.assert_allclose([ends.min(), ends.max()], expected, rtol=0.05)
    np.testing.assert_allclose(axes.lines[1].get_ydata(), 50)
    with pytest.raises(bk.ModelError, match="needs a model"):
        bk.plot.prior_predictive(flat, model)
