"""Time and peak memory of read_panel on simulated files, up to ten times 4,570 dates x 36.

Run: python -m benchmarks reading
"""

import multiprocessing
import tempfile
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

from bayeskf.data import example_panel, read_panel

DATES, CONTRACTS = 4_570, 36
SCALES = (1, 3, 10)
FILES, ROWS_A_FILE = 1_000, 250


def write(folder: Path, scale: int) -> dict[str, Path]:
    panel = example_panel(dates=DATES * scale, contracts=CONTRACTS)
    long = panel.to_long().round({"maturity": 6, "price": 2})
    files = {
        "long CSV": folder / "long.csv",
        "long CSV, gzip": folder / "long.csv.gz",
        "long Parquet": folder / "long.parquet",
        "wide CSV, expiries by rule": folder / "wide.csv",
        "wide xlsx, expiries by rule": folder / "wide.xlsx",
    }
    long.to_csv(files["long CSV"], index=False)
    long.to_csv(files["long CSV, gzip"], index=False)
    long.to_parquet(files["long Parquet"])
    wide = panel.prices.round(2)
    wide.to_csv(files["wide CSV, expiries by rule"])
    wide.to_excel(files["wide xlsx, expiries by rule"])
    return files


def write_contracts(folder: Path) -> None:
    """Write made-up prices for each month from 1980 on, in a file named after the contract."""
    for month in pd.period_range("1980-01", periods=FILES, freq="M"):
        dates = pd.bdate_range(
            end=(month - 1).start_time + pd.Timedelta(days=9), periods=ROWS_A_FILE
        )
        settle = (
            example_panel(month.ordinal, dates=ROWS_A_FILE, contracts=1).prices["CL01"].round(2)
        )
        columns = dict.fromkeys(("Open", "High", "Low", "Settle"), settle.to_numpy())
        name = f"CL{'FGHJKMNQUVXZ'[month.month - 1]}{month.year}.csv"
        pd.DataFrame(columns | {"Volume": 100}, dates.rename("Date")).to_csv(folder / name)


def measure(path: Path) -> tuple[float, float | None]:
    """Return CPU seconds, and the peak of Python's and NumPy's memory in MB."""
    start = time.process_time()
    read_panel(path)
    seconds = time.process_time() - start
    if path.suffix == ".xlsx":  # tracing makes it too slow
        return seconds, None
    tracemalloc.start()
    read_panel(path)
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def report(name: str, path: Path, quotes: int) -> None:
    # A new process each time, so that the readers' own imports are counted.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        seconds, peak = pool.submit(measure, path).result()
    memory = "" if peak is None else f"{peak:.0f}"
    print(f"{name:<30}{quotes:>11,}{seconds:>9.2f}{memory:>9}", flush=True)


def main() -> None:
    print(f"{'file':<30}{'quotes':>11}{'seconds':>9}{'peak MB':>9}")
    with tempfile.TemporaryDirectory() as folder:
        write_contracts(Path(folder))
        report(f"folder of {FILES:,} CSV files", Path(folder), FILES * ROWS_A_FILE)
    for scale in SCALES:
        with tempfile.TemporaryDirectory() as folder:
            for name, path in write(Path(folder), scale).items():
                report(name, path, DATES * scale * CONTRACTS)


if __name__ == "__main__":
    main()
