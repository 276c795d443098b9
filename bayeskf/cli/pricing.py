"""The command that prices options from a saved fit."""

from argparse import Namespace
from typing import Any

import bayeskf as bk
from bayeskf.cli.output import check_writable, say, write_table
from bayeskf.cli.products import key_in, saved_products


def price(arguments: Namespace) -> None:
    """Tabulate each option's price with its interval, and its mean Greeks and volatility."""
    import xarray as xr

    check_writable(arguments.output, arguments.fit)
    names, expiries = ("kind", "style", "rate", "draws", "paths", "seed"), arguments.expiry
    options = {name: x for name in names if (x := getattr(arguments, name)) is not None}
    saved, terms = saved_products(arguments.fit), (arguments.strike, expiries)
    if arguments.legs is None:
        drawn = bk.price_option(saved, key_in(saved, arguments.contract), *terms, **options)
    else:
        legs: Any = [key_in(saved, x) for x in arguments.legs]
        drawn = bk.price_spread_option(saved, legs, *terms, **options)

    over, level, about = ("chain", "draw"), arguments.level, drawn.attrs
    mean = drawn.mean(over, skipna=False)
    ends = drawn["price"].quantile([(1 - level) / 2, 0.5, (1 + level) / 2], over)
    columns = {"mean": mean["price"]}
    columns["sd"] = (drawn["price"] - drawn["price"][0, 0]).std(over)  # exactly 0 if all are equal
    columns |= dict(zip(("lower", "median", "upper"), ends, strict=True))
    if "price_mcse" in mean:
        columns["mcse"] = mean["price_mcse"]
    if arguments.legs is None:
        columns["delta"] = mean["delta"]
    else:
        columns |= {f"delta_{leg}": mean["delta"].sel(leg=leg) for leg in mean.indexes["leg"]}
    columns |= {x: mean[x] for x in ("implied_volatility", "gamma", "vega", "theta") if x in mean}
    forwards = " - ".join(f"{x:.6g}" for x in mean["forward"].to_numpy().ravel())
    years = ", ".join(f"{x:.4g}" for x in drawn["expiry"].to_numpy())
    say(
        f"{about['style'].capitalize()} {about['kind']}s on {about['underlying']} ({forwards} on "
        f"{about['date']}), expiring in {years} years, at a rate of "
        f"{about['rate']:g}. Priced by {about['method']}."
    )
    table = xr.Dataset({k: x.reset_coords(drop=True) for k, x in columns.items()})
    rows = table.to_dataframe(["expiry", "strike"]).reset_index()
    write_table(rows if len(expiries) > 1 else rows.drop(columns="expiry"), arguments.output)
