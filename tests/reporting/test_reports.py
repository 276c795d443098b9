"""The report in one file, and its command."""

import base64
import re
from html.parser import HTMLParser

import numpy as np
import pytest

import bayeskf as bk
from bayeskf.cli import main
from bayeskf.data.datasets import cache, recognition
from bayeskf.reporting import reports

MARKUP = "<script>x</script>{{7*7}}"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.words = set(), [], []
        self.feed(path.read_text("utf-8"))
        self.text = "|".join(filter(None, map(str.strip, self.words)))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [x for name, x in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.words.append(data)


def test_a_report_stands_alone_and_says_what_the_fit_does(post, tmp_path):
    post.report(tmp_path / "fit.html", source="Simulated")
    page = Page(tmp_path / "fit.html")
    images = [x.removeprefix("data:image/png;base64,") for x in page.addresses if x[0] != "#"]
    assert [base64.b64decode(x)[:4] for x in images] == [b"\x89PNG"] * 5
    assert not page.tags & {"script", "link"}
    for text in "source|Simulated", "seed of the fit|1|", f"numpy|{np.__version__}", "1 blank date":
        assert text in page.text
    assert all(x in page.text for x in post.diagnose()._sentences())
    shown = re.search(r"\|half_life\|([\d.]+)\|\[([\d.]+), ([\d.]+)\]", page.text).groups()
    draws = np.log(2) / post.idata["posterior"]["kappa"].to_numpy()
    expected = [draws.mean(), *np.quantile(draws, [0.025, 0.975])]
    half_a_digit = 0.5 * 10.0 ** -len(shown[0].partition(".")[2])
    np.testing.assert_allclose(np.array(shown, float), expected, rtol=0, atol=half_a_digit)


def test_the_command_keeps_labels_as_text_and_explains_a_missing_plot(best, tmp_path, monkeypatch):
    def refuse(fit, **_):
        raise bk.ModelError(f"No plot of {MARKUP}.")

    for name in "curves", "states", "volatility", "residuals", "forecast":
        monkeypatch.setattr(reports.plot, name, refuse)
    prices = best.panel.prices.iloc[:40, :2].set_axis([MARKUP, "b"], axis=1)
    model = bk.SchwartzSmith(errors=bk.Errors(per_contract=True))
    saved, output = str(tmp_path / "fit.nc"), tmp_path / "fit.html"
    model.at(bk.Panel.from_wide(prices, [0.1, 0.2]), best.params).save(saved)
    assert main(["report", saved, "-o", str(output), "--title", MARKUP, "--source", MARKUP]) == 0
    page = Page(output)
    assert "script" not in page.tags
    for text in f"error_sd[{MARKUP}]", f"source|{MARKUP}", f"No plot of {MARKUP}", "not known":
        assert text in page.text
    assert "were not fitted to this panel" in page.text
    assert main(["report", saved, "-o", saved]) == 2


def test_a_data_set_is_credited_only_if_it_has_every_quote(panel, monkeypatch):
    monkeypatch.setattr(cache, "kept", lambda name: panel._parts if name == "corn" else None)
    part = panel.rows(20, 90).sel(contracts=3)
    assert recognition.dataset_of(part.grid) == "corn"
    changed = part.prices.to_numpy().copy()
    changed[tuple(np.argwhere(changed > 0)[-1])] += 0.01
    assert recognition.dataset_of(part.with_prices(changed).grid) is None


def test_bad_input_is_named(best, tmp_path):
    with pytest.raises(OSError, match="folder that exists"):
        best.report(tmp_path / "no" / "fit.html")
    with pytest.raises(bk.ModelError, match="title must be text"):
        best.report(tmp_path / "fit.html", title=3)
    with pytest.raises(bk.ModelError, match="one panel, not a dict"):
        bk.report({"a": best}, tmp_path / "fit.html")
