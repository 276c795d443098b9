"""A model as plain data, for model files and saved fits. Nothing in it is ever run as code."""

import importlib
import pkgutil
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from bayeskf import spread, surface
from bayeskf.core.leads import Leads
from bayeskf.core.model import Model
from bayeskf.core.parameters.labelled import Labelled, frozen_numbers
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.registry import MODELS, PARTS
from bayeskf.curve import catalog
from bayeskf.exceptions import ModelError, suggest

# Models register themselves as their modules load.
for _family in (catalog, surface, spread):
    for _module in pkgutil.iter_modules(_family.__path__, f"{_family.__name__}."):
        importlib.import_module(_module.name)


def to_spec(value: Any) -> Any:
    """Return a model, or any part of one, as dicts, lists, text and numbers."""
    if isinstance(value, Prior):
        return {"distribution": value.distribution, **to_spec(value.arguments)}
    if isinstance(value, Labelled):
        return to_spec(vars(value))
    kinds = [k for parts in PARTS.values() for k, part in parts.items() if isinstance(value, part)]
    if isinstance(value, Model) or kinds:  # the last is the most specific
        options = {x.name: getattr(value, x.name) for x in fields(value)}
        if options.get("initial"):
            options["initial"] = dict(zip(("mean", "cov"), options["initial"], strict=True))
        name = {"model": _name_of(type(value))} if not kinds else {"kind": kinds[-1]}
        return {key: to_spec(x) for key, x in (name | options).items() if x is not None}
    if isinstance(value, Mapping):
        return {key: to_spec(x) for key, x in value.items()}
    if isinstance(value, tuple | list):
        return [to_spec(x) for x in value]
    if isinstance(value, str | bool | int | float):
        return value
    raise ModelError(f"Cannot store the option {value!r}: only text, numbers and lists of them.")


def _name_of(kind: type) -> str:
    return kind.__name__ if kind in MODELS.values() else f"custom:{kind.__name__}"


def from_spec(spec: Mapping, custom: Model | type[Model] | None = None, where: str = "") -> Model:
    """Invert `to_spec`. ``custom`` is a model that is not built in, or its class."""
    name = _table(spec, where).get("model")
    if isinstance(name, str) and name.startswith("custom:"):
        kind = type(custom) if isinstance(custom, Model) else custom
        if not isinstance(kind, type) or _name_of(kind) != name:
            own = name.removeprefix("custom:")
            raise ModelError(
                f"This is a fit of your own class {own}. Pass it: bk.load(path, {own})."
            )
        if isinstance(custom, Model):
            given = spec.get("covariates", {})
            leads = Leads(tuple(given.get("moves", ())), given.get("gap", ""))
            return custom.engine.following(leads) if leads.moves else custom
    elif name is None:
        check_keys(spec, {"model", *(x.name for k in MODELS.values() for x in fields(k))}, where)
        raise ModelError(f"The key '{where}model' is missing. It is one of {', '.join(MODELS)}.")
    elif not isinstance(name, str) or name not in MODELS:
        raise ModelError(f"Unknown {where}model {name!r}. {suggest(name, MODELS)}")
    else:
        kind = MODELS[name]
    check_keys(spec, ["model", *(x.name for x in fields(kind))], where)
    options = {
        key: _option(key, x, custom, f"{where}{key}.") for key, x in spec.items() if key != "model"
    }
    return kind(**options)


def _option(key: str, value: Any, custom: Model | type[Model] | None, where: str) -> Any:
    if key == "curve":
        return from_spec(value, custom, where)
    if key in PARTS:
        parts, options = PARTS[key], dict(_table(value, where))
        if not isinstance(kind := options.pop("kind", None), str | None) or kind not in parts:
            named = [name for name in parts if name]
            raise ModelError(f"Unknown {where}kind {kind!r}. {suggest(kind, named)}")
        check_keys(options, [x.name for x in fields(parts[kind])], where)
        return parts[kind](**options)
    if key == "initial":
        check_keys(value, ["mean", "cov"], where)
        return value.get("mean"), value.get("cov")
    if key == "priors":
        return {name: _prior(x, f"{where}{name}.") for name, x in _table(value, where).items()}
    return tuple(value) if isinstance(value, list) else value


def _prior(value: object, where: str) -> object:
    if not isinstance(value, Mapping):
        return value
    if set(value) == {"labels", "values"}:
        return _labelled(value, where)
    if "distribution" not in value:
        raise ModelError(f"The key '{where}distribution' is missing; found {', '.join(value)}.")
    tables = {k: _labelled(x, f"{where}{k}.") for k, x in value.items() if isinstance(x, Mapping)}
    return Prior(**{**value, **tables})


def _labelled(table: Mapping, where: str) -> Labelled:
    check_keys(table, ["labels", "values"], where)
    values, labels = frozen_numbers(table.get("values"), f"{where}values"), table.get("labels", ())
    if [len(x) if isinstance(x, list) else -1 for x in labels] != list(np.shape(values)):
        raise ModelError(f"'{where}labels' must hold a list of labels for each axis of the values.")
    return Labelled(tuple(map(tuple, labels)), values)


def _table(value: object, where: str) -> Mapping:
    if not isinstance(value, Mapping):
        raise ModelError(
            f"'{where.rstrip('.')}' must be a table of keys and values, not {value!r}."
        )
    return value


def check_keys(table: object, valid: Collection[str], where: str) -> None:
    for key in _table(table, where):
        if key not in valid:
            raise ModelError(f"Unknown key '{where}{key}'. {suggest(key, sorted(valid))}")
