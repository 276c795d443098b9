"""Pricing paths beside real-world ones, and options on strips and averages beside a plain one."""

import warnings
from functools import partial

import bayeskf as bk
from benchmarks.timing import best_times, ms, row

PATHS, STEPS, DRAWS = 2000, (30, 120, 480), 1000


def paths(panel: bk.Panel) -> None:
    """Print each measure's time at the mode, and their ratio, for several horizons."""
    row("model", "dates", "real world", "pricing", "ratio", "pricing, a date")
    row(*["---"] * 6)
    for name in ("futures", "futures-betas"):
        fit = bk.find_map(bk.read_model(name), panel, starts=1)
        for steps in STEPS:
            draw = partial(fit.forecast, steps, draws=PATHS, seed=0, parameter_uncertainty=False)
            measures = {x: partial(draw, measure=x) for x in ("real_world", "pricing")}
            real, pricing = best_times(measures, rounds=2).values()
            row(name, steps, ms(real), ms(pricing), f"{pricing / real:.2f}", ms(pricing / steps))


def sums(panel: bk.Panel) -> None:
    """Print the time of each kind of option, with all its Greeks, under normal shocks."""
    fit = bk.find_map(bk.SchwartzSmith(errors=bk.ErrorField()), panel, starts=1)
    price = partial(bk.price_option, fit, strike=60, draws=DRAWS)
    times = best_times(
        {
            "one contract": partial(price, "2018-07", expiry="2018-06-01"),
            "a strip of six months": partial(price, "2018-07..2018-12", expiry="2018-06-01"),
            "one contract over May": partial(price, "2018-07", average=("2018-05", "2018-05")),
            "the nearest over January": partial(price, "nearest", average=("2018-01", "2018-01")),
            "the nearest over the year": partial(price, "nearest", average=("2018", "2018")),
        },
        rounds=2,
    )
    row(f"a call, for {DRAWS:,} draws", "time", "over the first")
    row(*["---"] * 3)
    for name, duration in times.items():
        row(name, ms(duration), f"{duration / times['one contract']:.1f}")


def main() -> None:
    """Print both tables."""
    warnings.simplefilter("ignore", bk.FitWarning)
    panel = bk.load_dataset("wti").sel(start="2014", end="2017")
    print(f"{PATHS:,} paths of WTI's {panel.shape[1]} columns, fitted to 2014 to 2017\n")
    paths(panel)
    print()
    sums(panel)


if __name__ == "__main__":
    main()
