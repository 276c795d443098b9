"""Fits side by side, in each format."""

import shutil
import subprocess

import numpy as np
import pytest

import bayeskf as bk
from bayeskf.reporting.cells import numbers, rounded

AWKWARD = r"<b>50% & $x_1$ #2 | {a} ~^\ </b>"


@pytest.fixture(scope="module")
def both(post, best):
    return bk.table({AWKWARD: post, "MLE": best}, level=0.9)


def test_the_printed_numbers_are_those_of_the_draws_and_of_the_panel(both, post, best, panel):
    rows = [[x.strip() for x in line.split(" | ")] for line in both.to_markdown().splitlines()]
    at = next(k for k, row in enumerate(rows) if row[0] == r"| $\kappa$")
    shown = [rows[at][1], *rows[at + 1][1].strip("[]").split(", ")]
    draws = post.idata["posterior"]["kappa"].to_numpy()
    expected = [draws.mean(), *np.quantile(draws, [0.05, 0.95])]
    half_a_digit = 0.5 * 10.0 ** -len(shown[0].partition(".")[2])
    np.testing.assert_allclose(np.array(shown, float), expected, rtol=0, atol=half_a_digit)
    assert half_a_digit < draws.std() / 5
    facts = both.statistics
    assert list(facts.loc["Observations"]) == [panel.prices.count().sum()] * 2
    assert list(facts.loc["Dates"]) == [len(panel.prices.dropna(how="all"))] * 2
    assert facts.loc["AIC", "MLE"] == pytest.approx(16 - 2 * best.model.loglik(panel, best.params))
    density = post.idata["log_likelihood"]["y"].stack(s=("chain", "draw"))
    waic = (np.log(np.exp(density).mean("s")) - density.var("s")).sum()
    assert facts.loc["elpd (WAIC)", AWKWARD] == pytest.approx(float(waic))
    assert "90% intervals" in both.notes[0]
    assert len(both.notes) == 1


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ((1.23456, 1.1, 1.4), "1.23 1.10 1.40"),
        ((0.0041234, 0.00401, 0.00424), "0.00412 0.00401 0.00424"),
        ((5.0, 0.004, 9.0), "5.0 0.004 9.0"),
        ((1234.56, 900.2, 3e12), "1235 900 3.000e+12"),
        ((2.345e-8, 1.2e-8, 4e-8), "2.3e-08 1.2e-08 4.0e-08"),
        ((0.123456, np.nan, np.nan), "0.1235 nan nan"),
    ],
)
def test_digits_follow_the_interval(given, shown):
    assert rounded(*given) == shown.split()


def test_powers_and_thousands_in_latex():
    assert numbers("[-1.2e-08, inf]").latex == r"$[-1.2 \times 10^{-8}, \infty]$"
    assert numbers("1,200.5").latex == "$1{,}200.5$"


def test_other_data_and_fixed_values_are_named(best, panel):
    model = bk.SchwartzSmith(priors={"lambda_chi": 0})
    given = model.at(panel.rows(0, 40), best.params | {"lambda_chi": 0})
    found = bk.table({"all": best, "given": given}, True, names=["lambda_chi", "kappa"])
    assert list(found.estimates.index) == ["lambda_chi", "kappa"]
    assert found.estimates["all"]["upper"]["kappa"] == best.summary(robust=True)["upper"]["kappa"]
    for text in "(fixed)", "(no interval)", "different data", "model that is wrong":
        assert text in repr(found)
    assert found.statistics["given"].isna()["AIC"]


def test_labels_stay_text(both):
    assert "<b>" not in both._repr_html_()
    assert "&lt;b&gt;50% &amp;" in both._repr_html_()
    assert both.to_markdown().splitlines()[0].replace(r"\|", "").count("|") == 4
    assert r"$\mu_{\xi}^{*}$" in both.to_latex()


def test_the_latex_compiles(both, tmp_path):
    if not (program := next(filter(None, map(shutil.which, ["pdflatex", "xelatex"])), None)):
        pytest.skip("neither pdflatex nor xelatex is on the PATH")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "t.tex").write_text(f"{start}\n{both.to_latex()}\\end{{document}}\n")
    command = [program, "-interaction=nonstopmode", "-halt-on-error", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    if "booktabs.sty' not found" in done.stdout:
        pytest.skip("this LaTeX lacks the package booktabs")
    assert done.returncode == 0, done.stdout


def test_bad_input_is_named(best):
    for fits, cause in ([best], "not a list"), ({}, "empty dict"), ({"a": 1}, "'a' must be one"):
        with pytest.raises(bk.ModelError, match=cause):
            bk.table(fits)
    with pytest.raises(bk.ModelError, match=r"No fit reports 'kapa'.*kappa"):
        bk.table(best, names="kapa")
