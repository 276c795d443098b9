"""The commands that take a saved fit and a book."""

from argparse import Namespace
from contextlib import suppress
from functools import partial
from typing import Any

import bayeskf as bk
from bayeskf.cli.commands import horizon_of, scenario
from bayeskf.cli.output import UsageError, check_writable, say, write_table
from bayeskf.cli.products import key_in, labels_in, saved_products
from bayeskf.exceptions import DataError

_OVER = "chain", "draw"


def risk(arguments: Namespace) -> None:
    """Tabulate a book's value at risk, its shortfall and each position's part of that, by level."""
    check_writable(arguments.output, arguments.fit, *arguments.book, *arguments.covariates or [])
    saved = saved_products(arguments.fit)
    options = {
        k: x for k in ("levels", "draws", "seed") if (x := getattr(arguments, k)) is not None
    }
    book, future = chosen_book(arguments, saved), scenario(arguments, saved)
    found = bk.risk(saved, book, covariates=future, **horizon_of(arguments, saved), **options)
    names = [x + end for x in ("value_at_risk", "expected_shortfall") for end in ("", "_mcse")]
    table = found[names].to_dataframe()[names]
    table = table.join(found["contribution"].to_pandas().add_prefix("contribution_"))
    say(f"Losses over {_horizon(found.attrs)}, from {found['profit'].size:,} paths.")
    if isinstance(saved, bk.LinkedFit):  # so that gallons taken for barrels are seen
        worth = found["value"].to_series().items()
        say(f"The positions are worth: {'; '.join(f'{name} {x:,.0f}' for name, x in worth)}.")
    if "note" in found.attrs:
        say(f"Note: {found.attrs['note']}")
    write_table(table.reset_index(), arguments.output)


def hedge(arguments: Namespace) -> None:
    """Tabulate the position in each instrument with its interval, and the variance removed."""
    import pandas as pd

    check_writable(arguments.output, arguments.fit, *arguments.book)
    saved = saved_products(arguments.fit)
    ends = [(1 - arguments.level) / 2, (1 + arguments.level) / 2]
    book, using = chosen_book(arguments, saved), [key_in(saved, x) for x in arguments.using]
    found = bk.hedge(saved, book, using, draws=arguments.draws, **horizon_of(arguments, saved))
    position, removed = found["position"], found["variance_removed"]
    columns = {"contract": found["contract"], "position": position.mean(_OVER)}
    columns["sd"] = (position - position[0, 0]).std(_OVER)  # exactly 0 if all are equal
    columns |= dict(zip(("lower", "upper"), position.quantile(ends, _OVER), strict=True))
    low, high = removed.quantile(ends).to_numpy()
    say(
        f"Over {_horizon(found.attrs)}, these units remove {float(removed.mean()):.2%} of the "
        f"book's variance ({low:.2%} to {high:.2%})."
    )
    table = pd.DataFrame({name: x.to_numpy() for name, x in columns.items()})
    table["variance_removed"] = float(removed.mean())
    if "code" in found.coords:
        table["code"] = found["code"].to_numpy()
    write_table(table, arguments.output)


def _horizon(about: dict) -> str:
    return f"{about['steps']} date{'s' * (about['steps'] > 1)} from {about['origin']}"


def chosen_book(arguments: Namespace, saved: Any) -> dict[Any, float]:
    """Return the sum of all the positions in the flags and the files, given a fit or a panel."""
    from bayeskf.data.contracts import contracts_of

    named = partial(contracts_of, saved) if isinstance(saved, bk.Panel) else saved._contracts
    if not (arguments.position or arguments.book):
        raise UsageError("Give the book, as --position CONTRACT=UNITS or --book CSV.")
    rows = [row for path in arguments.book for row in _rows(path, labels_in(saved), arguments)]
    book: dict[Any, float] = {}
    spellings: dict[Any, Any] = {}  # 2.5 and "2.5y" are one contract
    for name, units in [*arguments.position, *rows]:
        key = key_in(saved, name)
        contract = named([key], "The book")[0]
        first = spellings.setdefault((contract.owner, contract.label), key)
        book[first] = book.get(first, 0.0) + units
    return book


def _rows(path: str, labels: list[str], arguments: Namespace) -> list[tuple[str | float, float]]:
    """Return a file's positions. A flag that it contradicts may be meant for another file."""
    from bayeskf.data.readers.positions import read_positions
    from bayeskf.data.readers.request import Request

    told = Request(decimal=arguments.decimal, encoding=arguments.encoding)
    if told.arguments:
        with suppress(DataError):
            return read_positions(path, labels, told)
    return read_positions(path, labels, Request())
