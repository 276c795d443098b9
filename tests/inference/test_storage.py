import os
import shutil
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import bayeskf as bk
from bayeskf.serialization.spec import from_spec, to_spec
from tests.cases import CURVES, curve_case

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("kind", ["post", "best"])
def test_a_fit_comes_back_whole(kind, request, tmp_path):
    fit = request.getfixturevalue(kind).extend(
        bk.example_panel(dates=205, contracts=6).rows(203, None)
    )
    fit.save(tmp_path / "fit.nc")
    back = bk.load(tmp_path / "fit.nc")
    assert (back.model, back.panel, repr(back)) == (fit.model, fit.panel, repr(fit))
    assert back.summary().equals(fit.summary())
    assert back.forecast(30, seed=0).identical(fit.forecast(30, seed=0))
    if kind == "post":
        np.testing.assert_array_equal(back._pointwise, fit._pointwise)
        opened = az.from_netcdf(tmp_path / "fit.nc")
        assert opened.posterior["kappa"].equals(fit.idata.posterior["kappa"])


@pytest.mark.slow
def test_a_new_process_forecasts_identically(best, tmp_path):
    best.save(tmp_path / "fit.nc")
    code = "import bayeskf as bk; print(float(bk.load('fit.nc').forecast(5, seed=2).price.sum()))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    )
    assert float(done.stdout) == float(best.forecast(5, seed=2)["price"].sum())


@pytest.mark.parametrize(
    "name", [f"{kind}-{k}" for kind in ("posterior", "estimate") for k in "1234"]
)
def test_every_format_opens_and_forecasts_as_it_did(name):
    """The files hold fits of simulated data. Never rewrite them."""
    fit = bk.load(STORED / f"{name}.nc")
    assert fit.model.errors == bk.Errors(ar=1)
    assert fit.summary().index[0] == "kappa"
    expected = np.loadtxt(STORED / f"{name}-forecast.txt")
    drawn = fit.forecast(25, seed=0, draws=2, covariates="last")
    np.testing.assert_allclose(drawn["price"][0, 0], expected, rtol=1e-9)


def test_format_3_holds_covariates_given_parameters_and_an_applied_posterior():
    applied, given = (bk.load(STORED / f"{kind}-3.nc") for kind in ("posterior", "estimate"))
    assert (len(applied._fitted_panel), len(applied.panel), given.method) == (30, 20, "given")
    assert applied.panel == given.panel
    assert list(given.panel.covariates) == ["stocks", "rate", "storm"]
    assert given.model.covariates == bk.Covariates(shift="stocks", drift="storm", factors="xi")


def test_format_4_holds_priors_by_label_a_level_and_volatility_covariates():
    """The file holds given parameters on a simulated panel. Never rewrite it."""
    fit = bk.load(STORED / "futures-4.nc")
    assert fit.model == bk.SchwartzSmith(
        errors=bk.ErrorField(),
        shocks=bk.Student(volatility="curve", level_maturity=0.5),
        covariates=bk.Covariates(volatility=["rate", "storm"]),
        priors={"covariate_volatility": pd.Series({"storm": 0.7, "rate": 0.2})},
    )
    np.testing.assert_array_equal(fit.params["covariate_volatility"], [0.2, 0.7])


def test_an_earlier_posterior_gains_the_groups_that_pymc_needs():
    idata = bk.load(STORED / "posterior-1.nc").idata
    kappa = idata["posterior"]["kappa"]
    np.testing.assert_allclose(
        idata["log_prior"]["kappa"], stats.gamma.logpdf(kappa, 9, scale=1 / 6)
    )
    np.testing.assert_array_equal(
        idata["posterior"]["error_ar_partial"], idata["posterior"]["error_ar"]
    )


@pytest.mark.parametrize("name", ["posterior-1", "posterior-2", "estimate-2"])
def test_a_moved_date_is_noticed(name, tmp_path):
    path = shutil.copy(STORED / f"{name}.nc", tmp_path)
    with h5py.File(path, "r+") as file:
        file["bayeskf_panel/date"][0] -= 7
    with pytest.raises(bk.DataError, match="damaged or was edited"):
        bk.load(path)


@pytest.mark.parametrize("older", [False, True])
def test_a_hole_that_became_infinite_is_noticed(best, tmp_path, older):
    best.save(path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        if older:
            del file.attrs["bayeskf_infinities"]
        file["bayeskf_panel/spot"][0] = np.inf
    with pytest.raises(bk.DataError, match="infinite value" if older else "checksum"):
        bk.load(path)


def test_an_edited_step_is_noticed(tmp_path):
    path = shutil.copy(STORED / "estimate-2.nc", tmp_path)
    with h5py.File(path, "r+") as file:
        file["bayeskf_panel"].attrs["dt"] = "calendar"
    with pytest.raises(bk.DataError, match="damaged or was edited"):
        bk.load(path)


MODELS = [
    *(curve_case(name, bk.Errors(per_contract=True, ar=2))[0] for name in CURVES),
    bk.GBM(initial=(4, 0.1), priors={"mu": bk.Prior("Normal", mu=0.1, sigma=2), "rate": 0.04}),
    bk.NelsonSiegel(
        priors={"factor_corr": np.eye(3), "factor_sd": bk.Prior("Gamma", mu=[1, 2, 3], sigma=1)}
    ),
    bk.Surface(boundary="paper"),
    bk.Spread(curve=bk.OneFactor(priors={"kappa": 1}), legs=("A", "B"), reset_to_spot=True),
    bk.Spread(weights=[{"A": 1, "B": -2}, {"C": 1}]),
    bk.Spread(weights=[1, -1]),
    bk.Spread(weights="prices"),
]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_model_is_plain_data(model):
    import json

    assert from_spec(json.loads(json.dumps(to_spec(model)))) == model


def test_an_interrupted_save_leaves_the_old_file(best, post, tmp_path, monkeypatch):
    best.save(tmp_path / "fit.nc")

    def interrupt(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        post.save(tmp_path / "fit.nc")
    assert bk.load(tmp_path / "fit.nc").params == best.params
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_bad_files_are_refused(best, tmp_path):
    path = tmp_path / "fit.nc"
    with pytest.raises(bk.DataError, match="no file"):
        bk.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(bk.DataError, match="not a fit"):
        bk.load(path)
    best.save(path)
    whole = path.read_bytes()
    kappa = np.float64(best.params["kappa"]).tobytes()
    for damaged in (
        whole[: len(whole) // 2],
        b"text",
        whole.replace(kappa, np.float64(9).tobytes()),
    ):
        path.write_bytes(damaged)
        with pytest.raises(bk.DataError, match="damaged"):
            bk.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["bayeskf_format"] = 99
    with pytest.raises(bk.DataError, match="format version 99, from a newer"):
        bk.load(path)
