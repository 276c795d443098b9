"""A panel's delivery months, and its resampling."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayeskf as bk
from bayeskf.data import panel_from_dataset, panel_to_dataset
from tests.data.samples import coded, read_coded

STORED = Path(__file__).parent / "stored"


def months(panel, row=-1):
    return panel.deliveries.iloc[row].astype(str).tolist()


@pytest.mark.parametrize("root", ["NG", "QQ"])
def test_the_files_months_survive(root):
    frame = coded(root)
    panel = read_coded(frame)
    assert [x.ordinal for x in panel.deliveries.to_numpy().ravel()] == frame["ordinal"].tolist()
    assert f"last date   {root}H24, {root}J24, {root}K24, ..., {root}G25" in repr(panel)
    for same in (
        pickle.loads(pickle.dumps(panel)),
        panel_from_dataset(panel_to_dataset(panel)),
        bk.Panel.from_long(panel.to_long()),
        panel.with_prices(2 * panel.prices),
        panel.rows(0, 9).append(panel.rows(9, None)),
    ):
        pd.testing.assert_frame_equal(same.deliveries, panel.deliveries)
    assert months(panel.rows(0, 9).ahead(21)) == months(panel)
    assert months(panel.sel(contracts=[f"{root}03"])) == ["2024-05"]
    assert bk.Panel.from_wide(panel.prices, panel.maturities) == panel


def test_ranks_have_months_from_a_rule_or_a_table_and_no_guess():
    frame = coded("QQ", dates=70, months=3)
    panel, table = read_coded(frame), dict(zip(frame["contract"], frame["expiry"], strict=True))
    gas = panel.prices.rename(columns=lambda x: x.replace("QQ", "NG"))
    for known in (bk.read_panel(gas), bk.read_panel(panel.prices, expiries=table)):
        np.testing.assert_array_equal(known.deliveries, panel.deliveries)
    for unknown in (
        bk.read_panel(gas, expiries="approximate", product="NG"),
        bk.read_panel(panel.prices, expiries=list(table.values())),
        bk.Panel.from_wide(gas, [0.1, 0.2, 0.3], product="NG"),
        bk.example_panel(dates=30),
    ):
        assert unknown.deliveries is None


def test_imposed_maturities_have_no_month():
    panel = read_coded(coded(dates=3, months=2))
    assert panel.ahead(2, [0.5, 1.0]).deliveries.iloc[-1].isna().all()


def test_stored_panels_have_the_months_that_are_certain():
    """The files hold simulated prices. Never write them again."""
    first, second, fourth = (
        panel_from_dataset(xr.load_dataset(STORED / f"panel-{k}.nc", engine="h5netcdf"))
        for k in (1, 2, 4)
    )
    assert first.deliveries is None
    assert months(second) == ["2024-05", "2024-06", "2024-07"]
    assert months(fourth, 0) == ["2024-02", "2024-03", "2024-04"]
    assert months(fourth) == ["2024-03", "2024-04", "2024-05"]


@pytest.mark.parametrize(("rule", "period"), [("W-WED", "W-WED"), ("W", "W"), ("ME", "M")])
def test_resampling_keeps_the_last_quoted_row_of_each_period(rule, period):
    panel, rng = read_coded(coded(dates=70, months=3)), np.random.default_rng(0)
    series = pd.Series(rng.uniform(1, 2, 70), panel.dates, name="stocks")
    blank = (rng.random((70, 1)) < 0.4) | (rng.random((70, 3)) < 0.2)
    panel = panel.with_prices(panel.prices.mask(blank)).with_spot(series).with_covariates(series)
    quoted = panel.prices.dropna(how="all")
    dates = quoted.groupby(quoted.index.to_period(period)).tail(1).index
    fewer = panel.resample(rule)
    for name in ("prices", "maturities", "expiries", "deliveries", "spot", "covariates"):
        assert getattr(fewer, name).equals(getattr(panel, name).loc[dates])
    times = pd.Series(np.r_[0, panel.steps.cumsum()], panel.dates)
    np.testing.assert_allclose(fewer.steps, np.diff(times[dates]))


def test_resampling_scales_a_fixed_step_or_says_that_it_cannot():
    panel = read_coded(coded(dates=22, months=2), dt=1 / 252)
    np.testing.assert_allclose(panel.resample("W-WED").steps, 5 / 252)
    with pytest.warns(bk.FitWarning, match="3 to 5 rows"):
        np.testing.assert_allclose(panel.resample("W-FRI").steps, np.array([5, 5, 5, 3]) / 261)
    np.testing.assert_allclose(panel.resample("W-FRI", dt=1 / 52).steps, 1 / 52)


@pytest.mark.parametrize("rule", ["weekly", "s", "-1W", 5, None])
def test_a_bad_period_is_refused(rule):
    with pytest.raises(bk.DataError, match="rule must be"):
        bk.example_panel(dates=5).resample(rule)
