"""Any number of correlated factors."""

from dataclasses import dataclass

from bayeskf.core.checks import one_of, whole_number
from bayeskf.core.description import Equation
from bayeskf.core.graphs.batches import Values
from bayeskf.core.parameters.domains import Correlation, Increasing
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import LKJ, Prior
from bayeskf.core.parameters.rules import Derived, Rules
from bayeskf.core.registry import register_model
from bayeskf.curve.catalog.factors import Dynamics, FactorModel, drift, half_life, volatility
from bayeskf.curve.equations import PSI


class _Rules(Rules):
    needs_a_contract_for_each_factor = True

    def derived(self, values: Values) -> dict[str, Derived]:
        return {"half_life": half_life(values["kappa"], "kappa")} if "kappa" in values else {}


@register_model
@dataclass(frozen=True, kw_only=True, repr=False)
class NFactor(FactorModel):
    """log S = the sum of n correlated factors, which revert at different speeds.

    dx1 = (mu - kappa_1 x1) dt + dW1, and dxi = -kappa_i xi dt + dWi for the others.

    The model of Cortazar and Naranjo (2006). The speeds ``kappa`` increase. The shocks have the
    sds ``factor_sd`` and correlations ``factor_corr``. Futures are priced with the drifts
    ``mu_star`` for x1 and ``-risk_premium`` for the others.

    Parameters
    ----------
    factors : int
    random_walk : bool
        Whether kappa_1 is zero, and so left out of ``kappa``.
    errors, shocks, seasonal, covariates, initial, priors
        As for `CurveModel`.

    Examples
    --------
    >>> three = bk.NFactor(factors=3, errors=bk.Errors(ar=1))
    """

    rules = _Rules
    factors: int = 3
    random_walk: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "factors", whole_number("factors", self.factors, 1, most=100))
        one_of("random_walk", self.random_walk, True, False)
        super().__post_init__()

    @property
    def states(self) -> tuple[str, ...]:  # type: ignore[override]
        """The factors' names, the slowest first."""
        return tuple(f"x{k + 1}" for k in range(self.factors))

    def _factor_equations(self) -> list[Equation]:
        walk = r", \kappa_{1} = 0" if self.random_walk else ""
        d = r"\mu^{*} \psi(\kappa_{1}, \tau) - \sum_{i>1} risk_premium_{i} \psi(\kappa_{i}, \tau)"
        return [
            Equation("First factor", r"dx_{1} = (\mu - \kappa_{1} x_{1}) dt + dW_{1}" + walk),
            Equation("Any others", r"dx_{i} = -\kappa_{i} x_{i} dt + dW_{i}"),
            Equation("Their shocks", "dW has the sds factor_sd and the correlations factor_corr"),
            Equation("Loadings", r"Z_{i} = exp(-\kappa_{i} \tau)"),
            Equation("Intercept", rf"d = {d} + Var(\sum_{{i}} x_{{i,t+\tau}} | x_{{t}}) / 2"),
            PSI,
        ]

    def parameters(self) -> list[Parameter]:
        names, parameters = self.states, []
        if reverting := names[1 if self.random_walk else 0 :]:
            prior, labels = Prior("LogNormal", mu=0, sigma=1.25), {"reverting_factor": reverting}
            parameters.append(Parameter("kappa", prior, Increasing(0), 0.6, labels))
        slowest = None if self.random_walk else lambda p: p["kappa"][0]
        parameters += [
            drift("mu", 0.25, slowest),
            drift("mu_star", 0.15, slowest),
            volatility("factor_sd", 0.25, labels={"factor": names}),
        ]
        if self.factors > 1:
            parameters += [
                drift("risk_premium", 0.3, labels={"later_factor": names[1:]}),
                factor_corr(names),
            ]
        return parameters

    def _factor_dynamics(self, p: Params) -> Dynamics:
        n, walks = self.factors, int(self.random_walk)
        return Dynamics(
            speed=[None] * walks + [p["kappa"][k] for k in range(n - walks)],
            drift=[p["mu"]] + [None] * (n - 1),
            pricing_drift=[p["mu_star"]] + [-p["risk_premium"][k] for k in range(n - 1)],
            cov=factor_cov(p, n),
        )


def factor_corr(names: tuple[str, ...]) -> Parameter:
    """Return the parameter for the correlations of these factors' shocks."""
    labels = {"factor": names, "other_factor": names}
    return Parameter("factor_corr", Prior(LKJ, eta=2), Correlation(), labels=labels)


def factor_cov(p: Params, n: int) -> list[list]:
    """Return diag(factor_sd) factor_corr diag(factor_sd)."""
    sd = [p["factor_sd"][k] for k in range(n)]
    lower = [
        [sd[i] * sd[j] * p["factor_corr"][i, j] for j in range(i)] + [sd[i] ** 2] for i in range(n)
    ]
    return [[lower[max(i, j)][min(i, j)] for j in range(n)] for i in range(n)]
