"""Wilks' test of a model against a larger one."""

from concurrent.futures import Executor
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from bayeskf.core.checks import whole_number
from bayeskf.core.model import Model
from bayeskf.core.parameters.parameter import Parameter
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import MOST_FITS
from bayeskf.data import Panel, with_covariate_values
from bayeskf.evaluation import jobs
from bayeskf.evaluation.comparison import require_same_data
from bayeskf.evaluation.refit import require
from bayeskf.exceptions import DataError, ModelError
from bayeskf.inference.diagnostics.fit_warnings import announced
from bayeskf.inference.estimation import maximise
from bayeskf.inference.results.estimate import Estimate

_ROUNDING = 1e-3  # of a maximised log-likelihood


@dataclass(frozen=True, eq=False)
class LikelihoodRatio:
    """The result of `lr_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : int
    p_value : float
        From the chi-squared law.
    bootstrap_p_value : float or None
    warnings : tuple of str
        Why the chi-squared law may not hold.
    bootstrap_statistics : array
    failures : dict
        Why any replicate could not be fitted.

    Examples
    --------
    >>> without = bk.mle(bk.SchwartzSmith(priors={"rho": 0}), panel)
    >>> bk.lr_test(without, fit).statistic
    """

    statistic: float
    df: int
    p_value: float
    bootstrap_p_value: float | None
    warnings: tuple[str, ...]
    bootstrap_statistics: np.ndarray = field(repr=False)
    failures: dict[int, str] = field(repr=False)


def lr_test(
    small: Estimate,
    large: Estimate,
    *,
    bootstrap: int = 0,
    seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> LikelihoodRatio:
    """Test a model against a larger one that contains it: 2 (loglik gain) ~ chi-squared(df).

    Parameters
    ----------
    small, large : Estimate
        Maximum-likelihood fits of the same panel.
    bootstrap : int
        How many panels to simulate from ``small``, for a p-value that needs no chi-squared law.
    seed : int or Generator, optional
    executor : concurrent.futures.Executor or Dask client, optional
    progressbar : bool

    Returns
    -------
    LikelihoodRatio

    Warns
    -----
    FitWarning
        Where the chi-squared law does not hold.

    Examples
    --------
    >>> without = bk.mle(bk.SchwartzSmith(priors={"rho": 0}), panel)
    >>> bk.lr_test(without, fit).p_value
    """
    for fit in (small, large):
        require(fit, Estimate, "lr_test")
    require_same_data({"small": small, "large": large})
    panel = _common_panel(small, large)
    if small.model.engine.traits.log_scale != large.model.engine.traits.log_scale:
        raise ModelError("A model of prices and one of log prices are not nested. Use bk.compare.")
    if (df := large.n_params - small.n_params) <= 0:
        raise ModelError(
            f"The second model must be the larger, but has {large.n_params} free parameters to the "
            f"first's {small.n_params}. Swap them, or use bk.compare if they are not nested."
        )
    statistic = 2 * (large.loglik - small.loglik)
    messages = []
    if reasons := _irregularities(small, large, panel):
        remedy = "Pass bootstrap=999 for a p-value that does."
        if bootstrap:
            remedy = "Use the bootstrap p-value."
        messages.append(f"The chi-squared law does not hold, because {reasons[0]}. {remedy}")
    if statistic < -_ROUNDING:
        messages.append(
            "The larger model fits worse: it is not at its maximum, or does not contain the other."
        )
    failures: dict[int, str] = {}
    drawn, p = np.zeros(0), None
    if bootstrap := whole_number("bootstrap", bootstrap, 0, MOST_FITS):
        seed_of, models = jobs.seeds(seed), (small.model, large.model)
        work = {k: (*models, panel, small.params, seed_of(k)) for k in range(bootstrap)}
        done, failures = jobs.run(_null_statistic, work, executor, progressbar, "bootstrap")
        jobs.report(failures, 0, bootstrap, "bootstrap")
        drawn = np.array(list(done.values()))
        p = float((1 + np.sum(drawn >= statistic - _ROUNDING)) / (1 + len(drawn)))
    p_value = float(stats.chi2.sf(statistic, df))
    return announced(LikelihoodRatio(statistic, df, p_value, p, tuple(messages), drawn, failures))


def _common_panel(small: Estimate, large: Estimate) -> Panel:
    """Return the panel of both fits, with the covariates that either uses."""
    ours, theirs = (fit._fitted_panel.grid.covariates for fit in (small, large))
    used = {name: ours[name] for name in small.model.engine.traits.covariate_lags}
    panel = with_covariate_values(small._fitted_panel, {**theirs, **used})
    if panel != with_covariate_values(large._fitted_panel, {**ours, **theirs}):
        raise DataError(
            "The fits are of different data: their maturities, dt, spot prices or covariates "
            "differ."
        )
    return panel


def _null_statistic(small: Model, large: Model, panel: Panel, params: dict, seed: Seed) -> float:
    rng = generator(seed)
    simulated = small.simulate(panel, params, seed=rng)
    null = maximise(small, simulated, "mle", 2, params, rng, point_only=True)
    shapes = {x.name: x._shape for x in large.engine.parameter_set(panel).free}
    start = {k: x for k, x in null.params.items() if shapes.get(k) == np.shape(x)}
    full = maximise(large, simulated, "mle", 3, start, rng, point_only=True)
    return 2 * (full.loglik - null.loglik)


def _irregularities(small: Estimate, large: Estimate, panel: Panel) -> list[str]:
    engines = [fit.model.engine for fit in (small, large)]
    ours, theirs = (engine.parameter_set(panel) for engine in engines)
    (family, start), (other_family, other_start) = (engine.rules.lineage for engine in engines)
    added, reasons = set(theirs.priors) - set(ours.priors), []
    if family != other_family:
        reasons.append(
            "the models are not nested, or a factor and its parameters vanish under the null"
        )
    if start != other_start:
        reasons.append("the models start from different laws, and so are not nested")
    for x in ours.by_name.values():
        if _outside(x, theirs.by_name, ours.fixed, theirs.fixed):
            reasons.append(f"the models are not nested: the larger restricts {x.name!r}")
    reasons += engines[1].rules.irregular_null(added, small.params)
    for name in sorted(added):
        domain, value = theirs.by_name[name].domain, ours.fixed.get(name, np.nan)
        if not domain.base_suffix and np.isin(value, (domain.lower, domain.upper)).any():
            reasons.append(f"the null puts {name!r} on a boundary")
    if not (small.converged and large.converged):
        reasons.append("an estimate is not at an interior maximum")
    if engines[1].traits.state_names and engines[1].advice.ignored_correlation(
        large.residuals()["standardized"].to_numpy()
    ):
        reasons.append("innovations are correlated along a date, which a bootstrap does not mend")
    return reasons


def _outside(parameter: Parameter, theirs: dict, held: dict, fixed: dict) -> bool:
    """Return whether the larger model cannot take what the smaller allows this parameter."""
    name = parameter.name
    if name not in theirs:
        return not (name == "error_loading" and "error_corr" in theirs)
    if name in fixed:
        return name not in held or not np.array_equal(held[name], fixed[name])
    allowed = theirs[name].labels
    if len(allowed) == len(parameter.labels):  # a dimension of some factors has another name
        allowed = dict(zip(parameter.labels, allowed.values(), strict=True))
    return any(not set(x) <= set(allowed.get(dim, ())) for dim, x in parameter.labels.items())
