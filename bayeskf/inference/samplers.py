"""Run one of the NUTS implementations on a whitened density."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Apply, Op

from bayeskf.compat import PULLBACK, InferenceData, group_of
from bayeskf.core.checks import one_of
from bayeskf.core.graphs.functions import INTERPRETED, Tensor
from bayeskf.exceptions import ModelError
from bayeskf.inference.nutpie_adapter import run_nutpie
from bayeskf.inference.whitening import Scaled
from bayeskf.streams import is_watched

_WHOLE = "bk.sample returns when it is done, and gives a Posterior"
_UNSUPPORTED = {
    "random_seed": "Use seed=.",
    "progress_bar": "Use progressbar=.",
    "quiet": "Use progressbar=.",
    "nuts_sampler": "Use sampler=.",
    "initvals": "The chains start around the posterior's mode.",
    "save_warmup": "Tuning draws are not kept. For them, use pm.sample on model.build(panel).",
    "compute_convergence_checks": "A fit always checks its convergence.",
    **dict.fromkeys(["blocking", "return_raw_trace", "return_inferencedata"], f"{_WHOLE}."),
}


def check_sampler(sampler: str, options: dict[str, object]) -> None:
    """Raise if the sampler is missing, or an option cannot be passed on to it."""
    one_of("sampler", sampler, "nutpie", "pymc", "numpyro")
    if sampler == "numpyro" and not find_spec("numpyro"):
        raise ModelError("sampler='numpyro' needs JAX and NumPyro: install the extra 'jax'.")
    for name in ("blocking", "return_inferencedata"):
        if options.get(name) is True:  # as it is anyway
            del options[name]
    if refused := [name for name in options if name in _UNSUPPORTED]:
        raise ModelError(f"bk.sample does not take {refused[0]}=. {_UNSUPPORTED[refused[0]]}")


def run_chains(
    target: Scaled, sampler: str, rng: np.random.Generator, progressbar: bool, options: dict
) -> tuple[np.ndarray, xr.Dataset]:
    """Return the draws of u (chain, draw, size), and the statistics that are one number a draw."""
    if sampler == "nutpie":  # which itself keeps its bar out of logs
        trace = run_nutpie(
            target, seed=int(rng.integers(2**63)), progress_bar=progressbar, **options
        )
    else:
        trace = _run_pymc(target, sampler, rng, progressbar and is_watched(), options)
    u, stats = group_of(trace, "posterior")["u"].to_numpy(), group_of(trace, "sample_stats")
    if u.shape[:2] != (options["chains"], options["draws"]) or np.isnan(u).any():
        raise KeyboardInterrupt  # nutpie swallows it, and returns what it has
    kept = [k for k, x in stats.items() if x.dims == ("chain", "draw") and x.dtype.kind in "biuf"]
    return u, xr.Dataset({k: (("chain", "draw"), stats[k].to_numpy()) for k in kept})


@dataclass(frozen=True, eq=False)
class _DensityOp(Op):
    """``op(u) -> (log density, gradient)``, for PyMC's own NUTS."""

    target: Scaled

    def make_node(self, u: Tensor) -> Apply:
        return Apply(self, [u], [pt.dscalar(), u.type()])

    def perform(self, node: Apply, inputs: list, storage: list) -> None:
        value, storage[1][0] = self.target(inputs[0])
        storage[0][0] = np.asarray(value)


setattr(_DensityOp, PULLBACK, lambda _, inputs, outputs, cotangents: [cotangents[0] * outputs[1]])


def _run_pymc(
    target: Scaled, sampler: str, rng: np.random.Generator, progressbar: bool, options: dict
) -> InferenceData:
    with pm.Model(), _keeping_interrupts() as check:
        u = pm.Flat("u", shape=len(target.centre))
        if sampler == "pymc":
            density = _DensityOp(target)(u)[0]
            defaults = {"init": "adapt_diag", "compile_kwargs": {"mode": INTERPRETED}}
            options = defaults | {"callback": check} | options
        else:  # JAX runs the op's scan, and needs every shape as a constant
            z = target.centre + (target.scale * u).sum(axis=1)
            density = target.objective.symbolic(z, pt.constant)
        pm.Potential("log_density", density)
        return pm.sample(
            nuts_sampler=sampler,
            initvals=[{"u": target.start(rng)} for _ in range(options["chains"])],
            random_seed=int(rng.integers(2**31)),
            progressbar=progressbar,
            quiet=not progressbar,
            compute_convergence_checks=False,
            **options,
        )


@contextmanager
def _keeping_interrupts() -> Iterator[Callable[..., None]]:
    """Raise a Ctrl-C again that PyMC swallowed, or turned into an error about an empty trace.

    It yields a callback for PyMC, which keeps it from going on to the next chain.
    """
    interrupted = threading.Event()

    def check(**_: object) -> None:
        if interrupted.is_set():
            raise KeyboardInterrupt from None

    def remember(*_: object) -> None:
        interrupted.set()
        check()

    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours := usual and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, remember)
    try:
        yield check
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        check()
