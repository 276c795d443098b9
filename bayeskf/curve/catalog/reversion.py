"""Three factors that revert: dx = -kappa (x - factor_mean) dt + dW."""

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import expm

from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.domains import POSITIVE, REAL, Correlation, Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import STABLE, Prior
from bayeskf.core.parameters.rules import Derived
from bayeskf.core.parameters.stable import Stable, solve_lyapunov, stationary_covariance
from bayeskf.curve import ornstein_uhlenbeck
from bayeskf.curve.catalog.factors import Dynamics, exact_transition, half_life, stationary_start
from bayeskf.curve.catalog.n_factor import factor_cov

# Half-lives of a month to twelve years, a priori.
_TYPICAL_SPEED, _SPEED_SPREAD, _COUPLING = 0.7, 1.25, 0.5
_FACTORS, _MONTH = 3, 1 / 12


def parameters(names: tuple[str, ...], *, coupled: bool) -> list[Parameter]:
    """Return ``kappa`` and ``factor_mean``, the first factor's being centred on the level."""
    n, each = len(names), {"factor": names}
    speeds = {"mu": np.log(_TYPICAL_SPEED), "sigma": _SPEED_SPREAD}
    kappa = Parameter("kappa", Prior("LogNormal", **speeds), POSITIVE, _TYPICAL_SPEED, each)
    if coupled:
        prior, domain = Prior(STABLE, **speeds, coupling=_COUPLING), Stable()
        mean, sd = domain.normal_moments(n, **prior.arguments)
        labels = each | {"other_factor": names}
        kappa = Parameter("kappa", prior, domain, sd / _SPEED_SPREAD, labels, lambda *_: mean)

    def centre(p: Params, level: Tensor) -> Tensor:
        return level * np.eye(n)[0]

    def mean_prior(p: Params, level: Tensor) -> Prior:
        return Prior("Normal", mu=centre(p, level), sigma=1.5)

    return [kappa, Parameter("factor_mean", mean_prior, REAL, 0.3, each, centre)]


def transition(p: Params, dt: Tensor) -> tuple[list, list, list]:
    """Return c, G and W for a vector of steps."""
    if p["kappa"].ndim == 1:
        return exact_transition(_uncoupled(p), dt)
    return ornstein_uhlenbeck.transition(_matrix(p), p["factor_mean"], _shock_cov(p), dt)


def start(p: Params) -> tuple[list, list, list[bool]]:
    """Return the stationary mean and covariance, and that no factor is wide."""
    if p["kappa"].ndim == 1:
        return stationary_start(_uncoupled(p), None)
    P, rows = stationary_covariance(_matrix(p), _shock_cov(p)), range(_FACTORS)
    cov = [[P[i, j] for j in rows] for i in rows]
    return [p["factor_mean"][i] for i in rows], cov, [False] * _FACTORS


def derived(values: Values) -> dict[str, Derived]:
    """Return the half-lives, the stationary sds, and the autoregression of monthly factors."""
    kappa, sd = values["kappa"], values["factor_sd"]
    coupled = kappa.ndim == 3
    K = kappa if coupled else kappa[:, :, None] * np.eye(_FACTORS)
    cov = sd[:, :, None] * sd[:, None] * values["factor_corr"]
    G, P = expm(-_MONTH * K), solve_lyapunov(K, cov)
    W = P - G @ P @ G.mT
    stationary_sd, shock_sd = (np.sqrt(np.abs(np.einsum("dii->di", x))) for x in (P, W))
    shock_corr = W / (shock_sd[:, :, None] * shock_sd[:, None])
    shock_corr[:, range(_FACTORS), range(_FACTORS)] = 1
    if coupled:
        lives = Derived(ornstein_uhlenbeck.half_lives(K, P), True, "factor_sd")
        monthly = Derived(G, like="kappa")
    else:
        lives = half_life(kappa, "kappa")
        monthly = Derived(np.einsum("dii->di", G), like="kappa", domain=Interval(0, 1))
    return {
        "half_life": lives,
        "stationary_sd": Derived(stationary_sd, True, "factor_sd"),
        "monthly_transition": monthly,
        "monthly_shock_sd": Derived(shock_sd, True, "factor_sd"),
        "monthly_shock_corr": Derived(shock_corr, like="factor_corr", domain=Correlation()),
    }


def _uncoupled(p: Params) -> Dynamics:
    speeds = [p["kappa"][k] for k in range(_FACTORS)]
    drifts = [speed * p["factor_mean"][k] for k, speed in enumerate(speeds)]
    return Dynamics(speeds, drifts, [], factor_cov(p, _FACTORS))


def _matrix(p: Params) -> Tensor:
    return pt.specify_shape(p["kappa"], (_FACTORS, _FACTORS))


def _shock_cov(p: Params) -> Tensor:
    return p["factor_sd"][:, None] * p["factor_sd"] * p["factor_corr"]
