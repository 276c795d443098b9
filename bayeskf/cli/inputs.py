"""From parsed options to a panel and the sampler's settings."""

import os
import re
import shlex
from argparse import Namespace
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import bayeskf as bk
from bayeskf.cli.output import UsageError, say
from bayeskf.exceptions import DataError, listing
from bayeskf.serialization.ready import locate

if TYPE_CHECKING:
    import pandas as pd

    from bayeskf.data import Panel
    from bayeskf.data.refusal import Arguments

_READER = (
    "dt",
    "maturities",
    "unit",
    "expiries",
    "product",
    "columns",
    "sheet",
    "dayfirst",
    "decimal",
    "encoding",
    "delivery_months",
)
_SAMPLER = "draws", "tune", "chains", "target_accept"


def input_files(arguments: Namespace) -> list[object]:
    """Return what may name a file that the command reads."""
    from bayeskf.data.readers.paths import local_files

    model = locate(arguments.model) if arguments.model is not None else None
    sides = arguments.maturities, arguments.expiries, *(arguments.covariates or ())
    return [*local_files(_paths(arguments)), model, *sides]


def chosen_panel(
    arguments: Namespace, default: "Panel | None" = None, model: "bk.Model | None" = None
) -> "Panel":
    """Return the chosen part of the data file, or of the default if there is no file.

    Given a model, only the covariates that it uses are read.
    """
    options, paths = _given(arguments, _READER), _paths(arguments)
    if arguments.data is None and default is not None:
        _refuse(options, "a data file, given with --like")
        panel = default
    elif len(paths) == 1 and _is_dataset(paths[0]):
        _refuse({name: x for name, x in options.items() if name != "dt"}, "a file of prices")
        panel = bk.load_dataset(paths[0], **options)
    else:
        if "columns" in options:
            options["columns"] = _roles(options["columns"])
        if "expiries" in options:
            options["expiries"] = _dates_or_name(options["expiries"])
        panel = _read(paths, options)
    start, end = (date_in(panel, text) for text in (arguments.start, arguments.end))
    panel = panel.sel(start=start, end=end, contracts=arguments.contracts)
    if arguments.covariates:
        wanted = model.engine.traits.covariate_lags if model else None
        panel = panel.with_covariates(covariate_series(arguments, panel, wanted))
    if arguments.drop_nonpositive:
        panel = panel.drop_nonpositive()
    return panel.drop_stale() if arguments.drop_stale else panel


def covariate_series(
    arguments: Namespace, panel: "Panel", wanted: Collection[str] | None
) -> "dict[str, pd.Series]":
    """Return the wanted columns of the files of ``--covariates``, or all, as Series by name.

    The options for ambiguous files apply only to a file that needs them.
    """
    import pandas as pd

    from bayeskf.data.readers.request import Request
    from bayeskf.data.readers.series import read_series
    from bayeskf.data.refusal import Refusal

    columns: dict[str, pd.Series] = {}
    for path in arguments.covariates:
        source = _covariates_of(path) if _is_dataset(path) else path
        try:
            found = read_series(source, panel.dates, wanted)
        except Refusal:
            options = _given(arguments, ("dayfirst", "decimal", "encoding"))
            found = read_series(source, panel.dates, wanted, Request(**options))
        if wanted and not found:
            raise DataError(f"{path} has no column {listing(map(repr, wanted))}.")
        if twice := found.keys() & columns.keys():
            raise DataError(
                f"Two files of --covariates have the column {min(twice)!r}. Rename one."
            )
        columns |= {name: pd.Series(x.values, x.dates) for name, x in found.items()}
    return columns


def single_model(name: str) -> "bk.Model":
    """Return a ready model or a file's, which must be of one product."""
    if isinstance(model := bk.read_model(name), bk.Linked):
        raise UsageError(
            f"{name} links several products. Only 'bayeskf fit' takes it, without --linked, and "
            "with any covariates named in the file."
        )
    return model


def chosen_model(arguments: Namespace) -> "bk.Model":
    """Return the model of ``--model``, with the covariates that the flags give it."""
    model, roles = (
        single_model(arguments.model),
        _given(arguments, ("shift", "drift", "volatility")),
    )
    if roles and not (arguments.covariates or any(map(_is_dataset, _paths(arguments)))):
        raise UsageError(f"--{next(iter(roles))} needs a file of --covariates.")
    if roles and getattr(model, "covariates", True):
        raise UsageError(
            f"--{next(iter(roles))} is for a curve model that has no covariates yet. Name them in "
            "the model's file, under [covariates], or [curve.covariates] for a spread."
        )
    if roles:
        return replace(model, covariates=bk.Covariates(**roles))  # type: ignore[call-arg]
    if arguments.covariates and not model.engine.traits.covariate_lags:
        raise UsageError(
            "The model would not use --covariates. Name them with --shift, --drift or "
            "--volatility, or under [covariates] in a model file."
        )
    return model


def saved_fit(path: str, *also: type) -> Any:
    """Return the fit that a file holds, which is of one panel or of one of these kinds."""
    fit: Any = bk.load(path)
    if not isinstance(fit, (bk.Posterior, bk.Estimate, *also)):
        raise bk.DataError(
            f"{path} holds the fits of several panels ({', '.join(fit)}), and this takes one. "
            f"Save it in Python: bk.load(path)[{next(iter(fit))!r}].save(...)."
        )
    return fit


def _paths(arguments: Namespace) -> list[str]:
    return [arguments.data] if isinstance(arguments.data, str) else arguments.data or []


def _is_dataset(word: str) -> bool:
    """Return whether this is a data set's name. A file or folder called the same comes first."""
    from bayeskf.data.datasets.catalog import DATASETS

    return word in DATASETS and not os.path.exists(word)


def _covariates_of(dataset: str) -> "pd.DataFrame":
    if (covariates := bk.load_dataset(dataset).covariates) is None:
        raise DataError(f"The data set {dataset!r} has no covariates.")
    return covariates


def _read(paths: list[str], options: "Arguments") -> "Panel":
    """Read the files. A refusal shows commands, where the library's shows Python calls."""
    from bayeskf.data.datasets.catalog import DATASETS
    from bayeskf.data.readers.tables.files import MissingFile
    from bayeskf.data.refusal import Refusal

    if len(paths) == 1 and paths[0] in DATASETS:
        say(f"Note: reading ./{paths[0]}, and not the data set of that name.")
    try:
        return bk.read_panel(paths[0] if len(paths) == 1 else paths, **options)
    except MissingFile as missing:
        raise DataError(f"{missing} Or give one name from `bayeskf datasets`.") from None
    except Refusal as refusal:
        data = paths if len(paths) <= 5 else ["DATA"]
        commands = [
            f"`{shlex.join(['bayeskf', 'inspect', *data, *_flags(offer.arguments)])}`"
            + (f" ({offer.outcome})" if offer.outcome else "")
            for offer in refusal.offers
        ]
        advice = f" {refusal.heading} {' or '.join(commands)}." if commands else ""
        raise DataError(refusal.cause + advice) from None


def _flags(options: "Arguments") -> Iterator[str]:
    """Spell the arguments of ``read_panel`` as options."""
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(value, bool):
            yield flag if value else f"--no-{name}"
        elif name == "columns":
            for role, headers in value.items():
                for header in [headers] if isinstance(headers, str) else headers:
                    yield from (flag, f"{role}={header}")
        elif isinstance(value, dict):
            yield from (flag, ",".join(f"{label}={day}" for label, day in value.items()))
        else:
            yield from (flag, ",".join(map(str, value)) if isinstance(value, list) else str(value))


def _dates_or_name(text: str) -> dict[str, str] | str:
    """Read CLZ01=2001-11-19,CLZ02=2002-11-20, or else the name of a file or a sheet."""
    pairs = [re.fullmatch(r" *([^=]+)=([0-9]{4}-[0-9-]{3,5}) *", part) for part in text.split(",")]
    dates = {pair[1]: pair[2] for pair in pairs if pair}
    return dates if len(dates) == len(pairs) and not os.path.exists(text) else text


def date_in(panel: "Panel", text: str | None) -> str | float | None:
    """Return a date as this panel takes it: 2021 is a year, unless its time is numeric."""
    if text is None or panel.dates.dtype.kind == "M":
        return text
    try:
        return float(text)
    except ValueError:
        raise UsageError(f"Time in this panel is a number of years, and {text!r} is not.") from None


def sampler_options(arguments: Namespace) -> "Arguments":
    """Return the NUTS settings that were given."""
    options = _given(arguments, _SAMPLER)
    if getattr(arguments, "method", "nuts") != "nuts":
        _refuse(options, "--method nuts")
    return options


def _given(arguments: Namespace, names: tuple[str, ...]) -> "Arguments":
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _refuse(options: "Arguments", needed: str) -> None:
    if options:
        raise UsageError(f"--{next(iter(options)).replace('_', '-')} applies only to {needed}.")


def _roles(pairs: list[tuple[str, str]]) -> "Arguments":
    headers = {role: [header for name, header in pairs if name == role] for role, _ in pairs}
    return {role: names[0] if len(names) == 1 else names for role, names in headers.items()}
