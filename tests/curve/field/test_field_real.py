"""Fits to real curves, which are skipped without them."""

import numpy as np
import pytest

import bayeskf as bk
from validation.windows import FITTED, curve_score, window

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")]


@pytest.mark.parametrize(
    ("name", "least"), [("wti", 59.3), ("natural_gas", 44.9), ("heating_oil", 57.3)]
)
def test_scores_of_the_next_900_dates(real_data, name, least):
    model, panel = bk.read_model("market"), window(name)
    fit = bk.find_map(model, panel.rows(0, FITTED), starts=2)
    assert curve_score(model, panel, fit.params) > least


@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
@pytest.mark.parametrize(("end", "cancel"), [("2004", False), ("2007", True)])
def test_factors_that_nearly_cancel_are_named(real_data, end, cancel):
    corn = bk.read_panel(real_data / "corn.csv").sel(end=end).rows(-750, None)
    fit = bk.find_map(bk.read_model("market"), corn, starts=1)
    assert (fit.params["rho"] < -0.9) == cancel
    assert any("factors nearly cancel" in message for message in fit.warnings) == cancel


def test_the_joint_surface_predicts_through_a_negative_price(real_data):
    panel = bk.read_panel(real_data / "wti.csv.gz").sel(start="2019", end="2020", contracts=6)
    fit = bk.find_map(bk.JointSurface(), panel, starts=2)
    innovations, changes = fit.residuals()["innovation"][1:], panel.grid.changes(panel.grid.prices)
    seen = ~np.isnan(changes)
    assert panel.grid.prices.min() < 0
    assert np.mean(innovations.to_numpy()[seen] ** 2) < 1.1 * np.mean(changes[seen] ** 2)
