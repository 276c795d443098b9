"""Later dates joined to a panel by expiry, and revised prices."""

import warnings

import numpy as np
import pytest

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS
from tests.data.samples import coded, read_coded

FRAME = coded(dates=24, months=10)
WHOLE = read_coded(FRAME)  # it rolls into row 20


@pytest.mark.parametrize("seed", range(24))
def test_each_quote_lands_where_the_whole_file_has_it(seed):
    rng = np.random.default_rng(seed)
    root, ranks = [("NG", range(1, 8)), ("QQ", range(1, 8)), ("NG", [2, 5, 7])][seed % 3]
    frame, labels = coded(root, dates=24, months=10), [f"{root}{k:02d}" for k in ranks]
    whole, known = read_coded(frame).sel(contracts=labels), int(rng.integers(18, 22))
    # A month that the panel has not yet held is listed from its first quote, so those stay.
    absent = rng.choice(frame["contract"].unique()[:7], rng.integers(4), replace=False)
    night = frame[frame["date"].between(*whole.dates[[known - seed % 2, known + 1]])]
    night = night[~night["contract"].isin(absent)].sample(frac=1, random_state=seed)
    with pytest.warns(bk.FitWarning, match=f"Left out [0-9]+ quotes of {root}[A-Z]24"):
        joined = whole.rows(0, known).append(read_coded(night))
    expected = whole.rows(0, known + 2)
    kept = expected.prices.isin(night["price"].tolist())
    kept.iloc[:known] = True
    assert joined == expected.with_prices(expected.prices.where(kept))
    assert joined.expiries.equals(expected.expiries)
    assert joined.deliveries.equals(expected.deliveries)


def test_ranks_that_skip_a_month_are_matched_by_expiry_too():
    first = bk.Panel.from_wide(WHOLE.prices[:5], WHOLE.maturities[:5])
    tables = (x[5:6].drop(columns="NG04") for x in (WHOLE.prices, WHOLE.maturities))
    night = bk.Panel.from_wide(*(x.set_axis(WHOLE.contracts[:9], axis=1) for x in tables))
    expected = WHOLE.prices.iloc[5].mask(WHOLE.contracts == "NG04")
    assert first.append(night).prices.iloc[-1].equals(expected)


def test_named_contracts_of_another_product_are_refused():
    with pytest.raises(bk.DataError, match="RR01"):
        read_coded(coded("QQ", dates=2)).append(read_coded(coded("RR", dates=3)))


def revised(row):
    prices = WHOLE.prices
    prices.iloc[row, 2] = 3.25
    return WHOLE.with_prices(prices)


def test_a_revised_price_is_taken_only_when_asked_for_and_is_named():
    first, later = WHOLE.rows(0, 10), revised(9)
    with pytest.raises(bk.DataError, match="revise=True"):
        first.append(later)
    for stop in (10, None):
        with pytest.warns(bk.FitWarning, match=r"1 price: NG03 on 2024-01-15 from 3\.\d+ to 3.25"):
            assert first.append(later.rows(9, stop), revise=True) == later.rows(0, stop)
    blank = WHOLE.prices
    blank.iloc[9] = np.nan
    assert first.append(WHOLE.with_prices(blank), revise=True) == WHOLE
    longer = bk.Panel.from_wide(later.prices, later.maturities + 2 / 365)
    with pytest.raises(bk.DataError, match="disagree about NG01"):
        first.append(longer, revise=True)


def test_a_fit_whose_own_dates_are_revised_is_scored_afresh():
    model = bk.SchwartzSmith()
    fit = model.at(WHOLE.rows(0, 10), EXAMPLE_PARAMS).extend(WHOLE.rows(10, 15))
    with warnings.catch_warnings(action="ignore", category=bk.FitWarning):
        late, early = (fit.extend(revised(row), revise=True) for row in (12, 5))
    assert (late.panel, late.loglik) == (revised(12), fit.loglik)
    assert early.loglik == pytest.approx(model.loglik(revised(5), EXAMPLE_PARAMS))
