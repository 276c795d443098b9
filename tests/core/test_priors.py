"""The sampler's density, the PyMC model and the prior draws all state one prior."""

import math

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bayeskf as bk
from bayeskf.core.graphs.functions import INTERPRETED, evaluate
from bayeskf.core.leads import Leads
from bayeskf.core.parameters.domains import Correlation, Stationary
from bayeskf.core.pymc_model import prior_draws
from bayeskf.data import with_covariate_values
from bayeskf.inference.objective import Objective
from tests.cases import CURVES, curve_case, ragged_panel, slow

PANEL = ragged_panel()
USER = {
    "kappa": bk.Prior("Normal", mu=1, sigma=1),
    "gamma": bk.Prior("Exponential", lam=3),
    "sigma_chi": bk.Prior("Uniform", lower=0.1, upper=0.5),
    "rho": bk.Prior("Beta", alpha=2, beta=2),
    "error_sd": bk.Prior("Gamma", alpha=2, beta=100),
}
BY_CURVE = {"errors": bk.ErrorField(), "shocks": bk.Student(volatility="curve", betas=True)}
LEADS = Leads(("a level", "a shape"))
MODELS = [
    *(curve_case(name)[0] for name in CURVES),
    bk.SchwartzSmith(long_term="mean_reverting", priors=USER),
    bk.SchwartzSmith(long_term="mean_reverting", priors={"gamma": 0.3}),
    bk.Surface(priors={"gamma1": bk.Prior("Beta", alpha=2, beta=2)}),
]
OF_RARER_KERNELS = [
    curve_case("schwartz-smith", bk.Errors(per_contract=True, ar=2, correlation="factor"))[0],
    curve_case("schwartz-smith", bk.Errors(correlation="full"))[0],
    bk.Spread(curve=bk.SchwartzSmith()),
    bk.SchwartzSmith(**BY_CURVE),
    bk.SchwartzSmith(**BY_CURVE).engine.following(LEADS),
    bk.SchwartzSmith(**BY_CURVE, long_term="mean_reverting"),
]


def panel_of(model):
    """An error field refuses the ragged panel, in which two contracts share an expiry."""
    if not model.engine.traits.error_field:
        return PANEL
    moves = dict(zip(LEADS.moves, np.random.default_rng(0).normal(0, 0.01, (2, 12)), strict=True))
    return with_covariate_values(bk.example_panel(dates=12, contracts=4), moves)


@pytest.mark.sweep
@pytest.mark.parametrize("model", [*MODELS, *map(slow, OF_RARER_KERNELS)], ids=repr)
def test_the_samplers_density_is_the_pymc_models(model):
    objective = Objective(model, panel_of(model), "nuts")
    space = objective.space
    widths = np.where(space.kinds == "folded", 0.7, 0)
    objective, bases = (
        objective.with_softplus(widths),
        pt.concatenate([x.ravel() for x in space.bases]),
    )
    assert objective.native(np.zeros(0), np.zeros((0, 0)))  # every one of these gets the tape

    def ours(z):
        given = space.given(objective.level, widths) | {space.z: z}
        return objective(z)[0], *evaluate([bases, space.log_jacobian], given)

    pymc_model = model.build(panel_of(model))
    pymc_model.rvs_to_transforms.update(dict.fromkeys(pymc_model.free_RVs))
    variables = [pymc_model.rvs_to_values[x] for x in pymc_model.free_RVs]
    terms = pt.stack([x.sum() for x in pymc_model.logp(sum=False)])  # NumPy adds up to 32 arrays
    theirs = pytensor.function(variables, terms.sum(), INTERPRETED)
    gaps = []
    for z in np.random.default_rng(0).normal(0.2, 0.3, (2, space.size)):
        density, base, log_jacobian = ours(z)
        parts = np.split(base, np.cumsum([x._size for x in space.free])[:-1])
        point = [part.reshape(x._base_shape) for part, x in zip(parts, space.free, strict=True)]
        # PyMC's density of ordered speeds has their normalising constant, n!, too.
        orders = np.log(math.factorial(len(point[0]))) if isinstance(model, bk.NFactor) else 0
        assert density - log_jacobian + orders == pytest.approx(theirs(*point), rel=1e-9)
        differences = [
            (objective(z + h)[0] - objective(z - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(z))
        ]
        np.testing.assert_allclose(
            objective(z)[1], differences, rtol=1e-5, atol=1e-6 * abs(density)
        )
        slopes = [(ours(z + h)[1] - base) / 1e-7 for h in 1e-7 * np.eye(len(z))]
        gaps.append(log_jacobian - np.linalg.slogdet(slopes)[1])
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-4)  # the Jacobian is right up to a constant


@pytest.mark.sweep(quick=3)
@pytest.mark.parametrize("model", MODELS + OF_RARER_KERNELS, ids=repr)
@pytest.mark.parametrize("method", ["map", "nuts"])
def test_prior_draws_are_valid_and_map_back(model, method):
    objective = Objective(model, panel_of(model), method)
    drawn = prior_draws(model.engine, panel_of(model), 5, np.random.default_rng(0))
    for k in range(5):
        params = {name: x[k] for name, x in drawn.items()}
        z, level = objective.coordinates(params), objective.prepared.inputs["level"]
        back = objective.space.values(z[None], level)
        for name, x in params.items():
            np.testing.assert_allclose(back[name][0], x, rtol=1e-8, atol=1e-12)


@pytest.mark.sweep
@pytest.mark.parametrize("name", CURVES)
def test_default_priors_give_believable_curves(name):
    panel, model = bk.example_panel(dates=261, contracts=12), curve_case(name)[0]
    drawn = prior_draws(model.engine, panel, 300, np.random.default_rng(0))
    moves = model.engine.forecasts.replicates(panel, drawn, 0)[:, -1] - np.log(
        panel.prices.iloc[0].to_numpy()
    )
    assert np.log(1.1) < np.nanmedian(np.abs(moves)) < np.log(1.8)
    assert np.nanquantile(np.abs(moves), 0.95) < np.log(6)


@pytest.mark.slow
def test_the_correlation_prior_is_lkj():
    drawn = prior_draws(bk.NFactor(factors=4).engine, PANEL, 1500, np.random.default_rng(0))[
        "factor_corr"
    ]
    marginal = stats.beta(3, 3, loc=-1, scale=2)  # eta - 1 + n / 2, for eta = 2
    assert (
        min(stats.kstest(drawn[:, i, j], marginal.cdf).pvalue for i, j in [(1, 0), (3, 2)]) > 0.001
    )


_PARTIAL = pt.dvector()
_AR = pytensor.function([_PARTIAL], Stationary().from_base(_PARTIAL, (3,)), INTERPRETED)
_CORR = pytensor.function([_PARTIAL], Correlation().from_base(_PARTIAL, (3, 3)), INTERPRETED)


@pytest.mark.slow
@given(st.lists(st.floats(-0.98, 0.98), min_size=3, max_size=3))
def test_any_partial_correlations_give_a_valid_value(partial):
    phi, corr = _AR(partial), _CORR((np.array(partial) + 1) / 2)
    assert np.abs(np.roots([1, *-phi])).max() < 1
    assert np.linalg.eigvalsh(corr).min() > 0
    np.testing.assert_allclose(Stationary().to_base(phi), partial, atol=1e-9)
    np.testing.assert_allclose(2 * Correlation().to_base(corr) - 1, partial, atol=1e-9)


@given(st.lists(st.floats(-0.1, 0.1), min_size=4, max_size=4))
def test_the_seasons_peak_and_amplitude(coefficients):
    cos, sin = np.reshape(coefficients, (2, 2))

    def season(t):
        angles = 2 * np.pi * np.outer(t, [1, 2])
        return np.cos(angles) @ cos + np.sin(angles) @ sin

    values = {"season_cos": cos[None], "season_sin": sin[None], "season_period": np.ones(1)}
    derived, year = bk.Seasonal(2)._derived(values), season(np.linspace(0, 1, 20_001))
    assert derived["season_amplitude"].draws[0] == pytest.approx(np.ptp(year) / 2, abs=1e-4)
    assert season((derived["season_peak_month"].draws - 1) / 12) == pytest.approx(
        year.max(), abs=1e-4
    )


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("priors", "joint"),
    [
        ({}, True),
        ({"kappa": 1.0, "rho": bk.Prior("Normal", mu=0, sigma=0.5)}, True),
        ({"sigma_chi": USER["sigma_chi"]}, False),
        ({"rho": 0.0}, False),
    ],
)
def test_the_level_and_slope_are_sampled_only_where_no_prior_walls_them_in(priors, joint):
    model = bk.SchwartzSmith(**BY_CURVE, priors=priors)
    objective = Objective(model, panel_of(model), "nuts")
    step = 1.0 * (objective.space.owners == "sigma_xi")
    moved = objective.values(np.array([0 * step, step]))["sigma_chi"]
    assert (moved[0] != moved[1]) == joint
