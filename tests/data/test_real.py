"""Against real panels, which are not in the repository."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from bayeskf.data import Panel, read_panel

load = cache(read_panel)

SHAPES = {
    "ss_oil_stitched.csv": (268, 5, 1_340),
    "ss_oil_contracts.csv": (268, 22, 5_653),
    "ss_oil_spot.csv": (268, 1, 268),
    "heating_oil.csv.gz": (3_930, 10, 39_284),
    "copper.csv": (3_681, 8, 29_435),
    "corn.csv": (3_447, 6, 20_680),
    "soybean.csv": (3_953, 7, 27_665),
    "wti.csv.gz": (4_570, 36, 164_520),
    "natural_gas.csv.gz": (4_571, 36, 164_526),
    "eia_wti.csv": (1_794, 4, 7_176),
    "han_sim_n5000_N10.csv.gz": (5_000, 10, 50_000),
    "han_sim_n1000_N5.csv": (1_000, 5, 5_000),
}


@pytest.mark.parametrize("name", SHAPES)
def test_every_file_reads_whole(real_data, name):
    panel, frame = load(real_data / name), pd.read_csv(real_data / name)
    assert (*panel.shape, len(panel.to_long())) == SHAPES[name]
    columns = ["maturity", "price"]
    np.testing.assert_allclose(panel.to_long()[columns], frame[columns], rtol=1e-13)
    assert Panel.from_long(panel.to_long()) == panel


@pytest.mark.parametrize("name", SHAPES)
def test_few_real_quotes_are_stale(real_data, name):
    stale = load(real_data / name).stale
    if name == "eia_wti.csv":  # it repeats its prices on eleven holidays
        assert stale.all(axis=1).sum() == 11
        stale = stale[~stale.all(axis=1)]
    assert stale.sum().sum() < 0.002 * SHAPES[name][2]


@pytest.mark.parametrize(
    "name", ["wti.csv.gz", "natural_gas.csv.gz", "heating_oil.csv.gz", "eia_wti.csv"]
)
def test_exchange_rules_give_the_real_expiries(real_data, name):
    panel = load(real_data / name)
    np.testing.assert_array_equal(read_panel(panel.prices).expiries, panel.expiries)


@pytest.mark.parametrize(
    ("name", "product", "contracts"),
    [("corn.csv", "ZC", 74), ("soybean.csv", "ZS", 117), ("copper.csv", "HG", 184)],
)
def test_grain_and_metal_rules_give_the_real_expiries(real_data, name, product, contracts):
    panel = load(real_data / name)
    by_rule = read_panel(
        panel.prices.set_axis(range(1, panel.shape[1] + 1), axis=1), product=product
    )
    np.testing.assert_array_equal(by_rule.expiries, panel.expiries)
    assert len(np.unique(panel.expiries)) == contracts
    assert "calendar" in repr(panel)


@pytest.mark.parametrize("name", ["wti.csv.gz", "natural_gas.csv.gz"])
def test_years_of_real_dates_and_expiries_are_foreseen(real_data, name):
    real = load(real_data / name).sel(start="2010")
    ahead = real.rows(0, 20).ahead(len(real) - 20)
    assert ahead.dates.equals(real.dates)
    np.testing.assert_array_equal(ahead.expiries, real.expiries)


def test_the_crude_rule_is_close_in_the_early_1990s(real_data):
    last = pd.read_csv(real_data / "ss_oil_contracts.csv").groupby("contract").last()
    listed = pd.DataFrame(1.0, pd.to_datetime(["1990-01-02"]), last.index)
    by_rule = read_panel(listed).expiries.to_numpy().astype("M8[D]")[0]
    # The file's maturities are weekdays / 262.
    counts = np.rint(262 * last["maturity"]).to_numpy(int)
    implied = np.sort(np.busday_offset(last["date"].to_numpy().astype("M8[D]"), counts))
    off = np.busday_count(implied, by_rule)
    assert (len(off), (off == 0).sum(), abs(off).max()) == (82, 55, 3)


def test_named_contracts_give_the_stitched_panel(real_data):
    ranks = load(real_data / "ss_oil_contracts.csv").prices.iloc[:, [0, 4, 8, 12, 16]]
    np.testing.assert_array_equal(ranks, load(real_data / "ss_oil_stitched.csv").prices)


def test_named_contracts_as_a_pair_of_matrices(real_data):
    frame = pd.read_csv(real_data / "ss_oil_contracts.csv")
    pair = (frame.pivot(index="date", columns="contract", values=v) for v in ("price", "maturity"))
    assert Panel.from_wide(*pair) == load(real_data / "ss_oil_contracts.csv")


def test_ranks_in_business_days_are_followed_as_named_contracts_are(real_data):
    named = load(real_data / "ss_oil_contracts.csv").sel(contracts=17)
    ranks = Panel.from_long(named.to_long())
    np.testing.assert_array_equal(ranks.grid.previous, named.grid.previous)


@pytest.mark.parametrize("name", [name for name in SHAPES if not name.startswith("ss_oil_c")])
def test_a_panel_cut_short_goes_on_as_it_did(real_data, name):
    panel = load(real_data / name)
    errors = []
    for stop in np.linspace(len(panel) // 2, len(panel) - 60, 12).astype(int):
        ahead = panel.rows(0, stop).ahead(60).grid
        rows = panel.dates.get_indexer(ahead.dates[stop:], method="nearest")
        same_date = abs(panel.grid.times[rows] - ahead.times[stop:]) < 1e-6
        errors.append((ahead.maturities[stop:] - panel.grid.maturities[rows])[same_date])
    days = 365 * abs(np.concatenate(errors))
    assert days.size > 500
    assert (days < 4.5).mean() > 0.99


@pytest.mark.parametrize("known", [14, 92, 157])
def test_ranks_with_drifting_expiries_and_a_ragged_end_join_up(real_data, known):
    ranks = Panel.from_long(load(real_data / "ss_oil_contracts.csv").to_long())
    assert ranks.rows(0, known).append(ranks.rows(known, None)) == ranks
