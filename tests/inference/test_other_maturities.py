"""A forecast at one maturity does not depend on what else is asked for."""

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from tests.cases import SPREAD, SURFACE, TRUTH

pytestmark = pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
TEMPLATE = bk.example_panel(dates=80, contracts=6)
CASES = {
    "ar": (bk.SchwartzSmith(errors=bk.Errors(ar=1)), TRUTH | {"error_ar": 0.98, "error_sd": 0.01}),
    "each": (
        bk.SchwartzSmith(errors=bk.Errors(per_contract=True)),
        TRUTH | {"error_sd": [0.05, 0.02, 0.01, 0.005, 0.003, 0.002]},
    ),
    "surface": (bk.Surface(), SURFACE),
    "spread": (bk.Spread(), SPREAD),
}


def fitted(name):
    model, params = CASES[name]
    return bk.find_map(model, model.simulate(TEMPLATE, params, seed=0), starts=1)


@pytest.mark.sweep
@pytest.mark.parametrize("name", CASES)
def test_the_count_of_maturities_changes_nothing(name):
    fit = fitted(name)
    own = fit.forecast(1, seed=0)
    farthest = float(own["maturity"][0, -1])
    for count in (5, 6, 7):
        fan = fit.forecast(1, seed=0, maturities=farthest + 0.1 * np.arange(count))
        assert fan["contract"].values[0] == f"{farthest:g}y"
        # The same maturity as the last column's is that column.
        np.testing.assert_allclose(fan["price"][..., 0], own["price"][..., -1], rtol=1e-9)


def test_labels_and_dates_are_kept():
    fit = fitted("ar")
    own = fit.forecast(2, seed=0)
    schedule = own["maturity"].to_pandas()
    by_label = fit.forecast(2, seed=0, maturities=schedule.iloc[:, ::-1])
    np.testing.assert_allclose(by_label["price"], own["price"], rtol=1e-9)
    later = pd.DataFrame(
        {"near": [0.1, 0.1], "far": [2.0, 2.0]}, schedule.index + pd.Timedelta(days=7)
    )
    fan = fit.forecast(2, seed=0, maturities=later)
    assert list(fan["contract"].values) == ["near", "far"]
    assert fan.indexes["date"].equals(later.index)
    assert fan["xi"][..., 0].std() > own["xi"][..., 0].std()


def test_the_surface_reaches_other_maturities_along_its_own_curve():
    fit = fitted("surface")
    price = fit.forecast(1, seed=0, maturities=[1.0, 3.0], parameter_uncertainty=False)["price"]
    p = fit.params
    h = p["kappa"] + p["lambda_s"]
    gaps = price - p["kappa"] * p["s_m"] / h
    np.testing.assert_allclose(gaps[..., 1], gaps[..., 0] * np.exp(-2 * h), rtol=1e-9)
