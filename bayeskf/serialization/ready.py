"""The model files that come with the package. Listing them does not import PyMC."""

from os import PathLike, fspath
from pathlib import Path

from bayeskf.exceptions import ModelError, suggest


def ready_files() -> dict[str, Path]:
    """Return the model files that come with the package, by name."""
    package = Path(__file__).resolve().parents[1]
    # A wheel carries a copy of the checkout's top-level folder.
    folder = package / "model_files"
    folder = folder if folder.is_dir() else package.parent / "models"
    return dict(sorted((path.stem, path) for path in folder.glob("*.toml")))


def locate(path_or_name: str | PathLike[str]) -> Path:
    """Return the file that a name or a path stands for."""
    if not isinstance(path_or_name, str | PathLike):
        raise ModelError(f"Expected a model file or a name, not {path_or_name!r}.")
    ready = ready_files()
    if path_or_name in ready:
        return ready[str(path_or_name)]
    path = Path(path_or_name).expanduser()
    if not path.is_file():
        raise ModelError(
            f"There is no model file or ready model {fspath(path_or_name)!r}. "
            + suggest(path.stem.lower(), ready)
        )
    return path
