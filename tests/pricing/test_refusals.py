"""What cannot be priced is refused with the reason."""

import numpy as np
import pandas as pd
import pytest

import bayeskf as bk
from tests.cases import SPREAD, SURFACE, without
from tests.curve.field.cases import JOINT
from tests.pricing.fits import PANEL, two_factor

USUAL = {"contract": "CL03", "strike": 70, "expiry": 0.1}


@pytest.mark.parametrize(
    ("changed", "error", "words"),
    [
        ({"contract": "CL3"}, bk.DataError, "Did you mean 'CL03'"),
        ({"contract": True}, bk.DataError, "no contract True"),
        ({"contract": ["CL03"]}, bk.DataError, "no contract"),
        ({"expiry": 1.0}, bk.DataError, "outlives CL03.*on 2023-06-20"),
        ({"expiry": "2023-06-21"}, bk.DataError, "outlives CL03"),
        ({"expiry": "9999-01-01"}, bk.DataError, "outlives CL03"),
        ({"expiry": 0}, bk.ModelError, "must expire after"),
        ({"expiry": "2023-03-24"}, bk.ModelError, "must expire after"),
        ({"expiry": np.nan}, bk.ModelError, "expiry must be years"),
        ({"expiry": "01/05/2023"}, bk.ModelError, "expiry must be years"),
        ({"expiry": "0.1"}, bk.ModelError, "expiry must be years"),
        ({"expiry": pd.NaT}, bk.ModelError, "expiry must be years"),
        ({"expiry": [[0.1, 0.2]]}, bk.ModelError, "expiry must be years"),
        ({"expiry": [0.1, 1.0]}, bk.DataError, "outlives CL03"),
        ({"expiry": []}, bk.ModelError, "expiry is an empty list"),
        ({"strike": 0}, bk.ModelError, "must be positive"),
        ({"strike": [70, -1]}, bk.ModelError, "must be positive"),
        *(
            ({"strike": x}, bk.ModelError, "finite number or a list")
            for x in ([], np.nan, "70", None, [[70]], [70, [80]], True)
        ),
        ({"rate": 5}, bk.ModelError, r"For 5%, give 0\.05"),
        ({"rate": np.inf}, bk.ModelError, "one finite number"),
        ({"kind": "straddle"}, bk.ModelError, "'call' or 'put'"),
        ({"style": "asian"}, bk.ModelError, "'european' or 'american'"),
        ({"draws": 0}, bk.ModelError, "draws must be"),
        ({"paths": 10}, bk.ModelError, "paths must be"),
    ],
    ids=str,
)
def test_bad_terms(changed, error, words):
    with pytest.raises(error, match=words):
        bk.price_option(two_factor(), **USUAL | changed)


@pytest.mark.parametrize("legs", ["CL", ("CL01",), ("CL02", "CL02"), None, {"CL01", "CL02"}])
def test_bad_legs(legs):
    with pytest.raises(bk.DataError, match="two different contracts"):
        bk.price_spread_option(two_factor(), legs, 0, 0.01)


def test_a_spread_option_ends_with_its_nearer_leg_and_is_european():
    with pytest.raises(bk.DataError, match="outlives CL01"):
        bk.price_spread_option(two_factor(), ("CL06", "CL01"), 0, 0.2)
    with pytest.raises(bk.ModelError, match=r"between 1 and 1\.0101 times"):
        bk.price_spread_option(two_factor(), ("CL05", "CL06"), 0, 0.2, style="american", rate=0.05)


@pytest.mark.parametrize(
    ("model", "params"),
    [(bk.Surface(), SURFACE), pytest.param(bk.JointSurface(), JOINT, marks=pytest.mark.slow)],
    ids=["Surface", "JointSurface"],
)
def test_models_of_levels(model, params):
    fit = model.at(PANEL, params)
    for ask in (
        lambda: bk.price_option(fit, **USUAL),
        lambda: bk.price_spread_option(fit, ("CL03", "CL04"), 0, 0.1),
        lambda: fit.forecast(5, measure="pricing"),
        lambda: fit.convenience_yield(0.03),
    ):
        with pytest.raises(bk.ModelError, match="not lognormal"):
            ask()


def test_what_is_no_fit_or_no_measure():
    with pytest.raises(bk.ModelError, match="not a SchwartzSmith"):
        bk.price_option(bk.SchwartzSmith(), **USUAL)
    with pytest.raises(bk.ModelError, match="'real_world' or 'pricing'"):
        two_factor().forecast(5, measure="Q")


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_a_last_date_with_nothing_to_start_from():
    with pytest.raises(bk.DataError, match="no positive one"):
        bk.Spread().at(without(PANEL, -1), SPREAD).forecast(1, measure="pricing")
    prices = PANEL.prices
    prices.iloc[-1, 2] = -1.0
    with pytest.raises(bk.DataError, match="CL03 is -1"):
        bk.price_option(bk.Spread().at(PANEL.with_prices(prices), SPREAD), **USUAL)


def test_numeric_time_takes_no_date():
    prices = PANEL.prices.iloc[:, :3].set_axis(np.arange(len(PANEL)) / 261)
    with pytest.raises(bk.ModelError, match="time is numeric"):
        bk.price_option(two_factor(bk.Panel.from_wide(prices, [1, 2, 3])), "CL03", 70, "2023-05-01")
