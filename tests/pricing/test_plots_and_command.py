"""The plots and the command show the library's own numbers."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bayeskf as bk
from bayeskf.cli import main
from tests.pricing.fits import MATURITIES, QUOTES, field, one, two_factor


def median(figure):
    (line,) = (x for x in figure.axes[0].lines if x.get_label() == "median")
    return line.get_data()


def test_volatility_by_expiry():
    fit = two_factor()
    expiries, heights = median(bk.plot.implied_volatility(fit))
    np.testing.assert_allclose(expiries, MATURITIES)
    assert heights[2] == one(bk.price_option(fit, "CL03", 70, expiries[2]))["implied_volatility"]
    assert (np.diff(heights) < 0).all()
    expiries, heights = median(bk.plot.implied_volatility(fit, "CL08"))
    assert expiries[-1] == pytest.approx(MATURITIES["CL08"])
    assert (np.diff(heights) > 0).all()  # a contract grows more volatile as it ages


def test_volatility_by_strike():
    strikes, flat = median(bk.plot.smile(two_factor(), "CL04", 0.1))
    assert strikes[len(strikes) // 2] == QUOTES["CL04"]
    assert np.ptp(flat) == 0
    strikes, curved = median(bk.plot.smile(field("moving"), "CL04", 0.1, strikes=[90, 50, 70]))
    assert list(strikes) == [50, 70, 90]
    assert curved[0] > curved[1] < curved[2]


def test_the_yield_has_bands():
    figure = bk.plot.convenience_yield(two_factor(), 0.03)
    expected = two_factor().convenience_yield(0.03, seed=1).median(["chain", "draw"])
    np.testing.assert_allclose(median(figure)[1], expected, atol=0.01)
    assert len(figure.axes[0].collections) == 2


@pytest.mark.parametrize("name", ["implied_volatility", "smile", "convenience_yield"])
def test_each_draws_on_given_axes(name):
    figure, plot = Figure(), getattr(bk.plot, name)
    left, right = (part.subplots() for part in figure.subfigures(1, 2))
    assert plot(two_factor(), ax=right) is figure
    assert (bool(left.lines), bool(right.lines)) == (False, True)
    with pytest.raises(bk.ModelError, match="one Matplotlib Axes"):
        plot(two_factor(), ax=figure)


@pytest.fixture
def run(best, tmp_path, capsys):
    best.save(tmp_path / "fit.nc")

    def run(line, status=0):
        assert main(["price", str(tmp_path / "fit.nc"), *line.split(), "-o", "-"]) == status
        out, err = capsys.readouterr()
        return (None if status else pd.read_csv(io.StringIO(out))), err

    return run


def test_the_command_prices_an_outright(run, best):
    terms = {"kind": "put", "style": "american", "rate": 0.05, "draws": 50}
    flags = " ".join(f"--{name} {x}" for name, x in terms.items())
    table, said = run(f"--contract CL05 --strike 60,70 --expiry 1/4 --level 0.5 {flags}")
    expected = bk.price_option(best, "CL05", [60, 70], 0.25, **terms).isel(chain=0)
    np.testing.assert_allclose(table["mean"], expected["price"].mean("draw"))
    np.testing.assert_allclose(table["sd"], expected["price"].std("draw"))
    np.testing.assert_allclose(table["upper"], expected["price"].quantile(0.75, "draw"))
    assert "American puts on CL05" in said


def test_the_command_prices_a_surface_with_its_greeks(run, best):
    table, _ = run("--contract CL05 --strike 60,70 --expiry 0.1,2023-12-01 --draws 5")
    expected = bk.price_option(best, "CL05", [60, 70], [0.1, "2023-12-01"], draws=5)
    np.testing.assert_allclose(table["theta"], expected["theta"][0].mean("draw").to_numpy().ravel())
    assert list(table["strike"]) == [60, 70, 60, 70]


def test_the_command_prices_a_spread(run, best):
    table, _ = run("--legs CL04,CL06 --strike=-1,0 --expiry 2023-12-01")
    expected = bk.price_spread_option(best, ("CL04", "CL06"), [-1, 0], "2023-12-01")
    np.testing.assert_allclose(table["delta_CL06"], expected["delta"][0, :, :, 1].mean("draw"))
    assert "outlives CL01" in run("--contract CL01 --strike 70 --expiry 1", 1)[1]


@pytest.mark.parametrize("plot", [bk.plot.implied_volatility, bk.plot.smile])
def test_a_plot_of_many_prices_repeats_a_fits_warning_once(plot, best):
    with pytest.warns(bk.FitWarning, match="A doubt") as caught:
        plot(best._with_warnings(["A doubt."]), draws=10)
    assert [x.filename for x in caught] == [__file__]
