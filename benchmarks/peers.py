"""Each peer's value and gradient, in every setting that might be its fastest."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pytensor
import pytensor.tensor as pt
from dynamax.linear_gaussian_ssm import inference
from pymc_extras.statespace import filters
from statsmodels.tsa.statespace.mlemodel import MLEModel

from benchmarks.systems import Problem

jax.config.update("jax_enable_x64", True)
inference.psd_solve = partial(inference.psd_solve, diagonal_boost=0.0)  # no jitter


def extras_loglik(problem: Problem, theta: Any, kind: str) -> Any:
    """Return the log-likelihood by one of pymc-extras' filters."""
    s = type(s := problem(pt, theta))(*map(pt.as_tensor_variable, s))
    varying = ["design", "obs_intercept"] if problem.rolling else []
    kalman = getattr(filters, kind)(time_varying_names=varying, cov_jitter=0.0)
    n, m = problem.y.shape[1], problem.states
    arguments = [
        (s.a, [m]), (s.P, [m, m]), (s.c, [m]), (s.d, [n]), (s.G, [m, m]), (s.Z, [n, m]),
        (pt.eye(m), [m, m]), (s.H, [n, n]), (s.W, [m, m]),
    ]  # fmt: skip
    shaped = [pt.specify_shape(x, [len(problem.y)] * (x.ndim - len(k)) + k) for x, k in arguments]
    return kalman.build_graph(pt.constant(problem.y), *shaped)[-1].sum()


def extras(problem: Problem, kind: str, mode: str) -> Callable:
    """Return pymc-extras' value and gradient."""
    theta = pt.tensor(shape=problem.theta.shape)
    loglik = extras_loglik(problem, theta, kind)
    function = pytensor.function([theta], [loglik, pt.grad(loglik, theta)], mode, trust_input=True)
    return lambda: [np.asarray(x) for x in function(problem.theta)]


def dynamax(problem: Problem) -> Callable:
    """Return dynamax's value and gradient."""

    def loglik(theta: Any) -> Any:
        s = type(s := problem(jax.numpy, theta))(*map(jax.numpy.asarray, s))
        params = inference.make_lgssm_params(
            s.a, s.P, s.G, s.W, s.Z[0] if s.Z.ndim == 3 else s.Z, s.H, s.c
        )
        params = params._replace(emissions=params.emissions._replace(weights=s.Z))
        return inference.lgssm_filter(params, problem.y - s.d).marginal_loglik

    function = jax.jit(jax.value_and_grad(loglik))
    return lambda: jax.block_until_ready(function(problem.theta))


class Statsmodels(MLEModel):
    """The problem as a statsmodels model."""

    def __init__(self, problem: Problem, setting: str) -> None:
        super().__init__(problem.y, problem.states)
        self.problem, self["selection"] = problem, np.eye(problem.states)
        setattr(self.ssm, f"filter_{setting}", True)

    def update(self, params: np.ndarray, **options: Any) -> None:
        s = self.problem(np, super().update(params, **options))
        self["transition"], self["state_intercept"], self["state_cov"] = s.G, s.c, s.W
        for name, value in [("design", s.Z), ("obs_intercept", s.d)]:
            self[name] = np.moveaxis(value, 0, -1) if self.problem.rolling else value
        self["obs_cov"] = s.H
        self.ssm.initialize_known(s.a.astype(s.W.dtype), s.P.astype(s.W.dtype))


def statsmodels(problem: Problem, setting: str) -> Callable:
    """Return statsmodels' value and gradient, the latter by complex steps."""
    model = Statsmodels(problem, setting)
    return lambda: (model.loglike(problem.theta), model.score(problem.theta))


def candidates(problem: Problem) -> dict[str, Callable[[], Callable]]:
    """Return a maker for each peer in each setting that can take the problem."""
    independent = not problem.work.model.errors.ar
    kinds = ["StandardFilter"] + ["UnivariateFilter"] * independent
    kinds += ["ConvergentFilter"] * (not problem.rolling)
    settings = ["conventional", "univariate"] + ["collapsed"] * independent
    return {
        **{
            f"pymc-extras: {kind}, {mode}": partial(extras, problem, kind, mode)
            for kind in kinds
            for mode in ("NUMBA", "JAX")
        },
        "dynamax: jit": partial(dynamax, problem),
        **{f"statsmodels: {x}": partial(statsmodels, problem, x) for x in settings},
    }
