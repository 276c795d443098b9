"""Files that tempt a wrong reading. Each call on offer must give what the file means."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from bayeskf import DataError, read_panel
from tests.data.samples import CASES, expiries_of, read, suggested

ROUGH = {"expiries": "approximate"}
SPRING = ["2023-03-15", "2023-04-15", "2023-05-15"]
SUMMER = ["2023-04-15", "2023-05-15", "2023-06-15"]
BEANS = ["2023-03-15", "2023-05-15"]
STARTS = ["2023-02-01", "2023-03-01", "2023-04-01"]
# By file: each offer's first price, and its first date's expiries.
OFFERS = {
    "01_two_products_one_curve": [
        (198.76, ["2023-09-15", "2023-11-15"]),
        (161.04, ["2023-08-15", "2023-10-15"]),
    ],
    "02_long_product_names": [(1416.16, BEANS), (458.49, BEANS), (60.91, BEANS)],
    "03_month_slash_year.csv": [(142.28, ["2023-12-15", "2024-01-15"])],
    "03_month_slash_same_year.csv": [(140.35, SPRING)],
    "04_years_as_ranks.csv": [(28.13, ["2004-12-31", "2005-12-31", "2006-12-31"])],
    "05_XPX_POWER_FUT_NL_BASE_M_2023-2024.csv": [
        (151.23, STARTS),
        (151.23, [*STARTS[1:], "2023-05-01"]),
    ],
    "06_months_quarters_years.csv": [
        (150.91, ["2023-02-15", *SPRING[:2]]),
        (150.38, ["2023-03-31", "2023-06-30"]),
        (149.76, ["2023-12-31"]),
    ],
    "07_expired_rics.csv": [(58.61, SUMMER)],
    "08_matlab_contracts.mat": [(80.41, SUMMER)],
    "09_blocks_side_by_side.csv": [(88.91, SPRING)],
    "10_last_zero_when_untraded.csv": [(x, ["2023-04-15", "2023-07-15"]) for x in (383.01, 0)],
    "11_serial_months": [
        (1876.831, ["2023-02-24", "2023-04-26", "2023-06-28", "2023-08-29"]),
        (1876.831, ["2023-01-27", "2023-02-24", "2023-03-29", "2023-04-26"]),
    ],
    "12_fifteenth_on_a_weekend.csv": [(301.21, ["2020-03-13", "2020-05-14", "2020-07-13"])],
}


@pytest.fixture(autouse=True)
def _in_the_folder(monkeypatch):
    monkeypatch.chdir(CASES / "offers")


def firsts(panels):
    return [(panel.prices.iloc[0, 0], expiries_of(panel)) for panel in panels]


def one_day(*labels):
    return pd.DataFrame(
        {"date": "2023-01-16", "contract": labels, "price": range(1, len(labels) + 1)}
    )


@pytest.mark.parametrize("name", OFFERS)
def test_every_offer_is_right(name):
    assert firsts(suggested(lambda: read_panel(name))) == OFFERS[name]


@pytest.mark.parametrize(
    "names",
    [
        ["US10_20230300", "US30_20230600"],
        ["2023-03_live", "2023-06_feeder"],
        ["CORN_mini_20230300", "WHEAT_mini_20230600"],
        ["Day_CORN_20230300", "Day_CORN_mini_20230600"],
        ["corn/day_202303", "wheat/day_202306"],
        ["FEEDCOW_20230300", "LEM23"],
    ],
)
def test_names_of_files_keep_products_apart(names, tmp_path):
    paths = [tmp_path / f"{name}.csv" for name in names]
    for price, path in enumerate(paths, 1):
        path.parent.mkdir(exist_ok=True)
        path.write_text(f"Date,Close\n2023-01-16,{price}\n")
    found = firsts(suggested(lambda: read_panel(paths, **ROUGH)))
    assert sorted(found) == [(1, ["2023-03-15"]), (2, ["2023-06-15"])]
    assert read_panel(dict(zip(["2023-03", "2023-06"], paths, strict=True)), **ROUGH).shape == (
        1,
        2,
    )


def test_other_marks_of_a_product_keep_them_apart():
    live = one_day("Mar-23").assign(product="Live cattle")
    feeder = one_day("Apr-23").assign(commodity="Feeder cattle")
    for data in ([live, feeder], one_day("TTF/Mar-23", "NBP/Apr-23")):
        with pytest.raises(DataError, match="several products"):
            read_panel(data, **ROUGH)


@pytest.mark.parametrize(
    ("labels", "expiries"),
    [
        (["Q2-23", "Q3 2023", "4Q23", "2024-Q1"], ["2023-03", "2023-06", "2023-09", "2023-12"]),
        (["Q2/23", "Q323"], ["2023-03", "2023-06"]),
        (["Sum-23", "Win 23/24", "Summer 2024"], ["2023-03", "2023-09", "2024-03"]),
        (["Cal-2024", "Cal25", "CY 2026"], ["2023-12", "2024-12", "2025-12"]),
    ],
)
def test_a_period_expires_before_its_delivery(labels, expiries):
    ends = [f"{pd.Period(month).end_time:%F}" for month in expiries]
    assert expiries_of(read_panel(one_day(*labels), **ROUGH)) == ends


def test_a_kind_is_chosen_within_a_product():
    frame = one_day("Apr-23", "Cal-24", "Apr-23").assign(product=["TTF", "TTF", "NBP"])
    found = firsts(suggested(lambda: read_panel(frame, **ROUGH), data=frame))
    assert found == [(3, ["2023-04-15"]), (1, ["2023-04-15"]), (2, ["2023-12-31"])]
    with pytest.raises(DataError, match="no rule dates quarters"):
        read_panel(one_day("Q2-23"), product="NG")


def test_periods_that_overlap_are_said_to():
    name, starts = "06_months_quarters_years.csv", {"expiry": "DeliveryStart"}
    assert "overlap, as do 'Apr-23' and 'Q2-2023'" in repr(read_panel(name, columns=starts))
    assert "odd" not in repr(read_panel(name, columns=starts, product="quarter"))
    given = {"Apr-23": "2023-03-30", "Q2-23": "2023-03-29"}
    for kind, day in zip(("month", "quarter"), given.values(), strict=True):
        assert expiries_of(read_panel(one_day(*given), expiries=given, product=kind)) == [day]


def test_a_code_that_still_trades_is_read_beside_expired_ones():
    assert expiries_of(read_panel(one_day("TFMBMJ3^2", "TFMBMK3"), **ROUGH)) == SUMMER[:2]


def test_blocks_keep_their_own_contracts():
    name = "09_blocks_side_by_side.csv"
    whole = read_panel(name, **ROUGH)
    assert whole.prices.iloc[0].tolist() == [88.91, 85.82, 82.38]
    assert read_panel(pd.read_csv(name), **ROUGH) == whole
    second = read_panel(name, columns={"price": "Settlement.1"}, **ROUGH)
    assert firsts([second]) == [(85.82, ["2023-04-15"])]
    with pytest.raises(DataError, match="a price but no contract"):
        read_panel(pd.read_csv(name).assign(ContractName=""), **ROUGH)
    uneven = "Date,Contract,Price,Date,Contract,Price\n2023-01-16,Mar-23,1,2023-01-17,Apr-23,2\n"
    panel = read(uneven + "2023-01-17,Mar-23,3,,,\n", **ROUGH)
    np.testing.assert_array_equal(panel.prices, [[1, np.nan], [3, 2]])


def test_blocks_with_unknown_headers_are_never_crossed(tmp_path):
    rows = (f"2023-01-{day},2023-03-01,1,2023-01-{day},2023-04-01,2\n" for day in (16, 17))
    (path := tmp_path / "blocks.csv").write_text(
        "Date,Begin,Price,Date,Begin,Price\n" + "".join(rows)
    )
    panel = read_panel(path, columns={"expiry": "Begin"})
    assert (panel.prices.iloc[0].tolist(), expiries_of(panel)) == ([1, 2], STARTS[1:])


def test_a_reading_with_no_prices_is_not_offered():
    frame = one_day("CLH23").assign(price=np.nan).rename(columns={"contract": "what"})
    assert suggested(lambda: read_panel(pd.concat([frame, frame.assign(what="CLJ23")]))) == []


def test_vectors_label_a_matrix_whatever_they_are_called(tmp_path):
    codes = np.array(["CLH23", "CLJ23"], dtype=object)
    objects = {"d": [20230116, 20230117, 20230118], "c": codes, "x": [[1, 2], [3, 4], [5, 6]]}
    savemat(tmp_path / "oil.mat", objects)
    assert firsts([read_panel(tmp_path / "oil.mat")]) == [(1, ["2023-02-21", "2023-03-21"])]


def test_a_month_that_is_listed_late_casts_no_doubt_on_the_unit():
    assert "odd" not in repr(read_panel("13_nearer_months_listed_later.csv", **ROUGH))
