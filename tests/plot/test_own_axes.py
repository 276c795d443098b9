"""Plots of one panel in the user's own axes, and the labels of yields."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.text import Text

import bayeskf as bk
from tests.cases import curve_case
from tests.curve.yields import VAR, simulated

PANEL = bk.example_panel(dates=20, contracts=4)


@pytest.fixture
def figure():
    yield (made := plt.figure(figsize=(5, 3)))
    plt.close(made)


@pytest.mark.sweep
@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("name", ["loadings", "season", "volatility"])
def test_a_plot_draws_the_same_in_given_axes_and_touches_nothing_else(fits, figure, name, nested):
    plot, fit = getattr(bk.plot, name), fits("seasonal")
    ours, other = (figure.subfigures(2)[0] if nested else figure).subplots(1, 2)
    before = plt.get_fignums(), plt.gca(), ours.get_position().bounds
    assert plot(fit, ax=ours) is figure
    assert (plt.get_fignums(), plt.gca(), ours.get_position().bounds) == before
    assert (figure.axes, figure.legends, figure.get_layout_engine()) == ([ours, other], [], None)
    assert tuple(figure.get_size_inches()) == (5, 3)
    assert ours.get_legend()
    assert not other.has_data()
    (alone,) = plot(fit).axes
    assert ours.get_ylabel() == alone.get_ylabel()
    for line, expected in zip(ours.lines, alone.lines, strict=True):
        np.testing.assert_array_equal(line.get_xydata(), expected.get_xydata())


def test_season_takes_axes_only_if_it_has_one_panel(figure):
    ax, (model, p) = figure.subplots(), curve_case("nelson-siegel", seasonal=bk.Seasonal())
    both = model.at(PANEL, p | {"season_cos": 0.1, "season_sin": 0.0})
    with pytest.raises(bk.ModelError, match="two panels"):
        bk.plot.season(both, ax=ax)
    assert not ax.has_data()
    assert len(bk.plot.season(both).axes) == 2
    bk.plot.season(bk.NelsonSiegel(seasonal_drift=True).at(PANEL, p), ax=ax)
    assert ax.get_title() == "Seasonal drift of the factors"


def test_several_axes_are_refused(fits, figure):
    with pytest.raises(bk.ModelError, match="one Matplotlib Axes, not ndarray"):
        bk.plot.loadings(fits("seasonal"), ax=figure.subplots(2))


@pytest.mark.sweep
@pytest.mark.parametrize(
    "name", ["surface", "curves", "states", "forecast", "spread", "loadings", "volatility"]
)
def test_yields_are_not_called_prices(name):
    fit = bk.NelsonSiegel(scale="level", dynamics="var").at(simulated(months=24), VAR)
    words = " ".join(x.get_text() for x in getattr(bk.plot, name)(fit).findobj(Text)).lower()
    assert "yield" in words
    assert "price" not in words


def test_yields_are_not_called_prices_in_a_backtest():
    model = bk.NelsonSiegel(scale="level", priors={"factor_corr": VAR["factor_corr"]})
    options = {"horizons": 1, "every": 6, "garch": False, "starts": 1, "progressbar": False}
    result = bk.backtest(model, simulated(months=48), seed=0, **options)
    words = [x.get_text() for x in bk.plot.backtest(result).findobj(Text)]
    assert "RMSE (yield)" in words
    assert "on the yield scale" in repr(result)
    assert "price" not in " ".join([*words, repr(result)])


@pytest.mark.parametrize(("name", "colours"), [("loadings", 4), ("volatility", 2)])
def test_plots_that_share_axes_have_their_own_colours_and_labels(best, figure, name, colours):
    plot, ax = getattr(bk.plot, name), figure.subplots()
    plot(best, ax=ax)
    plot(best, ax=ax, label="late")
    used = {"fit 1": set(), "late": set()}
    for line, text in zip(*ax.get_legend_handles_labels(), strict=True):
        used[text.partition(":")[0]].add(to_hex(line.get_color()))
    assert len(used["fit 1"]) == len(used["late"]) == colours / 2
    assert len(every := used["fit 1"] | used["late"]) == colours
    assert {to_hex(x.get_facecolor()[0]) for x in ax.collections} == every
    assert ax.get_legend().get_texts()[-1].get_text().startswith("late")
    ax.clear()
    plot(best, ax=ax)
    assert not any("fit" in x for x in ax.get_legend_handles_labels()[1])
