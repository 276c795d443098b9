"""4,000 draws x 20 strikes, beside QuantLib pricing the same options one at a time."""

import time
from functools import partial

import numpy as np
import QuantLib as ql

import bayeskf as bk
from benchmarks.timing import best_times, ms, row

CONTRACT, DAYS, RATE = "CL08", 180, 0.05
# QuantLib's grid takes a few draws' American options, and its time is scaled up to them all.
AMERICAN_DRAWS, GRID, FINE_GRID = 10, 200, 1600
TODAY = ql.Date(2, 1, 2024)


def volatilities(post: bk.Posterior, days: np.ndarray, draws: int) -> np.ndarray:
    """Return the first draws' Black volatilities to some expiries, (draws, expiries)."""
    found = (bk.price_option(post, CONTRACT, 1, x / 365)["implied_volatility"] for x in days)
    return np.column_stack([x[0, :draws] for x in found])


def european(forward: float, strikes: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Return QuantLib's puts by its bare formula, which is its quickest way."""
    discount, listed = float(np.exp(-RATE * DAYS / 365)), strikes.tolist()
    put = partial(ql.blackFormula, ql.Option.Put)
    return np.array([[put(k, forward, sd, discount) for k in listed] for sd in sds.tolist()])


def american(
    forward: float, strikes: np.ndarray, days: np.ndarray, curves: np.ndarray, grid: int
) -> np.ndarray:
    """Return QuantLib's puts by finite differences, on each draw's own curve of volatilities."""
    clock, prices = ql.Actual365Fixed(), []
    rates = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, RATE, clock))
    for curve in curves:
        variances = ql.BlackVarianceCurve(
            TODAY, [TODAY + int(x) for x in days], curve.tolist(), clock
        )
        quote, term = (
            ql.QuoteHandle(ql.SimpleQuote(forward)),
            ql.BlackVolTermStructureHandle(variances),
        )
        engine = ql.FdBlackScholesVanillaEngine(ql.BlackProcess(quote, rates, term), grid, grid)
        for strike in strikes:
            payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
            option = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + DAYS))
            option.setPricingEngine(engine)
            prices.append(option.NPV())
    return np.reshape(prices, (len(curves), -1))


def main() -> None:
    """Print the times, and how far the prices are from QuantLib's."""
    ql.Settings.instance().evaluationDate = TODAY
    post = bk.sample(bk.SchwartzSmith(), bk.example_panel(), seed=1, progressbar=False)
    forward, days = float(post.panel.prices[CONTRACT].iloc[-1]), np.arange(5, DAYS + 1, 5)
    strikes = forward * np.linspace(0.7, 1.3, 20)
    ours = {
        style: partial(
            bk.price_option, post, CONTRACT, strikes, DAYS / 365, kind="put", style=style, rate=RATE
        )
        for style in ("european", "american")
    }
    results = {style: price() for style, price in ours.items()}
    prices = {
        style: x["price"].to_numpy().reshape(-1, len(strikes)) for style, x in results.items()
    }
    sds = results["european"]["implied_volatility"][..., 0].to_numpy().ravel() * np.sqrt(DAYS / 365)
    times = best_times(ours | {"peer": partial(european, forward, strikes, sds)}, rounds=3)

    curves, start = volatilities(post, days, AMERICAN_DRAWS), time.perf_counter()
    coarse = american(forward, strikes, days, curves, GRID)
    peer = (time.perf_counter() - start) * len(sds) / AMERICAN_DRAWS
    fine = american(forward, strikes, days, curves[:1], FINE_GRID)[0]

    print(f"{len(sds):,} draws x {len(strikes)} strikes, on a simulated panel\n")
    row("puts", "bayeskf", "QuantLib", "largest relative difference")
    row(*["---"] * 4)
    gap = abs(prices["european"] / european(forward, strikes, sds) - 1).max()
    row("European", ms(times["european"]), ms(times["peer"]), f"{gap:.1e}")
    gap = abs(prices["american"][0] / fine - 1).max()
    row("American", f"{times['american']:.1f} s", f"{peer:.0f} s", f"{gap:.1e}")
    print(
        f"\nQuantLib is given each draw's volatilities, which bayeskf's times include finding. Its "
        f"American time is scaled up from {AMERICAN_DRAWS} draws on a {GRID} x {GRID} grid. The "
        f"American difference is for one draw on a {FINE_GRID} x {FINE_GRID} grid, from which the "
        f"smaller grid differs by {abs(coarse[0] / fine - 1).max():.1e}."
    )


if __name__ == "__main__":
    main()
