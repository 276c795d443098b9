"""Observed series that shift the factors, add to their drift, or move the level's variance.

The kernels filter the shifted factors x[t] + B z[t], on which the prices load. For those, the
first two effects are a term of the step into each date, which costs nothing for each quote:

    B z[t] - G B z[t-1] + dt A z[t-1]

So the table ``forcing`` holds (B, -G B, dt A) for each distinct step, and the data's ``covariates``
hold (z[t], z[t-1], z[t-1]) for each date: the shift covariates twice, and then the drift ones.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.leads import Leads
from bayeskf.core.parameters.domains import REAL
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.registry import register_part
from bayeskf.data.grid import Grid, date_label
from bayeskf.exceptions import DataError, ModelError, suggest

_ROLES = "shift", "drift", "volatility"
# Prior sds of what one sd of a covariate does to a log price: at once, and in a year.
_PRIOR_SD = {"shift": 0.2, "drift": 0.5}
_VOLATILITY_PRIOR_SD = 1.0  # and to a log variance


@register_part("covariates")
@dataclass(frozen=True, kw_only=True)
class Covariates:
    """log F = d + Z (x[t] + B z[t]) + season + v, and x[t] = c + dt A z[t-1] + G x[t-1] + w.

    B is ``covariate_shift`` and A is ``covariate_drift``. Each has a row for each factor and a
    column for each covariate, in the covariate's own units. The values z come from
    `Panel.with_covariates`. A fit's states are x, without the shift.

    Parameters
    ----------
    shift : list of str
        The covariates whose level moves the factors on the same date.
    drift : list of str
        The covariates whose last value adds to the factors' yearly drift.
    volatility : list of str
        The covariates whose last value, times ``covariate_volatility``, adds to the log variance of
        the level for one step. They need ``shocks=Student(volatility="curve")``. A date never reads
        its own value, so mark a report day on the date before it.
    factors : list of str, optional
        The factors that ``shift`` and ``drift`` act on. By default, all.

    Examples
    --------
    >>> storage = bk.SchwartzSmith(covariates=bk.Covariates(shift=["inventory"], factors=["chi"]))
    """

    shift: tuple[str, ...] = ()
    drift: tuple[str, ...] = ()
    volatility: tuple[str, ...] = ()
    factors: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        for option in (*_ROLES, "factors"):
            if option != "factors" or self.factors is not None:
                object.__setattr__(self, option, _names(option, getattr(self, option)))
        if not self._names or self.factors == ():
            raise ModelError(
                "Covariates needs a name in shift=, drift= or volatility=, as in "
                "bk.Covariates(shift=['stocks']), and at least one factor to act on."
            )
        if self.factors and not self._moves_factors:
            raise ModelError(
                "factors= says what shift= and drift= act on. volatility= acts on the curve's "
                "level, so leave factors= out."
            )

    def __repr__(self) -> str:
        return f"Covariates({', '.join(f'{k}={list(x)}' for k, x in vars(self).items() if x)})"

    @property
    def _names(self) -> tuple[str, ...]:
        """Every covariate that is used, once."""
        return tuple(dict.fromkeys((*self.shift, *self.drift, *self.volatility)))

    @property
    def _leads(self) -> Leads:
        """What a follower takes from its leaders."""
        return Leads()

    @property
    def _moves_factors(self) -> bool:
        """Whether any covariate acts on the factors' means."""
        return bool(self.shift or self.drift)

    @property
    def _lags(self) -> dict[str, int]:
        """For each covariate, how many dates old the newest value is that a date reads."""
        return {name: int(name not in self.shift) for name in self._names}

    @property
    def _roles(self) -> dict[str, tuple[str, ...]]:
        """The covariates under "shift", "drift" and "volatility", where there are any."""
        return {role: names for role in _ROLES if (names := getattr(self, role))}

    def _parameters(
        self, states: tuple[str, ...], grid: Grid | None = None, unit: float = 1.0
    ) -> list[Parameter]:
        """Return the coefficients. Given a panel, their priors are in ``unit`` for each sd of z."""
        for name in self.factors or ():
            if name not in states:
                raise ModelError(f"The model has no factor {name!r}. {suggest(name, states)}")
        parameters = []
        rows = {"moved_factor": self.factors} if self.factors else {"factor": states}
        for role, names in self._roles.items():
            z = columns_of(grid, names) if grid else np.zeros((1, len(names)))
            sd = z.std(axis=0)
            name, labels = f"covariate_{role}", {f"{role}_covariate": names}
            if of_factors := role in _PRIOR_SD:
                labels = {**rows, **labels}
            effect = _PRIOR_SD[role] * unit if of_factors else _VOLATILITY_PRIOR_SD
            size = effect / np.where(sd > 1e-12 * abs(z).max(axis=0), sd, 1)
            prior = Prior("Normal", mu=0, sigma=size)
            parameters.append(
                Parameter(name, prior, REAL, size / 4, labels, whole_matrix=of_factors)
            )
        return parameters

    def _regressors(self, grid: Grid) -> np.ndarray:
        """Return (z[t], z[t-1], z[t-1]) for each date. The first date's lags are zero."""
        now, drift = columns_of(grid, self.shift), columns_of(grid, self.drift)
        return np.hstack([now, np.pad(np.hstack([now, drift])[:-1], ((1, 0), (0, 0)))])

    def _before_each_step(self, grid: Grid) -> np.ndarray:
        """Return the volatility covariates of the steps into each date and out of the last."""
        return np.pad(columns_of(grid, self.volatility), ((1, 0), (0, 0)))

    def _matrix(self, p: Params, role: str, states: tuple[str, ...]) -> Tensor:
        """Return B or A, with a row of zeros for each factor that is left alone."""
        if not self.factors:
            return p[f"covariate_{role}"]
        given = {name: p[f"covariate_{role}"][k] for k, name in enumerate(self.factors)}
        return pt.stack([given.get(x, np.zeros(len(getattr(self, role)))) for x in states])

    def _table(
        self, p: Params, states: tuple[str, ...], G: list[Tensor], dt: Tensor, direction: Callable
    ) -> list[Tensor]:
        """Return the entries of (B, -G B, dt A), row by row, given those of G.

        ``direction()`` gives `System.level_direction`, which only leaders need.
        """
        m, entries = len(states), []
        B, A = (self._matrix(p, x, states) if getattr(self, x) else () for x in ("shift", "drift"))
        shifts, drifts = range(len(self.shift)), range(len(self.drift))
        for i in range(m):
            entries += [B[i][k] for k in shifts]
            entries += [-sum(G[i * m + j] * B[j][k] for j in range(m)) for k in shifts]
            entries += [dt * A[i][k] for k in drifts]
        return entries

    def _first_shift(self, p: Params, states: tuple[str, ...], regressors: Tensor) -> Tensor:
        """Return B z on the first date, given its row of `regressors`."""
        B = self._matrix(p, "shift", states)
        return sum(B[:, k] * regressors[k] for k in range(len(self.shift)))


def columns_of(grid: Grid, names: Sequence[str]) -> np.ndarray:
    """Return some of a panel's covariates as (T, names), or raise if a value is unknown."""
    columns = np.empty((len(grid.dates), len(names)))
    for k, name in enumerate(names):
        if name not in grid.covariates:
            have = suggest(name, grid.covariates) + " " if grid.covariates else ""
            raise DataError(
                f"The panel has no covariate {name!r}. {have}Attach it with "
                "panel.with_covariates(frame)."
            )
        columns[:, k] = grid.covariates[name]
        if (unknown := np.isnan(columns[:, k])).any():
            row = unknown.argmax()
            raise DataError(
                f"The covariate {name!r} has no value on {date_label(grid.dates[row])}. Attach "
                "it to the panel that holds that date, with panel.with_covariates(frame), or keep "
                "to the dates that have it, with panel.sel(start=..., end=...)."
            )
    return columns


def _names(option: str, given: object) -> tuple[str, ...]:
    names: tuple = (given,)
    if isinstance(given, Collection) and not isinstance(given, str | Mapping | set):
        names = tuple(given)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise ModelError(f"{option} must be a list of different names, not {given!r}.")
    return tuple(map(str, names))
