"""The kernels take contracts four at a time, so try each remainder, and holes in each lane."""

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from tests.cases import TRUTH, curve_case, error_params, without
from tests.gradients import assert_kernel_equals_scan
from tests.reference.dense import Dense


def panel_of(contracts, holes):
    dates = pd.bdate_range("2024-01-01", periods=14)
    # Whole weeks apart, so that contracts share entries of the table of maturities.
    days = 30 + 7 * np.arange(contracts) ** 2 - (dates - dates[0]).days.to_numpy()[:, None]
    frames = (
        pd.DataFrame(x, dates).add_prefix("C") for x in (np.full(days.shape, 60.0), days / 365)
    )
    panel = bk.SchwartzSmith().simulate(bk.Panel.from_wide(*frames), TRUTH, seed=contracts)
    return without(panel, *[(2 + i % 3, i) for i in range(contracts) if holes])


@pytest.mark.slow
@pytest.mark.parametrize("contracts", [1, 2, 3, 5, 6, 7, 8, 13])
@pytest.mark.parametrize(
    "errors",
    [
        pytest.param(bk.Errors(per_contract=True), marks=pytest.mark.xdist_group("2-0")),
        pytest.param(
            bk.Errors(per_contract=True, correlation="full"),
            marks=[pytest.mark.xdist_group("2-0"), pytest.mark.slow],
        ),
        pytest.param(
            bk.Errors(per_contract=True, ar=2, correlation="factor"),
            marks=[pytest.mark.xdist_group("2-2"), pytest.mark.slow],
        ),
    ],
    ids=repr,
)
def test_any_number_of_contracts(errors, contracts):
    if errors.correlation and contracts < 3:
        errors = bk.Errors(per_contract=True, ar=errors.ar)
    model, params = curve_case("mean-reverting", errors)
    params |= error_params(errors, contracts)
    for holes in (False, True):
        panel = panel_of(contracts, holes)
        expected = Dense(model, panel, params).loglik()
        assert model.loglik(panel, params) == pytest.approx(expected, abs=1e-6)
        assert_kernel_equals_scan(model, panel, params)


@pytest.mark.slow
def test_more_factors_than_fit_in_one_row_of_a_table():
    model, panel = bk.NFactor(factors=4), panel_of(7, holes=True)
    params = {"kappa": np.array([0.7, 3.0, 9.0]), "mu": 0.05, "mu_star": 0.03, "error_sd": 0.01}
    params |= {"risk_premium": np.array([0.1, -0.05, 0.02]), "factor_sd": np.full(4, 0.2)}
    params["factor_corr"] = 0.8 * np.eye(4) + 0.2
    expected = Dense(model, panel, params).loglik()
    assert model.loglik(panel, params) == pytest.approx(expected, abs=1e-6)
    assert_kernel_equals_scan(model, panel, params)
