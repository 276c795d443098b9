"""Windows of real WTI on which a plain fit misleads."""

import pytest

import bayeskf as bk


@pytest.fixture(scope="module")
def wti(real_data):
    return bk.read_panel(real_data / "wti.csv.gz")


def test_a_bent_ridge_does_not_widen_the_forecast(wti):
    fit = bk.mle(bk.SchwartzSmith(), wti.sel(start="2020-07", end="2020-12", contracts=4))
    tomorrow = fit.forecast(1, seed=0)["price"].isel(contract=0)
    weekdays = 261 * fit.panel.ahead(1).steps[-1]  # two, because the next date skips New Year
    moves = fit.panel.prices.iloc[:, 0].pct_change().std() * weekdays**0.5
    assert float(tomorrow.std() / tomorrow.mean()) == pytest.approx(moves, rel=0.2)


def test_volatilities_bent_to_the_curve_are_named(wti):
    with pytest.warns(bk.FitWarning, match=r"times as volatile .* errors=bk.Errors\(ar=1\)"):
        bk.mle(bk.SchwartzSmith(), wti.sel(start="2021-01", end="2021-06", contracts=12))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_the_worst_outliers_are_the_known_spikes(wti):
    fit = bk.find_map(bk.read_model("market"), wti.sel(contracts=12).drop_nonpositive(), starts=1)
    worst = fit.outliers()[:2]
    assert worst["date"].astype(str).tolist() == ["2008-09-22", "2020-04-21"]
    assert (worst["what"][0], set(worst["kind"])) == ("CL01", {"quote"})
    negative = bk.find_map(bk.JointSurface(), wti.sel(start="2019", contracts=6), starts=1)
    date, what = negative.outliers().loc[0, ["date", "what"]]
    assert (str(date.date()), what) == ("2020-04-20", "CL01")
