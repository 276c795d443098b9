"""Models as TOML files."""

import tomllib
from os import PathLike
from pathlib import Path

from bayeskf.core.model import Model
from bayeskf.exceptions import ModelError
from bayeskf.serialization.ready import locate
from bayeskf.serialization.spec import from_spec

_MOST_BYTES = 2**24  # room for a fixed correlation matrix of 500 contracts


def read_model(path_or_name: str | PathLike[str]) -> Model:
    """Read a model from a TOML file. The file is data: nothing in it is run.

    Parameters
    ----------
    path_or_name : str or path
        A file, or the name of a ready one, such as "two-factor" or "nelson-siegel". The command
        ``bayeskf models`` lists them. Write "./surface" for a file that has such a name.

    Returns
    -------
    Model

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
        return from_spec(spec)
    except (TypeError, ValueError) as error:  # TOML can put any type of value under any key
        raise ModelError(f"{path}: {error}") from error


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
