"""The numbers that several plots take from a fit."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.data.contracts import Contract
from bayeskf.exceptions import ModelError
from bayeskf.inference.results.fit import Fit
from bayeskf.plot.canvas import plain

SEED = 0
DRAWS = 400
_MOST_NUMBERS = 2**24


class System(NamedTuple):
    """A curve model's matrices at each of some parameter draws."""

    loadings: np.ndarray  # (draws, factors, maturities)
    season: np.ndarray  # (draws, times of year)
    drift: np.ndarray  # (draws, factors, times of year), per year
    shock_cov: np.ndarray  # (draws, factors, factors), per year


def require_fit(fit: object, plot: str) -> None:
    """Raise unless this is a posterior or an estimate."""
    if not isinstance(fit, Fit):
        raise ModelError(
            f"plot.{plot} needs a result of bk.sample, bk.mle or bk.find_map, not a "
            f"{type(fit).__name__}."
        )


def curve_of(fit: Fit) -> Any:
    """Return the system of the fit's factors, or None if it has none."""
    return fit.model.engine.curve


def quote_name(fit: Fit) -> str:
    """Return "price", or "yield"."""
    return fit.model.engine.rules.quote_name(fit.panel)


def scale_name(fit: Fit) -> str:
    """Return what the fit's factors are measured in."""
    return "log price" if curve_of(fit).log_prices else quote_name(fit)


def named(contract: Contract) -> str:
    """Return a contract's label for a title, with its code if that says more."""
    label, code = contract.label, contract.code
    return plain(f"{label} ({code})" if code not in ("", label) else label)


def pooled(draws: xr.DataArray) -> np.ndarray:
    """Return the draws of all chains along one axis."""
    return draws.to_numpy().reshape(-1, *draws.shape[2:])


def affordable_draws(numbers: int) -> int:
    """Return how many draws to take if each holds this many numbers."""
    return int(np.clip(_MOST_NUMBERS // numbers, 40, DRAWS))


def parameter_draws(fit: Fit, count: int = DRAWS) -> Values:
    """Return draws of the parameters. An estimate on a ridge only repeats itself."""
    chosen = fit._select_draws(count, 0, uncertain=True)
    return batches.take(chosen.values, np.arange(chosen.count) % batches.count(chosen.values))


def fitted_prices(fit: Fit) -> np.ndarray:
    """Return the prices without their errors, at the estimate or the central draw."""
    return fit.model.engine.states.fitted_prices(fit.panel, fit.params)


def system(fit: Fit, curve: Any, maturities: np.ndarray, times: np.ndarray) -> System:
    """Return the model's matrices at these maturities and times of year."""
    m, dt = len(curve.states), float(np.median(fit.panel.steps))
    inputs = {"tau": maturities, "expiry": times, "time": times, "dt": np.full(len(times), dt)}
    values = parameter_draws(fit)
    tables = fit.model.engine.function(curve.tables, values, inputs)
    measurement, season, transition = tables(values)
    shock_cov = transition[:, m + m * m :].mean(axis=2).reshape(-1, m, m)
    return System(measurement[:, 1:], season, transition[:, :m] / dt, shock_cov / dt)
