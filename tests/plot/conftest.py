import functools
import warnings

import pandas as pd
import pytest

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS

PANEL = bk.example_panel(dates=80, contracts=5)


def _seasonal():
    model = bk.SchwartzSmith(seasonal=bk.Seasonal(2))
    params = EXAMPLE_PARAMS | {"season_cos": [0.05, 0.01], "season_sin": [0.02, 0]}
    return bk.mle(model, model.simulate(bk.example_panel(dates=80, contracts=12), params, seed=0))


def _numeric():
    """Numeric time, a blank date, and labels that Matplotlib would take for mathematics."""
    prices = pd.DataFrame(
        PANEL.prices.to_numpy()[:, :2], pd.RangeIndex(80) / 261, ["$\\a$", "$\\b$"]
    )
    prices.iloc[40] = float("nan")
    return bk.mle(bk.GBM(), bk.Panel.from_wide(prices, [0.1, 0.2]), starts=1)


MAKERS = {
    "posterior": lambda: bk.sample(
        bk.SchwartzSmith(), PANEL, draws=100, tune=100, chains=2, seed=0, progressbar=False
    ),
    "seasonal": _seasonal,
    "numeric": _numeric,
    "nelson-siegel": lambda: bk.mle(bk.NelsonSiegel(), PANEL, starts=1),
    "surface": lambda: bk.mle(bk.Surface(), PANEL, starts=1),
    "spread": lambda: bk.find_map(bk.Spread(), PANEL, starts=1),
}


@pytest.fixture(scope="session")
def fits():
    """A function from a name to a rough fit, made once."""

    @functools.cache
    def fit(name):
        with warnings.catch_warnings(action="ignore", category=bk.FitWarning):
            return MAKERS[name]()

    return fit
