"""Files of R, MATLAB and Stata."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import rdata
from rdata.conversion import convert_python_to_r_data, convert_python_to_r_object
from rdata.conversion.to_r import build_r_list, build_r_object
from rdata.parser import RObjectType
from rdata.unparser import unparse_data
from scipy.io import savemat

from bayeskf import DataError, read_panel
from tests.data.samples import CASES, DATES, assert_same_quotes, clean, long, read, wide

PRICES, YEARS = wide().to_numpy(), wide("maturity").to_numpy()
NAMES = np.array(["3M", "1Y"])
DATENUMS = np.array([day.toordinal() + 366.0 for day in DATES])


def plain(frame):
    """A frame as R would hold it, with its dates as text."""
    return frame.astype({"date": str}).astype({"date": object}).rename_axis(columns=None)


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
@pytest.mark.parametrize("form", ["xdr", "ascii"])
def test_each_way_that_r_saves(form, compression, tmp_path):
    frame, how = plain(wide().reset_index()), {"file_format": form, "compression": compression}
    rdata.write_rds(tmp_path / "a.rds", frame, **how)
    rdata.write_rda(tmp_path / "a.RData", {"oil": frame, "seed": np.array([1])}, **how)
    assert read_panel(tmp_path / "a.rds") == read_panel(tmp_path / "a.RData") == clean()


def r_object(values, **attributes):
    """An R vector or matrix with these attributes, which may be such objects themselves."""
    made = convert_python_to_r_object(np.asarray(values))
    if np.ndim(values) == 2:
        attributes |= {"dim": np.array(np.shape(values), "int32"), "dimnames": [None, NAMES]}
    pairs = [
        (
            convert_python_to_r_object(name),
            x if hasattr(x, "info") else convert_python_to_r_object(x),
        )
        for name, x in attributes.items()
    ]
    made.attributes = build_r_list(
        [(build_r_object(RObjectType.SYM, value=k.value[0]), x) for k, x in pairs]
    )
    made.info.attributes, made.info.object = True, "class" in attributes
    return made


def read_r(values, **attributes):
    made = replace(convert_python_to_r_data(None), object=r_object(values, **attributes))
    return read(unparse_data(made, file_type="rds"), dt=1 / 12)


def test_the_time_series_of_r():
    yields, ends = np.arange(6.0).reshape(3, 2), pd.date_range("2020-01", periods=3, freq="ME")
    expected = read_panel(pd.DataFrame(yields, ends, NAMES), dt=1 / 12)
    days = ends.to_numpy().astype("M8[D]").astype(float)
    tokyo = 86_400 * days - 9 * 3_600
    for index in (
        r_object(days, **{"class": "Date"}),
        r_object(2020 + np.arange(3) / 12, **{"class": "yearmon"}),
        r_object(tokyo, tzone="Asia/Tokyo", **{"class": np.array(["POSIXct", "POSIXt"])}),
    ):
        assert read_r(yields, index=index, **{"class": "zoo"}) == expected
    xts = {"class": np.array(["xts", "zoo"])}
    assert read_r(yields, index=r_object(86_400 * days, tzone="UTC"), **xts) == expected
    mondays = 86_400.0 * (19_786 + 7 * np.arange(3)) - 3_600  # at midnight in Berlin
    assert read_r(yields, index=r_object(mondays, tzone=""), **xts).dates.day.tolist() == [
        4,
        11,
        18,
    ]
    ts = {"class": np.array(["mts", "ts", "matrix"]), "tsp": np.array([2020, 2020 + 2 / 12, 12])}
    assert read_r(yields, **ts) == expected


def test_objects_within_an_r_list(tmp_path):
    oil = {"prices": plain(wide().reset_index()), "ttm": np.array([0.1, 0.2, 0.3])}
    rdata.write_rda(tmp_path / "a.rda", {"oil": oil, "gas": plain(wide().reset_index())})
    for sheet in ("prices", "oil/prices", "oil$prices"):
        panel = read_panel(tmp_path / "a.rda", sheet=sheet, maturities="ttm")
        assert panel == read_panel(wide(), maturities=[0.1, 0.2, 0.3])
    with pytest.raises(DataError, match="sheet=, from 'oil/prices', 'gas'"):
        read_panel(tmp_path / "a.rda")


@pytest.mark.parametrize(
    "variables",
    [
        {"dates": DATENUMS, "F": PRICES, "T": YEARS},
        {"F": np.c_[DATENUMS, PRICES], "T": YEARS},
        {"oil": {"date": DATES.strftime("%Y%m%d").astype(int).to_numpy(), "F": PRICES, "T": YEARS}},
    ],
)
def test_matlab_dates(variables, tmp_path):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    panel = read_panel(tmp_path / "a.mat", sheet="F", maturities="T")
    assert panel.dates.equals(clean().dates)
    np.testing.assert_array_equal([panel.prices, panel.maturities], [PRICES, YEARS])


@pytest.mark.parametrize("version", [114, 118])
def test_stata_dates_and_single_precision(version, tmp_path):
    frame = long().assign(price=lambda f: (f["price"] + 0.01).round(2))
    how = {"version": version, "write_index": False, "convert_dates": {"date": "td"}}
    frame.astype({"price": "float32"}).to_stata(tmp_path / "a.dta", **how)
    assert_same_quotes(read_panel(tmp_path / "a.dta"), read_panel(frame))
    assert read_panel(tmp_path / "a.dta").prices.iloc[0, 0] == 1001.26


def test_a_stata_month_stands_for_its_last_day(tmp_path):
    ends = pd.date_range("2020-01", periods=3, freq="ME")
    frame = pd.DataFrame({"date": ends, "y3m": [1.5, 1.6, 1.7]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"date": "tm"})
    assert read_panel(tmp_path / "a.dta", dt=1 / 12).dates.tolist() == ends.tolist()


@pytest.mark.parametrize("name", ["10_r.rda", "10_matlab.mat", "10_stata.dta"])
def test_a_file_cut_short(name):
    with pytest.raises(DataError, match="damaged, cut short"):
        read((CASES / "misread" / name).read_bytes()[:-30])


def test_what_matlab_must_save_again():
    with pytest.raises(DataError, match="-v7"):
        read(b"MATLAB 7.3 MAT-file" + bytes(500))


@pytest.mark.slow
def test_published_r_files(real_data):
    def published(name, **options):
        return read_panel(real_data / "sources" / f"{name}.rda", **options)

    panel = published("SS_oil", sheet="contracts", maturities="contract_maturities")
    expected = read_panel(real_data / "ss_oil_contracts.csv")
    pd.testing.assert_frame_equal(panel.prices, expected.prices)
    np.testing.assert_allclose(panel.maturities, expected.maturities, atol=1e-6)

    wti = published("dfwide", product="CL", expiries=real_data / "sources" / "expiry_table.rda")
    expected = read_panel(real_data / "wti.csv.gz")
    pd.testing.assert_frame_equal(wti.prices.dropna(how="all"), expected.prices)
    pd.testing.assert_frame_equal(wti.expiries.loc[expected.dates], expected.expiries)

    yields = published("FedYieldCurve", dt=1 / 12)  # an xts object
    assert yields.maturities.iloc[0].tolist() == [0.25, 0.5, 1, 2, 3, 5, 7, 10]
    assert len(yields) == 372
    assert yields.dates.is_month_end.all()
