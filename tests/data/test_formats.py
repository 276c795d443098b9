"""One set of quotes, saved in every way that people save them."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from bayeskf import DataError
from bayeskf.data import Panel, limits, read_panel
from tests.data.samples import DATES, assert_same_quotes, clean, long, read, wide

LONG, WIDE = long().to_csv(index=False, lineterminator="\n"), wide().to_csv(lineterminator="\n")


def xlsx(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name.replace("_", " "))
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def xls(**sheets):
    book, file = xlwt.Workbook(), io.BytesIO()
    styles = {True: xlwt.easyxf(num_format_str="YYYY-MM-DD"), False: xlwt.easyxf()}
    for name, rows in sheets.items():
        sheet = book.add_sheet(name.replace("_", " "))
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, styles[isinstance(cell, datetime.date)])
    book.save(file)
    return file.getvalue()


def rows_of(frame):
    return [list(frame.columns), *frame.to_numpy(dtype=object).tolist()]


TEXT_CHANGES = {
    "plain": str,
    "gzip": lambda text: gzip.compress(text.encode()),
    **{
        e: lambda t, e=e: t.encode(e)
        for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "cp1252": lambda text: f"Clôture à New York, en €\n{text}".encode("cp1252"),
    "cp1251": lambda text: f"Цены на нефть за январь\n{text}".encode("cp1251"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "pipes": lambda text: text.replace(",", " | "),
    "spaces": lambda text: text.replace(",", "   "),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "declared delimiter": lambda text: "sep=;\n" + text.replace(",", ";"),
    "thousands": lambda text: text.replace(",", "\t").replace("\t10", "\t$1,0"),
    "dotted thousands": lambda t: t.replace(",", ";").replace(".", ",").replace(";10", ";1.0"),
    "spaced thousands": lambda text: text.replace(",10", ",1\xa00"),
    "upper case": str.upper,
    "titles": lambda text: f"Settlements\nDate:,2024-01-25\n\n{text}",
    "footer": lambda text: f"{text}\nSource: made up, for a test\nTotal,15\n",
    "empty rows": lambda text: text.replace("\n", "\n,,,\n\n"),
    "twice over": lambda text: f"{text}# again\n{text}",
    "margins": lambda text: "".join(f",{line},\n" for line in text.splitlines()),
    "newest first": lambda t: "\n".join([t.splitlines()[0], *t.splitlines()[:0:-1]]),
}


@pytest.mark.parametrize("text", [LONG, WIDE], ids=["long", "wide"])
@pytest.mark.parametrize("change", TEXT_CHANGES)
def test_text_however_it_is_saved(text, change):
    assert read(TEXT_CHANGES[change](text)) == clean()


@pytest.mark.parametrize("frame", [long(), wide().reset_index()], ids=["long", "wide"])
@pytest.mark.parametrize(
    "save",
    [
        lambda frame: xlsx(prices=rows_of(frame)),
        lambda frame: xls(notes=[["Made up"]], prices=rows_of(frame)),
        lambda frame: frame.to_parquet(),
        lambda frame: frame.set_index(list(frame.columns[:-3])).to_parquet(),
        lambda frame: frame.to_csv().encode(),
    ],
    ids=["xlsx", "xls", "parquet", "indexed parquet", "numbered rows"],
)
def test_formats_are_told_by_content(frame, save, tmp_path):
    (tmp_path / "prices.dat").write_bytes(save(frame))
    assert_same_quotes(read_panel(tmp_path / "prices.dat"), clean())


def test_frames_follow_the_same_rules():
    text = pd.read_csv(io.StringIO(LONG.upper().replace(",", ";").replace(".", ",")), sep=";")
    for frame in (text, long().set_index(["date", "contract"]), long().convert_dtypes()):
        assert Panel.from_long(frame) == read_panel(frame) == clean()
    assert read_panel(wide()) == read_panel(io.StringIO(WIDE)) == clean()


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%y",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d-%b-%y",
        "%d%b%Y",
        "%B %d, %Y",
        "%A, %d %B %Y",
        "%m/%d/%Y 2:30 PM",
        "%Y-%m-%dT23:30:00-05:00",
        "%Y-%m-%d 00:00:00+09:00",
        "%Y-%m-%dT19:30:00.000Z",
    ],
)
def test_date_spellings(spelling):
    assert read(wide().to_csv(date_format=spelling)) == clean()


def test_counted_and_zoned_dates():
    days = (DATES - pd.Timestamp("1970")).days
    for index in (days + 25569, days * 86400, DATES.tz_localize("Asia/Tokyo"), DATES.date):
        assert read_panel(wide().set_axis(pd.Index(index, name="date"))) == clean()
    with pytest.raises(DataError, match="not a date"):
        read_panel(wide().set_axis(pd.Index(days, name="date")))


def test_day_and_month_are_never_guessed():
    text = "date,CL01\n01/02/2024,5\n01/03/2024,6\n"
    with pytest.raises(DataError, match=r"'01/02/2024' in row 2.*dayfirst="):
        read(text)
    assert read(text, dayfirst=True).dates[0] == pd.Timestamp("2024-02-01")
    assert read(text, dayfirst=False).dates[0] == pd.Timestamp("2024-01-02")


def test_dates_that_a_spreadsheet_half_swapped_are_refused():
    dates = [datetime.date(2024, 11, 1), datetime.date(2024, 12, 1), "15/01/2024"]
    with pytest.raises(DataError, match="swapped"):
        read(xlsx(prices=[["date", "CL01"], *([date, 5] for date in dates)]))


@pytest.mark.parametrize(
    ("cells", "options", "prices"),
    [
        ("2.915\t3.001", {}, [2.915, 3.001]),
        ("1,234\t1,234.5", {}, [1234, 1234.5]),
        ("1,234\t0,125", {}, [1.234, 0.125]),
        ("1,234\t1,250", {"decimal": "."}, [1234, 1250]),
        ("998\t1.002", {"decimal": ","}, [998, 1002]),
        ("(3.5)\t\u22122.5", {}, [-3.5, -2.5]),
        ("450'2\t1'234.5", {}, [450.25, 1234.5]),
        ("1.5E+01\t#N/A N/A", {}, [15, np.nan]),
    ],
)
def test_number_spellings(cells, options, prices):
    panel = read(f"date\tCL01\tCL02\n2024-01-11\t{cells}\n", **options)
    np.testing.assert_array_equal(panel.prices.iloc[0], prices)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date;CL01\n2024-01-11;1,234\n", "decimal="),
        ("date;CL01\n2024-01-11;1.234\n", "decimal="),
        ("date,CL01,CL02\n2024-01-11,998,1.002\n", "decimal="),
        ("date;CL01;CL02\n2024-01-11;1,5;2.5\n", "'2.5' in row 2, column 'CL02'"),
        ("date,CL01\n2024-01-11,1,234.5\n", "has no header"),
        (LONG.replace(",1001.25", ",1,001.25"), "row 2, column 5 has no header"),
        (LONG.replace(",1001.25", ""), "3 fields in row 2"),
        (WIDE[:-12], "cut short"),
        (WIDE.replace("1012.25,", ""), "3 fields in row 3, not 4"),
        ("date,CL01,CL02\n2024-01-11,1,071.5,\n2024-01-12,971.5,980\n", "Row 2 has more fields"),
        (wide().T.to_csv(), "Transpose"),
        (WIDE.replace("1012.25", "12%"), "'12%' in row 3, column 'CL02' is not a number"),
        (WIDE.replace("1012.25", "#VALUE!"), "not a number"),
        (WIDE.replace("1012.25", '"1012.25'), "unclosed quote in row 3"),
        (WIDE.replace("01-24", "02-30"), "'2024-02-30' in row 6"),
        (WIDE.replace("2024-01-24", "yesterday"), "'yesterday' in row 6"),
        (WIDE.replace("2024-01-11", "soon"), "'soon' in row 2"),
        (WIDE.replace("2024-01-19", "#####"), "row 3"),
        (WIDE.replace("2024-01-19", ""), "no date in row 3"),
        ("date,CL01\n13/02/2024,5\n02/14/2024,6\n", "one order"),
        ("date,CL01\n24/01/02,5\n24/01/03,6\n", "year first or last"),
        ("date,CL01\n2024-01,5\n2024-02,6\n", "not a date with a day"),
        (WIDE.split("\n", 1)[1], "not a header"),
        ("date,contract,maturity,price\n", "No rows"),
        ("", "empty"),
        ("<html><table></table></html>", "HTML"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (gzip.compress(LONG.encode())[:-20], "cut short"),
        (b"PK\x03\x04 and no more", "damaged"),
        (b"\xd0\xcf\x11\xe0 and no more", "damaged"),
        (b"PAR1 and no more", "damaged"),
        (("é" * 9 + "\n").encode() + b"\xe9\n" + WIDE.encode(), "stray byte in row 2"),
        (xlsx(a=[["date", "CL01"], [DATES[0], 1], [DATES[1], "=B2+1"]]), "formula"),
        (xlsx(a=rows_of(long()), b=rows_of(long())), "sheet="),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_doubtful_is_refused_with_its_cause(content, message):
    with pytest.raises(DataError, match=message):
        read(content)


def test_a_label_is_never_spelled_by_a_doubtful_code_page():
    data = "date,contract,maturity,price\n2024-01-11,нефть марки Юралс,0.5,7\n".encode("cp1251")
    with pytest.raises(DataError, match="encoding="):
        read(data)
    assert list(read(data, encoding="cp1251").contracts) == ["нефть марки Юралс"]


def test_trailing_blanks_may_be_left_out_of_a_run_of_rows():
    panel = read(WIDE.replace(",1003.25", "").replace(",1013.25", ""))
    assert np.argwhere(panel.prices.isna()).tolist() == [[0, 2], [1, 2]]
    assert "2 short rows" in repr(panel)


def test_what_is_skipped_is_listed():
    text = repr(read(f"{WIDE}{WIDE.splitlines()[-1]}\nMade up for a test\n"))
    assert "row 8 ('Made up for a test')" in text
    assert "3 repeated quotes" in text
    assert "not used: 'Checked by'" in repr(read_panel(wide().assign(**{"Checked by": "desk"})))


@pytest.mark.parametrize("save", [xlsx, xls])
def test_the_eia_workbook(save):
    def sheet(name, keys, titles, values):
        serials = (DATES - pd.Timestamp("1899-12-30")).days.tolist()
        rows = ([serial, *row] for serial, row in zip(serials, values.tolist(), strict=True))
        return [["Back to Contents", name], ["Sourcekey", *keys], ["Date", *titles], *rows]

    def futures(name):
        return [f"{name} Future Contract {k} (Dollars per Unit)" for k in (1, 2, 3)]

    prices, keys = wide().to_numpy(), ["RCLC1", "RCLC2", "RCLC3"]
    contents = [["", "Workbook Contents"], ["", "Worksheet Name", "# Of Series"], ["", "Data 1", 3]]
    crude = sheet("Data 1: Crude Oil", keys, futures("Cushing, OK Crude Oil"), prices)
    heating = sheet("Data 2", ["A", "B", "C"], futures("New York Harbor No. 2 Heating Oil"), prices)
    assert read(save(Contents=contents, Data_1=crude)) == clean()
    book = save(Contents=contents, Data_1=crude, Data_2=heating)
    with pytest.raises(DataError, match="'Data 1', 'Data 2'"):
        read(book)
    assert read(book, product="WTI") == read(book, sheet=1) == clean()
    assert read(book, sheet="Data 2").expiries.loc["2024-01-11", "HO01"] == pd.Timestamp(
        "2024-01-31"
    )


def test_maturities_on_another_sheet():
    tables = {name: rows_of(wide(name).reset_index()) for name in ("price", "maturity")}
    assert_same_quotes(read(xlsx(**tables), maturities="maturity"), clean())


def test_errors_name_the_file(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: There is no such file") as caught:
        read_panel(tmp_path / "absent.csv")
    assert isinstance(caught.value, FileNotFoundError)
    with pytest.raises(DataError, match="cannot be opened"):
        read_panel(tmp_path / ("x" * 300))


@pytest.mark.parametrize(
    "options",
    [
        {"unit": "yrs"},
        {"decimal": ";"},
        {"dayfirst": "yes"},
        {"encoding": "klingon"},
        {"sheet": 0},
        {"columns": {"Close": "price"}},
        {"product": ["CL"]},
        {"maturities": [1], "expiries": [1]},
    ],
    ids=str,
)
def test_a_bad_argument_is_named(options):
    with pytest.raises(DataError, match=next(iter(options))):
        read(LONG, **options)


def test_input_past_the_size_limit_is_refused(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(DataError, match="1,000,000,000 bytes"):
        read_panel(tmp_path / "huge.csv")
    monkeypatch.setattr(limits, "MAX_BYTES", 10_000)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("xl/workbook.xml", " " * 20_000)
    for packed in (gzip.compress(b" " * 20_000), archive.getvalue()):
        with pytest.raises(DataError, match="limit"):
            read(packed)


def test_too_many_dates_contracts_or_columns_are_refused():
    with pytest.raises(DataError, match="100,001 dates"):
        Panel.from_wide(pd.DataFrame(1.0, np.arange(100_001) / 1e3, ["a"]), [0.5])
    with pytest.raises(DataError, match="501 contracts"):
        Panel.from_wide(pd.DataFrame(1.0, DATES, range(501)), np.linspace(0, 5, 501))
    with pytest.raises(DataError, match="20,000 columns"):
        read(WIDE + "," * 30_000)
