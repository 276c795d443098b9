"""A curve model's matrices, as the tables that every kernel of its factors reads."""

from collections.abc import Collection, Mapping, Sequence
from functools import cache, partial
from typing import Any, ClassVar, Protocol

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayeskf.core.cells import Cells, side_by_side
from bayeskf.core.graphs.batches import Batch, Data
from bayeskf.core.graphs.functions import Tensor, as_float
from bayeskf.core.indexing import index_curves
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.rules import Rules
from bayeskf.core.registry import is_built_in
from bayeskf.curve.covariates import Covariates
from bayeskf.curve.seasonal import Seasonal
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError

LEVEL_MATURITY = 0.25
_ROUNDING = 1e-9


class Definition(Protocol):
    """A `CurveModel`, as the engines that it is built on read it. That class documents each."""

    rules: ClassVar[type[Rules]]
    states: ClassVar[tuple[str, ...]]
    log_prices: ClassVar[bool]
    time_varying: ClassVar[bool]

    @property
    def errors(self) -> Any: ...  # each family knows its own kind
    @property
    def shocks(self) -> Any: ...
    @property
    def seasonal(self) -> Seasonal | None: ...
    @property
    def covariates(self) -> Covariates | None: ...
    @property
    def initial(self) -> Any: ...
    def parameters(self) -> list[Parameter]: ...


class System:
    """The factors, the season and the covariates of a `CurveModel`, without its errors."""

    def __init__(self, model: Definition) -> None:
        self.model = model
        self.states: tuple[str, ...] = tuple(model.states)
        self.log_prices, self.time_varying = model.log_prices, model.time_varying
        self.seasonal, self.initial = model.seasonal, model.initial
        self.covariates = model.covariates
        self.level_maturity = model.shocks.level_maturity if model.shocks else LEVEL_MATURITY

    def parameters(self, panel: Panel | None) -> list[Parameter]:
        """Return the model's own parameters, the season's and the covariates'."""
        listed = self.model.parameters() + (self.seasonal._parameters() if self.seasonal else [])
        if not self.covariates:
            return listed
        if panel is None:
            return listed + self.covariates._parameters(self.states)
        y = panel.grid.prices
        # What stands for a change of 1 in a log price, also where quotes hover at zero.
        unit = 1.0 if self.log_prices else max(np.nanmean(abs(y)), 5 * np.nanstd(y))
        return listed + self.covariates._parameters(self.states, panel.grid, unit)

    def regressors(self, panel: Panel) -> np.ndarray:
        """Return the kernels' ``covariates``, which have no columns if the model takes none."""
        covariates = self.covariates
        return covariates._regressors(panel.grid) if covariates else np.zeros((len(panel), 0))

    def prices(self, y: np.ndarray) -> np.ndarray:
        """Return observations on the model's scale as prices."""
        with np.errstate(over="ignore"):
            return np.exp(y) if self.log_prices else y

    def index(
        self, panel: Panel, wanted: np.ndarray, extra: Cells | None
    ) -> tuple[dict[str, np.ndarray], tuple, tuple]:
        """Return the inputs, the (maturity, expiry, step) indices, and those of ``extra``."""
        grid, n = panel.grid, wanted.shape[1]
        cells = Cells(np.where(wanted, grid.maturities, np.nan), grid.expiries)
        inputs, maturity, expiry, step = index_curves(
            grid,
            *(cells if extra is None else side_by_side(cells, extra)),
            seasonal=self.seasonal is not None,
            by_time=self.time_varying,
        )
        if self.initial is not None:
            inputs["initial"] = np.vstack(self.initial)
        if self.covariates and self.covariates.shift:
            inputs["first_regressors"] = self.regressors(panel)[0]
        own = maturity[:, :n].copy(), expiry[:, :n].copy(), step
        return inputs, own, (maturity[:, n:], expiry[:, n:])

    def measurement_entries(self, p: Params, tau: Tensor) -> dict[str, Tensor]:
        """Return d and each loading, by the names that messages use."""
        d, Z = self._returned("measurement", "d and Z", 2, p, tau)
        return self._entries("d", d) | self._entries("Z", Z, len(self.states))

    def transition_entries(self, p: Params, dt: Tensor, time: Tensor) -> dict[str, Tensor]:
        """Return the entries of c, G and W, row by row."""
        (c, G, W), m = self._returned("transition", "c, G and W", 3, p, dt, time), len(self.states)
        return self._entries("c", c, m) | self._entries("G", G, m, m) | self._entries("W", W, m, m)

    def start_entries(self, p: Params, level: Tensor) -> tuple[dict[str, Tensor], Sequence]:
        """Return the entries of the default start's mean and covariance, and the wide factors."""
        m, what = len(self.states), "a mean, a covariance and which factors are wide"
        mean, cov, wide = self._returned("start", what, 3, p, level)
        self._entries("The start's list of wide factors", wide, m)
        entries = self._entries("The start's mean", mean, m)
        entries |= self._entries("The start's covariance", cov, m, m)
        if arrays := [name for name, entry in entries.items() if entry.ndim]:
            raise ModelError(
                f"{arrays[0]} of {type(self.model).__name__} must be one number, not an array."
            )
        return entries, wide

    def tables(self, p: Params, inputs: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Return the curve, season and transition tables."""
        m, tau, dt = len(self.states), inputs["tau"], inputs["dt"]
        transition = list(self.transition_entries(p, dt, inputs["time"]).values())
        if not is_built_in(self.model):
            transition[-1] += _nan_if_indefinite(transition[m + m * m :], m)
        season = self.seasonal._table(p, inputs["expiry"]) if self.seasonal else np.zeros(0)
        return _rows(self.measurement_entries(p, tau).values(), tau), season, _rows(transition, dt)

    def forcing_table(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return what multiplies the `regressors` in each step."""
        if not (self.covariates and self.covariates._moves_factors):
            return np.zeros((0, 0))
        m, dt = len(self.states), inputs["dt"]
        G = list(self.transition_entries(p, dt, inputs["time"]).values())[m : m + m * m]
        direction = cache(partial(self.level_direction, p, inputs))
        return _rows(self.covariates._table(p, self.states, G, dt, direction), dt)

    def level_loading(self, p: Params) -> Tensor:
        """Return b, the loading of the price that stands for the curve's level."""
        tau = pt.constant(np.array([self.level_maturity]))
        return pt.concatenate([x + 0 * tau for x in self.measurement_entries(p, tau).values()][1:])

    def level_direction(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        """Return W b / (b' W b), (m, steps): how the factors usually move with the level."""
        m, dt, b = len(self.states), inputs["dt"], self.level_loading(p)
        W = list(self.transition_entries(p, dt, inputs["time"]).values())[m + m * m :]
        Wb = [sum(W[i * m + j] * b[j] for j in range(m)) for i in range(m)]
        return _rows(Wb, dt) / sum(Wb[i] * b[i] for i in range(m))

    def start_table(self, p: Params, inputs: Mapping[str, Tensor], wide_variance: Tensor) -> Tensor:
        """Return the mean over the covariance of the shifted factors on the first date."""
        start = self._unshifted_start(p, inputs, wide_variance)
        if "first_regressors" not in inputs:
            return start
        assert self.covariates
        shift = self.covariates._first_shift(p, self.states, inputs["first_regressors"])
        return start + np.eye(1 + len(self.states), 1) * shift

    def _unshifted_start(
        self, p: Params, inputs: Mapping[str, Tensor], wide_variance: Tensor
    ) -> Tensor:
        if "initial" in inputs:
            return inputs["initial"]
        m, (named, wide) = len(self.states), self.start_entries(p, inputs["level"])
        entries = list(named.values())
        for k in np.flatnonzero(wide):
            entries[m + k * (m + 1)] += wide_variance
        return pt.stack(entries).reshape((1 + m, m))

    def dataset(
        self, panel: Panel, batch: Batch, extra: tuple, mean: np.ndarray, cov: np.ndarray | None
    ) -> xr.Dataset:
        """Return the factors, and their prices at `spot_and_curve_cells`, labelled."""
        prices, states = self.prices(signal(batch, mean[None], *extra)[0]), self.states
        factors = self.by_name(mean - self.shifts(batch.forcing, self.regressors(panel)))
        variables: dict[str, tuple] = {name: ("date", x[0]) for name, x in factors.items()}
        coords: dict[str, object] = {"date": panel.dates, "contract": panel.contracts.to_numpy(str)}
        if cov is not None:
            sd = np.sqrt(np.maximum(np.einsum("tjj->jt", cov), 0))
            variables |= {f"{name}_sd": ("date", sd[j]) for j, name in enumerate(states)}
            variables["cov"] = ("date", "state", "other_state"), cov
            coords |= {"state": list(states), "other_state": list(states)}
        variables |= {
            "spot": ("date", prices[:, 0]),
            "fitted": (("date", "contract"), prices[:, 1:]),
        }
        return xr.Dataset(variables, coords)

    def shifts(self, forcing: np.ndarray, regressors: np.ndarray) -> np.ndarray:
        """Return B z, which the kernels' factors include, in a shape that fits (draws, T, m)."""
        if not (self.covariates and (count := len(self.covariates.shift))):
            return np.zeros((1, 1, len(self.states)))
        B = forcing[:, :, 0].reshape(len(forcing), len(self.states), -1)[:, :, :count]
        return regressors[:, :count] @ B.mT

    def by_name(self, x: np.ndarray) -> dict[str, np.ndarray]:
        """Return draws of the factors (draws, T, m) by their names."""
        return {name: x[:, :, j] for j, name in enumerate(self.states)}

    def _returned(self, method: str, what: str, count: int, *arguments: object) -> Sequence:
        result = getattr(self.model, method)(*arguments)
        if not isinstance(result, Sequence) or len(result) != count:
            raise ModelError(f"{method}() of {type(self.model).__name__} must return {what}.")
        return result

    def _entries(self, name: str, matrix: Tensor, *shape: int, at: str = "") -> dict[str, Tensor]:
        if not shape:
            return {name + at: as_float(pt.stack(matrix) if isinstance(matrix, list) else matrix)}
        if not isinstance(matrix, Sequence | np.ndarray) or len(matrix) != shape[0]:
            nested = " of lists" * bool(at or shape[1:])
            raise ModelError(
                f"{name} of {type(self.model).__name__} must be a list{nested} with one entry for "
                f"each of the states {self.states}."
            )
        rows = (self._entries(name, x, *shape[1:], at=f"{at}[{k}]") for k, x in enumerate(matrix))
        return {key: entry for row in rows for key, entry in row.items()}


def _rows(entries: Collection[Tensor], along: Tensor) -> Tensor:
    """Return a table with a row for each entry, scalars being repeated."""
    return pt.stack(
        [x if x.type.shape == along.type.shape else pt.second(along, x) for x in entries]
    )


def _nan_if_indefinite(entries: list[Tensor], m: int) -> Tensor:
    """Return 0 for a semi-definite matrix, and NaN, which gives a likelihood of -inf, otherwise."""
    W = [entries[i * m : (i + 1) * m] for i in range(m)]
    W = [
        [x * (1 + _ROUNDING) + 1e-150 if i == j else x for j, x in enumerate(W[i])]
        for i in range(m)
    ]
    sound = []
    while W:
        sound.append(W[0][0] >= 0)
        W = [
            [x - row[0] / W[0][0] * top for x, top in zip(row[1:], W[0][1:], strict=True)]
            for row in W[1:]
        ]
    return pt.switch(pt.eq(sum(x.astype("float64") for x in sound), m), np.float64(0), np.nan)


def signal(batch: Batch, x: np.ndarray, maturity: np.ndarray, expiry: np.ndarray) -> np.ndarray:
    """Return d + Z x + season, (draws, T, cells), for factors x (draws, T, m)."""
    total = batch.curve[:, 0][:, maturity] + np.where(maturity < 0, np.nan, 0)
    if batch.season.shape[1]:
        total += batch.season[:, expiry]
    for j in range(x.shape[2]):
        total = total + batch.curve[:, 1 + j][:, maturity] * x[:, :, j, None]
    return total


def step_matrices(batch: Batch, data: Data, t: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each draw's c, G and W of the step into date t, with the covariates' part in c."""
    m, step = batch.start.shape[2], data.step[t]
    entries, draws = batch.transition[:, :, step], len(batch.start)
    c, (G, W) = entries[:, :m], entries[:, m:].reshape(draws, 2, m, m).swapaxes(0, 1)
    if batch.forcing.size:
        c = c + batch.forcing[:, :, step].reshape(draws, m, -1) @ data.covariates[t]
    return c, G, W


def with_simulated(panel: Panel, prices: np.ndarray, truth: xr.Dataset) -> Panel:
    """Return the panel with simulated prices, and a simulated spot wherever it has a real one."""
    simulated, spot = panel.with_prices(prices), panel.spot
    if spot is None:
        return simulated
    return simulated.with_spot(truth["spot"].to_series().where(spot.notna()))
