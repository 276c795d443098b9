"""Which contracts the labels stand for, and of which product."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.grammars import (
    Code,
    is_plain,
    is_symbol,
    product_symbol,
    readings_of,
)
from bayeskf.data.calendars.labels import (
    GENERIC_ROOTS,
    Span,
    delivery_months,
    named_root,
    parse_codes,
)
from bayeskf.data.calendars.products import Product, find_product
from bayeskf.data.limits import MAX_YEARS
from bayeskf.data.readers.records import Records
from bayeskf.data.readers.request import Request, listing, shown
from bayeskf.data.refusal import Refusal, each
from bayeskf.exceptions import DataError

# In China these are other goods: rb2101 is steel, not gasoline, and ZC101 is coal.
_ALSO_CHINESE = {"B", "C", "RB", "RR", "SI", "SM", "ZC"}


def identify(found: Records, request: Request) -> Records:
    """Return the records of one product, with the meaning of each label."""
    # Where maturities are given, they show whether a label rolls, and nothing hangs on its code.
    strict = found.maturities is None and found.expiries is None and not request.has_expiry_table
    product = product_symbol(request.product or "") or found.product
    ranked = bool(request.month_letters)
    codes = parse_codes(found.labels, _spans(found), product, strict=strict, ranked=ranked)
    found = _one_product(replace(found, codes=codes), request)
    if strict:
        _refuse_rival_ranks(found)
    return found


def _spans(found: Records) -> list[Span] | None:
    if not found.dated or not found.labels:
        return None
    quoted = ~np.isnan(found.prices)
    ends = pd.Series(found.ticks[quoted]).groupby(found.columns[quoted]).agg(["min", "max"])
    months = clock.to_months(ends.to_numpy()).tolist()
    spans = {
        column: (first, last) for column, (first, last) in zip(ends.index, months, strict=True)
    }
    return [spans.get(column) for column in range(len(found.labels))]


def _one_product(found: Records, request: Request) -> Records:
    """Keep the product asked for among those that the labels name."""
    codes = found.codes
    # M1 numbers a column, but m2101 is soybean meal.
    roots = {c.root for c in codes if c.root and (c.month or c.root not in GENERIC_ROOTS)}
    wanted = product_symbol(request.product or "")
    if wanted not in roots and (known := find_product(wanted)):
        wanted = next((root for root in known.symbols if root in roots - _loose(found)), wanted)
    if wanted and wanted in {code.root for code in codes}:
        keep = np.array([code.root == wanted or (code.spot and len(roots) < 2) for code in codes])
        if others := [label for label, kept in zip(found.labels, keep, strict=True) if not kept]:
            request.note(f"{wanted} only; not used: {listing(others, 5)}")
        unread = [label for label, code in zip(found.labels, codes, strict=True) if code == Code()]
        if unread and any(code.month for code in codes):
            request.doubt(f"left out as naming no contract: {listing(unread, 3)}")
        return replace(found.take(keep[found.columns]), product=wanted)
    synonyms = known.symbols if (known := find_product(wanted)) else ()
    absent = sorted(((roots - _loose(found)) | {found.product}) - {"", wanted, *synonyms})
    if wanted and absent:
        raise Refusal(
            f"There is no product {wanted!r}, only {listing(absent)}. Correct product=.",
            each("product", absent),
        )
    several = any(len(root) > 1 for root in roots) or all(code.month for code in codes)
    if len(roots) > 1 and request.maturities is None and several:
        raise Refusal(
            "There are several products. Choose one with product=, from "
            f"{listing(sorted(roots), 30)}.",
            each("product", sorted(roots)),
        )
    return replace(found, product=wanted or (roots.pop() if len(roots) == 1 else found.product))


def _refuse_rival_ranks(found: Records) -> None:
    """M1 and Q1 are both first, of different things."""
    first: dict[int, tuple[str, str]] = {}
    for label, code in zip(found.labels, found.codes, strict=True):
        if code.rank and first.setdefault(code.rank, (label, code.root))[1] != code.root:
            roots = sorted({code.root for code in found.codes if code.rank} - {""})
            raise Refusal(
                f"{shown(first[code.rank][0])} and {shown(label)} are both rank {code.rank}. Keep "
                f"one kind with product=, from {listing(roots)}, or pass maturities=.",
                each("product", roots),
            )


def _loose(found: Records) -> set[str]:
    """C1, C2 is as often "contract" as corn."""
    return {"C"} if all(map(is_plain, found.labels)) else set()


def root_by_expiries(found: Records, maturities: np.ndarray) -> str | None:
    """Return the product, if labels that were taken for ranks spell their own expiries.

    MWK4 that expires in May 2024 is a contract, and so is Cal25 that expires at the end of 2024.
    """
    prefixes = {code.root for code in found.codes}
    if not found.dated or not found.codes or not all(code.rank for code in found.codes):
        return None
    known = np.isfinite(maturities) & ~np.isnan(found.prices) & (abs(maturities) <= MAX_YEARS)
    if any(map(is_symbol, prefixes)) or prefixes <= GENERIC_ROOTS - {"CAL"} or not known.any():
        return None
    columns = found.columns[known]
    expiry = clock.to_months(found.ticks[known] + clock.DAYS_A_YEAR * maturities[known])
    months = [code for label in found.labels if (code := readings_of(label).delivery)]
    if len(months) == len(found.labels):
        ahead = delivery_months(months, columns, expiry) - expiry
        return named_root(months) if ((ahead >= -1) & (ahead <= 3)).all() else None
    years = np.array([code.rank for code in found.codes])[columns]
    spell_years = years.min() > 12 and ((years - (1970 + expiry // 12)) % 100 <= 1).all()
    return prefixes.pop() if spell_years and len(prefixes) == 1 else None


def exchange_product(found: Records, request: Request) -> Product | None:
    """Return the product whose rule applies, if the records are surely of one that has a rule."""
    if not found.dated or is_chinese(found):
        return None
    if not request.product and [text.upper() for text in found.labels] == ["CO2"]:
        return None  # carbon, as likely as the second Brent contract
    # One letter is corn or cocoa, wheat or a week: only the caller or a vendor's ticker says.
    vendors = all(re.search(r"(?i: COMDTY)$|^[A-Z]c[0-9]|CME_|CBOT", text) for text in found.labels)
    if len(found.product) == 1 and not request.product and not (found.labels and vendors):
        return None
    return find_product(found.product)


def is_chinese(found: Records) -> bool:
    return found.product in _ALSO_CHINESE and any(code.numbered for code in found.codes)


def refuse_mixed(labels: list[str], codes: list[Code]) -> None:
    """Refuse one product's ranks beside its named contracts, which would hold quotes twice."""
    ranks = {code.root: label for label, code in zip(labels, codes, strict=True) if code.rank}
    for label, code in zip(labels, codes, strict=True):
        if code.month and code.root and code.root in ranks:
            raise DataError(
                f"{shown(ranks[code.root])} is a rank and {shown(label)} a named contract. Keep "
                "one kind."
            )
