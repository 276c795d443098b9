"""Leave-future-out, against a conjugate model's closed form and against exact refits."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats
from scipy.special import logsumexp

import bayeskf as bk
from bayeskf import compat
from bayeskf.evaluation import leave_future_out
from bayeskf.evaluation.between_fits import between
from bayeskf.evaluation.importance_refit import importance_draws
from bayeskf.inference.nuts import whitened_near

QUIET = {"seed": 0, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")


def pointwise(result):
    return compat.elpd_fields(result)[0]


def normal_means(y, start, rng, draws=(600, 1500)):
    """Return `between` and the exact densities, for y[t] ~ N(mean, I) under a flat prior."""
    terms = []
    for seen, count in zip((start, len(y)), draws, strict=True):
        means = rng.normal(y[:seen].mean(axis=0), seen**-0.5, (2, count // 2, 1, y.shape[1]))
        terms.append(stats.norm.logpdf(y[start:], means).sum(axis=-1))
    laws = ((y[t], y[:t].mean(axis=0), np.sqrt(1 + 1 / t)) for t in range(start, len(y)))
    return between(*terms), np.array([stats.norm.logpdf(*law).sum() for law in laws])


@pytest.mark.slow
def test_the_dates_between_two_fits_have_the_exact_densities_within_the_stated_error():
    rng, errors = np.random.default_rng(0), []
    y = rng.normal(size=(130, 8))
    for _ in range(60):
        found, exact = normal_means(y, 100, rng)
        np.testing.assert_allclose(found.elpd, exact, atol=0.1)
        errors.append((found.elpd.sum() - exact.sum()) / found.se)
    assert abs(np.mean(errors)) < 0.4
    assert np.std(errors) == pytest.approx(1, abs=0.3)


def test_the_stated_error_allows_for_both_fits_autocorrelation():
    """The mean is N(0, 1) before one date with y = 2.5 ~ N(mean, 1). The chains are AR(1)."""
    rng, memory = np.random.default_rng(0), 0.7

    def terms(centre, variance, chains):
        shocks = np.sqrt(variance * (1 - memory**2)) * rng.standard_normal((chains, 550))
        means = centre + signal.lfilter([1], [1, -memory], shocks)[:, 50:]
        return stats.norm.logpdf(2.5, means)[..., None]

    runs = [between(terms(0, 1, 2), terms(1.25, 0.5, 8)) for _ in range(200)]
    errors = [(x.elpd.sum() - stats.norm.logpdf(2.5, 0, np.sqrt(2))) / x.se for x in runs]
    assert np.std(errors) == pytest.approx(1, abs=0.2)


def test_a_date_that_moves_the_posterior_far_is_found_and_is_not_trusted():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(130, 3))
    y[111] += 50
    found, _ = normal_means(y, 100, rng)
    assert found.middle == 12
    assert found.se > 0.5


def test_a_date_that_every_earlier_draw_rules_out_leaves_those_before_it():
    earlier, later = np.random.default_rng(0).normal(0, 0.1, (2, 1, 200, 3))
    earlier[..., 2] = -np.inf
    found = between(earlier, later)
    assert found.elpd[0] == pytest.approx(logsumexp(earlier[..., 0], b=1 / 200))
    assert (found.elpd[2], found.se) == (-np.inf, np.inf)


def test_importance_draws_have_the_quantiles_of_nuts(post):
    rng = np.random.default_rng(0)
    target = whitened_near(post.model, post.panel, [post.params], rng)
    values = target.objective.values(importance_draws(target, 4000, rng))
    for name, x in values.items():
        shares = [np.mean(x < cut) for cut in np.quantile(post._values[name], [0.05, 0.5, 0.95])]
        np.testing.assert_allclose(shares, [0.05, 0.5, 0.95], atol=0.04, err_msg=name)


def test_importance_sampling_gives_up_on_a_proposal_that_misses_the_posterior(post):
    rng = np.random.default_rng(0)
    target = whitened_near(post.model, post.panel, [post.params], rng)
    assert importance_draws(replace(target, scale=30 * target.scale), 1000, rng) is None


@pytest.mark.long
def test_importance_refits_agree_with_exact_ones_under_student_shocks(real_data, monkeypatch):
    wti = bk.read_panel(real_data / "wti.csv.gz").sel(start="2016", end="2017", contracts=12)
    options, row = {"chains": 2, "tune": 200, "target_accept": 0.9} | QUIET, len(wti) - 60
    post, past = (bk.sample(bk.read_model("market"), x, **options) for x in (wti, wti.rows(0, row)))
    monkeypatch.delattr(leave_future_out, "one_run")
    found = pointwise(bk.lfo(post, start=row, **QUIET))
    terms = post.model.engine.pointwise(wti, past._values)[:, row : row + 10]
    exact = np.diff(logsumexp(terms.cumsum(axis=1), axis=0, b=1 / len(terms)), prepend=0)
    np.testing.assert_allclose(found[:10], exact, atol=0.1)


@pytest.fixture(scope="module")
def early(panel):
    model, dates = bk.SchwartzSmith(), panel.rows(0, 40)
    return bk.sample(model, dates, draws=500, tune=300, target_accept=0.9, **QUIET)


@pytest.mark.slow
@pytest.mark.xdist_group("early")
def test_leave_future_out_agrees_with_exact_refits(early, panel):
    every = pointwise(bk.lfo(early, start=25, k_threshold=-np.inf, **QUIET))
    few = pointwise(bk.lfo(early, start=25, stretches=1, **QUIET))
    assert (len(every.attrs["refits"]), len(few)) == (15, 15)
    assert len(few.attrs["refits"]) < 5
    np.testing.assert_allclose(few, every, atol=0.15)
    for row in (25, 30, 39):  # from a fit that has seen no later date
        past = bk.sample(early.model, panel.rows(0, row), **QUIET)
        terms = early.model.engine.pointwise(panel.rows(0, row + 1), past._values)[:, -1]
        assert every[row - 25] == pytest.approx(logsumexp(terms, b=1 / 4000), abs=0.05)


@pytest.mark.xdist_group("early")
def test_a_seed_gives_one_result_on_any_number_of_workers(early, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    with ThreadPoolExecutor(1) as one:
        serial = pointwise(bk.lfo(early, start=34, executor=one, **QUIET))
    assert not capsys.readouterr().err.count("leave-future-out")
    assert serial.equals(pointwise(bk.lfo(early, start=34, seed=0)))
    assert "2/2" in capsys.readouterr().err


@pytest.mark.xdist_group("early")
def test_a_failed_refit_costs_one_date(early, panel, monkeypatch):
    real = leave_future_out.whitened_near

    def failing(model, past, *rest):
        return real(model, past, *rest) if len(past) not in (36, 38) else 1 / 0

    monkeypatch.setattr(leave_future_out, "whitened_near", failing)
    with pytest.warns(bk.FitWarning, match="2 of . fits .* ZeroDivisionError"):
        result = bk.lfo(early, start=36, **QUIET)
    assert result["warning"]
    assert pointwise(result).indexes["date"].equals(panel.dates[[37, 39]])
    monkeypatch.setattr(leave_future_out, "whitened_near", lambda *_: 1 / 0)
    with pytest.raises(bk.ModelError, match=r"Every fit .* ZeroDivisionError"):
        bk.lfo(early, start=36, **QUIET)
    monkeypatch.setattr(leave_future_out, "whitened_near", lambda model, *_: model.typo)
    with pytest.raises(AttributeError, match="typo"):
        bk.lfo(early, start=36, **QUIET)
