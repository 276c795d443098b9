"""What a panel's repr says: what was read, and what looks odd."""

from html import escape

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.deliveries import code_of
from bayeskf.data.grid import Grid, date_label
from bayeskf.data.layout import out_of_order
from bayeskf.data.parts import Parts
from bayeskf.data.stale import name_stale
from bayeskf.data.wording import counted
from bayeskf.exceptions import listing

_IDLE_DAYS = 14
_SUDDEN = 3  # times the usual fall of a maturity
_LEVELS, _FEWEST_LEVELS = 0.02, 3  # a share and a count of the dates


def as_text(panel: Parts, grid: Grid) -> str:
    lines = [f"  {name:<11} {value}" for name, value in facts_of(panel, grid)]
    return "\n".join([_title(panel), *lines])


def as_html(panel: Parts, grid: Grid) -> str:
    rows = "".join(
        f'<tr><th>{name}</th><td style="text-align:left">{escape(value)}</td></tr>'
        for name, value in facts_of(panel, grid)
    )
    frame = pd.DataFrame(panel.prices, panel.dates, panel.contracts)
    prices = frame.to_html(max_rows=6, max_cols=12, na_rep="", escape=True)
    return f"<div><strong>{_title(panel)}</strong><table>{rows}</table>{prices}</div>"


def _title(panel: Parts) -> str:
    return (
        f"Panel: {counted(len(panel.dates), 'date')} x {counted(len(panel.contracts), 'contract')}"
    )


def facts_of(panel: Parts, grid: Grid) -> list[tuple[str, str]]:
    """Return what a panel holds, what its reader did, and what looks odd, each under a word."""
    prices, labels = panel.prices, list(panel.contracts)
    quoted = ~np.isnan(prices)
    kind = "constant maturities" if panel.schedule.constant.all() else "rolling"
    facts = [
        ("dates", f"{date_label(panel.dates[0])} to {date_label(panel.dates[-1])}"),
        ("steps", _rule(panel)),
        ("contracts", f"{_abridged(labels)} ({kind})"),
    ]
    if panel.deliveries is not None and not np.isnan(panel.deliveries[-1]).all():
        roots, months = panel.roots, pd.Series(panel.deliveries[-1])
        codes = [
            "-" if np.isnan(x) else code_of(roots, x)
            for x in months[: months.last_valid_index() + 1]
        ]
        facts.append(("last date", _abridged(codes)))
    if panel.product:
        facts.append(("calendar", panel.product.name))
    if quoted.any():
        years, values = panel.schedule.maturities[quoted], prices[quoted]
        facts.append(("maturities", f"{years.min():.3g} to {years.max():.3g} years"))
        facts.append(("prices", f"{values.min():.6g} to {values.max():.6g}"))
    holes = f"{(~quoted).sum():,} of {quoted.size:,} cells" if not quoted.all() else "none"
    if blank := int((~quoted.any(axis=1)).sum()):
        holes += f", with {counted(blank, 'blank date')}"
    facts.append(("holes", holes))
    if spots := int((~np.isnan(panel.spot)).sum()):
        facts.append(("spot", f"on {counted(spots, 'date')}"))
    if panel.covariates:
        facts.append(("covariates", ", ".join(panel.covariates)))
    facts += [("read", note) for note in panel.notes]
    return facts + [("odd", oddity) for oddity in (*panel.doubts, *_oddities(panel, grid))]


def _abridged(names: list[str]) -> str:
    return ", ".join(names if len(names) <= 8 else [*names[:3], "...", names[-1]])


def _rule(panel: Parts) -> str:
    if isinstance(panel.dt, float):
        return f"{panel.dt:.6g} years each"
    if panel.dt == "calendar":
        return "calendar days / 365"
    return "weekdays / 261" if clock.is_dated(panel.dates) else "differences of time, in years"


def _oddities(panel: Parts, grid: Grid) -> list[str]:
    prices, dates = panel.prices, panel.dates
    quoted = ~np.isnan(prices)
    found = []

    def cells(mask: np.ndarray, noun: str, fault: str, remedy: str = "") -> None:
        if mask.any():
            row, column = np.unravel_index(mask.argmax(), mask.shape)
            first = f"{panel.contracts[column]} on {date_label(dates[row])}"
            count = counted(int(mask.sum()), noun)
            found.append(f"{count} {fault}, first {first} ({prices[row, column]:.6g}){remedy}")

    # Many such quotes are yields or spreads, which are neither faults nor fit for ratios.
    levels = (prices <= 0).any(axis=1).sum() > max(_LEVELS * len(dates), _FEWEST_LEVELS)
    remedy = 'NelsonSiegel(scale="level") for yields' if levels else "drop_nonpositive()"
    cells(prices <= 0, "price", "<= 0", f": see {remedy}")
    positive = np.where(prices > 0, prices, np.nan)
    ratio = positive[1:] / positive[:-1]
    leaps = np.vstack([np.zeros_like(quoted[:1]), (ratio > 5) | (ratio < 0.2)])
    cells(leaps & ~levels, "price", "over 5 times or under a fifth of the date before")
    cells(out_of_order(panel.schedule.maturities) & quoted, "quote", "out of maturity order")
    shares = np.diff(panel.schedule.maturities, axis=1, prepend=np.nan) == 0
    cells(shares & quoted & ~panel.schedule.constant, "quote", "at the maturity of another")

    if stale := name_stale(grid):
        found.append(f"{stale}: see drop_stale()")
    gaps = np.diff(clock.to_ticks(dates))
    if len(gaps) > 2 and gaps.max() > 10 * np.median(gaps):
        row = gaps.argmax()
        found.append(f"no dates between {date_label(dates[row])} and {date_label(dates[row + 1])}")
    if (rate := _ageing(panel)) and not 0.85 < rate < 1.15:
        found.append(f"maturities fall by {rate:.3g} years a year: check their unit")
    if len(idle := _idle_contracts(panel)):
        first = date_label(clock.to_days(idle)[0])
        found.append(
            f"{counted(len(idle), 'contract')} kept a rank with no quote for over {_IDLE_DAYS} "
            f"days before expiry, the first to expire on {first}: check the expiries"
        )
    years = pd.Series(panel.schedule.maturities[0], panel.contracts)[
        panel.schedule.constant
    ].dropna()
    if len(shared := years[years.duplicated(keep=False)]):
        found.append(f"{listing(shared.index)} share their maturities: check them")
    if len(empty := panel.contracts[~quoted.any(axis=0)]):
        found.append(f"{counted(len(empty), 'contract')} with no price, first {empty[0]}")
    return found


def _idle_contracts(panel: Parts) -> np.ndarray:
    """Return the expiries of named contracts whose quotes stop early: they may be long dead."""
    schedule = panel.schedule
    if not schedule.named or not clock.is_dated(panel.dates):
        return np.empty(0)
    quoted = ~np.isnan(panel.prices)
    # Rows with no price at all, such as a forecast's, say nothing about any contract.
    rows, columns = np.nonzero(~np.isnan(schedule.expiries) & quoted.any(axis=1)[:, None])
    held = clock.to_ticks(panel.dates)[rows]
    days = pd.DataFrame({"held": held, "quoted": np.where(quoted[rows, columns], held, np.nan)})
    last = days.groupby(schedule.expiries[rows, columns]).max()
    due = last.index - last["held"] < 60  # a far contract may merely be illiquid
    return last.index[due & (last["held"] - last["quoted"] > _IDLE_DAYS)].to_numpy()


def _ageing(panel: Parts) -> float | None:
    """Return how fast rolling maturities fall, which is 1 if they are in years."""
    years = clock.to_ticks(panel.dates) / clock.ticks_a_year(panel.dates)
    # Only the front: far ranks also fall when a month between them is listed.
    fall = -np.diff(panel.schedule.maturities[:, :3], axis=0)
    ageing = (fall >= 0) & ~panel.schedule.constant[:3]
    # Over a few days, a count in business days looks too fast.
    if years[-1] - years[0] < 0.1 or not ageing.any() or np.median(np.diff(years)) > 0.03:
        return None
    # A nearer month that is listed late takes the rank at once, which is no ageing.
    rates = fall / np.diff(years)[:, None]
    if (falling := ageing & (fall > 0)).any():
        ageing &= rates <= _SUDDEN * np.median(rates[falling])
    return float(fall[ageing].sum() / (np.diff(years) @ ageing.sum(axis=1)))
