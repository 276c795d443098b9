"""The terms that a follower's step gets from the products before it.

With z the leaders' moves on the same date, r the last date's mean log price less the first
product's, b the level's loading and k = W b / (b' W b), the factors get

    lead_effect z + k lead_speed (lead_gap - r) dt

as they get a covariate's term. Where the level has a variance of its own, `field.kernels.leads`
adds k a' z for moving betas a, and that variance follows the first leader's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.leads import Leads, Past, past_of
from bayeskf.core.parameters.domains import NONNEGATIVE, POSITIVE, REAL, Interval
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.priors import Prior
from bayeskf.core.registry import register_part
from bayeskf.curve.covariates import Covariates, columns_of
from bayeskf.data.grid import Grid

# Prior sds of a move's effect on a factor. A small contrast of prices is a large move of a factor.
_EFFECT_SD = {"level": 2.0, "shape": 10.0}
_LEAST_GAP_SD = 0.1


@register_part("covariates", "leaders")
@dataclass(frozen=True, kw_only=True, repr=False)
class Leaders(Covariates):
    """A model's own covariates, if any, and the series that `Linked` puts in its panel."""

    moves: tuple[str, ...]
    gap: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "moves", tuple(self.moves))
        if self.shift or self.drift or self.volatility:
            super().__post_init__()
        for role in ("shift", "drift", "volatility"):
            object.__setattr__(self, role, tuple(getattr(self, role)))

    def __repr__(self) -> str:
        given = (
            f"{k}={x if isinstance(x, str) else list(x)!r}" for k, x in vars(self).items() if x
        )
        return f"Leaders({', '.join(given)})"

    @property
    def _leads(self) -> Leads:
        return Leads(self.moves, self.gap)

    @property
    def _moves_factors(self) -> bool:
        return True

    def _parameters(
        self, states: tuple[str, ...], grid: Grid | None = None, unit: float = 1.0
    ) -> list[Parameter]:
        sds = np.array([_EFFECT_SD[name.rpartition(" ")[2]] for name in self.moves])
        prior, labels = Prior("Normal", mu=0, sigma=sds), {"factor": states, "lead": self.moves}
        effect = Parameter("lead_effect", prior, REAL, sds / 20, labels, whole_matrix=True)
        listed = [*super()._parameters(states, grid, unit), effect]
        if not self.gap:
            return listed
        r = columns_of(grid, [self.gap]) if grid else np.zeros(1)
        centre, sd = float(r.mean()), max(2 * float(r.std()), _LEAST_GAP_SD)
        # Graphs are kept by their scales, so this one must change with the prior's centre too.
        scale, prior = float(np.hypot(sd / 4, 1e-3 * centre)), Prior("Normal", mu=centre, sigma=sd)
        return [
            *listed,
            Parameter("lead_speed", Prior("LogNormal", mu=0, sigma=1.25), POSITIVE),
            Parameter("lead_gap", prior, REAL, scale, centre=lambda *_: centre),
        ]

    def _regressors(self, grid: Grid) -> np.ndarray:
        """Rows with no quotes get none of the leaders' terms: a forecast adds each path's own."""
        columns = [columns_of(grid, self.moves)]
        if self.gap:
            r = np.roll(columns_of(grid, [self.gap]), 1, axis=0)
            columns += [np.ones(r.shape), r]
        return np.hstack([super()._regressors(grid), np.hstack(columns) * _quoted(grid)[:, None]])

    def _table(
        self, p: Params, states: tuple[str, ...], G: list[Tensor], dt: Tensor, direction: Callable
    ) -> list[Tensor]:
        own, m, entries = super()._table(p, states, G, dt, direction), len(states), []
        for i in range(m):
            entries += own[i * len(own) // m : (i + 1) * len(own) // m]
            entries += [p["lead_effect"][i][k] for k in range(len(self.moves))]
            if self.gap:
                pull = p["lead_speed"] * dt * direction()[i]
                entries += [pull * p["lead_gap"], -pull]
        return entries


def moving_parameters() -> list[Parameter]:
    """Return those of a follower whose level has a variance of its own."""
    reaction, memory = (
        Prior("LogNormal", mu=np.log(0.01), sigma=0.8),
        Prior("LogitNormal", mu=3.5, sigma=1.0),
    )
    return [
        Parameter("lead_reaction", reaction, NONNEGATIVE, 0.01),
        Parameter("lead_persistence", memory, Interval(0, 1, closed=True)),
        Parameter(
            "lead_volatility", Prior("Normal", mu=0.3, sigma=0.3), scale=0.1, centre=lambda *_: 0.3
        ),
    ]


def moves_and_past(grid: Grid, leads: Leads) -> tuple[np.ndarray, Past]:
    """Return z and what its past gives, on every row. A blank row has no move."""
    rows, z = np.flatnonzero(_quoted(grid)), columns_of(grid, leads.moves) * _quoted(grid)[:, None]
    pulls, logs = np.zeros(z.shape), np.zeros(len(rows))
    if len(rows) > 1:
        years = np.diff(np.r_[0, np.cumsum(grid.steps)][rows])
        pulls[rows[1:]], logs[1:] = past_of(z[rows[1:]], years)
    return z, Past(pulls, logs[(np.cumsum(_quoted(grid)) - 1).clip(min=0)])


def _quoted(grid: Grid) -> np.ndarray:
    return ~np.isnan(grid.prices).all(axis=1)
