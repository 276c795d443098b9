"""Every curve model, with every error structure, against the dense joint Gaussian."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayeskf as bk
from bayeskf.core.abilities.forecasts import Holdings
from bayeskf.core.cells import Cells
from tests.cases import CURVES, curve_case, ragged_panel, slow, without
from tests.gradients import assert_gradient_equals_differences, assert_kernel_equals_scan
from tests.kernels import CORRELATED
from tests.reference.dense import Dense

PANEL = ragged_panel()
SCANNED = "mean-reverting", "nelson-siegel"


def every_case(scanned=False):
    """Only `make validate` compiles the rarer kernels, and scans each model with each."""
    for number, name in enumerate(CURVES):
        for lags in range(4):
            for kind, correlation in enumerate([None, "factor", "full"]):
                # Shared and per-contract errors alternate, so each structure meets both.
                each = bool((number + lags + kind) % 2)
                errors = bk.Errors(per_contract=each, ar=lags, correlation=correlation)
                kernel = f"{len(curve_case(name)[0].states)}-{lags}"
                mark = [pytest.mark.xdist_group(kernel)]  # one worker builds each scan
                quick = errors._independent or (name, lags, kind) == ("schwartz-smith", 1, 1)
                mark += [] if quick else [pytest.mark.slow]
                usual = errors._independent or (len(curve_case(name)[0].states), lags) in CORRELATED
                if not usual or (scanned and lags + kind and name not in SCANNED):
                    mark += [pytest.mark.long]
                yield pytest.param(name, errors, id=f"{name}-{errors}", marks=mark)


def assert_states(states, dense, filtered):
    for t in range(dense.dates):
        mean, cov = dense.state(t, t + 1 if filtered else None)
        at = states.isel(date=t)
        np.testing.assert_allclose([at[name] for name in at["state"].values], mean, atol=1e-7)
        np.testing.assert_allclose(at["cov"], cov, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("name", "errors"), list(every_case()))
def test_every_model_with_every_error_structure(name, errors):
    model, params = curve_case(name, errors)
    dense = Dense(model, PANEL, params)
    assert model.loglik(PANEL, params) == pytest.approx(dense.loglik(), abs=1e-6)
    assert_states(model.filter(PANEL, params), dense, filtered=True)
    assert_states(model.smooth(PANEL, params), dense, filtered=False)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "errors"), list(every_case(scanned=True)))
def test_every_kernel_equals_its_scan_and_its_differences(name, errors):
    model, params = curve_case(name, errors)
    assert_kernel_equals_scan(model, PANEL, params)
    assert_gradient_equals_differences(model, PANEL, params, lambda p: model.loglik(PANEL, p))


SOME_ERRORS = [
    bk.Errors(per_contract=True),
    bk.Errors(correlation="full"),
    bk.Errors(ar=1),
    bk.Errors(per_contract=True, ar=2, correlation="factor"),
]


@pytest.mark.parametrize(
    "errors", [x if x._independent or x.ar == 1 else slow(x) for x in SOME_ERRORS], ids=repr
)
class TestSchwartzSmith:
    def test_each_date_is_scored_given_the_earlier_ones(self, errors):
        model, params = curve_case("mean-reverting", errors)
        dense = Dense(model, PANEL, params)
        so_far = [dense.loglik(dense.quoted(t + 1)) for t in range(len(PANEL))]
        terms = model.filter(PANEL, params)["loglik"]
        np.testing.assert_allclose(terms, np.diff(so_far, prepend=0), atol=1e-7)

    @pytest.mark.slow
    def test_leave_one_out_equals_deleting_the_date_or_the_quote(self, errors):
        model, params = curve_case("mean-reverting", errors)
        dense, values = Dense(model, PANEL, params), model.engine.values(PANEL, params)
        quoted, rows = dense.quoted(), slice(2, len(PANEL) - 1)
        by_quote = model.engine.residuals.leave_one_out(PANEL, values, rows, by_date=False)[0]
        by_date = model.engine.residuals.leave_one_out(PANEL, values, rows, by_date=True)[0, :, 0]
        for t in range(rows.start, rows.stop):
            rest = quoted & (np.arange(len(PANEL)) != t)[:, None]
            assert by_date[t - 2] == pytest.approx(dense.loglik() - dense.loglik(rest), abs=1e-7)
            for i in np.flatnonzero(quoted[t]):
                rest = quoted.copy()
                rest[t, i] = False
                expected = dense.loglik() - dense.loglik(rest)
                assert by_quote[t - 2, i] == pytest.approx(expected, abs=1e-7)

    def test_innovations_are_the_one_step_prediction_errors(self, errors):
        model, params = curve_case("schwartz-smith", errors)
        dense, found = Dense(model, PANEL, params), model.engine.residuals.at(PANEL, params)
        today = dense.quoted() & (np.arange(len(PANEL)) == 13)[:, None]
        mean, cov = dense.given(dense.cells(today), dense.quoted(13))
        v = dense.y[13] - mean
        np.testing.assert_allclose(found["innovation"][13], v, atol=1e-8)
        np.testing.assert_allclose(found["innovation_sd"][13], np.sqrt(np.diag(cov)), rtol=1e-6)
        whitened = np.linalg.solve(np.linalg.cholesky(cov), v)
        np.testing.assert_allclose(found["standardized"][13], whitened, atol=1e-6)

    @pytest.mark.sweep
    def test_state_draws_match_the_smoother_across_blank_dates(self, errors):
        model, params = curve_case("mean-reverting", errors)
        panel, count = without(PANEL, np.s_[6:11]), 20_000
        drawn = model.engine.states.draws(panel, model.engine.values(panel, params), count, 0)
        smoothed = model.smooth(panel, params)
        for name in model.states:
            z = (drawn[name] - smoothed[name].values) / smoothed[f"{name}_sd"].values
            assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(count)
            assert np.abs(z.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / count)
        joint = Dense(model, panel, params).given(np.array([14, 16]), ~panel.prices.isna().values)[
            1
        ]
        np.testing.assert_allclose(np.cov(drawn["chi"][:, 7:9].T), joint, rtol=0.05)

    def test_forecasts_carry_state_and_errors_forward(self, errors):
        model, params = curve_case("mean-reverting", errors)
        past, ahead, count = PANEL.rows(0, 13), without(PANEL, np.s_[13:]), 20_000
        dense, values = Dense(model, ahead, params), model.engine.values(past, params)
        future = np.arange(len(PANEL))[:, None] >= 13
        mean, cov = dense.given(dense.cells(future), dense.quoted())
        drawn = np.log(
            model.engine.forecasts.paths(past, ahead, values, count, 0)["price"]
        ).reshape(count, -1)
        z = np.linalg.solve(np.linalg.cholesky(cov), (drawn - mean).T)
        assert np.abs(z.mean(axis=1)).max() < 4.5 / np.sqrt(count)
        assert np.abs(np.cov(z) - np.eye(len(z))).max() < 4.5 * np.sqrt(2 / count)
        cells = Cells(ahead.grid.maturities[[12, -1]], ahead.grid.expiries[[12, -1]])
        held = Holdings(cells, np.tile(np.arange(4), (2, 1)), np.array([0, 5]))
        law = model.engine.forecasts.legs(past, ahead, values, held, np.ones(4))
        weights = np.array([[1.0, -1, 0, 0], [0, 0, 0, 1]])
        mixture = model.engine.forecasts.mixture(past, ahead, values, 1, 0, weights)
        each = np.kron(np.eye(5), weights)
        np.testing.assert_allclose(mixture.mean.ravel(), each @ mean, atol=1e-9)
        np.testing.assert_allclose(
            mixture.sd.ravel() ** 2, np.diag(each @ cov @ each.T), atol=1e-10
        )
        np.testing.assert_allclose(law[0][0], mean[-4:], atol=1e-9)
        np.testing.assert_allclose(law[1][0], cov[-4:, -4:], atol=1e-10)

    @pytest.mark.sweep
    def test_simulations_follow_the_joint_law(self, errors):
        initial = [0.1, 4.0], [[0.02, 0.005], [0.005, 0.01]]
        model, params = curve_case("mean-reverting", errors, initial=initial)
        dense, rng = Dense(model, PANEL, params), np.random.default_rng(0)
        prepared, tables = model.engine.tables_at(PANEL, params)
        drawn = np.array(
            [model.engine.likelihood().simulate(tables, prepared.data, rng) for _ in range(5000)]
        )
        k = dense.cells(dense.quoted())
        root = np.linalg.cholesky(dense.cov[np.ix_(k, k)])
        z = np.linalg.solve(root, (drawn[:, dense.quoted()] - dense.mean[k]).T)
        assert np.abs(z.mean(axis=1)).max() < 4.5 / np.sqrt(5000)
        assert np.abs(np.cov(z) - np.eye(len(z))).max() < 4.5 * np.sqrt(2 / 5000)


@pytest.mark.slow
@pytest.mark.parametrize("lags", [0, slow(1)])
@pytest.mark.parametrize("tiny", [0.0, 1e-9, 1e-6, 1e-5, 1e-4])
def test_an_error_sd_at_or_near_zero_is_exact(tiny, lags):
    model, params = curve_case("schwartz-smith", bk.Errors(per_contract=True, ar=lags))
    params["error_sd"] = np.array([0.01, 0.02, 0.01, tiny])
    expected = Dense(model, PANEL, params).loglik()
    assert model.loglik(PANEL, params) == pytest.approx(expected, abs=1e-6)
    assert_gradient_equals_differences(model, PANEL, params, lambda p: model.loglik(PANEL, p))


@pytest.mark.slow
@settings(max_examples=40)
@given(
    holes=st.sets(st.tuples(st.integers(0, 17), st.integers(0, 3)), max_size=40),
    errors=st.sampled_from(SOME_ERRORS),
    seed=st.integers(0, 3),
)
def test_holes_anywhere(holes, errors, seed):
    panel, (model, params) = (
        without(ragged_panel(seed), *holes),
        curve_case("mean-reverting", errors),
    )
    assert model.loglik(panel, params) == pytest.approx(
        Dense(model, panel, params).loglik(), abs=1e-6
    )


@settings(max_examples=25)
@given(name=st.sampled_from(list(CURVES)), unit=st.floats(-8, 8))
def test_the_currency_unit_changes_nothing(name, unit):
    model, params = curve_case(name)
    speed = params.get("gamma", np.ravel(params.get("kappa", 0))[0])
    shifted = {"one-factor": ["alpha"], "mean-reverting": ["mu_xi", "mu_xi_star"]}
    shifted["three-reverting"] = ["mu", "mu_star"]
    converted = params | {k: params[k] + speed * unit for k in shifted.get(name, [])}
    panel = PANEL.with_prices(PANEL.prices * np.exp(unit))
    assert model.loglik(panel, converted) == pytest.approx(model.loglik(PANEL, params), abs=1e-7)
