"""Models as TOML files."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from bayeskf.core.linked import Linked
from bayeskf.core.model import Model
from bayeskf.exceptions import ModelError
from bayeskf.serialization.ready import locate, ready_files
from bayeskf.serialization.spec import check_keys, from_spec

_MOST_BYTES = 2**24  # room for a fixed correlation matrix of 500 contracts


def read_model(path_or_name: str | PathLike[str]) -> Any:
    """Read a model from a TOML file. The file is data: nothing in it is run.

    Parameters
    ----------
    path_or_name : str or path
        A file, or the name of a ready one, such as "two-factor" or "nelson-siegel". The command
        ``bayeskf models`` lists them. Write "./surface" for a file that has such a name.

    Returns
    -------
    Model or Linked

    Raises
    ------
    ModelError
        If the file is missing, is not TOML, or holds an unknown key or an unusable value.

    Examples
    --------
    >>> bk.read_model("futures-betas")
    """
    path = locate(path_or_name)
    try:
        spec = tomllib.loads(_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ModelError(f"{path} is not valid TOML: {error}") from error
    try:
        return _linked(spec) if spec.get("model") == "Linked" else from_spec(spec)
    except (TypeError, ValueError) as error:  # TOML can put any type of value under any key
        raise ModelError(f"{path}: {error}") from error


def _linked(spec: dict) -> Linked:
    """Return the model of a file whose ``curve``, or each of whose ``products``, names one."""

    def own(given: object, where: str) -> Model:
        named = isinstance(given, str) and given in ready_files()
        return read_model(str(given)) if named else from_spec(given, where=where)  # type: ignore[arg-type,return-value]

    check_keys(spec, ["model", "curve", "products", "cointegrated", "leaders"], "")
    options = {key: spec[key] for key in ("cointegrated", "leaders") if key in spec}
    if ("curve" in spec) == ("products" in spec):
        raise ModelError("A linked model needs 'curve' for all products, or a table 'products'.")
    if "curve" in spec:
        return Linked(own(spec["curve"], "curve."), **options)
    return Linked(
        {k: own(x, f"products.{k}.") for k, x in dict(spec["products"]).items()}, **options
    )


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {error.strerror}.") from error
    if len(raw) > _MOST_BYTES:
        raise ModelError(f"{path} is over {_MOST_BYTES >> 20} MB, too large for a model file.")
    try:
        # Windows editors and shells write byte-order marks, which TOML does not allow.
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        raise ModelError(f"{path} is not UTF-8 text. Save it as that.") from error
