"""The command that prices options from a saved fit."""

from argparse import Namespace
from typing import Any

import bayeskf as bk
from bayeskf.cli.output import UsageError, check_writable, say, write_table
from bayeskf.cli.products import key_in, saved_products


def price(arguments: Namespace) -> None:
    """Tabulate each option's price with its interval, and its mean Greeks and volatility."""
    import xarray as xr

    check_writable(arguments.output, arguments.fit)
    names, expiries = ("kind", "style", "rate", "draws", "paths", "seed"), arguments.expiry
    if arguments.average and arguments.legs:
        raise UsageError("--average is of one --contract, and not of --legs.")
    if not (expiries or arguments.average):
        raise UsageError("Give --expiry, in years or as a date, or else --average.")
    options = {name: x for name in names if (x := getattr(arguments, name)) is not None}
    saved, terms = saved_products(arguments.fit), (arguments.strike, expiries)
    if arguments.legs is None:
        key = key_in(saved, arguments.contract)
        drawn = bk.price_option(saved, key, *terms, average=arguments.average, **options)
    else:
        legs: Any = [key_in(saved, x) for x in arguments.legs]
        drawn = bk.price_spread_option(saved, legs, *terms, **options)

    drawn = drawn if expiries else drawn.expand_dims("expiry", axis=2)
    over, level, about = ("chain", "draw"), arguments.level, drawn.attrs
    mean = drawn.mean(over, skipna=False)
    ends = drawn["price"].quantile([(1 - level) / 2, 0.5, (1 + level) / 2], over)
    columns = {"mean": mean["price"]}
    columns["sd"] = (drawn["price"] - drawn["price"][0, 0]).std(over)  # exactly 0 if all are equal
    columns |= dict(zip(("lower", "median", "upper"), ends, strict=True))
    if "price_mcse" in mean:
        columns["mcse"] = mean["price_mcse"]
    by = [x for x in ("leg", "contract") if x in mean["delta"].dims]
    if arguments.legs is None:
        columns["delta"] = mean["delta"].sum(by, skipna=False)
    for dim in by:
        columns |= {f"delta_{x}": mean["delta"].sel({dim: x}) for x in mean.indexes[dim]}
    others = "implied_volatility", "gamma", "vega", "theta", "rho"
    columns |= {x: mean[x] for x in others if x in mean}
    what = about["underlying"]
    if "average" in about:
        what = (
            f"the average of {what} over {about['fixings']} days from {about['average']}, of which "
            f"{about['past_fixings']} are past"
        )
    today = mean["forward"].isel(expiry=0, missing_dims="ignore")
    forwards = " - ".join(f"{x:.6g}" for x in today.to_numpy().ravel())
    years = ", ".join(f"{x:.4g}" for x in drawn["expiry"].to_numpy())
    say(
        f"{about['style'].capitalize()} {about['kind']}s on {what} ({forwards} on "
        f"{about['date']}), expiring in {years} years, at a rate of "
        f"{about['rate']:g}. Priced by {about['method']}."
    )
    table = xr.Dataset({k: x.reset_coords(drop=True) for k, x in columns.items()})
    rows = table.to_dataframe(["expiry", "strike"]).reset_index()
    write_table(rows if len(expiries or []) > 1 else rows.drop(columns="expiry"), arguments.output)
