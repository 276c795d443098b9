"""The manual as a site. The source folder is the project's root, so every link works in both."""

import inspect
import shutil
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import bayeskf as bk

ROOT = Path(__file__).parents[1]

project, release = "bayeskf", bk.__version__
root_doc = "README"
include_patterns = ["README.md", "docs/**", "notebooks/*"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints", "docs/templates"]
templates_path = [str(ROOT / "docs" / "templates")]
extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # so that equations render with no network
    "sphinx_copybutton",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes alone: curly quotes would change the strings that arguments take
nb_execution_mode = "off"
copybutton_exclude = ".linenos, .gp"

default_role = "py:obj"
autodoc_typehints = "none"  # the docstrings say the same in plainer words
napoleon_use_ivar, napoleon_use_param, napoleon_use_rtype = True, False, False

html_title = "bayeskf"
html_theme = "pydata_sphinx_theme"
html_theme_options = {"secondary_sidebar_items": ["page-toc"], "footer_start": []}
html_sidebars = {"README": [], "docs/bibliography": []}
html_static_path, html_css_files = ["templates/static"], ["manual.css"]
html_show_sourcelink = html_copy_source = False

# These classes have methods for users. The other models only fill in those of their base.
_WITH_MEMBERS = "Panel Model CurveModel ScanModel Posterior Estimate Backtest Bootstrap Diagnosis"
_WITH_MEMBERS += " PooledPosterior Linked LinkedFit Table"
_INTERNAL = {"engine", "grid"}
#: Users are given these, and never call them.
RESULTS = {
    "Panel",
    "Posterior",
    "PooledPosterior",
    "LinkedFit",
    "Estimate",
    "Backtest",
    "Bootstrap",
    "Diagnosis",
    "Description",
    "Evidence",
    "Table",
    "LikelihoodRatio",
}


def _members(kind: type) -> list[str]:
    """Return the public methods and properties, but for those of `Model` or of any dict."""
    inherited = dir(bk.Model) if kind in (bk.CurveModel, bk.ScanModel) else dir(Mapping)
    return [
        name
        for name, member in inspect.getmembers(kind)
        if (inspect.isroutine(member) or isinstance(member, property | cached_property))
        and not (name.startswith("_") or name in _INTERNAL or name in inherited)
    ]


MEMBERS = {name: _members(getattr(bk, name)) for name in _WITH_MEMBERS.split()}
autosummary_context = {"public_members": MEMBERS, "results": RESULTS}

# Pages that are also read outside the site would show a toctree as a block of code.
_NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"), key=lambda x: int(x.stem.split("-")[0]))
_CONTENTS = {
    "README": ["docs/guide", "notebooks/README", "docs/reference", "docs/bibliography"],
    "notebooks/README": [path.stem for path in _NOTEBOOKS],
}


def _add_contents(app, page: str, source: list[str]) -> None:
    if page in _CONTENTS:
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *_CONTENTS[page], "```"])


def _add_index(app, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / "README.html", app.outdir / "index.html")


def setup(app) -> None:
    app.connect("source-read", _add_contents)
    app.connect("build-finished", _add_index)
