"""Sample the posterior with NUTS."""

import warnings
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import graph_replace
from threadpoolctl import threadpool_limits

from bayeskf.compat import NUMBA, group_of, nutpie_sample
from bayeskf.core.model import Model
from bayeskf.curve.errors import one_of, whole_number
from bayeskf.data import Panel
from bayeskf.exceptions import FitWarning, ModelError
from bayeskf.inference.diagnostics.convergence import sampler_doubts
from bayeskf.inference.estimation import announced
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import Peak, climb, curvature, scattered, search, whitening
from bayeskf.inference.results.posterior import Posterior
from bayeskf.jit.callback import native_density

_STARTS = 4
_FLATTEST = 0.25  # no prior leaves a coordinate with an sd much above 2
# Chains begin this many posterior sds apart, so that R-hat can see a failure to mix.
_DISPERSION = 2.0
_IF_SCATTERED = "The chains may be slow, or miss it: compare bk.find_map(..., starts=20)."


def sample(
    model: Model,
    panel: Panel,
    *,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    seed: Any = None,
    sampler: str = "nutpie",
    progressbar: bool = True,
    target_accept: float = 0.9,
    cores: int | None = None,
    **options: Any,
) -> Posterior:
    """Draw from the posterior with NUTS.

    The posterior's mode is found first, and the chains run in coordinates that its curvature makes
    round. The states are integrated out; `Posterior.states` draws them afterwards.

    Parameters
    ----------
    model : Model
    panel : Panel
    draws, tune, chains : int
        Kept and tuning draws in each chain, and the number of chains.
    seed : int or Generator, optional
        The same seed gives the same draws, on any number of cores.
    sampler : "nutpie", "pymc" or "numpyro"
        "numpyro" runs the likelihood's scan on JAX, and needs the extra ``jax``.
    progressbar : bool
    target_accept : float
        Raise it towards 1 to take smaller steps, if there are divergences.
    cores : int, optional
        How many chains run at once; by default, as many as there are cores.
    **options
        Passed to ``nutpie.sample``, or for the other samplers to ``pymc.sample``.

    Warns
    -----
    FitWarning
        On divergences, an R-hat above 1.01, an ESS under 400, a second mode, or a gross misfit.
        Before sampling too, if the searches for the mode scatter.
    """
    options |= {"sampler": sampler, "progressbar": progressbar, "target_accept": target_accept}
    options |= {"draws": draws, "tune": tune, "chains": chains, "cores": cores}
    return announced(draw(model, panel, seed=seed, forewarn=True, **options))


def draw(
    model: Model,
    panel: Panel,
    *,
    seed: Any,
    forewarn: bool = False,
    draws: int = 1000,
    tune: int = 1000,
    chains: int = 4,
    sampler: str = "nutpie",
    progressbar: bool = False,
    target_accept: float = 0.9,
    cores: int | None = None,
    **options: Any,
) -> Posterior:
    """Return a posterior whose warnings are kept but not raised."""
    one_of("sampler", sampler, "nutpie", "pymc", "numpyro")
    if sampler == "numpyro" and not find_spec("numpyro"):
        raise ModelError("sampler='numpyro' needs JAX and NumPyro: install the extra 'jax'.")
    if not isinstance(target_accept, float) or not 0 < target_accept < 1:
        raise ModelError(f"target_accept must be between 0 and 1, not {target_accept!r}.")
    options |= {
        "draws": whole_number("draws", draws, 1),
        "tune": whole_number("tune", tune, 1),
        "chains": whole_number("chains", chains, 1),
        "cores": None if cores is None else whole_number("cores", cores, 1),
        "target_accept": target_accept,
    }
    rng, objective = np.random.default_rng(seed), Objective(model, panel, "nuts")
    with threadpool_limits(1):  # the matrices are small, and the cores belong to the chains
        peaks = search(objective, _STARTS, rng, None)
        rivals = _rival_modes(objective, peaks)
        objective, centre, scale = _round(objective, peaks[0].z)
        for doubt in scattered(peaks, _IF_SCATTERED):
            rivals.append(doubt)
            if forewarn:  # now, because such a posterior can take very long
                warnings.warn(doubt, FitWarning, stacklevel=3)
        run = _with_nutpie if sampler == "nutpie" else _with_pymc
        trace = run(objective, centre, scale, rng, sampler, progressbar, options)
    u = group_of(trace, "posterior")["u"].to_numpy()
    if u.shape[:2] != (chains, draws) or np.isnan(u).any():
        raise KeyboardInterrupt  # the samplers swallow it, and return what they have
    values = objective.values(centre + u.reshape(-1, len(centre)) @ scale.T)
    stats = _plain_stats(group_of(trace, "sample_stats"), sampler, tune, target_accept)
    fit = Posterior(
        model=model,
        panel=panel,
        warnings=(),
        _fitted_dates=len(panel),
        _values=values,
        _stats=stats,
        _terms=model._terms(panel, values),
    )
    doubts = sampler_doubts(fit._convergence, stats) + rivals
    doubts += model._doubts(panel, {name: x[None] for name, x in fit._point().items()})
    # A copy would forget the R-hat and ESS, and the summary would compute them again.
    object.__setattr__(fit, "warnings", tuple(doubts))
    return fit


def _round(objective: Objective, mode: np.ndarray) -> tuple[Objective, np.ndarray, np.ndarray]:
    """Return the density in the sampler's coordinates, its mode, and a root of its covariance."""
    scale = whitening(curvature(objective, mode), _FLATTEST)
    folded, sd = objective.space.kinds == "folded", np.linalg.norm(scale, axis=1)
    objective = objective.softened(np.where(folded, sd, 0))
    mode = climb(objective, np.where(folded, mode / sd, mode)).z
    return objective, mode, whitening(curvature(objective, mode), _FLATTEST)


def _start(objective: Objective, centre: np.ndarray, scale: np.ndarray, seed: Any) -> np.ndarray:
    """Return a dispersed point, drawn in until it is no worse than under a normal posterior."""
    u, top = np.random.default_rng(seed).normal(0, _DISPERSION, len(centre)), objective(centre)[0]
    while objective(centre + scale @ u)[0] < top - 4 * (1 + len(u)) * _DISPERSION**2:
        u /= 2
    return u


def _with_nutpie(
    objective: Objective,
    centre: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
    _: str,
    progressbar: bool,
    options: dict[str, Any],
) -> Any:
    density = native_density(objective.graph.function, centre, scale, objective.arguments)
    return nutpie_sample(
        density,
        len(centre),
        lambda seed: _start(objective, centre, scale, seed),
        seed=int(rng.integers(2**63)),
        progress_bar=progressbar,
        **options,
    )


def _with_pymc(
    objective: Objective,
    centre: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
    sampler: str,
    progressbar: bool,
    options: dict[str, Any],
) -> Any:
    # JAX needs every shape as a constant; Numba would compile again for each constant.
    hold = pt.constant if sampler == "numpyro" else pytensor.shared
    graph = objective.graph
    given = {x: hold(value) for x, value in zip(graph.arguments, objective.arguments, strict=True)}
    with pm.Model():
        u = pm.Flat("u", shape=len(centre))
        given[graph.space.z] = hold(centre) + (hold(scale) * u).sum(axis=1)
        given = {x: x.type.filter_variable(value) for x, value in given.items()}
        pm.Potential("log_density", graph_replace(graph.log_density, given, strict=False))
        if sampler == "pymc":
            options = {"init": "adapt_diag", "compile_kwargs": {"mode": NUMBA}, **options}
        return pm.sample(
            nuts_sampler=sampler,
            initvals=[
                {"u": _start(objective, centre, scale, rng)} for _ in range(options["chains"])
            ],
            random_seed=int(rng.integers(2**31)),
            progressbar=progressbar,
            quiet=not progressbar,
            compute_convergence_checks=False,
            **options,
        )


def _plain_stats(stats: xr.Dataset, sampler: str, tune: int, target_accept: float) -> xr.Dataset:
    """Return the statistics that are one number a draw, and so can be stored."""
    kept = [k for k, x in stats.items() if x.dims == ("chain", "draw") and x.dtype.kind in "biuf"]
    plain = xr.Dataset({k: (("chain", "draw"), stats[k].to_numpy()) for k in kept})
    plain.attrs = {
        "inference_library": sampler,
        "tuning_steps": tune,
        "target_accept": target_accept,
    }
    return plain.assign_coords({dim: np.arange(n) for dim, n in plain.sizes.items()})


def _rival_modes(objective: Objective, peaks: list[Peak]) -> list[str]:
    values = objective.values(np.array([peak.z for peak in peaks]))
    logliks = objective.model._terms(objective.panel, values).sum(axis=1)
    # A mirror image of the mode is the same model, and so has the same likelihood.
    rivals = [x for x, loglik in zip(peaks, logliks, strict=True) if abs(loglik - logliks[0]) > 0.5]
    gaps = [peaks[0].value - peak.value for peak in rivals if peak.settled]
    if not (near := [gap for gap in gaps if 0.1 < gap < 5]):
        return []
    return [
        f"The posterior has a second mode, only {min(near):.1f} nats below the one that the chains "
        "began at, and they may have missed it. Compare bk.find_map from other starts, and use "
        "priors to choose between them."
    ]
