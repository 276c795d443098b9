"""A model as plain data, for model files and saved fits. Nothing in it is ever run as code."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from bayeskf.core.model import Model
from bayeskf.core.priors import Prior
from bayeskf.curve.catalog.gbm import GBM
from bayeskf.curve.catalog.n_factor import NFactor
from bayeskf.curve.catalog.nelson_siegel import NelsonSiegel
from bayeskf.curve.catalog.one_factor import OneFactor
from bayeskf.curve.catalog.schwartz_smith import SchwartzSmith
from bayeskf.curve.errors import Errors
from bayeskf.curve.seasonal import Seasonal
from bayeskf.exceptions import ModelError, suggest
from bayeskf.spread.model import Spread
from bayeskf.surface.model import Surface

BUILT_IN: dict[str, type[Model]] = {
    kind.__name__: kind
    for kind in (GBM, OneFactor, SchwartzSmith, NFactor, NelsonSiegel, Surface, Spread)
}


def to_spec(value: Any) -> Any:
    """Return a model, or any part of one, as dicts, lists, text and numbers."""
    if isinstance(value, Prior):
        return {"distribution": value.distribution, **to_spec(value.arguments)}
    if isinstance(value, Model | Errors | Seasonal):
        options = {x.name: getattr(value, x.name) for x in fields(value)}
        if options.get("initial"):
            options["initial"] = dict(zip(("mean", "cov"), options["initial"], strict=True))
        name = {"model": _name_of(type(value))} if isinstance(value, Model) else {}
        return name | {key: to_spec(x) for key, x in options.items() if x is not None}
    if isinstance(value, Mapping):
        return {key: to_spec(x) for key, x in value.items()}
    if isinstance(value, tuple | list):
        return [to_spec(x) for x in value]
    if isinstance(value, str | bool | int | float):
        return value
    raise ModelError(f"Cannot store the option {value!r}: only text, numbers and lists of them.")


def _name_of(kind: type) -> str:
    return kind.__name__ if kind in BUILT_IN.values() else f"custom:{kind.__name__}"


def from_spec(spec: Any, custom: type[Model] | None = None, where: str = "") -> Model:
    """Invert `to_spec`. ``custom`` is the class of a model that is not built in."""
    name = _table(spec, where).get("model")
    if isinstance(name, str) and name.startswith("custom:"):
        if custom is None or _name_of(custom) != name:
            own = name.removeprefix("custom:")
            raise ModelError(
                f"This is a fit of your own class {own}. Pass it: bk.load(path, {own})."
            )
        kind = custom
    elif name is None:
        _check_keys(spec, {"model", *(x.name for k in BUILT_IN.values() for x in fields(k))}, where)
        raise ModelError(f"The key '{where}model' is missing. It is one of {', '.join(BUILT_IN)}.")
    elif not isinstance(name, str) or name not in BUILT_IN:
        raise ModelError(f"Unknown {where}model {name!r}. {suggest(name, BUILT_IN)}")
    else:
        kind = BUILT_IN[name]
    _check_keys(spec, ["model", *(x.name for x in fields(kind))], where)
    options = {
        key: _option(key, x, custom, f"{where}{key}.") for key, x in spec.items() if key != "model"
    }
    return kind(**options)


def _option(key: str, value: Any, custom: type[Model] | None, where: str) -> Any:
    if key == "curve":
        return from_spec(value, custom, where)
    if key in ("errors", "seasonal"):
        part: Any = Errors if key == "errors" else Seasonal
        _check_keys(value, [x.name for x in fields(part)], where)
        return part(**value)
    if key == "initial":
        _check_keys(value, ["mean", "cov"], where)
        return value.get("mean"), value.get("cov")
    if key == "priors":
        return {name: _prior(x, f"{where}{name}.") for name, x in _table(value, where).items()}
    return tuple(value) if isinstance(value, list) else value


def _prior(value: Any, where: str) -> Any:
    if not isinstance(value, Mapping):
        return value
    if "distribution" not in value:
        raise ModelError(f"The key '{where}distribution' is missing; found {', '.join(value)}.")
    return Prior(**value)


def _table(value: Any, where: str) -> Mapping:
    if not isinstance(value, Mapping):
        raise ModelError(
            f"'{where.rstrip('.')}' must be a table of keys and values, not {value!r}."
        )
    return value


def _check_keys(table: Any, valid: Any, where: str) -> None:
    for key in _table(table, where):
        if key not in valid:
            raise ModelError(f"Unknown key '{where}{key}'. {suggest(key, sorted(valid))}")
