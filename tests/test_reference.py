"""Every public name is in the reference, with its arguments, its result and an example."""

import doctest
import inspect
import json
import re
import runpy
from functools import reduce
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayeskf as bk

DOCS = Path(__file__).parents[1] / "docs"
SITE = runpy.run_path(str(DOCS / "conf.py"))
PAGES = {*bk.__all__, *(f"plot.{name}" for name in bk.plot.__all__)} - {"plot"}
MEMBERS = {f"{kind}.{name}" for kind, names in SITE["MEMBERS"].items() for name in names}
NAMED = {name: reduce(getattr, name.split("."), bk) for name in sorted(PAGES | MEMBERS)}


def sections(thing):
    parts = re.split(r"\n\n(\w+)\n-{3,}\n", inspect.getdoc(thing))
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def test_the_reference_lists_every_name():
    listed = re.findall(r"^   ([\w.]+)$", (DOCS / "reference.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted(PAGES)


RELEASED = json.loads(Path(__file__).with_name("released_interface.json").read_text())["members"]
# Internal members that keep a plain name.
EXCEPTIONS = {"Model": {"engine", "rules"}, "Panel": {"grid"}}


@pytest.mark.parametrize("name", [x for x in sorted(PAGES) if inspect.isclass(NAMED[x])])
def test_a_member_that_is_not_in_the_reference_is_private(name):
    kinds = [x for x in NAMED[name].__mro__ if x.__module__.startswith("bayeskf")]
    members, known = set(), set()
    for kind in kinds:
        members |= {*vars(kind), *inspect.get_annotations(kind)}
        for listed in RELEASED, SITE["MEMBERS"], EXCEPTIONS:
            known |= set(listed.get(kind.__name__, ()))
        described = "\n".join(sections(kind).get(x, "") for x in ("Parameters", "Attributes"))
        known |= set(re.findall(r"\w+", " ".join(re.findall(r"^\w[^:\n]*", described, re.M))))
    assert not {x for x in members if not x.startswith("_")} - known


@pytest.mark.parametrize("name", NAMED)
def test_arguments_result_and_example(name):
    thing = NAMED[name]
    found = sections(thing)
    if not callable(thing):  # a property, whose one line says it all
        return
    # The methods that a subclass writes are shown together, in the example of their class.
    assert ">>> " in found.get("Examples", "") or name.startswith(("CurveModel.", "ScanModel."))
    if name in SITE["RESULTS"] or (inspect.isclass(thing) and issubclass(thing, Exception)):
        return
    signature = inspect.signature(thing)
    heads = re.findall(r"^([\w*][^:\n]*)", found.get("Parameters", ""), re.MULTILINE)
    assert set(re.findall(r"\w+", " ".join(heads))) == set(signature.parameters) - {"self"}
    assert "Returns" in found or inspect.isclass(thing) or signature.return_annotation is None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::bayeskf.FitWarning")
def test_the_examples_run(post, best, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = {"bk": bk, "panel": post.panel, "model": post.model, "post": post, "fit": best}
    given["pooled"] = bk.load(Path(__file__).parent / "inference" / "stored" / "pooled-5.nc")
    given["panels"] = {
        "near": post.panel,
        "other": bk.example_panel(seed=1, dates=200, contracts=4),
    }
    given["desk"] = bk.find_map(bk.Linked(post.model), given["panels"])
    # These are slow, and other tests make the same calls.
    quick = [x for name, x in NAMED.items() if not re.search("lfo|vidence|acktest|ootstrap", name)]
    for text in dict.fromkeys(map(inspect.getdoc, quick)):
        code = "".join(example.source for example in doctest.DocTestParser().get_examples(text))
        exec(compile(code, text.splitlines()[0], "exec"), {"__name__": __name__, **given})
        plt.close("all")
    assert bk.load("fit.nc").params == best.params
