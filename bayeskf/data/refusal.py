"""Bad input that other arguments might put right."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from bayeskf.data.wording import quoted
from bayeskf.exceptions import DataError

#: The arguments of a call, by name.
Arguments = dict[str, Any]


class Offer(NamedTuple):
    """A whole call that gets past a refusal."""

    arguments: Arguments
    outcome: str = ""  # the maturities that it gives, if it was run


class Refusal(DataError):
    """A DataError that knows which further arguments may get past it, the likeliest first."""

    def __init__(self, cause: str, remedies: Iterable[Arguments] = ()) -> None:
        super().__init__(cause)
        self.remedies = list(remedies)
        self.offers: list[Offer] = []
        self.advice = ""  # the offers, as the caller would write them

    @property
    def cause(self) -> str:
        return self.args[0]

    @property
    def heading(self) -> str:
        """The words that introduce the offers."""
        tried = all(offer.outcome for offer in self.offers)
        if len(self.offers) > 1:
            return "Each of these reads it; choose:" if tried else "Try one of these:"
        return "This reads it:" if tried else "Try:"

    def __str__(self) -> str:
        return f"{self.cause}\n{self.advice}" if self.advice else self.cause


def each(argument: str, values: Iterable[object]) -> list[Arguments]:
    """Return one remedy for each value of an argument."""
    return [{argument: value} for value in values]


def choose_columns(cause: str, choices: Iterable[Sequence[str]]) -> Refusal:
    """Return a refusal whose remedies are lists of price columns. One with a blank is left out."""
    lists = [list(headers) for headers in choices if len(headers) and all(headers)]
    first = lists[0] if lists else []
    names = [json.dumps(header, ensure_ascii=False) for header in first[:6]]
    spelled = ", ".join(names if 0 < len(first) <= 6 else [*names, "..."])
    return Refusal(
        f'{cause}. List the columns to read with columns={{"price": [{spelled}]}}.',
        each("columns", ({"price": headers} for headers in lists)),
    )


def several_products(wanted: str, products: list[str]) -> Refusal:
    problem = f"There is no product {wanted!r}" if wanted else "There are several products"
    return Refusal(
        f"{problem}. Choose one with product=, from {quoted(products, 30)}.",
        each("product", products),
    )
