"""Which of a panel's columns each quote of a later panel belongs in, going by its expiry.

Ranks count the contracts in a file, so one that lacks a month numbers every farther one too low.
The earlier panel knows that the month is still listed, and so each rank is raised to the least
that both panels allow.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.labels import ranks_of
from bayeskf.data.calendars.listing import listed_expiries
from bayeskf.data.calendars.schedule import SAME_TIME, UNKNOWN, last_expiries
from bayeskf.data.parts import Parts

# A count of business days moves an expiry by up to this many days.
_SLACK_DAYS = 12


class Matches(NamedTuple):
    """For each of the later panel's dates and each of the earlier panel's columns."""

    sources: np.ndarray  # the later panel's column that holds the contract, or -1
    lacking: np.ndarray  # the expiry of a known contract that the later panel lacks, else NaN


class _Listing(NamedTuple):
    """The contracts that are known to be listed on one date, nearest first."""

    expiries: np.ndarray
    ranks: np.ndarray
    whole: bool  # no contract is missing between them


def by_label(panel: Parts, later: Parts) -> Matches:
    sources = np.tile(later.contracts.get_indexer(panel.contracts), (len(later.dates), 1))
    return Matches(sources, np.full(sources.shape, np.nan))


def by_expiry(panel: Parts, later: Parts) -> Matches | None:
    """Return the matches, or None unless both panels' rolling columns are ranks of one product."""
    fixed = panel.contracts[panel.schedule.constant]
    ours, theirs = (np.flatnonzero(~x.contracts.isin(fixed)) for x in (panel, later))
    if not len(ours) or not len(theirs):
        return None
    own, other = _ranks(panel, ours), _ranks(later, theirs)
    if own is None or other is None or not _one_product(panel, later):
        return None
    sources, lacking = by_label(panel, later)
    sources[:, ours] = np.r_[theirs, -1][pd.Index(other).get_indexer(own)]

    old, new = _stated(panel)[:, ours], _stated(later)[:, theirs]
    filled = np.flatnonzero(~np.isnan(old).all(axis=1))
    if not len(filled):
        return None
    shared = panel.dates.get_indexer(later.dates)
    anchors = np.where(later.dates > panel.dates[-1], filled[-1], shared)
    placed = np.take_along_axis(later.schedule.expiries, sources[:, ours], axis=1)
    same = panel.schedule.expiries[anchors][:, ours] == placed
    settled = (same & (sources[:, ours] >= 0)).all(axis=1)
    ticks, year = clock.to_ticks(later.dates), clock.ticks_a_year(later.dates)
    alive = np.fmax.reduce(old[anchors], axis=1) >= ticks
    listings: dict[int, _Listing] = {}
    for row in np.flatnonzero((anchors >= 0) & alive & ~settled):
        held, anchor = np.flatnonzero(~np.isnan(new[row])), anchors[row]
        if anchor not in listings:
            listings[anchor] = _listing(panel, anchor, old, own)
        listing, seen = listings[anchor], new[row, held]
        if not len(held) or (np.diff(seen) <= 0).any() or (np.diff(listing.expiries) <= 0).any():
            continue
        # A file of ranks may leave its first contract before that expires.
        first = -np.inf if later.schedule.named else seen[0]
        ranks, absent = _raised(listing, seen, other[held], max(first, ticks[row]), year)
        if (moved := (ranks != other[held]).any()) or later.schedule.named:
            sources[row, ours] = np.r_[theirs[held], -1][pd.Index(ranks).get_indexer(own)]
        if listing.whole and (moved or panel.schedule.named):
            lacking[row, ours] = [absent.get(rank, np.nan) for rank in own]
    return Matches(sources, lacking)


def _stated(parts: Parts) -> np.ndarray:
    """Return the expiries, but for those that were only inferred at a file of ranks' holes."""
    return np.where(parts.schedule.named | ~np.isnan(parts.prices), parts.schedule.expiries, np.nan)


def _ranks(parts: Parts, columns: np.ndarray) -> np.ndarray | None:
    labels = parts.contracts[columns]
    if parts.schedule.named and labels.str.fullmatch(r".*[^0-9][0-9]{2}").all():
        return labels.str[-2:].astype(int).to_numpy()  # whatever the root, as in TFMBM01
    ranks = ranks_of(labels)
    return np.array(ranks) if ranks and (np.diff(ranks) > 0).all() else None


def _one_product(panel: Parts, later: Parts) -> bool:
    if later.contracts.isin(panel.contracts).any():
        return True
    own, other = set(panel.roots), set(later.roots)
    return later.schedule.named and bool(own & other or not own or not other)


def _listing(panel: Parts, row: int, expiries: np.ndarray, ranks: np.ndarray) -> _Listing:
    """Return a row's contracts, and those between its columns that the rule or the past shows."""
    held = ~np.isnan(expiries[row])
    days, ranks = expiries[row, held], ranks[held]
    tick = clock.to_ticks(panel.dates[row : row + 1])[0]
    whole = ranks[-1] == len(ranks)
    if whole:
        return _Listing(days, ranks, whole)
    ids = np.where(np.isnan(expiries), UNKNOWN, panel.schedule.ids[:, ~panel.schedule.constant])
    past = np.unique(last_expiries(ids[: row + 1], expiries[: row + 1]))[:-1]  # NaN sorts last
    ruled = listed_expiries(panel.product, past)
    slack = _slack(days, clock.ticks_a_year(panel.dates))
    found, rank_before, start = dict[float, int](), 0, tick - SAME_TIME
    for day, rank in zip(days, ranks, strict=True):
        for known in (past,) if ruled is None else (ruled, past):
            between = known[(known > start) & (known < day - slack)]
            if len(between) == rank - rank_before - 1:
                found |= {x: rank_before + 1 + k for k, x in enumerate(between)}
                break
        found[day], rank_before, start = rank, rank, day + slack
    return _Listing(np.array(list(found)), np.array(list(found.values())), len(found) == ranks[-1])


def _slack(expiries: np.ndarray, year: int) -> float:
    """Return how far apart two statements of one contract's expiry may be."""
    gaps = np.diff(expiries)
    return min(_SLACK_DAYS * year / clock.DAYS_A_YEAR, 0.45 * gaps.min(initial=np.inf))


def _raised(
    listing: _Listing, seen: np.ndarray, stated: np.ndarray, start: float, year: int
) -> tuple[np.ndarray, dict[int, float]]:
    """Return the ranks of the contracts seen, and by rank the listed ones that are not seen."""
    off = abs(listing.expiries[:, None] - seen)
    same = off.min(axis=1) <= min(_slack(seen, year), _slack(listing.expiries, year))
    expiries = np.where(same, seen[off.argmin(axis=1)], listing.expiries)
    keep = same | (expiries >= start - SAME_TIME)
    was = dict(zip(expiries[keep].tolist(), listing.ranks[keep].tolist(), strict=True))
    said = dict(zip(seen.tolist(), stated.tolist(), strict=True))
    # No contract leaves from between two others, so neither shift can fall along the curve.
    ranks, rank, from_said, from_was = {}, 0, 0, -np.inf
    for expiry in sorted(was | said):
        rank = max(
            rank + 1, said.get(expiry, -np.inf) + from_said, was.get(expiry, -np.inf) + from_was
        )
        ranks[expiry] = rank
        from_said = rank - said[expiry] if expiry in said else from_said
        from_was = rank - was[expiry] if expiry in was else from_was
    return np.array([ranks[x] for x in said]), {ranks[x]: x for x in was if x not in said}
