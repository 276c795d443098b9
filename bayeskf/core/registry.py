"""The models, and the parts of models, that model files and saved fits can name."""

from collections import defaultdict
from collections.abc import Callable
from typing import TypeVar

_Class = TypeVar("_Class", bound=type)

MODELS: dict[str, type] = {}
# By the option that takes the part, and then by its key "kind"; None is for a table without one.
PARTS: dict[str, dict[str | None, type]] = defaultdict(dict)


def register_model(kind: _Class) -> _Class:
    """Declare a built-in model: a frozen dataclass whose fields alone decide its mathematics."""
    MODELS[kind.__name__] = kind
    return kind


def register_part(option: str, kind: str | None = None) -> Callable[[_Class], _Class]:
    """Declare a frozen dataclass that models take as an option, such as ``errors``."""

    def register(part: _Class) -> _Class:
        PARTS[option][kind] = part
        return part

    return register


def is_built_in(model: object) -> bool:
    """Return whether this is a registered model itself, and not a user's subclass of one."""
    return MODELS.get(type(model).__name__) is type(model)
