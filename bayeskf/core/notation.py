"""Symbols and equations, written once in a little of LaTeX, and shown as text or HTML too.

That little is Greek letters, a few signs, and subscripts and superscripts in braces.
"""

import html
import re
import unicodedata

_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi rho sigma tau phi chi"
_LETTERS = {
    name: unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}")
    for name in [*_GREEK.split(), "psi", "omega", "pi"]
}
_SIGNS = _LETTERS | {"Delta": "Δ", "Omega": "Ω", "Sigma": "Σ", "sum": "∑", "infty": "∞"}
_SIGNS |= {"leftarrow": "←", "cdot": "·"}


def symbol(name: str) -> str | None:
    """Return a parameter's symbol, if its name spells one, as ``mu_xi_star`` does."""
    head, *below = name.removesuffix("_star").split("_")
    if head not in _LETTERS or not all(x in _LETTERS or re.fullmatch("[a-z]", x) for x in below):
        return None
    subscript = " ".join(f"\\{x}" if x in _LETTERS else x for x in below)
    return f"\\{head}" + (f"_{{{subscript}}}" if below else "") + "^{*}" * name.endswith("_star")


def as_text(formula: str) -> str:
    """Return a formula in Unicode."""
    bare = re.sub(r"([_^])\{([\w*∞]+)\}", r"\1\2", _with_signs(formula))
    return bare.replace("^*", "*").replace("{", "(").replace("}", ")")


def as_html(formula: str, *, maths: bool = True) -> str:
    """Return a formula as HTML that needs no script and no font of its own."""
    text = html.escape(_with_signs(formula), quote=False)
    text = text.replace("-", "&minus;") if maths else text
    text = re.sub(r"_\{([^{}]*)\}", r"<sub>\1</sub>", text)
    return re.sub(r"\^\{([^{}]*)\}", r"<sup>\1</sup>", text)


def _with_signs(formula: str) -> str:
    return re.sub(r"\\([A-Za-z]+)", lambda found: _SIGNS[found[1]], formula)
