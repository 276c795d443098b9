"""A model in words: its equations, and the prior of each parameter."""

import html
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
from pytensor.graph import Variable, ancestors
from pytensor.printing import pprint

from bayeskf.core import notation
from bayeskf.core.engine import Engine
from bayeskf.core.graphs.functions import GRAPH_LOCK, INTERPRETED, Tensor
from bayeskf.core.parameters.domains import Correlation, Increasing, Stationary
from bayeskf.core.parameters.labelled import Labelled
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.parameters.stable import Stable
from bayeskf.data import Panel

_STRUCTURES = {
    Correlation: "a correlation matrix",
    Increasing: "positive and increasing",
    Stationary: "stationary; the prior is on the partial autocorrelations, in (-1, 1)",
    Stable: "a stable matrix",
}
_NOTE = (
    "Time is in years. Priors have PyMC's arguments, apply to each entry of an array, and are "
    "truncated to the range. Maximum likelihood ignores them."
)
_LEVEL_NOTE = (
    " L is the first date's level, on the model's scale. describe(panel) gives the numbers that "
    "depend on a panel."
)


class Equation(NamedTuple):
    """One line of a model. Both parts are in the markup of `bayeskf.core.notation`."""

    about: str
    formula: str


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """The result of `Model.describe`. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    priors : DataFrame
        By parameter: its ``prior`` or fixed value, its ``range``, and whether that prior's
        ``source`` is "default" or "given".

    Examples
    --------
    >>> model.describe(panel).priors.loc["kappa"]
    """

    priors: pd.DataFrame
    _title: str
    _equations: list[Equation]
    _note: str

    def __repr__(self) -> str:
        lines = [f"  {': '.join(map(notation.as_text, filter(None, x)))}" for x in self._equations]
        table = self.priors.to_string(index_names=False)
        return "\n".join([self._title, *lines, "", table, self._note])

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><td style="text-align:left">{notation.as_html(about, maths=False)}</td>'
            f'<td style="text-align:left;font-family:serif;font-size:115%">'
            f"{notation.as_html(formula)}</td></tr>"
            for about, formula in self._equations
        )
        with pd.option_context("display.max_colwidth", None):
            priors = self.priors.to_html(index_names=False, border=0)
        return (
            f'<div><p><b>{html.escape(self._title)}</b></p><table class="equations">{rows}</table>'
            f"{priors}<p>{html.escape(self._note)}</p></div>"
        )


def described(engine: Engine, panel: Panel | None, equations: list[Equation]) -> Description:
    """Return the description, with the priors as far as they are known without any panel."""
    parameters, rows = engine.parameter_set(panel), {}
    level = pt.scalar("L") if panel is None else pt.constant(engine.prepare(panel).inputs["level"])
    fixed = {
        k: engine.given_priors.get(k, x.prior)
        for k, x in parameters.by_name.items()
        if k not in parameters.priors
    }
    # As in a fit, a rule sees the fixed parameters and the earlier ones.
    known = [x for x in parameters.by_name.values() if panel is not None or not x._needs_panel]
    p = {x.name: pt.constant(x._checked(fixed[x.name])) for x in known if x.name in fixed}
    for name, x in parameters.by_name.items():
        given = name in engine.given_priors
        if name in fixed:
            prior = f"fixed at {_shown(p.get(name, fixed[name]))}"
        elif panel is None and not given and engine.sized_by_panel(name):
            prior = "sized by the panel"
        else:
            chosen = parameters.priors[name]
            chosen = chosen if isinstance(chosen, Prior) else chosen(p, level)
            prior = _law(x._aligned(chosen) if given and panel is not None else chosen)
        rows[name] = prior, _range(x, p, level), "given" if given else "default"
        p.setdefault(name, pt.tensor(name, shape=x._shape))
    priors = pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "range", "source"])
    open_ended = panel is None and priors["prior"].str.contains(r"\bL\b|panel").any()
    note = _NOTE + (_LEVEL_NOTE if open_ended else "")
    return Description(priors.rename_axis("parameter"), repr(engine.model), equations, note)


def _law(prior: Prior) -> str:
    arguments = ", ".join(f"{name}={_shown(x)}" for name, x in prior.arguments.items())
    return f"{prior.distribution}({arguments})"


def _range(parameter: Parameter, p: Params, level: Tensor) -> str:
    if structure := _STRUCTURES.get(type(domain := parameter.domain)):
        return structure
    limits = parameter.limits(p, level) if parameter.limits else (None, None)
    own = domain.lower, domain.upper
    lower, upper = (_shown(a if b is None else b) for a, b in zip(own, limits, strict=True))
    left = "[" if domain.closed and lower != "-inf" else "("
    return f"{left}{lower}, {upper}{']' if domain.closed and upper != 'inf' else ')'}"


def _shown(value: Tensor) -> str:
    """Return numbers to four digits, or an expression in other parameters."""
    if isinstance(value, Labelled):
        return repr(value)
    if isinstance(value, Variable):
        if any(x.name and x.owner is None for x in ancestors([value])):
            return _expression(value)
        with GRAPH_LOCK:
            value = pytensor.function([], value, mode=INTERPRETED)()
    array = np.asarray(value, float)
    return f"[{', '.join(map(_shown, array))}]" if array.ndim else f"{array:.4g}"


def _expression(value: Variable) -> str:
    text = re.sub(r"\d+\.\d+(e-?\d+)?", lambda x: f"{float(x[0]):.4g}", pprint(value))
    text = re.sub(r"ExpandDims\{[^}]*\}\((\w+)\)", r"\1", text).replace("\\", "")
    return text[1:-1] if re.fullmatch(r"\([^()]*\)", text) else text
