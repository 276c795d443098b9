"""Months, quarters, seasons and years of delivery: each kind is a product of its own."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from bayeskf.data.calendars.grammars import PERIODS, Code
from bayeskf.data.readers.request import Request
from bayeskf.data.readers.roles.records import Records
from bayeskf.data.refusal import Refusal, each
from bayeskf.data.wording import quoted, shown


def one_kind(found: Records, request: Request, *, described: bool) -> Records:
    """Keep the kind asked for. Several are one curve only if maturities are ``described``."""
    lengths = np.array([code.months if code.month else 0 for code in found.codes])
    kinds = [name for name, months in PERIODS.items() if months in lengths]
    choices = [f"{request.symbol}:{name}".lstrip(":") for name in kinds]
    if request.period in kinds:
        others = (lengths > 0) & (lengths != PERIODS[request.period])
        if others.any():
            left = quoted(np.array(found.labels)[others].tolist(), 5)
            request.note(f"{request.period}s only; not used: {left}")
        found = found.take(~others[found.columns])
    elif request.period and found.product != request.period.upper():
        raise Refusal(
            f"No label is of a {request.period}. Correct product=.", each("product", choices)
        )
    elif len(kinds) > 1:
        mixed = f"{' and '.join(f'{name}s' for name in kinds)}{_overlap(found)}"
        remedy = f"with product=, from {quoted(choices)}"
        if not described:
            raise Refusal(
                f"There are {mixed}. Each kind is a product of its own. Choose one {remedy}.",
                each("product", choices),
            )
        request.doubt(f"one curve has {mixed}, each taken as a point: keep one kind {remedy}")
    if described:
        # Their first month says nothing of their expiry, so they are labels like any other.
        return replace(found, codes=[code if code.months == 1 else Code() for code in found.codes])
    if any(code.months == PERIODS["season"] for code in found.codes):
        request.note("summer taken to start in April, and winter in October")
    return found


def _overlap(found: Records) -> str:
    """Return a clause on the first two labels that deliver in the same month, if any do."""
    if not found.dated:
        return ""
    columns, cells = np.unique(found.columns, return_index=True)
    spans = {k: found.delivery[cell] for k, cell in zip(columns, cells, strict=True)}
    ordered = sorted((k for k in spans if found.codes[k].month), key=spans.__getitem__)
    for first, second in combinations(ordered, 2):
        one, other = found.codes[first].months, found.codes[second].months
        if one != other and spans[second] < spans[first] + one:
            labels = f"{shown(found.labels[first])} and {shown(found.labels[second])}"
            return f", whose delivery periods overlap, as do {labels}"
    return ""
