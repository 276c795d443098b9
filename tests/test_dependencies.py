"""Every package that bayeskf imports is one that it declares."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


def imported(nodes):
    names = set()
    for node in nodes:
        if isinstance(node, ast.Import):
            names |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            names.add(node.module.partition(".")[0])
    return names - {"bayeskf", *sys.stdlib_module_names}


def test_every_import_is_declared():
    extras = [x for name in ("dask", "jax") for x in PROJECT["optional-dependencies"][name]]
    required, optional = (
        {canonicalize_name(Requirement(x).name) for x in listed}
        for listed in (PROJECT["dependencies"], extras)
    )
    owners, undeclared = packages_distributions(), set()
    for path in (ROOT / "bayeskf").rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        for name in imported(ast.walk(tree)):
            # An extra may be missing, so it must not be imported with the module.
            allowed = required if name in imported(tree.body) else required | optional
            if allowed.isdisjoint(map(canonicalize_name, owners.get(name, [name]))):
                undeclared.add(name)
    assert not undeclared
