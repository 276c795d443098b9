"""The command that backtests a model."""

import sys
from argparse import Namespace

import bayeskf as bk
from bayeskf.cli.books import chosen_book
from bayeskf.cli.inputs import chosen_model, chosen_panel, date_in, input_files, sampler_options
from bayeskf.cli.output import (
    UsageError,
    check_writable,
    prepare_figure,
    say,
    write_figure,
    write_table,
)
from bayeskf.cli.values import key
from bayeskf.exceptions import DataError


def backtest(arguments: Namespace) -> None:
    """Tabulate a backtest's scores or their tests, or else a book's value at risk or hedge."""
    options, files = sampler_options(arguments), [*input_files(arguments), *arguments.book]
    check_writable(arguments.output, *files)
    prepare_figure(arguments.plot, arguments.output, *files)
    model = chosen_model(arguments)
    panel = chosen_panel(arguments, model=model)
    model.engine.prepare(panel)
    start = date_in(panel, arguments.test_start)
    options |= (of_book := _book_options(arguments, panel, start))
    say(f"{panel!r}\nBacktesting {model!r}.")
    names = "horizons", "refit_every", "every", "window", "method", "level", "seed"
    options |= {name: getattr(arguments, name) for name in names}
    options |= {"spreads": arguments.spreads, "garch": not arguments.no_garch}
    result = bk.backtest(model, panel, start=start, **options)
    result, by = result.spreads or result, arguments.by
    if arguments.plot:
        figure = bk.plot.backtest(result, by="horizon" if by in (None, "contract") else by)
        write_figure(figure, arguments.plot)
    if arguments.output is None and not (by or arguments.lead) and sys.stdout.isatty():
        print(result)  # the whole table is too wide for a terminal
        return
    say("\n".join([repr(result).splitlines()[0], *(f"Note: {x}" for x in result.notes)]))
    if of_book:
        table = result.hedges if arguments.using else result.books
        if table is None:
            raise DataError("The book cannot be scored from any origin; see the note above.")
        table = table.droplevel(0)
    else:
        summarise = result.lead if arguments.lead else result.summary
        table = summarise(["horizon", by] if by else "horizon")
    write_table(table.reset_index(), arguments.output)


def _book_options(arguments: Namespace, panel: "bk.Panel", start: str | float | None) -> dict:
    """Return the arguments that test a book's value at risk or, with --using, its hedge."""
    if arguments.regression_dates and not arguments.using:
        raise UsageError("--regression-dates is for a hedge, which needs --using.")
    if not (arguments.position or arguments.book or arguments.using):
        return {}
    if clash := [x for x in ("spreads", "by", "lead") if getattr(arguments, x)]:
        raise UsageError(f"--{clash[0]} is for the table of scores, which a book's replaces.")
    from bayeskf.evaluation.refit import first_held_out

    try:
        book = chosen_book(arguments, panel)
    except DataError:  # a contract may have expired since the first origin
        book = chosen_book(arguments, panel.rows(0, first_held_out(panel, start, 0.75)))
    if not arguments.using:
        return {"books": {"book": book}}
    using = [key(x, panel.contracts) for x in arguments.using]
    dates = {"regression_dates": arguments.regression_dates} if arguments.regression_dates else {}
    return {"hedges": {"book": (book, using)}, **dates}
