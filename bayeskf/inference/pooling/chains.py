"""Sample a `Pooled` model, starting from each panel's own mode."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.progress import bars
from bayeskf.core.seeds import Seed, generator
from bayeskf.data.panel import checked_panels
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference import robust
from bayeskf.inference.diagnostics.fit_warnings import (
    empty_column_warning,
    model_warnings,
    narrow_warning,
    stale_warning,
)
from bayeskf.inference.nuts import (
    Settings,
    run_once,
    searched_with_warnings,
    second_mode_warning,
    worth_repeating,
)
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import curvature, one_blas_thread
from bayeskf.inference.pooled import Pooled
from bayeskf.inference.pooling.checks import check_poolable, overlap_warnings
from bayeskf.inference.pooling.hierarchy import Hierarchy
from bayeskf.inference.quantities import as_columns, quantities
from bayeskf.inference.results.pooled import POPULATION, PooledPosterior, population_quantities
from bayeskf.inference.results.posterior import Posterior
from bayeskf.inference.whitening import Scaled, Whitened

_QUANTILES, _NORMAL_DRAWS = [0.05, 0.25, 0.5, 0.75, 0.95], 4000


class Alone(NamedTuple):
    """One panel, before it is pooled."""

    member: Objective  # its density without the priors of what it shares
    mode: np.ndarray  # of its own posterior, in the member's coordinates
    quantiles: pd.DataFrame  # of the shared parameters, by the normal approximation there
    warnings: list[str]
    hopeless: bool


class _Robust(NamedTuple):
    """Each panel's influences and widenings, and the population's widening."""

    influences: list[robust.Influence]
    widenings: list[pd.Series]
    population: pd.Series


def draw_pooled(
    model: Pooled,
    panels: object,
    seed: Seed,
    settings: Settings,
    report: Callable[..., None] = lambda *_: None,
) -> PooledPosterior:
    """Return a hierarchy's posterior, as `draw_posterior` returns one panel's."""
    named, rng = checked_panels(panels, "Pooled"), generator(seed)
    if POPULATION in named:
        raise DataError(f"The summary keeps the name {POPULATION!r} for itself. Rename that panel.")
    members = {}
    for name, panel in named.items():
        with _naming(name):
            members[name] = Objective(model.model, panel, "nuts", outside=model._shared)
    check_poolable(model, members)
    report(*(causes := overlap_warnings(named)))
    with one_blas_thread(), bars(settings.progressbar):
        alone = {}
        for name, member in members.items():
            with _naming(name):
                alone[name] = fitted_alone(member, rng)
            report(*(found := [f"{name!r}: {x}" for x in alone[name].warnings]))
            causes += found
        settings = settings.shortened() if any(x.hopeless for x in alone.values()) else settings
        hierarchy, target = at_mode(model, list(alone.values()))
        sandwich = _sandwich(hierarchy, target)
        typical_work = np.mean([x.work for x in hierarchy.members])
        for number, run in enumerate(settings.runs()):
            u, stats, gradients = run_once(target, run, settings, rng)
            fit = _assembled(hierarchy, alone, sandwich, u, stats)
            cost = float(gradients * typical_work)
            if not worth_repeating(fit.converged, stats, cost, number, hierarchy.members[0]):
                break
    found, warned = fit._sampler_warnings, {}
    for name, post in fit.items():
        own = model_warnings(post) + narrow_warning(post._widening)
        warned[name] = post._with_warnings(alone[name].warnings + fit._sampler_warnings + own)
        found += [f"{name!r}: {x}" for x in own]
    report(*found)
    return replace(fit, warnings=tuple(causes + found), _members=warned)


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except (DataError, ModelError) as error:
        raise type(error)(f"{name!r}: {error}") from error


def fitted_alone(member: Objective, rng: np.random.Generator) -> Alone:
    """Return what is known of a panel from its own posterior's mode."""
    model, panel, shared = member.model, member.panel, member.outside
    objective = Objective(model, panel, "nuts")
    peaks, hopeless, several = searched_with_warnings(objective, rng)
    target = Whitened.at_mode(objective, peaks[0].z)
    widths = target.objective.widths
    member = Objective(model, panel, "nuts", widths, outside=shared)
    values = objective.space.values(target.centre[None], objective.level, widths)
    mode = member.space.points(values, member.level)[0]
    mode = np.where(member.space.kinds == "folded", target.centre, mode)
    normals = np.random.default_rng(0).standard_normal((_NORMAL_DRAWS // 2, len(mode)))
    drawn = target.objective.values(target.coordinates(np.vstack([normals, -normals])))
    labels, table = as_columns([x for x in quantities(model, panel, drawn) if x.name in shared])
    warnings = stale_warning(panel) + empty_column_warning(member.engine, panel)
    warnings += hopeless + several + second_mode_warning(objective, peaks)
    quantiles = pd.DataFrame(np.quantile(table, _QUANTILES, axis=0), _QUANTILES, labels)
    return Alone(member, mode, quantiles, warnings, bool(hopeless))


def at_mode(model: Pooled, alone: list[Alone]) -> tuple[Hierarchy, Scaled]:
    """Return the joint density, and its Laplace approximation's coordinates."""
    points = [x.mode for x in alone]
    hierarchy = Hierarchy(model, [x.member for x in alone], points)
    for _ in range(2):  # pooling can move a panel far from where its curvature was first taken
        hierarchy, start = hierarchy.about(points)
        if not np.isfinite(hierarchy(start)[0]):
            raise ModelError(
                "The likelihood is undefined where the panels' shared parameters meet. They may "
                "differ too much to be common: pool them partially, or pool fewer."
            )
        target = Scaled.climbed(hierarchy, start)
        points = [z[0] for z in hierarchy.points(target.centre[None])]
    return hierarchy, target


def _sandwich(hierarchy: Hierarchy, target: Scaled) -> _Robust:
    """Return the whole's sandwich, in which a date's score is the sum of all panels' on it."""
    nearby = robust.either_side(target.centre, target.scale)
    modes, moved = hierarchy.points(target.centre[None]), hierarchy.points(nearby)
    P, each, slopes = np.eye(hierarchy.size), [], []
    for member, (z,), points in zip(hierarchy.members, modes, moved, strict=True):
        root = robust.differences(points).T
        each.append(robust.date_scores(member, z, root))
        slopes.append(robust.reported_slopes(member, z, root))
        P -= root.T @ curvature(member, z) @ root - robust.prior_curvature(member, z, root)
    scores, P = pd.concat(each).groupby(level=0).sum(), robust.as_share(P)
    influence = scores.to_numpy() @ target.scale.T
    middle = robust.long_run_covariance(scores.to_numpy(), robust.chosen_lags(influence)) + P
    parameters = hierarchy.members[0].parameters
    listed = population_quantities(hierarchy.model, parameters, hierarchy.population(nearby))
    return _Robust(
        [robust.Influence.of(x, scores, P) for x in slopes],
        [robust.widening_of(x, middle) for x in slopes],
        robust.widening_of(robust.slopes_of(listed), middle),
    )


def _assembled(
    hierarchy: Hierarchy,
    alone: dict[str, Alone],
    sandwich: _Robust,
    u: np.ndarray,
    stats: xr.Dataset,
) -> PooledPosterior:
    # The digest tells `contrast` that two fits' draws are paired, also after they were saved.
    stats = stats.assign_attrs(priors="pooled", run=hashlib.sha256(u.tobytes()).hexdigest()[:16])
    members = {
        name: Posterior(
            model=x.member.model,
            panel=x.member.panel,
            warnings=(),
            _fitted_dates=len(x.member.panel),
            _values=x.member.values(z),
            _sample_stats=stats,
            _stored_widening=sandwich.widenings[j],
            _stored_influence=sandwich.influences[j],
        )
        for j, ((name, x), z) in enumerate(zip(alone.items(), hierarchy.points(u), strict=True))
    }
    tables = [x.quantiles for x in alone.values()]
    coords = {"panel": list(alone), "quantile": _QUANTILES, "label": list(tables[0].columns)}
    return PooledPosterior(
        model=hierarchy.model,
        warnings=(),
        _members=members,
        _population=hierarchy.population(u),
        _widening=sandwich.population,
        _alone=xr.DataArray(np.array(tables), coords, tuple(coords)),
    )
