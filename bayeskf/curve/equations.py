"""The equations of what any curve model adds to its factors: a season, errors and shocks."""

from bayeskf.core.description import Equation
from bayeskf.curve.covariates import Covariates
from bayeskf.curve.field.errors import ErrorField
from bayeskf.curve.field.shocks import Student
from bayeskf.curve.linear.errors import Errors
from bayeskf.curve.seasonal import Seasonal

PSI = Equation("where", r"\psi(k, t) = (1 - e^{-kt}) / k, and \psi(0, t) = t")
GENERAL = Equation(
    "Factors, as the class's own code states them", "x_{t} = c + G x_{t-1} + w_{t}, Var w_{t} = W"
)
_ANGLE = r"2\pi k T / season_period"


def quote(logs: bool, seasonal: Seasonal | None, covariates: Covariates | None) -> str:
    """Return a quote as a function of the factors, without its error."""
    x = "(x_{t} + B z_{t})" if covariates and covariates.shift else "x_{t}"
    season = " + season(T)" if seasonal else ""
    return rf"{'log ' * logs}F_{{t}}(\tau) = d(\tau) + Z(\tau) {x}{season}"


def of_means(seasonal: Seasonal | None, covariates: Covariates | None) -> list[Equation]:
    """Return the season, and what each kind of covariate does."""
    roles = {
        "shift": "B = covariate_shift",
        "drift": "the factors' drift gains covariate_drift \\cdot z_{t-1}",
        "volatility": "g_{level} gains covariate_volatility \\cdot z_{t-1}",
    }
    lines = [Equation("Covariates z", roles[x]) for x in (covariates._roles if covariates else ())]
    if seasonal:
        wave = rf"season_cos_{{k}} cos({_ANGLE}) + season_sin_{{k}} sin({_ANGLE})"
        about = f"Season of the expiry T, for k up to {seasonal.harmonics}"
        lines.insert(0, Equation(about, rf"season(T) = \sum_{{k}} [{wave}]"))
    return lines


def of_leaders(covariates: Covariates | None, shocks: Student | None) -> list[Equation]:
    """Return what a follower in a `Linked` model gets from the products before it."""
    if covariates is None or not (leads := covariates._leads).moves:
        return []
    terms = [r"the factors gain lead_effect \cdot the leaders' moves on the same date"]
    if leads.gap:
        terms.append(r"the level's drift gains lead_speed \cdot (lead_gap - the last log ratio)")
    if shocks and shocks._has_level:
        terms.append(
            "the level's betas on the leaders move, with lead_reaction and lead_persistence"
        )
        terms.append(
            "the level's variance follows the first leader's, to the power lead_volatility"
        )
    return [Equation("As a follower", x) for x in terms]


def of_errors(errors: Errors | ErrorField) -> list[Equation]:
    """Return the law of v."""
    if isinstance(errors, ErrorField):
        size = r"(error_sd + error_front_sd \cdot exp(-\tau / error_front_span)) u(t, T)"
        decay = r"exp(-error_speed \cdot |t - t'| - |T - T'| / error_span)"
        weight = "exp(a season with spread_season_cos and spread_season_sin)"
        return [
            Equation("Errors, which follow the contract", f"v = {size}"),
            Equation("Their field", f"Cov(u, u') = {decay}"),
            *[Equation("A month's weight in |T - T'|", weight)] * bool(errors.harmonics),
        ]
    past = r"\sum_{k} error_ar_{k} v_{t-k} + " if errors.ar else ""
    about = "Errors of each column" + (f", for k up to {errors.ar}" if errors.ar else "")
    links = {None: "0", "factor": r"error_loading_{i} \cdot error_loading_{j}"}
    link = links.get(errors.correlation, "error_corr_{ij}")
    return [
        Equation(
            about, rf"v_{{t}} = {past}\epsilon_{{t}}, \epsilon_{{t}} ~ Normal with sd error_sd"
        ),
        Equation("Between columns", rf"Corr(\epsilon_{{i}}, \epsilon_{{j}}) = {link}"),
    ]


def of_shocks(shocks: Student | None) -> list[Equation]:
    """Return the Student laws, and the recursions of the log variances g."""
    if shocks is None:
        return []
    lines = [
        Equation(
            r"The innovation of n quotes splits into a move \delta of m factors, and the rest",
            r"\delta ~ Student(factor_dof), rest ~ Student(error_dof), independently",
        )
    ]
    if shocks.volatility == "constant":
        return lines
    lines += [
        Equation(
            "Weights, where q is a part's squared standardised length",
            r"\beta_{f} = (factor_dof + m) / (factor_dof - 2 + q_{f}), "
            r"\beta_{e} = (error_dof + n - m) / (error_dof - 2 + q_{e})",
        ),
        _reaction("the errors' shocks", "e", "error", r"\beta_{e} q_{e} / (n - m) - 1"),
    ]
    if shocks.volatility == "curve":
        lines += _of_curve(shocks)
    elif shocks.volatility == "moving":
        news = r"\beta_{f} \delta_{j}^{2} / Var \delta_{j} - 1"
        lines.append(_reaction("factor j's shock", "j", "factor", news))
    else:
        lines.append(Equation("The factors' variances", "as the recursion's own code states them"))
    if shocks.front:
        news = r"\beta_{e} (nearest standardised error^{2} - q_{e} / (n - m))"
        lines.append(_reaction("the errors' front part", "front", "front", news))
    return lines


def _of_curve(shocks: Student) -> list[Equation]:
    of = rf"the level at {shocks.level_maturity:g} years, whose standardised move is \delta_{{*}}"
    level = _reaction(of, "level", "factor", r"\beta_{f} \delta_{*}^{2} - 1")
    shape = r"\beta_{f} (q_{f} - \delta_{*}^{2}) / (m - 1) - 1"
    own = "k_{i}^{2} - 1" if shocks.betas else r"\beta_{e} z_{i}^{2} - 1"
    lines = [
        level._replace(formula=level.formula + r" + leverage \cdot \beta_{f} \delta_{*}"),
        _reaction("the shape, if m > 1", "shape", "shape", shape),
        Equation(
            "The field's shock to contract i, correlated R_{i} with the next nearer",
            r"\epsilon_{i} = R_{i} \epsilon_{i-1} + \theta_{i}, "
            r"\theta_{i} = error_smoothness \cdot "
            r"\theta_{i-1} + z_{i} [(1 - R_{i}^{2}) exp(g_{i} + spread_front \cdot "
            r"exp(-\tau_{i-1} / error_front_span))]^{1/2}",
        ),
        _reaction("spread i, from its standardised estimate", "i", "spread", own),
    ]
    if not shocks.betas:
        return lines
    return [
        *lines,
        Equation(
            "That estimate",
            r"k_{i} = \beta_{e}^{1/2} z_{i}, held within (error_dof + n - m)^{1/2} of 0",
        ),
        Equation(
            "Each z_{i} gains b_{i} times the level's standardised shock, as does the shape",
            r"b_{i} \leftarrow beta_persistence \cdot b_{i} + beta_reaction \cdot "
            r"\beta_{f}^{1/2} \delta_{*} k_{i}",
        ),
    ]


def _reaction(of: str, index: str, prefix: str, news: str) -> Equation:
    g = f"g_{{{index}}}"
    step = rf"{prefix}_persistence \cdot {g} + {prefix}_reaction \cdot ({news})"
    return Equation(f"Log variance of {of}", rf"{g} \leftarrow {step}")
