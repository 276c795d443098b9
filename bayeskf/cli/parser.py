"""The commands and their options."""

from argparse import ArgumentParser, BooleanOptionalAction, _ArgumentGroup
from collections.abc import Callable
from typing import NoReturn

from bayeskf import __version__
from bayeskf.cli import backtest, books, commands, pricing, values
from bayeskf.cli.demo import demo
from bayeskf.cli.inspection import datasets, inspect
from bayeskf.cli.reporting import report

_MODEL = "a name from 'bayeskf models', or a TOML file"
_KEY = "a label, a code, a delivery month, an expiry date, years to expiry, or a strip A..B"
_ROLES = {
    "shift": "shift the factors",
    "drift": "add to the factors' drift",
    "volatility": "move the level's variance",
}
_DATA = (
    "a name from 'bayeskf datasets', or prices as text, Excel, Parquet, R, MATLAB or Stata: "
    "a file, several, a folder or a pattern"
)


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # The usage of a command with twenty options would bury the message.
        self.exit(2, f"{self.prog}: error: {message}. See '{self.prog} --help'.\n")


def build_parser() -> ArgumentParser:
    """Return the parser. The function to call is the attribute ``run`` of what it parses."""
    about = "Bayesian Kalman-filter models of commodity futures curves."
    parser = _Parser(prog="bayeskf", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"bayeskf {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    table: list[tuple[Callable, Callable, str]] = [
        (demo, _demo, "fit a simulated panel by NUTS and MLE, and draw a forecast"),
        (inspect, _inspect, "print what would be read from files of prices"),
        (commands.fit, _fit, "fit a model to a data set or a file of prices"),
        (report, _report, "write a saved fit as one HTML file"),
        (commands.forecast, _forecast, "forecast from a saved fit"),
        (pricing.price, _price, "price options from a saved fit"),
        (books.risk, _risk, "give a book's value at risk and shortfall from a saved fit"),
        (books.hedge, _hedge, "give the positions that leave a book the least variance"),
        (commands.compare, _compare, "rank saved fits of the same data"),
        (backtest.backtest, _backtest, "score rolling forecasts against no-change forecasts"),
        (commands.simulate, _simulate, "write a simulated panel as CSV"),
        (commands.models, _models, "list the ready models, or print one's file"),
        (datasets, _table, "list the real data sets, whose names stand for files"),
    ]
    for run, add_options, summary in table:
        description = f"{summary[0].upper()}{summary[1:]}."
        command = subparsers.add_parser(
            run.__name__, help=summary, description=description, allow_abbrev=False
        )
        command.set_defaults(run=run)
        add_options(command)
    return parser


def _demo(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", default="forecast.png", metavar="IMAGE", help="default: %(default)s"
    )
    _sampler(parser)
    _seed(parser, 1)


def _inspect(parser: ArgumentParser) -> None:
    parser.add_argument("data", nargs="+", metavar="DATA", help=_DATA)
    _reading(parser)


def _fit(parser: ArgumentParser) -> None:
    _fitting(parser, "nuts", "futures-betas")
    parser.add_argument("-o", "--output", metavar="FIT.nc", help="save the fit here")
    parser.add_argument("--linked", action="store_true", help="each DATA is a product; link them")
    parser.add_argument("--diagnose", action="store_true", help="check the model's assumptions too")


def _report(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT.nc", help="written by 'bayeskf fit -o'")
    add("-o", "--output", default="report.html", metavar="HTML", help="default: %(default)s")
    add("--title", metavar="TEXT", help="the page's heading")
    add("--source", metavar="TEXT", help="where the data came from")


def _forecast(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT.nc", help="written by 'bayeskf fit -o'")
    _horizon(parser, 20)
    add("--contracts", type=values.names, metavar="CONTRACT,...", help=f"follow these: {_KEY}")
    add(
        "--maturities",
        type=values.numbers,
        metavar="YEARS,...",
        help="default: the panel's columns",
    )
    _scenario(parser)
    _level(parser)
    _seed(parser)
    _table(parser)
    add("--plot", metavar="IMAGE", help="draw the fan chart too")


def _horizon(parser: ArgumentParser, usual: int) -> None:
    add, about = (
        parser.add_mutually_exclusive_group().add_argument,
        f"dates ahead (default: {usual})",
    )
    add("--steps", type=values.at_least(1), metavar="N", help=about)
    add("--until", metavar="DATE", help="or else the last of them, year first")
    parser.set_defaults(usual_steps=usual)


def _scenario(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--covariates",
        action="append",
        metavar="FILE|last",
        help="their future values by date, or 'last' to hold them; may be repeated",
    )
    _ambiguities(parser.add_argument_group("reading files, where they are ambiguous"))


def _book(parser: ArgumentParser) -> None:
    parser.add_argument("fit", metavar="FIT.nc", help="written by 'bayeskf fit -o'")
    _positions(parser)
    _horizon(parser, 1)
    _table(parser)


def _positions(group: ArgumentParser | _ArgumentGroup) -> None:
    add = group.add_argument
    add(
        "--position",
        type=values.position,
        action="append",
        default=[],
        metavar="CONTRACT=UNITS",
        help=f"{_KEY}, and the units, negative if short; may be repeated",
    )
    add("--book", action="append", default=[], metavar="CSV", help="two such columns; likewise")


def _risk(parser: ArgumentParser) -> None:
    _book(parser)
    add = parser.add_argument
    add("--levels", type=values.numbers, metavar="P,...", help="default: 0.95,0.99")
    add("--draws", type=values.at_least(1), metavar="N", help="paths (default: up to 200000)")
    _seed(parser, 0)
    _scenario(parser)


def _hedge(parser: ArgumentParser) -> None:
    _book(parser)
    add = parser.add_argument
    add("--using", type=values.names, required=True, metavar="CONTRACT,...", help="those to trade")
    add("--draws", type=values.at_least(1), default=1000, metavar="N", help="default: 1000")
    _level(parser)
    _text_formats(parser.add_argument_group("reading a book, where it is ambiguous"))


def _price(parser: ArgumentParser) -> None:
    add, count = parser.add_argument, values.at_least(1)
    add("fit", metavar="FIT.nc", help="written by 'bayeskf fit -o'")
    underlying = parser.add_mutually_exclusive_group(required=True).add_argument
    underlying("--contract", metavar="CONTRACT", help=_KEY)
    underlying("--legs", type=values.names, metavar="A,B", help="the first less the second")
    add(
        "--strike",
        type=values.numbers,
        required=True,
        metavar="K,...",
        help="if the first is negative, write --strike=-1,0,1",
    )
    add(
        "--expiry",
        type=values.numbers_or_names,
        metavar="YEARS|DATE,...",
        help="needed unless there is an --average",
    )
    add(
        "--average",
        type=values.period,
        metavar="START,END",
        help="pay on the mean over these days or months, of --contract, which may be 'nearest'",
    )
    add("--kind", choices=("call", "put"), default="call", help="default: %(default)s")
    add("--style", choices=("european", "american"), default="european", help="default: european")
    add("--rate", type=values.number, default=0.0, metavar="R", help="0.03 for 3%% (default: 0)")
    add("--draws", type=count, metavar="N", help="default: all that the fit has")
    add("--paths", type=count, metavar="N", help="of Student shocks' variances (default: 16384)")
    add("--seed", type=values.at_least(0), default=0, metavar="N", help="of those (default: 0)")
    _level(parser)
    _table(parser)


def _compare(parser: ArgumentParser) -> None:
    parser.add_argument("fits", nargs="+", metavar="FIT.nc", help="two or more")
    criteria = "loo", "waic", "lfo", "evidence", "aic", "bic"
    parser.add_argument(
        "--ic", choices=criteria, help="default: loo for posteriors, aic for estimates"
    )
    kinds = "predictive", "date", "quote"
    parser.add_argument(
        "--kind", choices=kinds, default=kinds[0], help="of loo (default: %(default)s)"
    )
    _seed(parser)
    _table(parser)


def _backtest(parser: ArgumentParser) -> None:
    _fitting(parser, "mle")
    add = parser.add_argument
    add(
        "--horizons",
        type=values.horizons,
        default=[1, 5, 20],
        metavar="N,...",
        help="default: 1,5,20",
    )
    add(
        "--test-start", metavar="DATE", help="the first date to predict (default: the last quarter)"
    )
    count = values.at_least(1)
    add(
        "--refit-every",
        type=count,
        default=20,
        metavar="N",
        help="dates between refits (default: 20)",
    )
    add("--every", type=count, default=1, metavar="N", help="dates between origins (default: 1)")
    add("--window", type=count, metavar="N", help="fit only the latest N dates (default: all)")
    add("--by", choices=("year", "quarter", "month", "contract"), help="split each horizon's row")
    add("--spreads", action="store_true", help="score each contract less the next, not the prices")
    add("--no-garch", action="store_true", help="leave out the GARCH-t rival")
    add("--lead", action="store_true", help="tabulate the lead over each rival, with its p-value")
    _level(parser)
    _table(parser)
    add("--plot", metavar="IMAGE", help="draw the scores and coverage too")
    group = parser.add_argument_group("a book, whose value at risk or hedge is tabulated instead")
    _positions(group)
    add = group.add_argument
    add("--using", type=values.names, metavar="CONTRACT,...", help="score its hedge with these")
    add("--regression-dates", type=count, metavar="N", help="of the rival hedge (default: 60)")


def _simulate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", nargs="?", metavar="FIT.nc", help="default: the example's model and values")
    add("--model", metavar="NAME_OR_FILE", help=f"in place of a fit: {_MODEL}")
    add(
        "--param",
        type=values.parameter,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="may be repeated; with --model, the others are drawn from the prior",
    )
    add(
        "--like",
        dest="data",
        metavar="DATA",
        help="take the dates and maturities of this data set, file, folder or quoted pattern",
    )
    add("-o", "--output", default="-", metavar="CSV", help="default: stdout")
    _seed(parser)
    _reading(parser)


def _models(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="print this file, to copy and edit")


def _fitting(parser: ArgumentParser, method: str, model: str | None = None) -> None:
    add = parser.add_argument
    add("data", nargs="+", metavar="DATA", help=_DATA)
    usual = f" (default: {model})" if model else ""
    add("--model", required=not model, default=model, metavar="NAME_OR_FILE", help=_MODEL + usual)
    for role, effect in _ROLES.items():
        about = f"covariates that {effect}"
        add(f"--{role}", type=values.names, action="extend", metavar="NAME,...", help=about)
    add("--method", choices=("nuts", "mle", "map"), default=method, help="default: %(default)s")
    _seed(parser)
    _reading(parser)
    _sampler(parser)


def _reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("choosing the data").add_argument
    add("--start", metavar="DATE", help="the first date, year first: 2021 or 2021-03-01")
    add("--end", metavar="DATE", help="the last date")
    add(
        "--contracts",
        type=values.count_or_labels,
        metavar="N|LABEL,...",
        help="the N nearest, or these",
    )
    add(
        "--covariates",
        action="append",
        metavar="FILE",
        help="dates, and a column for each covariate; may be repeated",
    )
    add("--drop-nonpositive", action="store_true", help="treat prices <= 0 as missing")
    add("--drop-stale", action="store_true", help="treat stale quotes as missing")
    add(
        "--dt",
        type=values.step,
        metavar="YEARS|calendar",
        help="between rows (default: weekdays/261)",
    )
    group = parser.add_argument_group("reading the file, where it is ambiguous")
    add = group.add_argument
    add("--maturities", type=values.numbers_or_name, metavar="X,...|FILE", help="if not in DATA")
    add("--unit", choices=("years", "months", "days", "business days"), help="of the maturities")
    add(
        "--expiries",
        metavar="FILE|approximate|CONTRACT=DATE,...",
        help="last trading days by contract",
    )
    add("--delivery-months", metavar="LETTERS", help="the months that ranks count, such as HKNUZ")
    add("--product", metavar="SYMBOL", help="the one to keep, such as CL")
    add(
        "--columns",
        type=values.assignment,
        action="append",
        metavar="ROLE=HEADER",
        help="such as price=Close; may be repeated",
    )
    add(
        "--sheet",
        type=values.position_or_name,
        help="or R or MATLAB object: a name, or a position from 0",
    )
    _ambiguities(group)


def _ambiguities(group: _ArgumentGroup) -> None:
    about = "whether 01/02/2024 is in February"
    group.add_argument("--dayfirst", action=BooleanOptionalAction, help=about)
    _text_formats(group)


def _text_formats(group: _ArgumentGroup) -> None:
    add = group.add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of a text file, such as cp1250")


def _sampler(parser: ArgumentParser) -> None:
    add, count = parser.add_argument_group("NUTS").add_argument, values.at_least(1)
    add("--draws", type=count, metavar="N", help="kept in each chain (default: 1000)")
    add("--tune", type=count, metavar="N", help="tuning draws in each chain (default: 1000)")
    add("--chains", type=count, metavar="N", help="default: 4")
    add("--target-accept", type=values.probability, metavar="P", help="default: 0.9")


def _seed(parser: ArgumentParser, default: int | None = None) -> None:
    parser.add_argument(
        "--seed",
        type=values.at_least(0),
        default=default,
        metavar="N",
        help="for a repeatable result",
    )


def _level(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--level",
        type=values.probability,
        default=0.9,
        metavar="P",
        help="of intervals (default: 0.9)",
    )


def _table(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="CSV", help="write CSV here; - is stdout")
