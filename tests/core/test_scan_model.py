"""An op with only a scan, and a graph that no tape can hold, go through PyTensor's back end."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import bayeskf as bk

pytestmark = pytest.mark.xdist_group("scan")
PANEL = bk.GBM().simulate(
    bk.example_panel(dates=80, contracts=1),
    {"mu": 0.045, "sigma": 0.3, "rate": 0, "error_sd": 0.01},
    seed=0,
)
SIGMA = bk.Parameter("sigma", bk.Prior("HalfNormal", sigma=1), bk.Interval(0), 0.3)


class ByKernel(bk.CurveModel):
    states = ("level",)

    def parameters(self):
        return [SIGMA]

    def measurement(self, p, tau):
        return 0, [1]

    def transition(self, p, dt, time):
        return [0], [[1]], [[p["sigma"] ** 2 * dt]]


class ByScan(bk.ScanModel):
    def parameters(self):
        noise = bk.Prior("HalfNormal", sigma=0.05)
        return [SIGMA, bk.Parameter("error_sd", noise, bk.Interval(0, closed=True), 0.01)]

    def scan(self, p, y, maturities, steps):
        def date(y, dt, a, P, sigma, error_sd):
            P = P + sigma**2 * dt
            v, f = y - a, P + error_sd**2
            return a + P / f * v, P - P**2 / f, -(pt.log(2 * np.pi * f) + v**2 / f) / 2

        start, parameters = [y[0, 0], np.float64(100), None], [p["sigma"], p["error_sd"]]
        return pytensor.scan(date, [y[:, 0], steps], start, parameters, return_updates=False)[2]


@pytest.mark.slow
def test_a_scan_alone_is_maximised_sampled_and_compared(tmp_path):
    ours, theirs = bk.mle(ByScan(), PANEL), bk.mle(ByKernel(), PANEL)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-7)
    np.testing.assert_allclose(ours.cov, theirs.cov, rtol=1e-3)
    posts = {
        type(x).__name__: bk.sample(x, PANEL, seed=0, progressbar=False)
        for x in (ByScan(), ByKernel())
    }
    a, b = (post.summary() for post in posts.values())
    assert (abs(a["mean"] - b["mean"]) < 4 * b["sd"] * np.sqrt(2 / b["ess_bulk"])).all()
    assert abs(bk.compare(posts)["elpd_diff"].iloc[1]) < 0.3
    ours.save(tmp_path / "fit.nc")
    assert bk.load(tmp_path / "fit.nc", ByScan).params == ours.params
    with pytest.raises(bk.ModelError, match="ByScan gives a likelihood alone, and cannot forecast"):
        ours.forecast(1)


def test_a_scan_must_give_a_term_for_each_date():
    class Summed(ByScan):
        def scan(self, *arguments):
            return super().scan(*arguments).sum()

    with pytest.raises(bk.ModelError, match="a log density for each date"):
        bk.mle(Summed(), PANEL)


@pytest.mark.slow
def test_an_unusual_op_in_a_curve_model_is_compiled(capsys):
    class Unusual(ByKernel):
        def transition(self, p, dt, time):
            # It is sigma squared, in a form that PyTensor does not simplify.
            return [0], [[1]], [[(pt.cosh(pt.arcsinh(p["sigma"])) ** 2 - 1) * dt]]

    ours, theirs = bk.mle(Unusual(), PANEL), bk.mle(ByKernel(), PANEL)
    assert "the graph of Unusual" in capsys.readouterr().err
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-7)
    np.testing.assert_allclose(*(x.forecast(2, seed=0)["price"] for x in (ours, theirs)), rtol=1e-4)
