"""Sample the posterior with NUTS."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.checks import whole_number
from bayeskf.core.model import Model
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.progress import bars
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import MOST_DRAWS
from bayeskf.core.threads import finish_imports, is_worker
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError
from bayeskf.inference.compiling_ahead import load_kernel
from bayeskf.inference.diagnostics.fit_warnings import (
    empty_column_warning,
    model_warnings,
    narrow_warning,
    stale_warning,
)
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import (
    SAME_HEIGHT,
    Peak,
    one_blas_thread,
    search,
    several_maxima_warning,
)
from bayeskf.inference.results.posterior import Posterior
from bayeskf.inference.robust import posterior_widening
from bayeskf.inference.samplers import check_sampler, run_chains
from bayeskf.inference.whitening import Scaled, Whitened

_STARTS, _FURTHER_STARTS = 4, 12
_ONE_MODE = 0.1  # nats, within which two peaks are taken to be the same
_IF_SEVERAL = "The chains may be slow, or miss it: compare bk.find_map(..., starts=20)."


class _Run(NamedTuple):
    target_accept: float
    tune: int
    thinning: int


# Whitened coordinates leave nutpie little to tune but the step size. A run whose draws are in doubt
# is followed by the next, if it was cheap, in coordinates that are learnt from the draws so far.
_RUNS = _Run(0.9, 250, 1), _Run(0.98, 400, 1), _Run(0.995, 600, 3)
_FULL_TUNING = 1000
# Above this `Objective.work`, joint coordinates leave so little to tune that half will do.
_LARGE = 10_000
_SHORT_DEPTH = 5  # up to 31 gradients a draw, about twice what a sound posterior takes
# Gradients times their `Objective.work`: about five seconds of one core for a linear filter. It is
# a count and not a time, so that a machine's speed does not change a seed's draws.
_CHEAP = 1e9
_FEWEST_DRAWS = 1000  # below which a low ESS or a high R-hat is the user's own choice


@dataclass(frozen=True)
class Settings:
    """The arguments of `sample` that say how to run the chains."""

    draws: int = 1000
    tune: int | None = None
    chains: int = 4
    sampler: str = "nutpie"
    progressbar: bool = False
    target_accept: float | None = None
    cores: int | None = None
    options: dict[str, object] = field(default_factory=dict)

    @classmethod
    def checked(cls, **arguments: Any) -> "Settings":
        """Return the settings, with all other arguments as the sampler's own options."""
        own = {k: arguments.pop(k) for k in cls.__dataclass_fields__ if k in arguments}
        for name in ("draws", "tune", "chains", "cores"):
            if name in own and (own[name] is not None or name in ("draws", "chains")):
                own[name] = whole_number(name, own[name], 1, MOST_DRAWS)
        accept = own.get("target_accept")
        if accept is not None and not (isinstance(accept, float) and 0 < accept < 1):
            raise ModelError(f"target_accept must be between 0 and 1, not {accept!r}.")
        check_sampler(own.get("sampler", cls.sampler), arguments)
        settings = cls(**own, options=arguments)
        steps = settings.draws + (settings.tune or _RUNS[0].tune)
        whole_number("chains x (draws + tune)", settings.chains * steps, 1, MOST_DRAWS)
        return settings

    def shortened(self) -> "Settings":
        """Return the settings of one run with short trajectories, unless the user chose the run."""
        if self.sampler != "nutpie" or self.target_accept is not None:
            return self
        first, options = self.runs()[0], {"maxdepth": _SHORT_DEPTH} | self.options
        return replace(self, target_accept=first.target_accept, tune=first.tune, options=options)

    def runs(self, *, brief: bool = False) -> list[_Run]:
        """Return the runs to try in turn. Only what the user left alone is chosen."""
        runs = _RUNS if self.sampler == "nutpie" else [_RUNS[0]._replace(tune=_FULL_TUNING)]
        if self.sampler == "nutpie" and brief:
            runs = [runs[0]._replace(tune=runs[0].tune // 2), *runs[1:]]
        if self.target_accept is not None:
            runs = [_Run(self.target_accept, _FULL_TUNING, 1)]
        return [run._replace(tune=self.tune or run.tune) for run in runs]


def draw_posterior(
    model: Model,
    panel: Panel,
    seed: Seed,
    settings: Settings,
    report: Callable[..., None] = lambda *_: None,
) -> Posterior:
    """Return a posterior whose warnings are kept, and are reported as soon as each is known."""
    _import_sampler()
    rng, objective = generator(seed), Objective(model, panel, "nuts")
    causes = stale_warning(panel) + empty_column_warning(objective.engine, panel)
    report(*causes)
    if settings.cores != 1:
        load_kernel(objective)
    with one_blas_thread(), bars(settings.progressbar):
        peaks, hopeless, several = searched_with_warnings(objective, rng)
        report(*hopeless, *several)  # now, as such a posterior can take long
        settings = settings.shortened() if hopeless else settings
        target = Whitened.at_mode(objective, peaks[0].z)
        widening = posterior_widening(target)
        earlier = np.empty((0, len(target.centre)))
        brief = objective.work > _LARGE and bool(objective.engine.rules.joint_coordinates())
        for number, run in enumerate(settings.runs(brief=brief)):
            target = target.straightened(earlier) if len(earlier) else target
            fit, z, gradients = _sampled(target, widening, run, settings, rng)
            earlier, cost = np.vstack([earlier, z]), gradients * objective.work
            if not worth_repeating(fit.converged, fit._sample_stats, cost, number, objective):
                break
    found = fit._sampler_warnings + second_mode_warning(objective, peaks)
    found += model_warnings(fit) + narrow_warning(widening)
    report(*found)
    return fit._with_warnings(causes + hopeless + several + found)


def worth_repeating(
    converged: bool, stats: xr.Dataset, cost: float, number: int, objective: Objective
) -> bool:
    """Return whether the run of this number is in doubt, and was cheap."""
    diverging = stats["diverging"]
    in_doubt = not converged if diverging.size >= _FEWEST_DRAWS else bool(diverging.any())
    # The last run is about six times the one before, so that must have been cheaper still.
    allowance = 1 / 4 if number else objective.engine.traits.rerun_allowance
    return in_doubt and cost <= _CHEAP * allowance


def _import_sampler() -> None:
    """Have a worker import ArviZ now, and not while its neighbours are at work."""
    if is_worker():
        finish_imports("arviz")


def searched_with_warnings(
    objective: Objective, rng: np.random.Generator
) -> tuple[list[Peak], list[str], list[str]]:
    """Return the peaks, why the posterior may be hopeless, and a warning if they scatter."""
    peaks = _searched(objective, rng)
    hopeless = objective.engine.advice.hopeless(objective.panel, objective.values(peaks[0].z[None]))
    return peaks, hopeless, several_maxima_warning(peaks, _IF_SEVERAL)


def _searched(objective: Objective, rng: np.random.Generator) -> list[Peak]:
    """Return the peaks of a few searches, and of more if they find several modes."""
    peaks = search(objective, _STARTS, rng, None)
    if all(peaks[0].value - peak.value < SAME_HEIGHT for peak in peaks if peak.settled):
        return peaks
    further = search(objective, _FURTHER_STARTS, rng.spawn(1)[0], None)
    higher = further[0].value > peaks[0].value + _ONE_MODE
    return further + peaks if higher else peaks + further


def whitened_near(
    model: Model, panel: Panel, near: Sequence[Params], rng: np.random.Generator
) -> Whitened:
    """Return the posterior about the highest mode that is ``near`` some earlier fits', if any."""
    _import_sampler()
    objective = Objective(model, panel, "nuts")
    try:
        peaks = [search(objective, 1, rng, params)[0] for params in near]
    except ModelError:  # the values that a fit reports may be a mirror image outside the prior
        peaks = []
    top = max(peaks or _searched(objective, rng), key=lambda peak: peak.value)
    return Whitened.at_mode(objective, top.z)


def one_run(target: Whitened, settings: Settings, rng: np.random.Generator) -> Posterior:
    """Return the posterior of the first run, with no checks."""
    return _sampled(target, None, settings.runs()[0], settings, rng)[0]


def _sampled(
    target: Whitened,
    widening: pd.Series | None,
    run: _Run,
    settings: Settings,
    rng: np.random.Generator,
) -> tuple[Posterior, np.ndarray, float]:
    """Return the posterior of one run, its draws of z, and the gradients taken after tuning."""
    objective, (z, stats, gradients) = target.objective, run_once(target, run, settings, rng)
    fit = Posterior(
        model=objective.model,
        panel=objective.panel,
        warnings=(),
        _fitted_dates=len(objective.panel),
        _values=objective.values(z),
        _sample_stats=stats,
        _stored_widening=widening,
    )
    return fit, z, gradients


def run_once(
    target: Scaled, run: _Run, settings: Settings, rng: np.random.Generator
) -> tuple[np.ndarray, xr.Dataset, float]:
    """Return one run's draws of z, its statistics, and the gradients taken after tuning."""
    options: dict[str, object] = {"draws": settings.draws * run.thinning, "chains": settings.chains}
    options |= {"tune": run.tune, "target_accept": run.target_accept, "cores": settings.cores}
    u, every = run_chains(
        target, settings.sampler, rng, settings.progressbar, options | settings.options
    )
    stats = every.isel(draw=slice(None, None, run.thinning))
    blocks = (settings.chains, -1, run.thinning)
    # Thinning must not lose a divergence.
    diverging = every["diverging"].to_numpy().reshape(blocks).any(axis=2)
    stats["diverging"] = ("chain", "draw"), diverging
    stats.attrs = {"inference_library": settings.sampler, "tuning_steps": run.tune}
    stats.attrs |= {"target_accept": run.target_accept, "thinning": run.thinning}
    stats = stats.assign_coords({dim: np.arange(n) for dim, n in stats.sizes.items()})
    return target.coordinates(u[:, :: run.thinning]), stats, float(every["n_steps"].sum())


def second_mode_warning(objective: Objective, peaks: list[Peak]) -> list[str]:
    values = objective.values(np.array([peak.z for peak in peaks]))
    logliks = objective.engine.pointwise(objective.panel, values).sum(axis=1)
    # A mirror image of the mode is the same model, and so has the same likelihood.
    rivals = [x for x, loglik in zip(peaks, logliks, strict=True) if abs(loglik - logliks[0]) > 0.5]
    gaps = [peaks[0].value - peak.value for peak in rivals if peak.settled]
    if not (near := [gap for gap in gaps if _ONE_MODE < gap < 5]):
        return []
    return [
        f"The posterior has a second mode, only {min(near):.1f} nats below the one that the chains "
        "began at, and they may have missed it. Compare bk.find_map from other starts, and use "
        "priors to choose between them."
    ]
