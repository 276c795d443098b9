"""A later panel's maturities must run on from the earlier ones."""

import pandas as pd
import pytest

import bayeskf as bk
from tests.data.samples import rolling

DATES = pd.bdate_range("2024-01-02", periods=70)
MONTHLY = pd.date_range("2024-01-01", periods=40, freq="MS") + pd.Timedelta(days=19)


def rescaled(panel, change):
    return bk.Panel.from_wide(panel.prices, change(panel.maturities), unit="years")


@pytest.mark.parametrize("ranks", [[1, 2, 3, 4, 5, 6], [1, 5, 9, 13]])
@pytest.mark.parametrize("scale", [12, 52, 1 / 12, 1 / 365, 365 / 261, 261 / 365])
@pytest.mark.parametrize("stop", [26, 31])
def test_another_unit_is_refused(ranks, scale, stop):
    panel = rolling(DATES, MONTHLY, ranks)
    with pytest.raises(bk.DataError, match="do not run on"):
        panel.rows(0, 25).append(rescaled(panel.rows(25, stop), lambda x: x * scale))


def test_a_lone_column_in_months_is_refused():
    panel = rolling(DATES, MONTHLY, [1])
    with pytest.raises(bk.DataError, match="do not run on"):
        panel.rows(0, 27).append(rescaled(panel.rows(27, 31), lambda x: x * 12))


def test_other_contracts_are_refused(best):
    ahead = best.panel.ahead(1).rows(-1, None)
    later = ahead.with_prices(best.panel.prices.ffill().tail(1))
    with pytest.raises(bk.DataError, match="do not run on"):
        best.extend(rescaled(later, lambda x: x + 2))


@pytest.mark.parametrize("ranks", [[1], [3], [3, 4], [1, 2, 3], [1, 5, 9], [10, 11, 12]])
@pytest.mark.parametrize("every", [1, 3])
def test_rolls_and_gaps_run_on(ranks, every):
    panel = rolling(DATES, MONTHLY[::every], ranks)
    for known, start in [(1, 1), (13, 13), (14, 14), (35, 35), (5, 65)]:
        joined = panel.rows(0, known).append(panel.rows(start, None))
        assert joined.rows(known, None) == panel.rows(start, None)
