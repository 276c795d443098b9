import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from bayeskf import DataError
from bayeskf.data import Panel, example_panel, panel_from_dataset, panel_to_dataset
from bayeskf.data.example import EXAMPLE_PARAMS
from bayeskf.data.grid import date_label
from tests.data.samples import DATES, assert_same_grid, clean, long, quotes, wide


def constant(index=DATES, **options):
    prices = pd.DataFrame(np.arange(1.0, 2 * len(index) + 1).reshape(-1, 2), index, ["F1", "F5"])
    return Panel.from_wide(prices, [1, 5], **options)


def named():
    return Panel.from_long(quotes().drop(index=4)[["date", "code", "maturity", "price"]])


KINDS = {
    "ranks": lambda: example_panel(dates=150),
    "named": named,
    "constant": lambda: constant(dt="calendar").with_spot(pd.Series(3.0, DATES[1:])),
    "numeric": lambda: constant(pd.Index([0.1, 0.2, 0.4]), dt=0.1),
    "one date": lambda: clean().rows(0, 1),
}


@pytest.fixture(params=KINDS)
def panel(request):
    return KINDS[request.param]()


def test_frames_are_date_by_contract():
    panel = clean()
    assert panel.shape == (5, 3)
    assert len(panel) == 5
    assert (panel.prices.index.name, panel.prices.columns.name) == ("date", "contract")
    assert panel.dates.dtype == "datetime64[ns]"
    np.testing.assert_array_equal(panel.prices, wide())
    np.testing.assert_array_equal(panel.maturities, wide("maturity"))
    np.testing.assert_array_equal(panel.expiries, wide("expiry"))
    assert panel.spot is None


def test_nothing_given_or_returned_can_change_a_panel():
    prices = wide()
    panel = Panel.from_wide(prices, wide("maturity"))
    for frame in (prices, panel.prices, panel.maturities):
        frame.iloc[0, 0] = -1.0
    panel.dates.name = "other"
    panel.steps[0] = 9
    assert panel == clean()
    assert panel.dates.name == "date"
    with pytest.raises(AttributeError):
        panel.prices = prices


def test_copies_are_equal_and_read_only(panel):
    for twin in (pickle.loads(pickle.dumps(panel)), copy.deepcopy(panel)):
        assert twin == panel
        assert hash(twin) == hash(panel)
        arrays = [value for value in vars(twin.grid).values() if isinstance(value, np.ndarray)]
        assert not any(array.flags.writeable for array in arrays)


def test_equality_sees_prices_steps_and_spot():
    panel = clean()
    assert panel != panel.with_prices(panel.prices + 1)
    assert panel != Panel.from_long(long(), dt="calendar")
    assert panel != panel.with_spot(pd.Series(1.0, DATES))
    assert panel != "panel"


@pytest.mark.parametrize(
    ("dt", "steps"),
    [
        (None, np.array([6, 1, 1, 1]) / 261),
        ("calendar", np.array([8, 3, 1, 1]) / 365),
        (0.02, [0.02] * 4),
    ],
)
def test_steps_follow_the_rule_and_survive_selection(dt, steps):
    panel = Panel.from_long(long(), dt=dt)
    np.testing.assert_allclose(panel.steps, steps)
    np.testing.assert_allclose(panel.sel(start=DATES[1]).steps, steps[1:])


@pytest.mark.parametrize("days", [("05", "06"), ("06", "07"), ("07", "08")])
def test_a_weekend_step_is_refused_by_default(days):
    index = pd.to_datetime([f"2024-01-{day}" for day in days])
    with pytest.raises(DataError, match='dt="calendar"'):
        constant(index)
    assert constant(index, dt="calendar").steps == pytest.approx([1 / 365])


@pytest.mark.parametrize("dt", [0, -1, np.nan, np.inf, "weekly", True, [1]])
def test_a_bad_dt_is_refused(dt):
    with pytest.raises(DataError, match="dt must be"):
        constant(dt=dt)


def test_numbered_rows_need_a_step():
    with pytest.raises(DataError, match="dt="):
        constant(pd.RangeIndex(3))
    np.testing.assert_allclose(constant(pd.RangeIndex(3), dt=0.25).dates, [0, 0.25, 0.5])


def test_blank_dates_and_columns_are_kept_and_read_back():
    prices = wide()
    prices.iloc[1], prices["CL03"] = np.nan, np.nan
    panel = Panel.from_wide(prices, wide("maturity"))
    assert panel.shape == (5, 3)
    assert panel.maturities.isna().equals(panel.prices.isna())
    np.testing.assert_array_equal(panel.grid.maturities, wide("maturity"))
    assert Panel.from_long(panel.to_long()) == panel


def test_to_long_reads_back(panel):
    dt = panel_to_dataset(panel).attrs["dt"]
    again = Panel.from_long(panel.to_long(), dt=None if dt == "default" else dt)
    assert (again if panel.spot is None else again.with_spot(panel.spot)) == panel


def test_wide_tables_are_sorted_and_aligned():
    assert Panel.from_wide(wide().iloc[::-1, ::-1], wide("maturity")) == clean()
    assert Panel.from_wide(wide(), wide("expiry")) == clean()
    assert Panel.from_wide(wide().reset_index(), wide("maturity").to_numpy()) == clean()


def test_equal_maturities_are_allowed():
    panel = Panel.from_wide(wide(), [0.5, 0.5, 1.0])
    assert (panel.grid.previous[1:] == [0, 1, 2]).all()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("maturity", np.nan, "CL02 on 2024-01-19 has a price but no maturity"),
        ("maturity", -0.1, "CL02 on 2024-01-19 is negative"),
        ("maturity", np.inf, "CL02 on 2024-01-19 is inf"),
        ("price", -np.inf, "CL02 on 2024-01-19 is -inf"),
        ("contract", "CL01", "CL01 on 2024-01-19 has duplicate quotes"),
        ("contract", None, "no contract in row 5"),
        ("date", pd.NaT, "no date in row 5"),
    ],
)
def test_a_bad_quote_is_named(column, value, message):
    frame = long()
    frame.loc[4, column] = value
    with pytest.raises(DataError, match=message):
        Panel.from_long(frame)


@pytest.mark.parametrize("maturities", [[1, 2], np.ones((4, 3)), [[1], [1, 2]], None, {"CL01": 1}])
def test_maturities_that_do_not_fit_are_refused(maturities):
    with pytest.raises(DataError, match="maturities"):
        Panel.from_wide(wide(), maturities)


def test_selection_includes_both_bounds():
    panel = clean()
    assert list(panel.sel(start="2024-01-19", end=DATES[3]).dates) == list(DATES[1:4])
    assert panel.sel(start="2024", end="2024-01") == panel
    for end in ("2024Q1", "January 2024", np.datetime64("2024-01"), pd.Period("2024"), "today"):
        assert panel.sel(end=end) == panel
    assert list(panel.sel(contracts=2).contracts) == ["CL01", "CL02"]
    assert list(panel.sel(contracts=["CL03", "CL01"]).contracts) == ["CL01", "CL03"]
    assert len(KINDS["numeric"]().sel(start=0.2)) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2030-01-01"}, "runs from 2024-01-11"),
        ({"start": "01/02/2024"}, "year first"),
        ({"end": 3}, "must be a date"),
        ({"contracts": 4}, "from 1 to 3"),
        ({"contracts": []}, "count or a list"),
        ({"contracts": ["CL2"]}, "Did you mean 'CL02'"),
    ],
)
def test_a_bad_selection_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        clean().sel(**options)


def test_drop_nonpositive_leaves_a_hole_that_keeps_its_contract():
    prices = wide()
    prices.iloc[2, 0] = -3.0
    panel = Panel.from_wide(prices, wide("maturity")).with_spot(pd.Series([0.0, 1.0], DATES[:2]))
    dropped = panel.drop_nonpositive()
    assert np.argwhere(dropped.prices.isna()).tolist() == [[2, 0]]
    assert dropped.spot.count() == 1
    assert dropped.expiries.equals(panel.expiries)


def test_spot_is_matched_by_date():
    spot = pd.Series([2.0, 1.0, 9.0], ["2024-01-22", "2024-01-11", "2024-03-01"])
    np.testing.assert_array_equal(clean().with_spot(spot).spot, [1, np.nan, 2, np.nan, np.nan])
    assert clean().with_spot(clean().sel(contracts=1)).spot.tolist() == wide()["CL01"].tolist()
    with pytest.raises(DataError, match="one column"):
        clean().with_spot(clean())
    with pytest.raises(DataError, match="No spot price falls"):
        clean().with_spot(spot.iloc[2:])


def test_other_prices_must_fit():
    with pytest.raises(DataError, match="shape"):
        clean().with_prices(np.ones((2, 2)))
    with pytest.raises(DataError, match="CL01 on 2024-01-11 has an infinite price"):
        clean().with_prices(np.full((5, 3), np.inf))


def test_a_stored_panel_is_the_same(panel, tmp_path):
    panel_to_dataset(panel).to_netcdf(tmp_path / "panel.nc", engine="h5netcdf")
    loaded = panel_from_dataset(xr.load_dataset(tmp_path / "panel.nc", engine="h5netcdf"))
    assert loaded == panel
    assert_same_grid(loaded.ahead(40), panel.ahead(40))


def test_the_first_stored_format_still_opens():
    cells = ("date", "contract")
    stored = xr.Dataset(
        {
            "price": (cells, [[5.0], [np.nan]]),
            "maturity": (cells, [[11 / 365], [3 / 365]]),
            "expiry": (cells, [[19744.0], [19744.0]]),
            "contract_id": (cells, [[0], [0]]),
            "constant": ("contract", [0]),
            "spot": ("date", [4.0, np.nan]),
        },
        coords={"date": DATES[:2], "contract": ["CL01"]},
        attrs={"panel_format": 1, "dt": "calendar", "named": 0},
    )
    panel = panel_from_dataset(stored)
    assert (panel.expiries["CL01"] == "2024-01-22").all()
    assert panel.steps == pytest.approx([8 / 365])
    with pytest.raises(DataError, match="newer"):
        panel_from_dataset(stored.assign_attrs(panel_format=99))
    with pytest.raises(DataError, match="damaged"):
        panel_from_dataset(stored.drop_vars("expiry"))


def test_repr_does_not_advise_dropping_negative_yields():
    months = pd.date_range("2015-01-31", periods=8, freq="ME")
    yields = pd.DataFrame({"2Y": [0.3, 0.01, -0.1, -0.2, -0.3, -0.2, 0.01, 0.2]}, months)
    text = repr(Panel.from_wide(yields, [2.0], dt=1 / 12))
    assert '4 prices <= 0, first 2Y on 2015-03-31 (-0.1): see NelsonSiegel(scale="level")' in text
    assert "drop_nonpositive" not in text
    assert "over 5 times" not in text


def test_repr_says_what_looks_odd():
    prices = wide()
    prices.iloc[2, 0], prices.iloc[3, 1], prices.iloc[4, 2] = -3.0, np.nan, 99999.0
    text = repr(Panel.from_wide(prices, wide("maturity")))
    assert "2024-01-11 to 2024-01-24" in text
    assert "1 of 15 cells" in text
    assert "1 price <= 0, first CL01 on 2024-01-22" in text
    assert "over 5 times" in text
    assert "odd" not in repr(example_panel())


def test_repr_notices_maturities_divided_by_the_wrong_year():
    panel = example_panel(dates=60)
    assert "fall by 1.4 years" in repr(Panel.from_wide(panel.prices, panel.maturities * 365 / 260))


def test_html_escapes_labels():
    html = Panel.from_wide(pd.DataFrame({"<script>": -1.0}, DATES), [0.5])._repr_html_()
    assert "<script>" not in html
    assert "&lt;script&gt;" in html


def test_date_label():
    assert date_label(DATES[0]) == date_label(DATES.to_numpy()[0]) == "2024-01-11"
    assert date_label(np.float64(0.25)) == "time 0.25"


def test_the_example_is_seeded_and_simulated_from_its_stated_values():
    panel = example_panel()
    assert panel == example_panel() != example_panel(seed=1)
    assert panel.shape == (500, 8)
    assert 0 < panel.prices.isna().sum().sum() < 20
    assert "simulated" in repr(panel)
    logs = np.log(example_panel(dates=4000, contracts=60).prices.to_numpy())
    noise = EXAMPLE_PARAMS["error_sd"]
    assert np.nanstd(np.diff(logs[:, -10:], 2, axis=1)) == pytest.approx(noise * 6**0.5, rel=0.03)
    daily = np.sqrt(EXAMPLE_PARAMS["sigma_xi"] ** 2 / 261 + 2 * noise**2)
    assert np.nanstd(np.diff(logs[:, -1])) == pytest.approx(daily, rel=0.05)
    with pytest.raises(DataError, match="50,000"):
        example_panel(dates=0)


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, bayeskf.data\n"
        "print(*{'pymc', 'pytensor', 'numba', 'xarray', 'openpyxl', 'holidays'} & set(sys.modules))"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert result.stdout.strip() == b""
