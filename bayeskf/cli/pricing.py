"""The command that prices options from a saved fit."""

from argparse import Namespace

import bayeskf as bk
from bayeskf.cli.output import check_writable, say, write_table


def price(arguments: Namespace) -> None:
    """Tabulate each strike's price with its interval, and the mean delta and implied volatility."""
    import pandas as pd

    check_writable(arguments.output, arguments.fit)
    names, expiry = ("kind", "style", "rate", "draws", "paths", "seed"), arguments.expiry
    options = {name: x for name in names if (x := getattr(arguments, name)) is not None}
    expiry = expiry[0] if isinstance(expiry, list) and len(expiry) == 1 else expiry
    saved, terms = bk.load(arguments.fit), (arguments.strike, expiry)
    if arguments.legs is None:
        drawn = bk.price_option(saved, arguments.contract, *terms, **options)
    else:
        drawn = bk.price_spread_option(saved, arguments.legs, *terms, **options)

    over, level, about = ("chain", "draw"), arguments.level, drawn.attrs
    mean = drawn.mean(over, skipna=False)
    ends = drawn["price"].quantile([(1 - level) / 2, 0.5, (1 + level) / 2], over)
    columns = {"strike": drawn["strike"], "mean": mean["price"]}
    columns["sd"] = (drawn["price"] - drawn["price"][0, 0]).std(over)  # exactly 0 if all are equal
    columns |= dict(zip(("lower", "median", "upper"), ends, strict=True))
    if "price_mcse" in mean:
        columns["mcse"] = mean["price_mcse"]
    if arguments.legs is None:
        columns["delta"] = mean["delta"]
    else:
        columns |= {f"delta_{leg}": mean["delta"].sel(leg=leg) for leg in arguments.legs}
    columns["implied_volatility"] = mean["implied_volatility"]
    forwards = " - ".join(f"{x:.6g}" for x in mean["forward"].to_numpy().ravel())
    say(
        f"{about['style'].capitalize()} {about['kind']}s on {about['underlying']} ({forwards} on "
        f"{about['date']}), expiring in {float(drawn['expiry']):.4g} years, at a rate of "
        f"{about['rate']:g}. Priced by {about['method']}."
    )
    write_table(pd.DataFrame({k: x.to_numpy() for k, x in columns.items()}), arguments.output)
