"""Hierarchies, against SciPy's densities, quadrature and ArviZ. All panels are simulated."""

from pathlib import Path

import arviz as az
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayeskf as bk
from bayeskf.cli.inputs import saved_fit
from bayeskf.compat import elpd_fields
from bayeskf.core.graphs.functions import INTERPRETED, evaluate
from bayeskf.data.example import EXAMPLE_PARAMS
from bayeskf.inference.objective import Objective
from bayeskf.inference.pooling.chains import at_mode, fitted_alone
from bayeskf.inference.pooling.checks import overlap_warnings
from bayeskf.inference.pooling.kernel import Summed
from bayeskf.inference.pooling.standardising import standardised

STORED = Path(__file__).parent / "stored" / "pooled-5.nc"
LIKE = bk.example_panel(dates=30, contracts=3)


def with_free(*names):
    return bk.SchwartzSmith(priors={k: x for k, x in EXAMPLE_PARAMS.items() if k not in names})


def simulated(name, values):
    return {
        f"market {k}": bk.SchwartzSmith().simulate(LIKE, EXAMPLE_PARAMS | {name: x}, seed=k)
        for k, x in enumerate(values)
    }


def test_the_coordinates_standardise_a_normal_hierarchy():
    rng, tau = np.random.default_rng(0), np.array([0.05, 3.0])
    roots, b = rng.normal(size=(3, 3, 3)), rng.normal(size=(3, 3))
    h = roots @ roots.mT
    laws = np.concatenate([h, b[:, :, None]], axis=2)
    u = pt.tensor(shape=(9,))
    parts = standardised(
        pt.constant(tau), u[:3], u[3:].reshape((3, 2)), pt.constant(laws[1:])[[0, 1, 1]], laws[0]
    )
    flat = pt.concatenate([parts[0], parts[1].ravel()])
    mean, log_jacobian = evaluate([flat, parts[2]], {u: np.zeros(9)})
    root = np.column_stack([evaluate([flat], {u: x})[0] - mean for x in np.eye(9)])
    precision, linear = np.diag(np.r_[np.zeros(3), np.ones(6)]), np.r_[b[0], np.zeros(6)]
    precision[:3, :3] = h[0]
    for j, k in enumerate([1, 2, 2]):
        D = np.eye(3, 9)
        D[[0, 1], [3 + 2 * j, 4 + 2 * j]] = tau
        precision, linear = precision + D.T @ h[k] @ D, linear + D.T @ b[k]
    np.testing.assert_allclose(mean, np.linalg.solve(precision, linear))
    np.testing.assert_allclose(root @ root.T, np.linalg.inv(precision), atol=1e-10)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(root)[1])


@pytest.mark.slow
def test_the_density_is_that_of_the_hierarchy():
    model, panels = with_free("kappa", "rho", "error_sd"), simulated("kappa", [1.0, 2.0])
    pooled, rng = bk.Pooled(model, partial="kappa", common="rho"), np.random.default_rng(0)
    members = [Objective(model, x, "nuts", outside=pooled._shared) for x in panels.values()]
    hierarchy, target = at_mode(pooled, [fitted_alone(x, rng) for x in members])
    assert isinstance(hierarchy.native(target.centre, target.scale), Summed)

    def natural(rows):
        own = [x.values(z) for x, z in zip(hierarchy.members, hierarchy.points(rows), strict=True)]
        top = hierarchy.population(rows)
        columns = [top[k] for k in ("kappa_centre", "kappa_between", "rho")]
        return np.column_stack(columns + [x[k] for x in own for k in ("kappa", "error_sd")])

    def expected(u):
        steps = 1e-6 * np.eye(len(u))
        (centre, between, rho, *own), *moved = natural(np.vstack([u, u + steps, u - steps]))
        total = np.linalg.slogdet(np.subtract(*np.split(np.array(moved), 2)))[1]
        total += stats.lognorm.logpdf(centre, 1) + stats.halfnorm.logpdf(between)
        for panel, kappa, sd in zip(panels.values(), own[::2], own[1::2], strict=True):
            total += stats.lognorm.logpdf(kappa, between, scale=centre)
            total += stats.halfnorm.logpdf(sd, scale=0.05)
            total += model.loglik(panel, {"kappa": kappa, "rho": rho, "error_sd": sd})
        return total

    points = target.coordinates(rng.normal(size=(4, hierarchy.size)))
    assert np.ptp([hierarchy(u)[0] - expected(u) for u in points]) < 1e-5
    u, steps = points[0], 1e-6 * np.eye(hierarchy.size)
    slopes = [(hierarchy(u + x)[0] - hierarchy(u - x)[0]) / 2e-6 for x in steps]
    np.testing.assert_allclose(hierarchy(u)[1], slopes, rtol=1e-5, atol=1e-5)
    z = pt.tensor(shape=u.shape)  # what runs where there is no kernel, and on JAX
    graph = pytensor.function([z], hierarchy.symbolic(z, pt.constant), INTERPRETED)
    np.testing.assert_allclose(graph(u), hierarchy(u)[0], rtol=1e-10)


@pytest.mark.slow
def test_the_draws_match_quadrature():
    """The drift is barely known, so this is where a centred hierarchy has its funnel."""
    model, panels = with_free("mu_xi"), simulated("mu_xi", [-0.5, 0.0, 0.9])
    fit = bk.sample(bk.Pooled(model, partial=["mu_xi"]), panels, seed=0, progressbar=False)
    assert fit.converged
    # Each likelihood is exactly normal in the drift, so three points give it.
    laws = [
        np.polyfit([-1, 0, 1], [model.loglik(x, {"mu_xi": m}) for m in (-1, 0, 1)], 2)
        for x in panels.values()
    ]
    mu, tau = np.meshgrid(np.linspace(-1.5, 1.5, 300), np.linspace(0.0025, 1.4975, 300))
    weights, means = stats.norm.pdf(mu, 0, 0.25) * stats.halfnorm.pdf(tau, 0, 0.25), []
    for a, b, _ in laws:
        variance, estimate = -1 / (2 * a), -b / (2 * a)
        weights *= stats.norm.pdf(estimate, mu, np.sqrt(variance + tau**2))
        means.append(mu + (estimate - mu) * tau**2 / (variance + tau**2))
    rows = [("population", f"mu_xi_{x}") for x in ("centre", "between")]
    table = fit.summary().loc[rows + [(name, "mu_xi") for name in panels]]
    exact = [np.average(x, weights=weights) for x in (mu, tau, *means)]
    assert (abs(table["mean"] - exact) < 4 * table["sd"] / np.sqrt(table["ess_bulk"])).all()


@pytest.fixture(scope="module")
def stored():
    """The file holds kappa pooled and rho common on two simulated halves. Never rewrite it."""
    return bk.load(STORED)


@pytest.mark.slow
def test_the_stored_file_opens_and_saves_again(stored, tmp_path):
    assert stored.model == bk.Pooled(stored["late"].model, partial=["kappa"], common=["rho"])
    expected = np.loadtxt(STORED.with_name("pooled-5-forecast.txt"))
    drawn = stored["late"].forecast(5, seed=0, draws=2)["price"][0, 0]
    np.testing.assert_allclose(drawn, expected, rtol=1e-9)
    stored.save(tmp_path / "again.nc")
    again = bk.load(tmp_path / "again.nc")
    assert again.summary(robust=True).equals(stored.summary(robust=True))
    assert (list(again), again.warnings) == (["early", "late"], stored.warnings)
    with pytest.raises(bk.DataError, match="several panels"):
        saved_fit(str(STORED))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_draws_stay_paired_even_in_files_of_their_own(stored, tmp_path):
    stored["late"].save(tmp_path / "late.nc")
    late, draws = bk.load(tmp_path / "late.nc"), stored.idata["posterior"]["half_life"]
    table = bk.contrast(late, stored["early"], ["half_life", "rho"])
    by_hand = (draws.sel(panel="late") - draws.sel(panel="early")).to_numpy()
    ends = np.quantile(by_hand, [0.025, 0.975])
    expected = [by_hand.mean(), by_hand.std(ddof=1), *ends, np.mean(by_hand > 0)]
    np.testing.assert_allclose(table.loc["half_life"], expected)
    robust = bk.contrast(late, stored["early"], ["half_life", "rho"], robust=True)
    assert not table.loc["rho"].any()
    assert not robust.loc["rho"].any()
    assert robust.equals(bk.contrast(stored["late"], stored["early"], ["half_life", "rho"], True))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_criteria_of_the_whole(stored):
    ours, theirs = (
        elpd_fields(x)[0] for x in (bk.loo(stored), az.loo(stored.idata, pointwise=True))
    )
    np.testing.assert_allclose(ours, theirs, atol=0.02)  # the tails' lengths differ with the ESS
    assert list(ours["panel"][[0, -1]]) == ["early", "late"]
    parts = sum(elpd_fields(bk.waic(x))[0].sum() for x in stored.values())
    np.testing.assert_allclose(elpd_fields(bk.waic(stored))[0].sum(), parts)
    table = bk.compare({"whole": stored, "reversed": dict(reversed(list(stored.items())))})
    np.testing.assert_allclose(table[["elpd_diff", "dse"]], 0, atol=1e-9)
    with pytest.raises(bk.DataError, match="same panels"):
        bk.compare({"whole": stored, "one": stored["late"]})
    for refused in (bk.evidence, bk.lfo):
        with pytest.raises(bk.ModelError, match="own priors"):
            refused(stored["late"])


@pytest.mark.slow
def test_the_plot_shows_the_draws(stored):
    axes = bk.plot.shrinkage(stored, "kappa").axes[0]
    (points,) = (x for x in axes.lines if x.get_label() == "pooled")
    medians = [np.median(x._values["kappa"]) for x in stored.values()]
    np.testing.assert_allclose(points.get_xdata(), medians)
    given = bk.plot.shrinkage(stored, "kappa", alone=dict(stored)).axes[0]
    (points,) = (x for x in given.lines if x.get_label() == "alone")
    np.testing.assert_allclose(points.get_xdata(), medians)
    with pytest.raises(bk.ModelError, match="same model and panel"):
        bk.plot.shrinkage(stored, alone=dict.fromkeys(stored, stored["late"]))
    with pytest.raises(bk.ModelError, match="pass name="):
        bk.plot.shrinkage(stored, ax=axes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "Name a parameter"),
        ({"partial": ["kapa"]}, "Did you mean 'kappa'"),
        ({"partial": ["kappa"], "common": ["kappa"]}, "more than once"),
        ({"common": ["rho"]}, "'rho' is fixed"),
        ({"common": ["kappa"], "between": {"kappa": 1}}, "not in partial"),
        ({"partial": ["kappa"], "between": {"kappa": 0}}, "positive number"),
    ],
)
def test_bad_hierarchies(options, message):
    with pytest.raises(bk.ModelError, match=message):
        bk.Pooled(with_free("kappa"), **options)


@pytest.mark.slow
def test_what_cannot_be_pooled():
    panels = {"a": LIKE, "b": bk.example_panel(dates=30, contracts=4)}
    reverting = bk.SchwartzSmith(long_term="mean_reverting")
    by_contract = bk.SchwartzSmith(errors=bk.Errors(per_contract=True))
    for model, given, message in [
        (bk.Pooled(reverting, partial="gamma"), panels, "depends on 'kappa'"),
        (bk.Pooled(reverting, partial="kappa", common="gamma"), panels, "must be common too"),
        (bk.Pooled(by_contract, common="error_sd"), panels, "a value for each contract"),
        (bk.Pooled(reverting, common="rho"), LIKE, "dict of two or more panels"),
        (bk.Pooled(reverting, common="rho"), {"a": LIKE.rows(0, 3), "b": LIKE}, "'a': Too few"),
        (reverting, panels, "bk.Pooled"),
    ]:
        with pytest.raises((bk.ModelError, bk.DataError), match=message):
            bk.sample(model, given)


def test_periods_that_overlap_are_warned_of():
    assert "on 10 dates" in overlap_warnings({"a": LIKE.rows(0, 20), "b": LIKE.rows(10, 30)})[0]
    assert not overlap_warnings({"a": LIKE.rows(0, 20), "b": LIKE.rows(19, 30)})
    assert not overlap_warnings(simulated("kappa", [1.0, 1.0]))
