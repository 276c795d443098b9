"""Which contracts the labels stand for, and of which product."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock
from bayeskf.data.calendars.grammars import is_plain, is_symbol, readings_of
from bayeskf.data.calendars.labels import (
    GENERIC_ROOTS,
    Span,
    delivery_months,
    named_root,
    parse_codes,
)
from bayeskf.data.calendars.products import Product, find_product
from bayeskf.data.limits import MAX_YEARS
from bayeskf.data.readers.contracts.periods import one_kind
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.roles.records import Records
from bayeskf.data.refusal import Refusal, choose_columns, each, several_products
from bayeskf.data.wording import quoted, shown
from bayeskf.exceptions import DataError

# In China these are other goods: rb2101 is steel, not gasoline, and ZC101 is coal.
_ALSO_CHINESE = {"B", "C", "RB", "RR", "SI", "SM", "ZC"}
# Central banks publish a fitted curve's parameters beside its yields.
_PARAMETER = re.compile(r"(BETA|TAU|LAMBDA)[ _]?[0-9]?", re.IGNORECASE)


def identify(found: Records, request: Request) -> Records:
    """Return the records of one curve, with the meaning of each label."""
    # Where maturities are given, they show whether a label rolls, and nothing hangs on its code.
    strict = found.maturities is None and found.expiries is None and not request.has_expiry_table
    product, ranked = request.symbol or found.product, bool(request.month_letters)
    codes = parse_codes(
        found.labels,
        _spans(found),
        product,
        strict=strict,
        ranked=ranked,
        periods=bool(request.period),
    )
    found = replace(found, codes=codes)
    if strict and not (request.symbol and request.symbol in {code.root for code in codes}):
        found = _one_curve_of_tenors(found, request)
    found = one_kind(_one_product(found, request), request, described=not strict)
    if strict:
        _refuse_rival_ranks(found)
    return found


def _spans(found: Records) -> list[Span] | None:
    if not found.dated or not found.labels:
        return None
    priced = found.quoted
    ends = pd.Series(found.ticks[priced]).groupby(found.columns[priced]).agg(["min", "max"])
    spans = dict(
        zip(ends.index, map(tuple, clock.to_months(ends.to_numpy()).tolist()), strict=True)
    )
    return [spans.get(column) for column in range(len(found.labels))]


def _one_curve_of_tenors(found: Records, request: Request) -> Records:
    """Leave out a fitted curve's parameters, and refuse any other series beside its tenors."""
    if all(code.tenor is None for code in found.codes):
        return found
    fitted = np.array([bool(_PARAMETER.fullmatch(label)) for label in found.labels])
    if fitted.any():
        request.note(
            f"not used, as parameters of a curve: {quoted(np.array(found.labels)[fitted])}"
        )
        found = found.take(~fitted[found.columns])
    curves: dict[tuple[bool, str], list[str]] = {}
    for label, code in zip(found.labels, found.codes, strict=True):
        if code and not code.spot:
            curves.setdefault((code.tenor is not None, code.stem or code.root), []).append(label)
    if len(curves) == 1 and all(found.codes):
        return found
    # Beside tenors, a number after an unknown word is hardly a rank.
    likely = [labels for (tenors, name), labels in curves.items() if tenors or is_symbol(name)]
    likely = likely if max(map(len, likely)) > 1 else list(curves.values())
    likely.sort(key=len, reverse=True)
    others = quoted((label for label in found.labels if label not in likely[0]), 4)
    refusal = choose_columns(
        f"{others} cannot be read as part of one curve with {quoted(likely[0], 4)}. If all the "
        "columns are one curve, pass maturities=",
        (found.headers_of(labels) for labels in likely if len(labels) > 1),
    )
    years = [code.tenor for code in found.codes]
    if found.shape and None not in years and len(set(years)) == len(years):
        refusal.remedies.insert(0, {"maturities": years, "unit": "years"})
    raise refusal


def _one_product(found: Records, request: Request) -> Records:
    """Keep the product asked for among those that the labels name."""
    codes, wanted = found.codes, request.symbol
    # M1 numbers a column, but m2101 is soybean meal.
    roots = {c.root for c in codes if c.root and (c.month or c.root not in GENERIC_ROOTS)}
    # C1, C2 is as often "contract" as corn.
    sure = roots - {"C"} if all(map(is_plain, found.labels)) else roots
    synonyms = known.symbols if (known := find_product(wanted)) else ()
    if wanted not in roots:
        wanted = next((root for root in synonyms if root in sure), wanted)
    if wanted and wanted in {code.root for code in codes}:
        keep = np.array([code.root == wanted or (code.spot and len(roots) < 2) for code in codes])
        if others := [label for label, kept in zip(found.labels, keep, strict=True) if not kept]:
            request.note(f"{wanted} only; not used: {quoted(others, 5)}")
        unread = [label for label, code in zip(found.labels, codes, strict=True) if not code]
        if unread and any(code.month for code in codes):
            request.doubt(f"left out as naming no contract: {quoted(unread, 3)}")
        return replace(found.take(keep[found.columns]), product=wanted)
    if wanted and (absent := sorted((sure | {found.product}) - {"", wanted, *synonyms})):
        raise Refusal(
            f"There is no product {wanted!r}, only {quoted(absent)}. Correct product=.",
            each("product", absent),
        )
    several = any(len(root) > 1 for root in roots) or all(code.month for code in codes)
    if len(roots) > 1 and request.maturities is None and several:
        raise several_products("", sorted(roots))
    return replace(found, product=wanted or (roots.pop() if len(roots) == 1 else found.product))


def _refuse_rival_ranks(found: Records) -> None:
    """M1 and Q1 are both first, of different things."""
    first: dict[int, tuple[str, str]] = {}
    for label, code in zip(found.labels, found.codes, strict=True):
        if code.rank and first.setdefault(code.rank, (label, code.root))[1] != code.root:
            roots = sorted({code.root for code in found.codes if code.rank} - {""})
            raise Refusal(
                f"{shown(first[code.rank][0])} and {shown(label)} are both rank {code.rank}. Keep "
                f"one kind with product=, from {quoted(roots)}, or pass maturities=.",
                each("product", roots),
            )


def root_by_expiries(found: Records, maturities: np.ndarray) -> str | None:
    """Return the product, if labels that were taken for ranks spell their own expiries.

    MWK4 that expires in May 2024 is a contract, and so is Cal25 that expires at the end of 2024.
    """
    prefixes = {code.root for code in found.codes}
    if not found.dated or not found.codes or not all(code.rank for code in found.codes):
        return None
    known = np.isfinite(maturities) & found.quoted & (abs(maturities) <= MAX_YEARS)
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
    if not found.dated or not may_have_rule(found):
        return None
    if not request.symbol and [text.upper() for text in found.labels] == ["CO2"]:
        return None  # carbon, as likely as the second Brent contract
    # One letter is corn or cocoa, wheat or a week: only the caller or a vendor's ticker says.
    vendors = all(re.search(r"(?i: COMDTY)$|^[A-Z]c[0-9]|CME_|CBOT", text) for text in found.labels)
    if len(found.product) == 1 and not request.symbol and not (found.labels and vendors):
        return None
    return find_product(found.product)


def may_have_rule(found: Records) -> bool:
    """Return whether a product's rule, which is for the months of a Western exchange, can apply."""
    return not is_chinese(found) and all(code.months == 1 for code in found.codes)


def is_chinese(found: Records) -> bool:
    return found.product in _ALSO_CHINESE and any(code.numbered for code in found.codes)


def refuse_mixed(found: Records) -> None:
    """Refuse one product's ranks beside its named contracts, which would hold quotes twice."""
    pairs = list(zip(found.labels, found.codes, strict=True))
    ranks = {code.root: label for label, code in pairs if code.rank}
    for label, code in pairs:
        if code.month and code.root and code.root in ranks:
            raise DataError(
                f"{shown(ranks[code.root])} is a rank and {shown(label)} a named contract. Keep "
                "one kind."
            )
