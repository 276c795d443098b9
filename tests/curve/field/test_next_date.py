"""The next date's quotes from their law, and the filter that resumes from the night before."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayeskf as bk
from bayeskf.curve.field import next_date
from bayeskf.curve.field.likelihood import FieldLikelihood
from tests.cases import without
from tests.curve.field.cases import case
from tests.pricing.fits import field

pytestmark = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
BOOK = {"CL03": 1000, "CL06": -700}


def test_every_sum_has_the_law_of_the_simulated_paths():
    fit, columns = field("betas"), ["CL02", "CL03", "CL07"]
    simulated = fit.forecast(1, draws=20_000, seed=0)["price"].sel(contract=columns)[0, :, 0]
    chosen = fit._select_draws(200, 0, uncertain=False)
    drawn = fit._follow(columns).paths(chosen, 1, each=100)[:, 1]
    for weights in ([1, 0, 0], [1, -1, 0], [-0.8, 1, -0.2]):
        assert stats.ks_2samp(np.log(drawn) @ weights, np.log(simulated.values) @ weights)[1] > 1e-3


def posterior(shocks, panel):
    (model, p), rng = case(shocks=shocks), np.random.default_rng(0)
    draws = {k: np.multiply.outer(rng.uniform(0.9, 1, (2, 5)), x) for k, x in p.items()}
    return bk.Posterior.from_draws(model, panel, draws)


@pytest.fixture
def resumed(monkeypatch):
    """Return the list of the dates after which each pass of the filter began."""
    dates, run = [], FieldLikelihood.batch_paths

    def recording(*arguments, **options):
        dates.extend(x.dates for x in options.get("checkpoints", [])[:1])
        return run(*arguments, **options)

    monkeypatch.setattr(FieldLikelihood, "batch_paths", recording)
    monkeypatch.setattr(next_date, "_KEPT", {})
    return dates


def profits(fit):
    return bk.risk(fit, BOOK, draws=200)["profit"]


def afresh(fit):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(next_date, "_KEPT", {})
        return profits(fit)


@pytest.mark.parametrize("shocks", ["betas", "front"])
@pytest.mark.parametrize("ranks", [range(6), [0, 2, 5]])
def test_a_resumed_filter_gives_what_a_whole_pass_does(resumed, shocks, ranks):
    """The nights cross a roll and a hole, and one is run twice."""
    panel = without(bk.example_panel(dates=45, contracts=6), (34, 0))
    panel = panel.sel(contracts=list(panel.contracts[list(ranks)]))
    fit = posterior(shocks, panel.rows(0, 32))
    for known in (33, 33, 35, 36, 37, 38, 45):
        night = replace(fit, panel=panel.rows(0, known))
        assert_allclose(profits(night), afresh(night), rtol=1e-9)
    assert resumed[2:6:2] == [32, 32]
    assert not any(resumed[1::2])


def test_a_revised_quote_or_other_draws_begin_again(resumed):
    panel = bk.example_panel(dates=32, contracts=6)
    fit, prices = posterior("betas", panel), panel.grid.prices.copy()
    prices[5, 2] *= 1.001
    profits(fit)
    profits(replace(fit, _values=fit._values | {"kappa": 1.01 * fit._values["kappa"]}))
    profits(replace(fit, panel=panel.with_prices(prices)))
    assert resumed == [0, 0, 0]
