"""What cannot be pooled, and panels that hold the same quotes."""

import itertools

import numpy as np
from pytensor.graph import ancestors

from bayeskf.data import Panel
from bayeskf.exceptions import DataError, ModelError, listing
from bayeskf.inference.objective import Objective
from bayeskf.inference.pooled import Pooled


def check_poolable(model: Pooled, members: dict[str, Objective]) -> None:
    """Raise unless each shared parameter means one thing, in every panel and above them."""
    (first_name, first), *others = members.items()
    space, free = first.space, first.parameters.priors
    values = space.values(space.origin[None] + 0.3, first.level)
    images = first.engine.rules.mirror_images(values, free, 0)
    for name in model._shared:
        parameter = first.parameters.by_name[name]
        read = set(ancestors([space.laws[name]]))
        bounding = set(ancestors([space.params[name]])) if name in model.common else set()
        for other in (x for x in free if x != name):
            if space.params[other] in bounding and other not in model.common:
                raise ModelError(f"{other!r} bounds {name!r}, so it must be common too.")
            if space.params[other] in read and other not in model._shared:
                raise ModelError(f"The prior of {name!r} depends on {other!r}, so pool that too.")
        mirrored = any(not np.allclose(x[name], values[name]) for x in images)
        if mirrored and (parameter.labels or not parameter.mirrored):  # one loading keeps its sign
            raise ModelError(
                f"{name!r} cannot be pooled: several of its values give the same model, so it has "
                "no one centre."
            )
        for label, member in others:
            theirs = member.parameters.by_name[name].labels
            if any(list(x) != list(theirs[dim]) for dim, x in parameter.labels.items()):
                raise DataError(
                    f"{name!r} has a value for each contract, but {first_name!r} has "
                    f"{listing(first.panel.contracts)} and {label!r} has "
                    f"{listing(member.panel.contracts)}. Relabel them, or do not pool it."
                )
            if "harmonic" in parameter.labels:
                params = {k: x[0] for k, x in values.items()}
                first.engine.rules.check_transfer(first.panel, member.panel, params)


def overlap_warnings(panels: dict[str, Panel]) -> list[str]:
    """Warn of two panels that have the same quotes on more than the date at which they meet."""
    found = []
    for (one, a), (other, b) in itertools.combinations(panels.items(), 2):
        if a.dates.dtype.kind != b.dates.dtype.kind:
            continue
        x, y = a.prices.align(b.prices, join="inner")
        seen = x.notna() & y.notna()
        same = int((((x == y) | ~seen).all(axis=1) & seen.any(axis=1)).sum())
        if same > max(1, len(x) / 2):
            found.append(
                f"{one!r} and {other!r} have the same quotes on {same:,} dates, which therefore "
                "count twice. Make the periods disjoint: sel(end=...) includes its end."
            )
    return found
