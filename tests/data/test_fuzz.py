"""Whatever comes in, a sound Panel or a DataError comes out."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayeskf import DataError
from bayeskf.data import Panel, read_panel
from bayeskf.data.calendars.grammars import MONTH_LETTERS, Code
from bayeskf.data.calendars.labels import parse_codes
from tests.data.samples import DATES, EXPIRIES, long, quotes, read, wide

WORDS = (
    "date time contract maturity price expiry product month year days_to_expiry PX_LAST Volume CL "
    "NG CL01 CL2 CL0 CL999 CLG24 CLH4 CLZ2199 NG.c.0 F5 Spot 3M 9999Y Mar-24 2024-01-22 2024-01-20 "
    "0001-01-01 9999-12-31 01/02/24 13/13/2024 20240119 45310 0 1 2 -1 0.25 1,5 1.234 1e400 1e18 "
    'inf NA #N/A # " ; \u0663 \u00b2'
)
TEXT = st.sampled_from(["", *WORDS.split()]) | st.text(max_size=6)
CELLS = TEXT | st.sampled_from([None, True, DATES[0], pd.NaT, (1, 2), b"x"]) | st.floats()
FRAMES = [
    long(),
    long().assign(date=np.repeat([0.1, 0.2, 0.3, 0.4, 0.5], 3)).rename(columns={"date": "time"}),
    quotes()[["date", "code", "price"]],
    quotes()[["date", "code", "maturity", "price"]],
    quotes()[["date", "expiry", "price"]],
    wide().reset_index(),
    wide(columns="code").reset_index(),
]
OPTIONS = st.sampled_from(
    [
        *[{}] * 6,
        {"dt": 0.1},
        {"dt": "calendar", "dayfirst": True, "decimal": ","},
        {"product": "CL"},
        {"unit": "days"},
        {"expiries": EXPIRIES},
        {"expiries": "approximate"},
        {"maturities": [0.1, 0.2, 0.3]},
        {"maturities": wide("maturity")},
        {"columns": {"price": "CL01"}},
    ]
)


@st.composite
def damaged(draw, cells, frames=FRAMES):
    """A good table with a few cells, rows or columns changed."""
    frame = draw(st.sampled_from(frames))
    rows = [list(frame.columns), *frame.to_numpy(dtype=object).tolist()]
    for _ in range(draw(st.integers(0, 4))):
        i, j = draw(st.integers(0, len(rows) - 1)), draw(st.integers(0, len(rows[0]) - 1))
        match draw(st.sampled_from(["cell", "cell", "header", "row", "fill", "cut", "column"])):
            case "cell":
                rows[i][j] = draw(cells)
            case "header":
                rows[0][j] = draw(cells)
            case "row":
                rows.insert(i, [draw(cells) for _ in rows[0]])
            case "fill":
                value = draw(cells)
                rows[1:] = [[*row[:j], value, *row[j + 1 :]] for row in rows[1:]]
            case "cut":
                rows = rows[: i + 1]
            case "column":
                rows = [[*row[:j], *row[j + 1 :]] or row for row in rows]
    return rows


def check(make):
    try:
        panel = make()
    except DataError:
        return
    grid = panel.grid
    assert (grid.steps > 0).all()
    assert (grid.maturities[~np.isnan(grid.prices)] >= 0).all()
    assert (np.isnan(grid.maturities) == np.isnan(grid.expiries)).all()
    assert panel.contracts.is_unique
    assert repr(panel).startswith("Panel")
    with contextlib.suppress(DataError):
        future = panel.ahead(30).grid
        assert (future.steps > 0).all()
        assert (future.maturities[len(panel) :] >= 0).all()


@pytest.mark.slow
@given(st.lists(TEXT | st.from_regex(r"[A-Z]{0,3}[ _.]?[0-9]{0,4}[FGH]?", fullmatch=True)))
def test_any_labels_parse(labels):
    for code in parse_codes(labels):
        assert code.rank is None or code.rank > 0
        assert code.month is None or (1 <= code.month <= 12 and code.year.isdecimal())


@given(
    st.sampled_from(["CL", "NG", "HO", "ES", "ZC"]),
    st.integers(1, 12),
    st.integers(1980, 2060),
    st.sampled_from([1, 2, 4]),
)
def test_a_written_code_reads_back(root, month, year, digits):
    written = str(year)[-digits:]
    label = f"{root}{MONTH_LETTERS[month - 1]}{written}"
    assert parse_codes([label]) == [Code(root, month=month, year=written)]


@pytest.mark.slow
@settings(max_examples=250)
@given(damaged(TEXT), st.sampled_from(",;\t"), OPTIONS)
def test_damaged_text(rows, delimiter, options):
    check(lambda: read("\n".join(delimiter.join(map(str, row)) for row in rows), **options))


@pytest.mark.slow
@settings(max_examples=150)
@given(damaged(CELLS), OPTIONS)
def test_damaged_frames(rows, options):
    check(lambda: read_panel(pd.DataFrame(rows[1:], columns=rows[0]), **options))


@given(
    damaged(CELLS, [wide("maturity").reset_index(), quotes()[["code", "expiry"]]]),
    st.sampled_from(["maturities", "expiries"]),
    st.sampled_from(FRAMES),
)
def test_damaged_side_tables(rows, argument, prices):
    check(lambda: read_panel(prices, **{argument: pd.DataFrame(rows[1:], columns=rows[0])}))


@given(st.sampled_from([b"", b"\xff\xfe", b"\x1f\x8b", b"PAR1", b"date,CL01\n"]), st.binary())
def test_any_bytes(start, rest):
    check(lambda: read(start + rest))


@given(
    st.lists(st.floats(0, 3) | st.sampled_from([np.nan, 0.5]), min_size=15, max_size=15),
    st.booleans(),
)
def test_any_maturities(values, dated):
    maturities = np.reshape(values, (5, 3))
    prices = wide().mask(np.isnan(maturities)).set_axis(DATES if dated else np.arange(5) / 50)
    check(lambda: Panel.from_wide(prices, maturities))
