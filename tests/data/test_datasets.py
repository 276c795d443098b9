"""Data sets. Downloads are from a server on this machine, which serves the published bytes."""

import hashlib
import shutil
import socket
import subprocess
import sys
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.cli import main
from bayeskf.data.datasets import cache, inventories, sources
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.tables import files

LISTED = bk.list_datasets()
MADE_UP = b"made-up bytes" * 1000
SOURCE = replace(sources.YIELDS, sha256=hashlib.sha256(MADE_UP).hexdigest())


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.asked.append(self.path)
        self.send_response(server.status)
        self.send_header("Content-Length", str(server.length or len(server.body)))
        self.end_headers()
        self.wfile.write(server.body)

    def log_message(self, *_):
        pass


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("BAYESKF_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "cache"


@pytest.fixture
def server(folder, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.body, server.length, server.status, server.asked = MADE_UP, None, 200, []
        monkeypatch.setattr(sources, "MIRROR", f"http://127.0.0.1:{server.server_port}")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def yields(real_data, server):
    server.body = (real_data / "sources" / "FedYieldCurve.rda").read_bytes()
    return server


def test_a_download_is_credited_shown_and_kept(server, folder, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert sources.fetch(SOURCE).read_bytes() == MADE_UP
    out, err = capsys.readouterr()
    assert not out
    assert all(x in err for x in ("YieldCurve 5.1", "Guirreri", "GPL (>= 2)", "100%"))
    assert sources.fetch(SOURCE) == folder / "FedYieldCurve.rda"
    commit = "606ee5f1f17c146e827caca2d2e1226d49ed07d5"
    assert server.asked == [f"/YieldCurve/{commit}/data/FedYieldCurve.rda"]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"body": MADE_UP[:-1]}, "cut short or altered"),
        ({"body": MADE_UP[:5000], "length": len(MADE_UP)}, "connection failed"),
        ({"body": MADE_UP.upper()}, "cut short or altered"),
        ({"status": 404}, "answered 404"),
    ],
)
def test_a_bad_download_is_not_kept(server, folder, fault, cause):
    vars(server).update(fault)
    with pytest.raises(bk.DataError, match=cause):
        sources.fetch(SOURCE)
    assert not list(folder.iterdir())


def test_with_no_network_the_error_says_what_to_put_where(folder, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setattr(sources, "MIRROR", f"http://127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(bk.DataError) as raised:
            bk.load_dataset("corn")
        assert sources.COMMODITIES.address in str(raised.value)
        assert f"folder {folder}" in str(raised.value)
        (folder / "futures.rda").write_bytes(MADE_UP)
        with pytest.raises(OSError, match="is not the published file"):
            bk.load_dataset("corn")


def test_an_altered_file_is_replaced(server, folder):
    sources.fetch(SOURCE).write_bytes(b"altered")
    assert sources.fetch(SOURCE).read_bytes() == MADE_UP


def test_the_panel_is_kept_and_made_again_if_damaged(yields, folder, capsys):
    first = bk.load_dataset("treasury-yields")
    capsys.readouterr()
    again = bk.load_dataset("treasury-yields")
    assert (again, repr(again), capsys.readouterr().err) == (first, repr(first), "")
    (kept,) = folder.glob("*/*")
    whole = kept.read_bytes()
    for damaged in (b"", whole[:-100], whole[:5000] + b"12345678" + whole[5008:]):
        kept.write_bytes(damaged)
        assert cache.kept("treasury-yields") is None
        assert bk.load_dataset("treasury-yields") == first
    assert len(yields.asked) == 1


def test_any_flipped_bit_of_a_kept_panel_is_noticed(folder):
    panel = bk.example_panel()
    cache.keep("wti", panel._parts)
    assert bk.Panel(cache.kept("wti")) == panel
    (kept,) = folder.glob("*/*")
    whole = kept.read_bytes()
    header = whole.index(b"\x93NUMPY", whole.index(b"prices.npy"))
    for place in (0, *range(header, header + 12), len(whole) // 2, len(whole) - 1):
        kept.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        assert cache.kept("wti") is None


def test_a_silent_server_is_given_up(folder, monkeypatch):
    monkeypatch.setattr(sources, "_SILENT_SECONDS", 0.05)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(sources, "MIRROR", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(bk.DataError, match="Timeout"):
            sources.fetch(SOURCE)


def test_a_panel_that_cannot_be_kept_is_still_given(yields, folder):
    bk.load_dataset("treasury-yields")
    (panels,) = folder.glob("panels*")
    shutil.rmtree(panels)
    panels.touch()
    with pytest.warns(bk.FitWarning, match="cannot be kept"):
        assert len(bk.load_dataset("treasury-yields")) == 372


@pytest.mark.slow
def test_two_processes_load_at_once(yields, folder):
    code = f"""import bayeskf as bk, bayeskf.data.datasets.sources as sources
sources.MIRROR = {sources.MIRROR!r}
assert len(bk.load_dataset("treasury-yields")) == 372"""
    both = [subprocess.Popen([sys.executable, "-c", code]) for _ in range(2)]
    assert [process.wait() for process in both] == [0, 0]
    left = sorted(path.name for path in folder.rglob("*") if path.is_file())
    assert left == ["FedYieldCurve.rda", "treasury-yields.npz"]


def test_an_unknown_name():
    with pytest.raises(bk.DataError, match="Did you mean 'natural-gas'"):
        bk.load_dataset("natural_gas")


@pytest.mark.slow
@pytest.mark.xdist_group("datasets")
@pytest.mark.parametrize("name", LISTED.index)
def test_a_panel_is_as_listed_and_as_converted_independently(name, real_data):
    panel, listed = bk.load_dataset(name), LISTED.loc[name]
    assert [*panel.dates[[0, -1]], panel.shape[1]] == listed[["start", "end", "contracts"]].tolist()
    assert (panel.covariates is not None) == bool(listed["inventory"])
    assert ("calendar " in repr(panel)) == (name != "treasury-yields")
    assert panel.prices.notna().any(axis=1).all()
    stem = "ss_oil_stitched" if name == "ss-oil" else name.replace("-", "_")
    if path := next(real_data.glob(f"{stem}.csv*"), None):
        expected = bk.read_panel(path, dt=5 / 265 if name.startswith("ss") else None)
        pd.testing.assert_frame_equal(panel.prices, expected.prices, check_exact=True)
        np.testing.assert_allclose(panel.maturities, expected.maturities, atol=5e-7, rtol=0)
        np.testing.assert_array_equal(panel.steps, expected.steps)
        np.testing.assert_array_equal(panel.grid.previous, expected.grid.previous)
        # NFCP's count of business days gives an expiry only to within a few days.
        slack = pd.Timedelta(days=4 * (name == "ss-oil-contracts"))
        assert not (abs(panel.expiries - expected.expiries) > slack).any(axis=None)


@pytest.mark.slow
@pytest.mark.xdist_group("datasets")
def test_expiries_are_those_that_the_packages_list(real_data):
    def published(file, table):
        return files.load(real_data / "sources" / file, Request())[table]()

    def ours(name):
        return set(bk.load_dataset(name).expiries.stack().dropna())

    table = published("expiry_table.rda", "expiry_table")
    roots = {"wti": "CL", "brent": "LCO", "natural-gas": "NG", "diesel": "HO", "gasoline": "RB"}
    for name, root in roots.items():
        found, listed = ours(name), set(table["Last.Trade"][table["tick.prefix"] == root])
        assert {day for day in listed if min(found) <= day <= max(found)} <= found
        # The table lacks 2023 for the two products, and its gas ends early.
        gap = {day for day in found if day.year == 2023 and root in ("HO", "RB")}
        assert found - listed == gap | {day for day in found if day > max(listed)}
        panel, own = bk.load_dataset(name).resample("ME"), table[table["tick.prefix"] == root]
        cells = (x.to_numpy().ravel() for x in (panel.expiries, panel.deliveries))
        months = pd.Series(dict(zip(*cells, strict=True)))
        own = own[own["Last.Trade"].isin(months.index)]
        if name == "brent":  # from 2016 on the table's months contradict each other
            own = own[own["Last.Trade"] < "2016-01-29"]
            assert months[pd.Timestamp("2016-01-29")] == pd.Period("2016-03")
        assert len(own) > 100
        for day, year, month in own[["Last.Trade", "Year", "Month"]].itertuples(index=False):
            assert months[day] == pd.Period(year=int(year), month=int(month), freq="M")
    days = published("SS_oil.rda", "SS_oil/final_trading_days").iloc[:, 0]
    assert ours("ss-oil-contracts") == set(days)


@pytest.mark.slow
@pytest.mark.xdist_group("datasets")
@pytest.mark.parametrize("name", ["coffee", "lumber", "live-cattle"])
def test_a_forecast_has_the_dates_and_contracts_that_came(name):
    panel = bk.load_dataset(name)
    ahead = panel.rows(0, -300).ahead(300)
    pd.testing.assert_frame_equal(ahead.expiries.tail(300), panel.expiries.tail(300))


def test_yields_are_dated_by_the_end_of_their_month():
    panel = bk.load_dataset("treasury-yields")
    assert panel.dates.equals(pd.date_range("1982-01-31", "2012-12-31", freq="ME"))
    assert panel.maturities.iloc[0].tolist() == [0.25, 0.5, 1, 2, 3, 5, 7, 10]
    # Bills collapsed after Lehman's failure in September 2008, and not before it.
    assert panel.prices.loc["2008-09-30", "3M"] > 1 > panel.prices.loc["2008-10-31", "3M"]


@pytest.mark.parametrize(
    ("week", "series", "report"),
    [
        ("2020-04-17", "CrudeCushing", "2020-04-22"),
        ("2008-05-23", "Gasoline", "2008-05-29"),  # Memorial Day
        ("2019-12-20", "ULSD", "2019-12-27"),  # Christmas on Wednesday
        ("2010-02-05", "CrudeCushing", "2010-02-12"),  # snow
        ("2023-09-15", "NGLower48", "2023-09-21"),
        ("2022-06-17", "NGLower48", "2022-06-23"),  # a holiday on Monday does not move it
        ("2015-11-06", "NGLower48", "2015-11-13"),  # Veterans Day on Wednesday
    ],
)
def test_report_days(week, series, report):
    assert inventories.report_days(pd.to_datetime([week]), series)[0] == pd.Timestamp(report)


@pytest.mark.slow
@pytest.mark.xdist_group("datasets")
def test_an_inventory_is_unknown_until_it_is_reported(real_data):
    stocks = files.load(real_data / "sources" / "eiaStocks.rda", Request())["eiaStocks"]()
    weekly = stocks.set_index(["series", "date"])["value"].sort_index()
    oil, gas = (bk.load_dataset(name).covariates["inventory"] for name in ("wti", "natural-gas"))
    assert oil["2020-04-21":"2020-04-22"].tolist() == [
        weekly["CrudeCushing", "2020-04-10"],
        weekly["CrudeCushing", "2020-04-17"],
    ]
    assert oil["2022-06-28"] == weekly["CrudeCushing", "2022-06-10"]  # a report was held up
    assert gas["2023-09-21"] == weekly["NGLower48", "2023-09-15"] != gas["2023-09-20"]
    assert gas.dropna().index.equals(gas["2010-01-07":"2025-01-09"].index)


def test_the_command_lists_them(capsys):
    assert main(["datasets"]) == 0
    assert [x.split()[0] for x in capsys.readouterr().out.splitlines()[1:]] == list(LISTED.index)


def test_a_name_stands_for_a_file_unless_there_is_one(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["inspect", "ss-oil", "--end", "1990", "--dt", "1/50"]) == 0
    assert "52 dates x 5 contracts" in (out := capsys.readouterr().out)
    assert "0.02 years each" in out
    assert main(["inspect", "ss-oil", "--unit", "days"]) == 2
    assert main(["inspect", "ss_oil"]) == 1
    assert "bayeskf datasets" in capsys.readouterr().err
    bk.example_panel(dates=9).to_long().to_csv("ss-oil", index=False)
    assert main(["inspect", "ss-oil"]) == 0
    out, err = capsys.readouterr()
    assert "9 dates" in out
    assert "not the data set" in err


@pytest.mark.slow
@pytest.mark.xdist_group("datasets")
def test_the_command_line_uses_a_data_set_s_inventory(capsys):
    fit = "--start 2019 --end 2019-06 --contracts 3 --model gbm --method mle --drift inventory"
    for data in ("natural-gas", "brent --covariates wti"):
        assert main(f"fit {data} {fit}".split()) == 0
        assert "covariate_drift" in capsys.readouterr().out
