"""The law of a book's profit, and the measures of its tail."""

import numpy as np
import xarray as xr

from bayeskf.books.book import Book, Levels, checked_book, checked_fit, checked_levels
from bayeskf.core.arguments import Date, Scenario
from bayeskf.core.checks import one_of
from bayeskf.core.graphs import batches
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import draw_count
from bayeskf.data.grid import date_label
from bayeskf.data.stale import describe_stale
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.followed import labels_of
from bayeskf.inference.results.linked import LinkedFit

# By default the paths have this many steps in all, and number between the other two.
_STEPS, _FEWEST_PATHS, _MOST_PATHS = 1_000_000, 20_000, 200_000
_PARAMETER_DRAWS = 500  # each costs a pass of the filter
_LEFT_OUT = 1e-4
_GROUPS = 20  # of the jackknife
_ROUGH = 0.1  # a Monte Carlo error is warned of at this share of a shortfall less the median loss


def risk(
    fit: Fit | LinkedFit,
    book: Book,
    steps: int | None = None,
    levels: Levels = (0.95, 0.99),
    *,
    until: Date | None = None,
    draws: int | None = None,
    seed: Seed = 0,
    parameter_uncertainty: bool = True,
    covariates: Scenario | None = None,
) -> xr.Dataset:
    """Return the law of a book's profit, the sum of u_i (F_i(later) - F_i(now)), and its risk.

    The value at risk is the loss that is exceeded with probability 1 - level, and the expected
    shortfall is the mean loss beyond it. The law is that of `Fit.forecast`, so it holds the
    uncertainty of the parameters. Each contract is followed through rolls.

    Under Student shocks a price has no mean, and a short position's shortfall is infinite. So the
    shortfall and its contributions then leave out the worst one path in 10,000, or a tenth of the
    tail if that is less. The value at risk and ``profit`` keep every path.

    Parameters
    ----------
    fit : Posterior, Estimate or LinkedFit
        Of a curve model or `JointSurface`.
    book : dict or Series
        The units held of each contract, negative if short. A key is a label, which means the
        contract that this column holds on the last date, an exchange code, a delivery month, an
        expiry date, years to expiry, or a `Strip`. The contract need not be quoted. Where the
        panel's maturities are constant, a maturity stays so.
    steps : int, optional
        How many dates ahead. By default, one.
    levels : float or list of float
        Between 0.5 and 1.
    until : date, optional
        In place of ``steps``, the horizon's last date.
    draws : int, optional
        How many paths, which share up to 500 draws of the parameters. By default 200,000 for up
        to five steps, and fewer for more, down to 20,000.
    seed : int or Generator, optional
        The default makes the result repeatable.
    parameter_uncertainty, covariates
        As for `Fit.forecast`.

    Returns
    -------
    xarray.Dataset
        ``profit`` (chain, draw), in units times the unit of the quotes. ``value_at_risk`` and
        ``expected_shortfall`` by ``level``, as positive losses. ``contribution`` by ``level`` and
        ``contract``, each position's mean loss on the paths of the shortfall, to which it sums.
        Each of the three has a Monte Carlo standard error, such as ``value_at_risk_mcse``. The
        coordinate ``left_out`` is the share of paths that each shortfall leaves out, and
        ``value`` is each position's ``units`` times its ``price``.

    Raises
    ------
    DataError
        If the book is empty, or a contract is unknown or expires within the horizon.

    Warns
    -----
    FitWarning
        If a contract has no quote on the last date, or a shortfall is not reliable.

    Examples
    --------
    >>> found = bk.risk(post, {"CL03": 1000, "CL06": -1000}, steps=10)
    >>> found["value_at_risk"].sel(level=0.99)
    """
    checked_fit(fit, "risk")
    one_of("parameter_uncertainty", parameter_uncertainty, True, False)
    (contracts, units), tails = checked_book(fit, book), 1 - (wanted := checked_levels(levels))
    followed = fit._follow(contracts, steps, until, covariates)
    followed.require_both_ends()
    steps, traits, panel, rng = followed.steps, followed.traits, followed.panel, generator(seed)
    usual = int(np.clip(_STEPS // steps, _FEWEST_PATHS, _MOST_PATHS))
    count = usual if draws is None else draw_count("draws", draws, _GROUPS, 4 * len(units))
    if count * tails.min() < 2:
        raise ModelError(
            f"Of {count:,} paths, fewer than two lie beyond the level {wanted.max():g}. Raise "
            f"draws=; {100 / tails.min():,.0f} would put a hundred there."
        )
    each = -(-count // _PARAMETER_DRAWS)
    chosen = fit._select_draws(-(-count // each), 0, uncertain=parameter_uncertainty, central=True)
    now, later = np.moveaxis(followed.paths(chosen, rng, [steps], each=each), 1, 0)
    with np.errstate(all="ignore"):
        losses = np.where(units == 0, 0.0, units * (now - later))
        total = losses.sum(axis=1)
    if np.mean(lost := ~np.isfinite(total)) > tails.min() / 2:
        raise ModelError(
            f"On {lost.sum():,} of {len(lost):,} paths the filter is undefined or the variances "
            f"overflow. {describe_stale(panel) or 'See diagnose(), or take fewer steps.'}"
        )
    infinite = not traits.price_has_mean or (traits.unbounded_variances and steps > 1)
    left_out = np.minimum(_LEFT_OUT, tails / 10) * infinite
    found, error = _with_errors(np.where(lost, np.inf, total), losses, tails, left_out)
    warn(*_doubts(wanted, found[:, 1], error[:, 1], total))

    profit = np.where(lost, np.nan, -total).reshape(chosen.chains, -1)
    variables: dict[str, tuple] = {"profit": (("chain", "draw"), profit)}
    for suffix, x in (("", found), ("_mcse", error)):
        variables[f"value_at_risk{suffix}"] = "level", x[:, 0]
        variables[f"expected_shortfall{suffix}"] = "level", x[:, 1]
        variables[f"contribution{suffix}"] = ("level", "contract"), x[:, 2:]
    coords: dict = {"chain": np.arange(len(profit)), "draw": np.arange(profit.shape[1])}
    coords |= {"level": wanted, **labels_of(contracts), "date": followed.dates[-1]}
    attrs = {"origin": date_label(panel.dates[-1]), "steps": steps, "model": repr(fit.model)}
    attrs["parameter_uncertainty"] = int(batches.count(chosen.values) > 1)
    if infinite:
        attrs["note"] = (
            "A price has no mean under this model, so the expected shortfall and its contributions "
            f"leave out the worst one path in {1 / left_out.max():,.0f}."
        )
    prices = np.nanmedian(followed.today(chosen.values), axis=0)
    return xr.Dataset(variables, coords, attrs).assign_coords(
        left_out=("level", left_out),
        units=("contract", units),
        price=("contract", prices),
        value=("contract", units * prices),
    )


def _with_errors(
    total: np.ndarray, losses: np.ndarray, tails: np.ndarray, left_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of `_measures` for each tail, and their standard errors by the jackknife.

    Its groups are runs of paths, so they count the error of having few draws of the parameters.
    """
    # The tail is all that needs sorting, with room for any one group to be left out of it.
    n, size = len(total), -(-len(total) // _GROUPS)
    worst = np.argpartition(-total, needed := min(int(tails.max() * n) + size + 2, n - 1))
    worst_first = worst[: needed + 1][np.argsort(-total[worst[: needed + 1]])]
    groups, sizes = worst_first * _GROUPS // n, np.diff(-(-np.arange(_GROUPS + 1) * n // _GROUPS))

    def measures(paths: np.ndarray, count: int) -> list[np.ndarray]:
        pairs = zip(tails, left_out, strict=True)
        return [_measures(total, losses, paths, count, *x) for x in pairs]

    with np.errstate(all="ignore"):
        others = np.array([measures(worst_first[groups != k], n - x) for k, x in enumerate(sizes)])
        return np.array(measures(worst_first, n)), others.std(axis=0) * np.sqrt(_GROUPS - 1)


def _measures(
    total: np.ndarray, losses: np.ndarray, paths: np.ndarray, n: int, tail: float, left_out: float
) -> np.ndarray:
    """Return the value at risk, the shortfall and its parts, given the worst of n paths."""
    ranks = np.arange(int(left_out * n), min(int(tail * n) + 2, n))
    value_at_risk = np.interp(tail * (n + 1) - 1, ranks, total[paths[ranks]])
    weights = np.clip(tail * n - ranks, 0, 1) - np.clip(left_out * n - ranks, 0, 1)
    weights /= weights.sum()
    return np.r_[value_at_risk, weights @ total[paths[ranks]], weights @ losses[paths[ranks]]]


def _doubts(
    levels: np.ndarray, shortfalls: np.ndarray, errors: np.ndarray, total: np.ndarray
) -> list[str]:
    messages, paths, usual = [], len(total), np.nanmedian(total)
    if lost := np.sum(~np.isfinite(total)):
        messages.append(
            f"The variances overflow on {lost:,} of {paths:,} paths. Their profit is NaN, and they "
            "count as the worst losses."
        )
    for level, shortfall, error in zip(levels, shortfalls, errors, strict=True):
        if not error <= _ROUGH * (shortfall - usual):
            messages.append(
                f"The expected shortfall at {level:g} is not reliable: it is {shortfall:.3g}, with "
                f"a Monte Carlo error of {error:.2g}, because a few extreme paths decide it. Raise "
                "draws=, take fewer steps, or rely on the value at risk."
            )
    return messages
