"""The manual's Python examples run, and its links lead somewhere."""

import re
from functools import partial
from pathlib import Path

import pytest

import bayeskf as bk

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda x: x.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if page.name == "README.md":  # its posterior of real prices would take a minute
        short = {"draws": 50, "tune": 100, "chains": 2, "target_accept": 0.8}
        monkeypatch.setattr(bk, "sample", partial(bk.sample, **short))
    namespace = {"__name__": __name__}
    for code in examples(page):
        exec(compile(code, page.name, "exec"), namespace)
    assert "bk" in namespace


@pytest.mark.parametrize("page", [*PAGES, ROOT / "notebooks" / "README.md"], ids=lambda x: x.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [x for x in targets if not (page.parent / x).exists()] == []
