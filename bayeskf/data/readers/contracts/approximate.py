"""Expiries with no rule and no table: the middle of the month, or where the quotes stop."""

from functools import partial

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.grammars import MONTH_NAMES
from bayeskf.data.calendars.products import MONTH_LETTERS, Product
from bayeskf.data.readers.contracts.expiry_rules import counted_months, each_entry, refuse_late
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.roles.records import Records

# Contracts expire between the third month before delivery and the end of the delivery month.
_EARLIEST_DAYS, _LATEST_DAYS = -80, 16
# One or two missing quotes at the end of a file are holes as likely as an expiry.
_SURE_DATES, _SURE_DAYS = 3, 7
_ALIKE_DAYS = 10
_LONG_WEEKEND_DAYS = 5  # from one daily row to the next, at Easter


def approximated(found: Records, product: Product | None, request: Request) -> np.ndarray:
    """Return the expiry of each entry in days since 1970."""
    usual = product.months if product else month_in_labels(found) or MONTH_LETTERS
    letters = request.month_letters or usual
    named = found.named
    counted = "" if named.all() else f", {counted_months(letters, request.serial_months)} listed"
    # A quarter or a year stops trading before its delivery starts.
    strips = any(code.months > 1 for code in found.codes)
    day, place = (0, "the eve of delivery") if strips else (15, "the 15th of the delivery month")
    request.note(f"expiries approximated as {place}{counted}")
    if product:
        request.doubt(f"the rule for {product.name} is known: leave expiries= out for exact dates")
    elif not named.all():
        request.doubt(
            "ranks with approximate expiries can be a month or more off: give expiries= a table, "
            "or delivery_months= if not every month is listed"
        )
    days = each_entry(found, partial(_day_of_month, day), letters, request.serial_months)
    if named.any():
        days[named] = _by_last_quotes(found.take(named), days[named], place, request)
    refuse_late(found, days, "pass a table as expiries=")
    return days


def month_in_labels(found: Records) -> str:
    """Return the letter of the one month that ranks count, if it names them: DEC1, DEC2."""
    month = MONTH_NAMES.get(found.product)
    return MONTH_LETTERS[month - 1] if month and all(code.rank for code in found.codes) else ""


def _day_of_month(day: int, delivery: np.ndarray) -> np.ndarray:
    """Return this day of each month since 1970, in days since 1970."""
    return delivery.astype("M8[M]").astype("M8[D]").astype(float) + day - 1


def _by_last_quotes(
    found: Records, guesses: np.ndarray, place: str, request: Request
) -> np.ndarray:
    """Correct the guessed expiry of each entry's named contract by where its quotes stop."""
    quoted = found.quoted
    if not quoted.any():
        return guesses
    ends = pd.Series(found.ticks[quoted]).groupby(guesses[quoted]).max()
    guess, last = ends.index.to_numpy(), ends.to_numpy()
    dates = np.unique(found.ticks[quoted])
    after = np.searchsorted(dates, last, side="right")
    following = np.r_[dates, np.inf][after]
    # In weekly rows, the guess stands if it falls between the last quote and the next date.
    between = (last <= guess) & (guess < following) & (following - last > _LONG_WEEKEND_DAYS)
    lead = np.where(between, 0, last - guess)

    # Contracts expire in order: one that stops before a nearer one does is only unquoted.
    in_turn = last > np.r_[-np.inf, np.maximum.accumulate(last)[:-1]]
    stopped = (after < len(dates)) & in_turn & (lead >= _EARLIEST_DAYS) & (lead <= _LATEST_DAYS)
    sure = stopped & ((len(dates) - after >= _SURE_DATES) | (dates[-1] - last >= _SURE_DAYS))
    usual = float(np.median(lead[sure])) if sure.any() else 0.0
    expired = sure | (stopped & (abs(lead - usual) <= _ALIKE_DAYS) & sure.any())

    def still_trading(middles: np.ndarray) -> np.ndarray:
        days = clock.to_days(middles + np.rint(usual))
        return (np.busday_offset(days, 0, roll="backward") if usual else days).astype(float)

    expiries = np.where(expired, guess + lead, still_trading(guess))
    expiries = np.where(last <= guess + _LATEST_DAYS, np.maximum(expiries, last), guess)
    _report(lead[expired], usual, int((stopped & ~expired & (lead != 0)).sum()), place, request)
    corrected = pd.Series(expiries, guess).reindex(guesses).to_numpy()
    return np.where(np.isnan(corrected), still_trading(guesses), corrected)


def _report(leads: np.ndarray, usual: float, undecided: int, place: str, request: Request) -> None:
    if moved := int((leads != 0).sum()):
        request.note(f"{moved:,} of the contracts stop before the file does, and expire there")
    if usual:
        side = "before" if usual < 0 else "after"
        request.note(f"those still quoted expire {abs(usual):.0f} days {side} {place}, likewise")
    if usual < -_ALIKE_DAYS:
        request.doubt(
            f"quotes stop about {-usual:.0f} days before {place}: if the "
            "file drops contracts before they expire, the maturities are too short"
        )
    if strays := int((abs(leads - usual) > 2 * _ALIKE_DAYS).sum()):
        request.doubt(
            f"{strays:,} of the approximate expiries lie over {2 * _ALIKE_DAYS} days from the "
            "others' place in the month: check them"
        )
    if undecided:
        request.doubt(
            f"{undecided:,} of the contracts have no quote on the last dates, too few to tell an "
            "expiry from a hole: they keep their ranks"
        )
