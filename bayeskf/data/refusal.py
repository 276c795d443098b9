"""Bad input that other arguments might put right."""

from collections.abc import Iterable
from typing import Any

from bayeskf.exceptions import DataError

#: Arguments of ``read_panel`` to add to those given.
Remedy = dict[str, Any]


class Refusal(DataError):
    """A DataError that knows which arguments may get past it, so that they can be shown."""

    def __init__(self, cause: str, remedies: Iterable[Remedy] = ()) -> None:
        super().__init__(cause)
        self.remedies = list(remedies)
        self.tried = False  # whether the remedies were seen to work
        self.advice = ""  # the calls to try, once they are known

    @property
    def cause(self) -> str:
        return self.args[0]

    @property
    def heading(self) -> str:
        """The words that introduce the calls."""
        if len(self.remedies) > 1:
            return "Each of these reads it; choose:" if self.tried else "Try one of these:"
        return "This reads it:" if self.tried else "Try:"

    def __str__(self) -> str:
        return f"{self.cause}\n{self.advice}" if self.advice else self.cause


def each(argument: str, values: Iterable[Any]) -> list[Remedy]:
    """Return one remedy for each value of an argument."""
    return [{argument: value} for value in values]
