"""Where the contracts and their maturities come from."""

import numpy as np
import pandas as pd
import pytest

from bayeskf import DataError
from bayeskf.data import Panel, read_panel
from bayeskf.data.calendars.grammars import Code
from bayeskf.data.calendars.labels import parse_codes
from tests.data.samples import DATES, EXPIRIES, assert_same_quotes, clean, long, quotes, read, wide


@pytest.mark.parametrize(
    ("label", "code"),
    [
        *[
            (label, Code("CL", rank=1))
            for label in ("CL01", "cl1", "CL1 Comdty", "CLc1", "CL1!", "CHRIS/CME_CL1", "RCLC1")
        ],
        ("C 2 COMB Comdty", Code("C", rank=2)),
        ("NG.c.0", Code("NG", rank=1)),
        ("NG1", Code("NG", rank=1)),
        ("HG01", Code("HG", rank=1)),
        ("XB3 Comdty", Code("RB", rank=3)),
        ("F5", Code("F", rank=5)),
        ("Contract 1", Code(rank=1)),
        ("Natural Gas Futures Contract 4 (Dollars per Million Btu)", Code("NG", rank=4)),
        ("CLG90", Code("CL", month=2, year="90")),
        ("CLG2024", Code("CL", month=2, year="2024")),
        ("CL_2010F", Code("CL", month=1, year="2010")),
        ("ESH1", Code("ES", month=3, year="1")),
        ("NGG24", Code("NG", month=2, year="24")),
        ("C H4 Comdty", Code("C", month=3, year="4")),
        ("Mar-24", Code(month=3, year="24")),
        ("2024-03", Code(month=3, year="2024")),
        ("3M", Code(tenor=0.25)),
        ("Spot", Code(spot=True)),
        ("NG.v.0", Code()),
        ("Brent", Code()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_contract_spellings(label, code):
    assert parse_codes([label]) == [code]


def test_neighbours_settle_a_label_that_reads_two_ways():
    assert [code.rank for code in parse_codes(["SM1", "SM2"])] == [1, 2]
    assert [code.month for code in parse_codes(["SM1", "SN1"])] == [6, 7]
    assert [code.root for code in parse_codes(["NG1", "NQ1"])] == ["NG", "NQ"]
    assert parse_codes(["CL0", "CL1"]) == [Code(), Code()]


@pytest.mark.parametrize("spell", ["CL{}", "CL{} Comdty", "CLc{}", "Contract {}", "F{}", "{}"])
def test_ranks_get_expiries_by_rule(spell):
    frame = wide().set_axis([spell.format(rank) for rank in (1, 2, 3)], axis=1)
    assert read(frame.to_csv(), product="CL") == clean()


@pytest.mark.parametrize(
    "spell", ["CL{}24", "CL{}4", "CL{}2024", "CL_2024{}", "cl{}4 comdty", "{}24"]
)
def test_named_contracts_get_expiries_by_rule(spell):
    frame = quotes().assign(code=lambda f: [spell.format(code[2]) for code in f["code"]])
    assert read_panel(frame[["date", "code", "price"]], product="CL") == clean()
    assert (
        read_panel(frame.pivot(index="date", columns="code", values="price"), product="CL")
        == clean()
    )


def test_a_one_digit_year_comes_round_again():
    panel = read("date,contract,price\n2015-06-01,CLZ5,1\n2025-06-02,CLZ5,2\n")
    assert panel.expiries["CL01"].dt.year.tolist() == [2015, 2025]


@pytest.mark.parametrize(
    ("label", "expiry"),
    [
        ("CLK20", "2020-04-21"),  # the 25th is a Saturday
        ("CLM20", "2020-05-19"),  # and here Memorial Day
        ("CLF25", "2024-12-19"),
        ("NGJ24", "2024-03-26"),  # Good Friday is the 29th
        ("HOJ24", "2024-03-28"),
        ("RBM21", "2021-05-28"),
    ],
)
def test_exchange_rules(label, expiry):
    assert read(f"date,{label}\n2020-01-02,5\n").expiries.iloc[0, 0] == pd.Timestamp(expiry)


def test_a_quote_after_the_rules_expiry_is_refused():
    text = "date,CLG24\n2024-01-22,5\n2024-02-20,5\n"
    with pytest.raises(DataError, match="CLG24 is quoted on 2024-02-20, but its expiry works out"):
        read(text)
    assert read(text, expiries="approximate").maturities.iloc[-1, 0] == 0


def test_other_products_are_approximated_only_when_asked():
    text = "date,KCH24,KCK24\n2024-01-11,450,460\n"
    with pytest.raises(DataError, match=r"no expiry rule for 'KC'.*expiries="):
        read(text)
    panel = read(text, expiries="approximate")
    assert panel.expiries.iloc[0].tolist() == [pd.Timestamp(2024, month, 15) for month in (3, 5)]
    assert "approximated" in repr(panel)


@pytest.mark.parametrize("columns", ["contract", "code"])
def test_expiry_tables(columns, tmp_path):
    prices = wide(columns=columns).rename(columns=lambda label: label.replace("CL", "QQ"))
    table = {code.replace("CL", "QQ").replace("24", "2024"): day for code, day in EXPIRIES.items()}
    frame = pd.DataFrame({"Symbol": list(table), "Last Trade": list(table.values())})
    frame.assign(**{"First Notice": "2024-12-31"}).to_csv(tmp_path / "expiries.csv", index=False)
    for expiries in (table, pd.Series(table), frame, tmp_path / "expiries.csv"):
        panel = read_panel(prices, expiries=expiries)
        assert list(panel.contracts) == ["QQ01", "QQ02", "QQ03"]
        np.testing.assert_array_equal(panel.maturities, wide("maturity"))


def test_an_expiry_table_must_cover_the_contracts_of_a_product_with_no_rule():
    days = list(EXPIRIES.values())
    assert read_panel(wide(), expiries=days) == clean()
    ranks, named = (
        wide(columns=c).rename(columns=lambda x: f"QQ{x[2:]}") for c in ("contract", "code")
    )
    for short, message in [
        (days[:3], "end on"),
        (days[1:], "start on"),
        (days[:2] + days[3:], "jump"),
    ]:
        with pytest.raises(DataError, match=message):
            read_panel(ranks, expiries=short)
    with pytest.raises(DataError, match="no expiry for 'QQH24'"):
        read_panel(named, expiries={"QQG24": days[0]})
    with pytest.raises(DataError, match="expiries are for 'NG'"):
        read_panel(wide(), expiries={f"NG{code[2:]}": day for code, day in EXPIRIES.items()})


@pytest.mark.parametrize(
    "header",
    [
        "Trade Date,Ticker,TTM,Settle",
        "DATE,Symbol,Time to maturity (years),Close",
        "timestamp,contract_code,yearsToExpiry,Settlement Price (USD/bbl)",
    ],
)
def test_header_synonyms(header):
    assert read(long().to_csv(index=False, header=header.split(","))) == clean()


def test_columns_settles_headers():
    frame = long().rename(columns={"date": "when", "price": "Close"}).assign(Last=1.0)
    frame = frame[["contract", "when", "maturity", "Close", "Last"]]
    with pytest.raises(DataError, match=r'No date column.*columns=\{"date"'):
        read_panel(frame)
    with pytest.raises(DataError, match="'Close', 'Last' could each be the price"):
        read_panel(frame, columns={"date": "when"})
    assert read(frame.to_csv(index=False), columns={"date": "when", "price": "close"}) == clean()
    assert read_panel(wide().assign(FX=1.1), columns={"price": list(wide())}) == clean()


@pytest.mark.parametrize("header", ["expiry", "Last Trade Date", "maturity"])
def test_a_column_of_expiry_dates(header):
    frame = quotes()[["date", "contract", "expiry", "price"]].rename(columns={"expiry": header})
    assert read(frame.to_csv(index=False, date_format="%d/%m/%Y")) == clean()


@pytest.mark.parametrize("column", ["expiry", "maturity"])
def test_contracts_need_no_labels(column):
    assert read_panel(quotes()[["date", column, "price"]], product="CL") == clean()
    fixed = read("date,tenor,price\n2024-01-11,3M,5\n2024-01-11,1Y,6\n2024-01-12,1Y,7\n")
    np.testing.assert_array_equal(fixed.grid.maturities, [[0.25, 1]] * 2)


@pytest.mark.parametrize(("unit", "a_year"), [("months", 12), ("days", 365)])
def test_a_unit_is_stated_or_proved(unit, a_year):
    frame = long().assign(maturity=lambda f: (f["maturity"] * a_year).round(12))
    assert_same_quotes(read_panel(frame), clean())
    assert f"in {unit}" in repr(read_panel(frame))
    first = frame[:3].rename(columns={"maturity": f"{unit} to expiry"})
    assert_same_quotes(read_panel(first), clean().rows(0, 1))


@pytest.mark.parametrize("values", [[1, 5, 9], [30, 60, 90], [1.5, 6.5, 12.5]])
def test_a_doubtful_unit_is_not_guessed(values):
    frame = long().assign(maturity=values * 5)
    with pytest.raises(DataError, match="unit="):
        Panel.from_long(frame)
    np.testing.assert_allclose(
        Panel.from_long(frame, unit="months").maturities.iloc[0] * 12, values
    )


def test_business_days_are_not_taken_for_days():
    ends = [quotes()[name].to_numpy().astype("M8[D]") for name in ("date", "expiry")]
    frame = long().assign(maturity=np.busday_count(*ends))
    np.testing.assert_allclose(read_panel(frame).to_long()["maturity"], frame["maturity"] / 261)
    with pytest.raises(DataError, match="fall like business days"):
        read_panel(frame.rename(columns={"maturity": "days to expiry"}))
    with pytest.raises(DataError, match="unit="):
        read_panel(frame[9:])


def test_maturities_in_the_labels():
    expected = [[0, 0.25, 1]] * 5
    for labels, unit in [
        (["Spot", "3M", "1Y"], None),
        ([0, 0.25, 1], None),
        ([0, 3, 12], "months"),
    ]:
        panel = read(wide().set_axis(labels, axis=1).to_csv(), unit=unit)
        np.testing.assert_array_equal(panel.maturities, expected)
    with pytest.raises(DataError, match="ranks or maturities"):
        read_panel(wide().set_axis([1, 2, 3], axis=1))


@pytest.mark.parametrize("labels", ["code", "numbered"])
@pytest.mark.parametrize("dated", [True, False])
def test_a_pair_of_matrices_as_r_writes_them(labels, dated, tmp_path):
    prices, maturities = wide(columns="code"), wide("maturity", "code").fillna(0)
    if labels == "numbered":
        prices.columns = maturities.columns = ["V1", "V2", "V3", "V4"]
    if not dated:
        maturities = pd.DataFrame(maturities.to_numpy(), range(1, 6), ["X1", "X2", "X3", "X4"])
    maturities.to_csv(tmp_path / "ttm.csv", index_label="", quoting=2)
    for text in (prices.to_csv(index_label="", na_rep="NA"), prices.to_csv(index_label=False)):
        assert read(text, maturities=tmp_path / "ttm.csv", product="CL") == clean()


@pytest.mark.parametrize(
    "text",
    [
        '"","x"\n"1",0.25\n"2",0.5\n"3",1\n',
        "0.25\n0.5\n1\n",
        "CL01,CL02,CL03\n0.25,0.5,1\n",
        "contract,months to expiry\nCL03,12\nCL01,3\nCL02,6\n",
    ],
)
def test_a_file_of_constant_maturities(text, tmp_path):
    (tmp_path / "ttm.csv").write_text(text)
    expected = Panel.from_wide(wide(), [0.25, 0.5, 1])
    assert read_panel(wide(), maturities=tmp_path / "ttm.csv") == expected


def test_maturities_beside_prices():
    both = pd.concat({"price": wide(), "maturity": wide("maturity")}, axis=1)
    flat = both.set_axis([f"{label}_{field}" for field, label in both], axis=1)
    for frame in (both, both.swaplevel(axis=1), flat):
        assert read_panel(frame) == read(frame.to_csv()) == clean()


def test_a_cme_settlement_file():
    lines = [
        "PRODUCT SYMBOL,CONTRACT MONTH,CONTRACT YEAR,CONTRACT,LAST,SETTLE,PRIOR SETTLE,TRADEDATE"
    ]
    for row in quotes().itertuples():
        month = "FGHJK".index(row.code[2]) + 1
        lines.append(f"CL,{month:02d},2024,{row.code},1A,{row.price},3,{row.date:%m/%d/%Y}")
        lines.append(f"NG,{month:02d},2024,NG{row.code[2:]},1,CAB,3,{row.date:%m/%d/%Y}")
    with pytest.raises(DataError, match=r"product=, from 'CL', 'NG'"):
        read("\n".join(lines))
    panel = read("\n".join(lines), product="cl")
    assert panel == clean()
    assert "15 rows are of other products" in repr(panel)
    assert read("\n".join(lines[:7]), product="CL") == clean().rows(0, 1)


BLOOMBERG = {
    "table": (
        "Start Date,1/11/2024\nEnd Date,1/24/2024\n\n,CL1 Comdty,CL2 Comdty,CL3 Comdty\n"
        ",Last Price,Last Price,Last Price\nDates,PX_LAST,PX_LAST,PX_LAST\n",
        "{0},{1},{2},{3}\n",
    ),
    "fields": (
        ",CL1 Comdty,,CL2 Comdty,,CL3 Comdty,\nDates" + ",PX_LAST,PX_VOLUME" * 3 + "\n",
        "{0},{1},7,{2},7,{3},7\n",
    ),
    "blocks": (
        "CL1 Comdty,,,CL2 Comdty,,,CL3 Comdty,\nDate,PX_LAST,,Date,PX_LAST,,Date,PX_LAST\n",
        "{0},{1},,{0},{2},,{0},{3}\n",
    ),
    "field below": (
        "Date,CL1 Comdty,CL2 Comdty,CL3 Comdty\n,PX_LAST,PX_LAST,PX_LAST\n",
        "{0},{1},{2},{3}\n",
    ),
}


@pytest.mark.parametrize("layout", BLOOMBERG)
def test_bloomberg_exports(layout):
    head, line = BLOOMBERG[layout]
    body = "".join(line.format(f"{date:%m/%d/%Y}", *row) for date, *row in wide().itertuples())
    panel = read(head + body.replace("1002.25", "#N/A N/A"))
    assert panel == Panel.from_wide(wide().replace(1002.25, np.nan), wide("maturity"))


def test_one_bloomberg_security():
    panel = read("Security,CL2 Comdty\nPeriod,D\n\nDate,PX_LAST,PX_VOLUME\n1/19/2024,1012.25,7\n")
    assert panel == clean().rows(1, 2).sel(contracts="CL02")


def test_several_products_side_by_side():
    frame = wide().assign(NG01=3.0)
    with pytest.raises(DataError, match="several products"):
        read_panel(frame)
    with pytest.raises(DataError, match="no product 'HO'"):
        read_panel(frame, product="HO")
    assert read_panel(frame, product="CL") == clean()


def test_a_spot_column_is_attached():
    assert read_panel(wide().assign(Spot=9.0)) == clean().with_spot(pd.Series(9.0, DATES))


@pytest.mark.parametrize(
    "columns",
    [
        {"expiry": quotes()["expiry"]},
        {"rank": [1, 2, 3] * 5},
        {"contract": quotes()["code"].str[2:]},
        {"maturity": (quotes()["expiry"] + pd.DateOffset(months=1)).dt.strftime("%b-%y")},
        {"contract month": quotes()["code"].str[2], "contract year": 2024},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_a_symbol_may_be_the_product(columns):
    crude = quotes()[["date", "price"]].assign(symbol="CL", **columns)
    assert read_panel(crude) == clean()
    both = pd.concat([crude, crude.assign(symbol="HO")])
    with pytest.raises(DataError, match="several products"):
        read_panel(both)
    assert read_panel(both, product="CL") == clean()


def test_ranks_and_named_contracts_do_not_mix():
    with pytest.raises(DataError, match="'CL01' is a rank and 'CLH24' a named contract"):
        read("date,CL01,CLH24\n2024-01-11,1,2\n")


def test_years_are_assumed_only_while_nothing_speaks_against_them():
    frame = Panel.from_wide(wide(), [1 / 12, 5 / 12, 9 / 12]).to_long()
    with pytest.raises(DataError, match="unit="):
        Panel.from_long(frame.assign(maturity=np.rint(12 * frame["maturity"])))
    with pytest.raises(DataError, match="unit="):
        Panel.from_wide(wide(), [30, 60, 90])
    assert Panel.from_wide(wide(), [30, 60, 90], unit="days").maturities.iloc[0, 0] == 30 / 365
    with pytest.raises(TypeError, match="Did you mean 'unit'"):
        Panel.from_long(frame, units="days")


def test_a_row_for_every_day_reads_as_the_weekdays():
    daily = wide().asfreq("D")
    panel = read(daily.to_csv())
    assert panel == read(daily[daily.index.day_of_week < 5].to_csv())
    assert "4 blank weekend dates skipped" in repr(panel)
    assert len(read(daily.to_csv(), dt="calendar")) == len(daily)
    daily.loc["2024-01-13", "CL01"] = 1000.0
    with pytest.raises(DataError, match="No whole weekday"):
        read(daily.to_csv())


def test_ranks_dated_on_sundays_get_a_note():
    assert "dated at weekends, first 2024-01-14" in repr(read_panel(wide().resample("W").last()))
    assert "weekends" not in repr(read_panel(wide().resample("W-FRI").last()))
