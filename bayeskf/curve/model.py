"""The base of the linear models: log F = d + Z x + season + v, with x = c + G x + w."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from bayeskf.core import batches
from bayeskf.core.batches import Values
from bayeskf.core.indexing import index_curves
from bayeskf.core.likelihood import Likelihood, Tensor
from bayeskf.core.model import Derived, Model, Prepared, require_panel
from bayeskf.core.parameter import Parameter, Params
from bayeskf.core.priors import frozen_numbers
from bayeskf.curve import draws as curve_draws
from bayeskf.curve import states as curve_states
from bayeskf.curve.errors import Errors
from bayeskf.curve.kernels.tables import LinearData, LinearTables
from bayeskf.curve.likelihood import AutoregressiveLikelihood, LinearLikelihood
from bayeskf.curve.seasonal import Seasonal
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError

# Of a log price: a factor of 20,000 either way.
WIDE_VARIANCE = 100.0
# Over 20 dates, chance halves a volatility about once in 4,000 times.
_TOO_VOLATILE, _FEWEST_CHANGES = 2.0, 20


@dataclass(frozen=True, kw_only=True, repr=False)
class CurveModel(Model):
    """log F[t, i] = d(tau) + Z(tau) x[t] + season + v[t, i], and x[t] = c + G x[t-1] + w.

    A new model sets ``states`` and writes `parameters`, `measurement` and `transition`. Their
    matrices are nested lists whose entries are numbers or PyTensor expressions.

    Parameters
    ----------
    errors : Errors
        The law of v.
    seasonal : Seasonal, optional
    initial : (mean, cov), optional
        The law of x on the first date, before its quotes. By default a mean-reverting factor
        starts from its stationary law and a random walk from a wide one.
    priors : dict, optional
        By parameter name, a `Prior`, or a number or array that fixes the parameter.

    Attributes
    ----------
    states : tuple of str
        The factors' names.
    log_prices : bool
        False to model the prices themselves.
    time_varying : bool
        True if `transition` reads ``time``.
    """

    states: ClassVar[tuple[str, ...]] = ()
    log_prices: ClassVar[bool] = True
    time_varying: ClassVar[bool] = False

    errors: Errors = Errors()  # noqa: RUF009  # it is frozen
    seasonal: Seasonal | None = None
    initial: Any = None

    def parameters(self) -> list[Parameter]:
        """Return the model's own parameters; those of the errors and the season are added."""
        raise NotImplementedError

    def measurement(self, p: Params, tau: Tensor) -> tuple[Any, list]:
        """Return d and the list Z at a vector of maturities."""
        raise NotImplementedError

    def transition(self, p: Params, dt: Tensor, time: Tensor) -> tuple[list, list, list]:
        """Return c, G and W for a vector of steps that end at these fractions of the year."""
        raise NotImplementedError

    def start(self, p: Params, level: Tensor) -> tuple[list, list, list[bool]]:
        """Return the default mean and covariance of x, and which factors are wide besides.

        ``level`` is the mean observation of the first date. By default it is the first factor's
        mean, and every factor is wide.
        """
        m = len(self.states)
        return [level] + [0] * (m - 1), [[0] * m] * m, [True] * m

    def derived(self, p: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return further quantities to report, from NumPy draws of the parameters."""
        return {}

    def __post_init__(self) -> None:
        if not isinstance(self.errors, Errors):
            raise ModelError(f"errors must be a bk.Errors(...), not {self.errors!r}.")
        if not isinstance(self.seasonal, Seasonal | None):
            raise ModelError(f"seasonal must be a bk.Seasonal(...) or None, not {self.seasonal!r}.")
        if not self.states:
            raise ModelError(f"{type(self).__name__} must name its factors in `states`.")
        if self.initial is not None:
            object.__setattr__(self, "initial", _checked_initial(self.initial, self.states))
        super().__post_init__()

    def filter(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states on each date given the quotes up to that date.

        Returns
        -------
        xarray.Dataset
            Each factor's mean under its name and its sd as ``{name}_sd``; their ``cov``; ``spot``
            and ``fitted``, the prices at that mean; and each date's ``loglik``.
        """
        return curve_states.estimates(self, panel, params, smoothed=False)

    def smooth(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states on each date given all the quotes, laid out as by `filter`."""
        return curve_states.estimates(self, panel, params, smoothed=True)

    @property
    def _log_scale(self) -> bool:  # type: ignore[override]
        return self.log_prices

    def _state_parameters(self) -> list[Parameter]:
        return self.parameters() + (self.seasonal._parameters() if self.seasonal else [])

    def _parameters(self, contracts: Sequence) -> list[Parameter]:
        return self._state_parameters() + self.errors._parameters(contracts, self._error_unit)

    def _error_unit(self, p: Params, level: Tensor) -> Any:
        return 0.01 if self.log_prices else 0.05 * (1 + abs(level))

    def _op(self) -> Likelihood:
        if self.errors._independent:
            return LinearLikelihood(factors=len(self.states))
        return AutoregressiveLikelihood(factors=len(self.states), lags=self.errors.ar)

    def _observations(self, panel: Panel) -> np.ndarray:
        prices = require_panel(panel).grid.prices
        if self.errors.correlation and panel.shape[1] < 2:
            raise ModelError("Correlated errors need at least two contracts; the panel has one.")
        if not self.log_prices:
            return prices.copy()
        bad = np.argwhere(prices <= 0)
        for row, column in bad[:1]:
            others = f" (and {len(bad) - 1} more are)" if len(bad) > 1 else ""
            raise DataError(
                f"{panel.contracts[column]} on {date_label(panel.dates[row])} is "
                f"{prices[row, column]:g}{others} <= 0, and {type(self).__name__} models log "
                "prices. Use panel.drop_nonpositive() to treat such prices as missing, or "
                "bk.Surface, which takes them as they are."
            )
        return np.log(prices)

    def _prepare(
        self, panel: Panel, future: int = 0, extra: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Prepared:
        """Index the quoted cells, all those of the last ``future`` rows, and any ``extra`` ones."""
        y = self._observations(panel)
        wanted = ~np.isnan(y)
        level = np.nanmean(y[curve_draws.first_quoted(y)])
        wanted[len(y) - future :] = True
        inputs, indices, more = self._index(panel, wanted, extra)
        inputs |= {"level": np.array(level), "ones": np.ones(y.shape[1])}
        return Prepared(inputs, LinearData(y, *indices), panel.contracts, more)

    def _index(
        self, panel: Panel, wanted: np.ndarray, extra: tuple[np.ndarray, np.ndarray] | None
    ) -> tuple[dict[str, np.ndarray], tuple, tuple]:
        grid, n = panel.grid, wanted.shape[1]
        cells = [np.where(wanted, grid.maturities, np.nan), grid.expiries]
        if extra is not None:
            cells = [np.hstack(pair) for pair in zip(cells, extra, strict=True)]
        inputs, maturity, expiry, step = index_curves(
            grid, *cells, seasonal=self.seasonal is not None, by_time=self.time_varying
        )
        if self.initial is not None:
            inputs["initial"] = np.vstack(self.initial)
        own = maturity[:, :n].copy(), expiry[:, :n].copy(), step
        return inputs, own, (maturity[:, n:], expiry[:, n:])

    def _system(self, p: Params, inputs: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Return the curve, season and motion tables."""
        m, tau, dt = len(self.states), inputs["tau"], inputs["dt"]
        d, Z = self.measurement(p, tau)
        c, G, W = self.transition(p, dt, inputs["time"])
        curve = [d, *self._entries("Z", Z, m)]
        motion = (
            self._entries("c", c, m) + self._entries("G", G, m, m) + self._entries("W", W, m, m)
        )
        season = self.seasonal._table(p, inputs["expiry"]) if self.seasonal else np.zeros(0)
        return _rows(curve, tau), season, _rows(motion, dt)

    def _start_table(self, p: Params, inputs: Mapping[str, Tensor], wide: Any) -> Tensor:
        if "initial" in inputs:
            return inputs["initial"]
        m = len(self.states)
        mean, cov, diffuse = self.start(p, inputs["level"])
        entries = self._entries("The start's mean", mean, m)
        entries += self._entries("The start's covariance", cov, m, m)
        for k in np.flatnonzero(diffuse):
            entries[m + k * (m + 1)] += wide
        return pt.stack([_float(entry) for entry in entries]).reshape((1 + m, m))

    def _entries(self, name: str, matrix: Any, *shape: int) -> list:
        if not shape:
            return [matrix]
        if not isinstance(matrix, Sequence | np.ndarray) or len(matrix) != shape[0]:
            raise ModelError(
                f"{name} of {type(self).__name__} must be a list{' of lists' * (name in 'GW')} "
                f"with one entry for each of the states {self.states}."
            )
        return [entry for row in matrix for entry in self._entries(name, row, *shape[1:])]

    def _tables(self, p: Params, inputs: Mapping[str, Tensor]) -> LinearTables:
        wide = WIDE_VARIANCE if self.log_prices else 1e4 * (1 + abs(inputs["level"])) ** 2
        errors = self.errors._tables(p, inputs["ones"])
        return LinearTables(*self._system(p, inputs), self._start_table(p, inputs, wide), *errors)

    def _simulation_start(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        return self._start_table(p, inputs, 0)

    def _prices(self, y: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.exp(y) if self.log_prices else y

    def _own_derived(self, values: Values) -> dict[str, Derived]:
        return {name: Derived(np.asarray(x)) for name, x in self.derived(values).items()}

    def _state_derived(self, values: Values) -> dict[str, Derived]:
        return self._own_derived(values) | (self.seasonal._derived(values) if self.seasonal else {})

    def _derived(self, values: Values) -> dict[str, Derived]:
        return self._state_derived(values) | self.errors._derived(values)

    def _identify(self, values: Values, free: Sequence[str]) -> Values:
        return self.errors._identify(values, free)

    def _doubts(self, panel: Panel, values: Values, clustered: bool = False) -> list[str]:
        prepared, m = self._prepare(panel), len(self.states)
        data, tables = prepared.data, batches.first(self._batch(values, prepared.inputs))
        changes = panel.grid.changes(data.y)
        seen = ~np.isnan(changes)
        if seen.any(axis=1).sum() < _FEWEST_CHANGES or not (moved := np.sum(changes[seen] ** 2)):
            return []
        W = tables.transition[m + m * m :, data.step[1:]] @ seen.sum(axis=1) / seen.sum()
        variances = np.sum(W.reshape(m, m) @ tables.curve[1:] * tables.curve[1:], axis=0)
        ratio = np.sqrt(abs(variances[data.maturity[1:][seen]].sum()) / moved)
        if not ratio > _TOO_VOLATILE:
            return []
        remedy = "another model" if self.errors.ar else "errors=bk.Errors(ar=1)"
        return [
            f"The fitted factors are {ratio:.1f} times as volatile as the prices, so the "
            "volatilities are too large and forecasts too wide. They may have been bent to fit "
            f"the curve's shape. Try {remedy}."
        ]

    _simulate = curve_states.simulate
    _residuals = curve_states.residuals
    _states = curve_draws.states
    _forecast = curve_draws.forecast
    _replicate = curve_draws.replicate


def _float(entry: Any) -> Tensor:
    return pt.as_tensor_variable(entry if hasattr(entry, "type") else np.float64(entry))


def _rows(entries: list, along: Tensor) -> Tensor:
    """Return a table with a row for each entry, numbers and scalars being repeated."""
    rows = [_float(entry).astype("float64") for entry in entries]
    return pt.stack([row if row.ndim else pt.second(along, row) for row in rows])


def _checked_initial(initial: Any, states: tuple[str, ...]) -> tuple:
    m = len(states)
    usage = f"initial must be (mean, cov) for the states {states}, of shapes ({m},) and ({m}, {m})"
    if not isinstance(initial, Sequence) or len(initial) != 2:
        raise ModelError(f"{usage}.")
    mean = np.atleast_1d(frozen_numbers(initial[0], "The mean in initial"))
    cov = np.atleast_2d(frozen_numbers(initial[1], "The covariance in initial"))
    if mean.shape != (m,) or cov.shape != (m, m):
        raise ModelError(f"{usage}; got {mean.shape} and {cov.shape}.")
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise ModelError("initial must be finite. For a wide start use a variance such as 100.")
    rounding = 1e-12 * np.abs(cov).max()
    if np.abs(cov - cov.T).max() > rounding or np.linalg.eigvalsh(cov)[0] < -rounding:
        raise ModelError("The covariance in initial must be symmetric and positive semi-definite.")
    return frozen_numbers(mean, "initial"), frozen_numbers(cov, "initial")
