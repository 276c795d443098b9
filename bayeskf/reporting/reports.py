"""One fit as one HTML file that stands alone."""

import base64
import io
import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from importlib import metadata
from os import PathLike
from typing import NamedTuple

import jinja2
import matplotlib.pyplot as plt
from matplotlib.figure import Figure

import bayeskf
from bayeskf import plot
from bayeskf.data.datasets.catalog import DATASETS
from bayeskf.data.datasets.recognition import dataset_of
from bayeskf.data.description import facts_of
from bayeskf.exceptions import DataError, FitWarning, ModelError
from bayeskf.inference.results.estimate import Estimate
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.posterior import Posterior
from bayeskf.plot.fits import SEED
from bayeskf.reporting.cells import Cell, parameter
from bayeskf.reporting.tables import estimate_cells, estimates_of, table
from bayeskf.writing import check_target, replacing

_LIBRARIES = "pymc", "pytensor", "nutpie", "numba", "arviz", "numpy", "scipy", "pandas"
_LEVEL, _STEPS, _DPI = 0.95, 20, 110
_FACTS = {"read": "as read", "odd": "looks odd"}


class _Picture(NamedTuple):
    caption: str
    png: str  # in base 64; empty if it could not be drawn
    fault: str = ""


def report(
    fit: Fit, path: str | PathLike, *, title: str | None = None, source: str | None = None
) -> None:
    """Write a fit as one HTML file, which needs no network and has no script.

    It holds the data's source and quirks, the model, the estimates, convergence, the diagnosis in
    words, the main plots, and the versions and seed. ``fit.report(path)`` does the same.

    Parameters
    ----------
    fit : Posterior or Estimate
    path : str or path
    title : str, optional
        By default, the model's name.
    source : str, optional
        Where the data came from. A part of one of `load_dataset`'s panels is known by its quotes.

    Raises
    ------
    OSError
        If the file cannot be written. Any old one is then as it was.

    Examples
    --------
    >>> bk.report(fit, "fit.html", source="Simulated by bk.example_panel")
    """
    if not isinstance(fit, Fit):
        raise ModelError(
            f"report needs the fit of one panel, not a {type(fit).__name__}. Of several panels, "
            "take fit[name]."
        )
    for name, text in ("title", title), ("source", source):
        if not isinstance(text, str | None):
            raise ModelError(f"{name} must be text, not {text!r}.")
    check_target(path)
    with _kept_warnings() as raised:
        parts = _numbers(fit) | _diagnosis(fit) | {"pictures": _pictures(fit)}
    page = _template().render(
        title=title or f"A fit of {type(fit.model).__name__}",
        summary=fit._description(),
        warnings=list(dict.fromkeys([*fit.warnings, *raised])),
        facts=[("source", source or _source(fit)), *_panel_facts(fit)],
        model=fit.model.describe(fit._fitted_panel)._repr_html_(),
        convergence=_convergence(fit),
        versions=_versions(fit),
        **parts,
    )
    with replacing(path) as draft:
        draft.write_text(page, "utf-8", "replace")


def _template() -> jinja2.Template:
    loader = jinja2.PackageLoader("bayeskf.reporting", ".")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.get_template("report.html")


@contextmanager
def _kept_warnings() -> Iterator[list[str]]:
    """Collect the doubts that arise meanwhile, as the page's reader must see them too."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        yield texts
    for x in caught:
        if issubclass(x.category, FitWarning):
            texts.append(str(x.message))
        else:
            warnings.warn_explicit(x.message, x.category, x.filename, x.lineno)


def _source(fit: Fit) -> str:
    if (name := dataset_of(fit.panel.grid)) is None:
        return "Not stated."
    entry = DATASETS[name]
    credit = entry.files[0].credit
    return f"Every quote is in the data set {name!r}: {entry.description}, {entry.unit}. {credit}"


def _panel_facts(fit: Fit) -> list[tuple[str, str]]:
    facts = facts_of(fit.panel._parts, fit.panel.grid)
    if not any(name == "odd" for name, _ in facts):
        facts.append(("odd", "nothing"))
    return [(_FACTS.get(name, name), text) for name, text in facts]


def _numbers(fit: Fit) -> dict[str, object]:
    """Return each estimate with its plain and its robust interval, and the criteria."""
    plain = table(fit, level=_LEVEL)
    (own,) = (plain.estimates[name] for name in plain.statistics)
    robust = estimates_of(fit, _LEVEL, True) if fit._was_fitted else None
    rows: list[list[Cell]] = []
    for label in own.index:
        wider = [] if robust is None else [estimate_cells(fit, robust, label)[1]]
        rows.append([parameter(label), *estimate_cells(fit, own, label), *wider])
    chains = fit._convergence if isinstance(fit, Posterior) else None
    return {
        "level": f"{_LEVEL:.0%}",
        "robust": robust is not None,
        "estimates": rows,
        "statistics": plain._lower_rows,
        "chains": [] if chains is None else [(parameter(k), x) for k, x in chains.iterrows()],
    }


def _convergence(fit: Fit) -> list[str]:
    if isinstance(fit, Posterior):
        return [f"{fit.headline}.", *(fit._sampler_warnings or ["R-hat and ESS give no warning."])]
    assert isinstance(fit, Estimate)
    if not fit._was_fitted:
        return ["The parameters were given, and were not fitted to this panel."]
    return [f"The search {'ended' if fit.converged else 'did NOT end'} at a maximum."]


def _diagnosis(fit: Fit) -> dict[str, object]:
    try:
        return {"diagnosis": fit.diagnose()._sentences()}
    except (DataError, ModelError) as error:
        return {"diagnosis": [f"The assumptions were not checked. {error}"]}


def _pictures(fit: Fit) -> list[_Picture]:
    drawings: dict[str, Callable[[Fit], Figure]] = {
        "Fitted and observed curves": plot.curves,
        "The states over time": plot.states,
        "Observed volatility, against that of panels simulated from the fit": plot.volatility,
        "Standardised innovations": plot.residuals,
        f"A forecast of {_STEPS} dates": partial(plot.forecast, steps=_STEPS),
    }
    return [_picture(caption, partial(draw, fit)) for caption, draw in drawings.items()]


def _picture(caption: str, draw: Callable[[], Figure]) -> _Picture:
    try:
        figure = draw()
    except (DataError, ModelError) as error:
        return _Picture(caption, "", str(error))
    plt.close(figure)  # or a desktop session would keep its window
    figure.savefig(image := io.BytesIO(), format="png", dpi=_DPI, metadata={"Software": None})
    return _Picture(caption, base64.b64encode(image.getvalue()).decode())


def _versions(fit: Fit) -> list[tuple[str, str]]:
    unknown = "not known; a fit keeps a whole-number seed, but its file does not"
    found = [
        ("seed of the fit", unknown if fit._seed is None else str(fit._seed)),
        ("seed of the plots", str(SEED)),
        ("bayeskf", bayeskf.__version__),
        ("Python", platform.python_version()),
    ]
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found.append((name, metadata.version(name)))
    return found
