"""Several files in one call."""

import gzip
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayeskf import DataError, read_panel
from bayeskf.data import limits
from tests.data.samples import clean, long, quotes, suggested, wide


def by_contract():
    renamed = quotes().rename(columns={"date": "Date", "price": "Settle"}).assign(Volume=7)
    return {code: rows[["Date", "Settle", "Volume"]] for code, rows in renamed.groupby("code")}


def write(folder, name="{code}.csv", **options):
    for code, rows in by_contract().items():
        month = "FGHJK".index(code[2]) + 1
        file = name.format(code=code, lower=code.lower(), letter=code[2], month=f"{month:02d}")
        rows.to_csv(folder / file, index=False, **options)
    return folder


@pytest.mark.parametrize(
    "name",
    [
        "{code}.csv",
        "{code}.CSV.gz",
        "CME_CL{letter}2024.txt",
        "CL_2024{letter}.csv",
        "CL {letter}24.csv",
        "NYMEX_CL{letter}2024, 1D.csv",
        "{lower}_daily_historical-data-03-15-2024.csv",
        "CL_2024{month}00.csv",
        "CL_2024-{month}.csv",
        "CL24{month}.csv",
    ],
)
def test_files_name_their_contracts(name, tmp_path):
    assert read_panel(write(tmp_path, name)) == clean()


def test_a_folder_a_pattern_a_list_and_a_mapping_agree(tmp_path):
    paths = sorted(write(tmp_path).iterdir())
    streams = {path.stem: io.BytesIO(path.read_bytes()) for path in paths}
    for source in (
        str(tmp_path),
        tmp_path / "CL?24.*",
        paths[::-1],
        [*paths, tmp_path],
        tmp_path.glob("*"),
        streams,
        by_contract(),
    ):
        assert read_panel(source) == clean()


def test_formats_and_headers_may_differ(tmp_path):
    february, march, april, may = by_contract().values()
    february.to_parquet(tmp_path / "CLG24.parquet")
    march.to_excel(tmp_path / "CLH24.xlsx", index=False)
    april.rename(columns={"Settle": "Close"}).to_csv(
        tmp_path / "CLJ24.csv", sep=";", decimal=",", index=False
    )
    footer = "Downloaded from a made-up vendor\n"
    (tmp_path / "CLK24.csv").write_text(may.to_csv(index=False) + footer)
    assert read_panel(tmp_path) == clean()
    assert read_panel(tmp_path / "CLK24.csv").prices["CL01"].tolist() == may["Settle"].tolist()


def test_ranks_and_years_as_files(tmp_path):
    for label, prices in wide().items():
        prices.rename("Settle").to_csv(tmp_path / f"CME_CL{label[-1]}.csv")
    assert read_panel(tmp_path) == clean() == read_panel([wide()[:2], wide()[2:]])


@settings(max_examples=20)
@given(st.lists(st.integers(0, 3), min_size=15, max_size=15))
def test_any_split_of_a_long_table_reads_as_the_whole(shares):
    parts = [io.StringIO(rows.to_csv(index=False)) for _, rows in long().groupby(shares)]
    assert read_panel(parts) == clean()


@pytest.mark.parametrize("price", ["Settle", "Close"])
def test_one_file_settles_the_order_of_day_and_month_for_all(price, tmp_path):
    (tmp_path / "CLK24.csv").write_text("Date,Settle\n01/02/2024,5\n13/02/2024,6\n")
    (tmp_path / "CLM24.csv").write_text(f"Date,{price}\n01/02/2024,7\n")
    assert read_panel(tmp_path).prices.loc["2024-02-01"].tolist() == [5, 7]


def test_the_trade_dates_month_does_not_override_the_files_name(tmp_path):
    (tmp_path / "CLK24.csv").write_text("Date,Close,Year,Month\n2024-03-14,5,2024,3\n")
    assert read_panel(tmp_path / "CLK24.csv").expiries.iloc[0, 0] == pd.Timestamp("2024-04-22")


def test_what_is_not_read_is_said(tmp_path):
    write(tmp_path)
    (tmp_path / "README.txt").write_text("Made-up prices.")
    (tmp_path / "old").mkdir()
    (tmp_path / "CLZ30.csv").write_text("Date,Settle,Volume\n")
    (tmp_path / "expiries.csv").write_text("contract,expiry\nCLG24,2024-01-22\n")
    panel = read_panel(tmp_path, expiries=tmp_path / "expiries.csv")
    assert panel == clean()
    assert "not read: 'README.txt', 'old'" in repr(panel)
    assert "skipped as empty" in repr(panel)


def test_several_products_in_a_folder(tmp_path):
    write(write(tmp_path), "HO{letter}24.csv")
    crude, heating = suggested(lambda: read_panel(tmp_path))
    assert crude == clean()
    assert heating.expiries.iloc[0, 0] == pd.Timestamp("2024-01-31")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("CLM24.csv", "Date,Settle,Volume\n2024-01-11,x,7\n", r"'x' in row 2 of .*CLM24\.csv"),
        ("CLM24.csv", "Date,Last\n2024-01-11,x\n", r"CLM24\.csv: 'x' in row 2"),
        ("CLM24.csv", "<html>", r"CLM24\.csv: It holds HTML"),
        (
            "Book1.csv",
            "Date,Settle\n2024-01-11,5\n",
            r"Book1\.csv: No column .* names the contract",
        ),
        ("CLG24 (1).csv", "Date,Settle\n2024-01-11,5\n", "duplicate quotes"),
        ("CL_202406.csv", "Date,Settle\n2024-06-03,5\n", "need not be a contract"),
        ("CLM24.csv", "Date,Settle,ttm\n2024-01-11,5,0.3\n", "files of one kind"),
    ],
)
def test_a_bad_file_is_named(name, text, message, tmp_path):
    (write(tmp_path) / name).write_text(text)
    with pytest.raises(DataError, match=message):
        read_panel(tmp_path)


def test_nothing_to_read(tmp_path):
    for source, message in [
        (tmp_path, "folder has no"),
        ([], "no files"),
        (tmp_path / "*.csv", "No file matches"),
        ([1], "not int"),
    ]:
        with pytest.raises(DataError, match=message):
            read_panel(source)


@pytest.mark.parametrize(
    ("limit", "value"), [("MAX_BYTES", 1500), ("MAX_CELLS", 30), ("MAX_FILES", 3)]
)
def test_limits_apply_to_the_total(limit, value, tmp_path, monkeypatch):
    for code, rows in by_contract().items():
        text = rows.to_csv(index=False) + " " * 500
        (tmp_path / f"{code}.csv.gz").write_bytes(gzip.compress(text.encode()))
    monkeypatch.setattr(limits, limit, value)
    assert len(read_panel(tmp_path / "CLH24.csv.gz")) == 5
    with pytest.raises(DataError, match="limit"):
        read_panel(tmp_path)
