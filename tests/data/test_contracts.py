"""From keys to contracts, and from contracts to cells."""

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.data.contracts import contracts_of, locate, require_alive, steps_until
from bayeskf.data.example import EXAMPLE_PARAMS
from tests.cases import ragged_panel
from tests.data.samples import coded, read_coded

GAS = read_coded(coded())  # ends on 2024-02-12, with NGH24 first


@pytest.mark.parametrize("root", ["NG", "QQ"])
@pytest.mark.parametrize("seed", range(4))
def test_every_key_finds_its_quotes_whichever_columns_are_kept(root, seed):
    rng = np.random.default_rng(seed)
    frame = coded(root, dates=70, seed=seed)
    whole, origin = read_coded(frame), int(rng.integers(40))
    today = frame[frame["date"] == whole.dates[origin]]
    rank = int(rng.integers(12))
    date, code, expiry, ordinal, _ = today.iloc[rank]
    month = pd.Period(ordinal=ordinal, freq="M")
    keys = [f"{root}{rank + 1:02d}", code, str(month), expiry.date(), (expiry - date).days / 365]
    found = contracts_of(whole.rows(0, origin + 1), keys)
    assert len(set(found)) == 1
    assert {(x.code, x.delivery) for x in found} == {(code, month)}

    own = frame[frame["contract"] == code].set_index("date").reindex(whole.dates[origin:])
    years = (own["expiry"] - own.index).dt.days / 365
    located = locate(whole, found, origin)
    np.testing.assert_array_equal(located.quotes[:, 1], own["price"])
    np.testing.assert_allclose(located.maturities[:, 1], years, atol=1e-12)

    fewer = whole.sel(contracts=list(rng.choice(whole.contracts, 3, replace=False)))
    again = contracts_of(fewer.rows(0, origin + 1), keys[1:])
    assert again[0].delivery == month
    assert again[2:] == found[3:]
    if root == "NG":
        assert again == found[1:]
    located = locate(fewer, again, origin)
    held = own["price"].where(own["price"].isin(fewer.prices.to_numpy().ravel()))
    np.testing.assert_array_equal(located.quotes.T, [held] * 4)


@pytest.mark.parametrize("root", ["NG", "QQ"])
def test_a_contract_beyond_the_columns_is_the_one_that_rolls_in(root):
    panel = read_coded(coded(root, months=14)).sel(contracts=13)
    found = contracts_of(panel, [f"{root}K25"])
    located = locate(panel.ahead(60), found, len(panel) - 1)
    assert located.columns[[0, -1], 0].tolist() == [-1, 11]
    assert np.ptp(located.expiries) == 0
    assert located.expiries[0, 0] == 1970 + found[0].expiry / 365.25


@pytest.mark.parametrize("key", ["NGF26", "ngf2026", "NGF6 Comdty", "Jan-26", "F26", "2025-12-29"])
def test_spellings(key):
    assert contracts_of(GAS, [key]) == contracts_of(GAS, [pd.Period("2026-01")])


@pytest.mark.parametrize(
    ("panel", "keys", "message"),
    [
        (GAS, ["CLF26"], "a code of CL"),
        (GAS, ["NG26"], "Did you mean"),
        (GAS, ["NGG24"], "expired on 2024-01-29"),
        (GAS, ["NGF3"], "two digits"),
        (GAS, ["2026-01-01"], "month or an expiry"),
        (GAS, [pd.Period("2026Q1")], "monthly"),
        (GAS, [2.5, "2.5y"], "names 2.5y twice"),
        (GAS, [-1], "from 0 to 100"),
        (GAS, [pd.NaT], "no contract"),
        (GAS, [np.timedelta64(3, "D")], "no contract"),
        (read_coded(coded("QQ", letters="HKNUZ", months=6)), ["2024-04"], "are HKNUZ"),
        (bk.example_panel(dates=5), ["CLH24"], "months are not known"),
    ],
)
def test_bad_keys_are_refused(panel, keys, message):
    with pytest.raises(bk.DataError, match=message):
        contracts_of(panel, keys)


def test_a_maturity_ages_unless_every_column_is_constant():
    years = GAS.maturities.assign(far=2.0)
    mixed = bk.Panel.from_wide(GAS.prices.assign(far=3.0), years)
    found = locate(mixed.ahead(5), contracts_of(mixed, [2, "far"]), len(mixed) - 1)
    assert found.columns[-1].tolist() == [-1, 12]
    np.testing.assert_allclose(found.maturities[-1], [2 - 7 / 365, 2])
    fixed = mixed.sel(contracts="far")
    found = locate(fixed.ahead(5), contracts_of(fixed, [2, 3]), len(fixed) - 1)
    assert found.columns[-1].tolist() == [0, -1]
    assert found.maturities[-1].tolist() == [2, 3]


def test_an_expiry_within_the_horizon_names_the_most_steps():
    found, origin = contracts_of(GAS, ["NGH24"]), len(GAS) - 1
    assert require_alive(GAS.ahead(11), found, origin).maturities[-1] == 0
    with pytest.raises(bk.DataError, match=r"expires on 2024-02-27.*steps=11 or fewer"):
        require_alive(GAS.ahead(12), found, origin)


@pytest.mark.parametrize("panel", [GAS, GAS.resample("W-WED")])
def test_until_counts_the_panels_own_dates(panel):
    future = panel.ahead(200).dates[len(panel) :]
    for days in np.random.default_rng(0).integers(10, 250, 10):
        until = panel.dates[-1] + pd.Timedelta(days=days)
        assert steps_until(panel, None, until) == (future <= until).sum()
    assert steps_until(panel, None, "2024-03") == (future < "2024-04-01").sum()


def test_until_on_numeric_time():
    panel = bk.Panel.from_wide(pd.DataFrame({"a": 1.0}, [0.1, 0.2, 0.3]), [0.5])
    assert [steps_until(panel, None, x) for x in (0.4, 1.0, 1.05)] == [1, 7, 7]


@pytest.mark.parametrize(
    ("steps", "until", "message"),
    [
        (3, "2024-03-01", "not both"),
        (None, None, "Give the horizon"),
        (None, "2024-02-12", "not after"),
        (None, 3, "must be a date"),
    ],
)
def test_bad_horizons_are_refused(steps, until, message):
    with pytest.raises(bk.DataError, match=message):
        steps_until(GAS, steps, until)


def test_a_fitted_curve_follows_named_contracts():
    fit = bk.SchwartzSmith().at(GAS, EXAMPLE_PARAMS)
    dates = GAS.dates[[0, -1]]
    curve = fit.curve(["NGK24", 0.5], dates, draws=3, seed=0)
    assert curve["contract"].to_numpy().tolist() == ["NGK24", "0.5y"]
    for row, date in enumerate(dates):
        years = (pd.Timestamp("2024-04-26") - date).days / 365
        same = fit.curve([years, 0.5], dates, draws=3, seed=0)
        np.testing.assert_allclose(curve[:, :, row], same[:, :, row], rtol=1e-12)
    at_expiries = fit.curve(GAS.expiries.iloc[-1].to_numpy(), draws=2)
    np.testing.assert_allclose(at_expiries["maturity"], GAS.maturities.iloc[-1])


def test_two_columns_that_share_an_expiry_are_two_contracts():
    panel = ragged_panel()
    one, other = contracts_of(panel, ["B", "C"])
    assert one != other
    np.testing.assert_array_equal(locate(panel, [one, other], 0).quotes, panel.prices[["B", "C"]])
