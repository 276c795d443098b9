"""A Series, a DataFrame or a DataArray is read by its labels, wherever it is given."""

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.inference.objective import Objective
from bayeskf.serialization.spec import from_spec, to_spec
from tests.cases import CURVES, TRUTH

PANEL = bk.example_panel(dates=30, contracts=4)
SD = pd.Series([0.001, 0.002, 0.004, 0.03], PANEL.contracts)
OTHERS = CURVES["schwartz-smith"][2]


def by_contract(error_sd):
    return bk.SchwartzSmith(errors=bk.Errors(per_contract=True), priors={"error_sd": error_sd})


@pytest.mark.parametrize(
    "given",
    [
        SD[::-1],
        SD[::-1].to_xarray(),
        pd.concat([pd.Series({"CL09": 1.0}), SD[::-1]]),
        SD[::-1].rename("error_sd[{}]".format),
        SD.reset_index(drop=True),
    ],
    ids=["reversed", "xarray", "more contracts", "a summary's rows", "no labels"],
)
def test_a_fixed_value_by_contract(given):
    model = by_contract(given)
    assert model.loglik(PANEL, OTHERS) == by_contract(SD.to_numpy()).loglik(PANEL, OTHERS)
    assert from_spec(to_spec(model)) == model


def test_the_arguments_of_a_prior():
    models = [by_contract(bk.Prior("HalfNormal", sigma=x)) for x in (SD[::-1], SD.to_numpy())]
    z = np.linspace(0.1, 1, 11)
    assert Objective(models[0], PANEL, "map")(z)[0] == Objective(models[1], PANEL, "map")(z)[0]
    assert from_spec(to_spec(models[0])) == models[0]


def test_labels_that_need_no_panel():
    def season(cos):
        return bk.SchwartzSmith(seasonal=bk.Seasonal(2), priors={"season_cos": cos})

    assert season(pd.Series({2: 0.2, 1: 0.1})) == season([0.1, 0.2])
    prior = bk.Prior("Normal", mu=pd.Series({2: 0.2, 1: 0.1}), sigma=1)
    assert season(prior) == season(bk.Prior("Normal", mu=[0.1, 0.2], sigma=1))


@pytest.mark.slow
def test_a_matrix_by_contract():
    corr = pd.DataFrame(np.random.default_rng(0).normal(size=(9, 4)), columns=SD.index).corr()
    shuffled, errors = corr.iloc[[2, 0, 3, 1], ::-1], bk.Errors(correlation="full")
    expected = bk.SchwartzSmith(errors=errors).loglik(PANEL, TRUTH | {"error_corr": corr.values})
    fixed = bk.SchwartzSmith(errors=errors, priors={"error_corr": shuffled})
    assert fixed.loglik(PANEL, TRUTH) == expected


@pytest.mark.parametrize("given", [SD[1:], SD.rename({"CL02": "CL2"})])
def test_labels_that_do_not_fit_are_refused(given):
    with pytest.raises(bk.ModelError, match=r"'error_sd' is labelled .* contract CL01"):
        by_contract(given).loglik(PANEL, OTHERS)
