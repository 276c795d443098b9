"""Standard errors at a maximum, by the delta method; and where none can honestly be given."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayeskf.core.graphs.batches import Values
from bayeskf.core.roots import square_root
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import Peak, curvature
from bayeskf.inference.quantities import as_columns, quantities, varying
from bayeskf.inference.robust import Sandwich

BOUNDARY, RIDGE = "boundary", "ridge"

# Below this curvature a direction is flat: a standard error of 5 in a logarithm or a logit. An
# unbounded coordinate is scaled so that the same limit is 1,000 times its conditional error.
FLAT, _UNBOUNDED = 0.04, 200.0
_STEP = 1e-5
_DRAWS, _PROBES = 1000, 40
_MARGIN = 10.0  # nats


class NormalApproximation(NamedTuple):
    """What the curvature at a maximum says of each reported number."""

    estimates: pd.Series
    cov: pd.DataFrame  # NaN in the rows and columns that are flagged
    flags: pd.Series
    draws: Values | None  # of the parameters, less those that the data rule out
    robust_sd: pd.Series | None = None  # not in a refit, nor in an older file


@dataclass(frozen=True)
class Uncertainty:
    """What the curvature at a peak says of each reported number."""

    z: np.ndarray  # the peak, with scales that vanish there set to exactly zero
    maximum: bool  # the curvature is nowhere upward
    approximation: NormalApproximation


def assess(
    objective: Objective,
    peak: Peak,
    standard_errors: str = "hessian",
    *,
    draws: bool = True,
    robust: bool = True,
) -> Uncertainty:
    """Return the uncertainty at a peak; if asked, with normal draws and with robust sds."""
    z, pinned = _pin_boundaries(objective, peak)
    information = curvature(objective, z)[np.ix_(~pinned, ~pinned)]
    bounded = np.isin(objective.space.kinds[~pinned], ("half", "interval"))
    units = np.where(
        bounded, 1, _UNBOUNDED / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-6))
    )
    eigenvalues, vectors = np.linalg.eigh(information * np.outer(units, units))
    directions, firm = np.zeros((len(z), len(units))), eigenvalues > FLAT
    directions[~pinned] = units[:, None] * vectors
    root = directions[:, firm] / np.sqrt(eigenvalues[firm])  # of the covariance of z

    steps = _STEP * np.eye(len(z))
    nearby = objective.values(np.vstack([z, z + steps, z - steps]))
    model, panel = objective.model, objective.panel
    # A point far off shows which derived quantities can move at all.
    far = objective.values(np.vstack([z, z + 0.1 * np.sqrt(np.arange(2, len(z) + 2))]))
    moving = {x.name for x in varying(quantities(model, panel, far))}
    listed = [x for x in quantities(model, panel, nearby) if x.name in moving]
    labels, table = as_columns(listed)
    with np.errstate(invalid="ignore", over="ignore"):
        slopes = (table[1 : 1 + len(z)] - table[1 + len(z) :]).T / (2 * _STEP)
        loadings, robust_sd = slopes @ root, None
        cov = loadings @ loadings.T
        if robust or standard_errors != "hessian":
            sandwich = Sandwich(objective, z, root)
            middle = sandwich.hac()
            hac = loadings @ middle @ loadings.T
            hac += np.diag(np.maximum(np.diag(cov - hac), 0))  # never less than the Hessian's
            if standard_errors == "hac":
                cov = hac
            elif standard_errors == "clustered":
                middle = sandwich.clustered()
                cov = loadings @ middle @ loadings.T
            if standard_errors != "hessian":
                least = float(standard_errors == "hac")
                root = root @ (square_root(middle, least) if np.isfinite(middle).all() else middle)
            robust_sd = np.sqrt(np.maximum(np.diag(hac), np.diag(cov)))
        variance = np.diag(cov)
        on_ridge = np.sum((slopes @ directions[:, ~firm]) ** 2, axis=1) / FLAT > variance
        on_boundary = np.sum(slopes[:, pinned] ** 2, axis=1) >= variance
    # A matrix or an AR vector on its boundary holds all of its entries there.
    held = {x.name for x in objective.space.free if x.domain.base_suffix and x._size > 1}
    held &= {x.name for x in listed if "contract" not in x.labels or "other_contract" in x.labels}
    owners = [x.name for x in listed for _ in x.entries()]
    on_boundary |= np.isin(owners, list(held & set(objective.space.owners[pinned])))
    on_boundary |= ~np.isfinite(variance)
    flags = np.where(on_ridge, RIDGE, np.where(on_boundary, BOUNDARY, ""))
    if not pinned.any():
        flags = np.where(flags == BOUNDARY, RIDGE, flags)
    cov[flags != ""] = cov[:, flags != ""] = np.nan

    drawn = None
    if draws and firm.all() and np.isfinite(root).all():
        noise = np.random.default_rng(0).standard_normal((_DRAWS // 2, root.shape[1]))
        moves = np.stack([noise, -noise], axis=1).reshape(_DRAWS, -1) @ root.T
        drops = np.sum(moves[:, ~pinned] @ information * moves[:, ~pinned], axis=1) / 2
        if len(points := _plausible(objective, z + moves, peak.value - 2 * drops - _MARGIN)):
            drawn = objective.values(points)
    approximation = NormalApproximation(
        pd.Series(table[0], labels),
        pd.DataFrame(cov, labels, labels),
        pd.Series(flags.tolist(), labels, dtype=object),
        drawn,
        None if robust_sd is None else pd.Series(robust_sd, labels).where(flags == ""),
    )
    return Uncertainty(z, bool(np.all(eigenvalues > -FLAT)), approximation)


def _plausible(objective: Objective, points: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Return the points where the objective is above its floor; none if hardly any are.

    Along a bent ridge, normal draws leave the ridge for values that the data rule out.
    """

    def passing(rows: np.ndarray) -> np.ndarray:
        return np.array([objective(points[row])[0] > floors[row] for row in rows])

    if passing(np.argsort(floors)[:_PROBES]).all():  # the farthest fail first
        return points
    kept = points[passing(np.arange(len(points)))]
    return kept if len(kept) >= _PROBES else kept[:0]


def _pin_boundaries(objective: Objective, peak: Peak) -> tuple[np.ndarray, np.ndarray]:
    """Return the peak, and which coordinates lose nothing by going to their bound."""
    z, pinned = peak.z.copy(), np.zeros(len(peak.z), bool)
    for index, kind in enumerate(objective.space.kinds):
        trial = z.copy()
        if kind == "folded":
            trial[index] = z[index] + 1
            matters = objective(trial)[0] < peak.value - 1e-9
            trial[index] = 0.0
            pinned[index] = matters and objective(trial)[0] > peak.value - 1e-5
            z[index] *= not pinned[index]
        elif kind != "real" and abs(z[index]) > 4:
            trial[index] += 3 * np.sign(z[index])
            pinned[index] = abs(z[index]) > 25 or objective(trial)[0] > peak.value - 1e-3
    return z, pinned
