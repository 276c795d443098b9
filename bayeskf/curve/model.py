"""The base of the linear models: log F = d + Z x + season + v, with x = c + G x + w."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from bayeskf.core.description import Equation
from bayeskf.core.engine import Engine
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.model import Model
from bayeskf.core.parameters.labelled import frozen_numbers
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.registry import is_built_in
from bayeskf.curve import equations
from bayeskf.curve.covariates import Covariates
from bayeskf.curve.field.engine import FieldEngine
from bayeskf.curve.field.errors import ErrorField
from bayeskf.curve.field.shocks import Student
from bayeskf.curve.linear.engine import LinearEngine
from bayeskf.curve.linear.errors import Errors
from bayeskf.curve.seasonal import Seasonal
from bayeskf.curve.units import PriceUnits, Units
from bayeskf.data import Panel
from bayeskf.exceptions import FitWarning, ModelError

_RESULT_NAMES = {"price", "spot", "fitted", "loglik", "cov", "date", "contract", "maturity"}


@dataclass(frozen=True, kw_only=True, repr=False)
class CurveModel(Model):
    """log F[t, i] = d(tau) + Z(tau) x[t] + season + v[t, i], and x[t] = c + G x[t-1] + w.

    A new model sets ``states`` and writes `parameters`, `measurement` and `transition`. Their
    matrices are nested lists whose entries are numbers or PyTensor expressions.

    Parameters
    ----------
    errors : Errors or ErrorField
        The law of v.
    shocks : Student, optional
        Fat tails and moving variances, in place of normal shocks. They need an `ErrorField`.
    seasonal : Seasonal, optional
    covariates : Covariates, optional
        Which of the panel's covariates shift the factors, add to their drift, or move a variance.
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

    Examples
    --------
    >>> class LocalLevel(bk.CurveModel):
    ...     states = ("level",)
    ...     def parameters(self):
    ...         return [bk.Parameter("sigma", bk.Prior("HalfNormal", sigma=1), bk.Interval(0))]
    ...     def measurement(self, p, tau):
    ...         return 0, [1]
    ...     def transition(self, p, dt, time):
    ...         return [0], [[1]], [[p["sigma"] ** 2 * dt]]
    >>> bk.mle(LocalLevel(), panel).summary()
    """

    states: ClassVar[tuple[str, ...]] = ()
    log_prices: ClassVar[bool] = True
    time_varying: ClassVar[bool] = False

    errors: Errors | ErrorField = Errors()  # noqa: RUF009  # it is frozen
    shocks: Student | None = None
    seasonal: Seasonal | None = None
    covariates: Covariates | None = None
    initial: Any = None

    def parameters(self) -> list[Parameter]:
        """Return the model's own parameters; those of the errors and the season are added.

        Returns
        -------
        list of Parameter
        """
        raise NotImplementedError

    def measurement(self, p: Params, tau: Tensor) -> tuple[Tensor, list]:
        """Return d and the list Z at a vector of maturities.

        Parameters
        ----------
        p : dict of tensors
            The parameters, by name.
        tau : tensor
            The distinct maturities, in years.

        Returns
        -------
        d : tensor
        Z : list
            A loading for each factor.
        """
        raise NotImplementedError

    def transition(self, p: Params, dt: Tensor, time: Tensor) -> tuple[list, list, list]:
        """Return c, G and W for a vector of steps that end at these fractions of the year.

        Parameters
        ----------
        p : dict of tensors
            The parameters, by name.
        dt, time : tensor
            The distinct steps in years, and where in the year each ends.

        Returns
        -------
        c : list
        G, W : list of lists
        """
        raise NotImplementedError

    def start(self, p: Params, level: Tensor) -> tuple[list, list, list[bool]]:
        """Return the default mean and covariance of x, and which factors are wide besides.

        By default every factor is wide, and the first has the mean ``level``.

        Parameters
        ----------
        p : dict of tensors
            The parameters, by name.
        level : tensor
            The mean observation of the first date.

        Returns
        -------
        mean : list
        cov : list of lists
        wide : list of bool
        """
        m = len(self.states)
        return [level] + [0] * (m - 1), [[0] * m] * m, [True] * m

    def derived(self, p: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return further quantities to report, from NumPy draws of the parameters.

        Parameters
        ----------
        p : dict of arrays

        Returns
        -------
        dict of arrays
        """
        return {}

    def __post_init__(self) -> None:
        if not isinstance(self.errors, Errors | ErrorField):
            raise ModelError(
                f"errors must be a bk.Errors(...) or a bk.ErrorField(), not {self.errors!r}."
            )
        if not isinstance(self.shocks, Student | None):
            raise ModelError(f"shocks must be a bk.Student(...) or None, not {self.shocks!r}.")
        if self.shocks and not isinstance(self.errors, ErrorField):
            raise ModelError(
                f"Student shocks need the error field, errors=bk.ErrorField(), not {self.errors!r}."
            )
        if not isinstance(self.seasonal, Seasonal | None):
            raise ModelError(f"seasonal must be a bk.Seasonal(...) or None, not {self.seasonal!r}.")
        if not isinstance(self.covariates, Covariates | None):
            raise ModelError(
                f"covariates must be a bk.Covariates(...) or None, not {self.covariates!r}. Their "
                "values go in the panel, with panel.with_covariates(frame)."
            )
        if (
            self.covariates
            and self.covariates.volatility
            and not (self.shocks and self.shocks._has_level)
        ):
            raise ModelError(
                "Covariates(volatility=) moves the variance of the curve's level, which needs "
                f'shocks=bk.Student(volatility="curve"), not {self.shocks!r}.'
            )
        if not self.states:
            raise ModelError(f"{type(self).__name__} must name its factors in `states`.")
        for name in sorted(set(self.states) & _RESULT_NAMES):
            message = (
                f"The factor {name!r} of {type(self).__name__} has the name of something else that "
                "states and forecasts report, so one will hide the other. Rename the factor."
            )
            warnings.warn(message, FitWarning, stacklevel=3)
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
        return super().filter(panel, params)

    def smooth(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states on each date given all the quotes, laid out as by `filter`."""
        return super().smooth(panel, params)

    @property
    def engine(self) -> Engine:
        """What does this model's work for the rest of bayeskf. It is not a public interface."""
        family = FieldEngine if isinstance(self.errors, ErrorField) else LinearEngine
        return family(self, self._units())

    def _units(self) -> Units:
        return Units() if self.log_prices else PriceUnits()

    def _factor_equations(self) -> list[Equation]:
        return [equations.GENERAL]

    def _mean_equations(self, error: str = "") -> list[Equation]:
        """Return all but the law of the errors and of the shocks."""
        quote = equations.quote(self.log_prices, self.seasonal, self.covariates) + error
        # A subclass may have changed any of its parent's mathematics.
        own = self._factor_equations() if is_built_in(self) else [equations.GENERAL]
        means = equations.of_means(self.seasonal, self.covariates)
        return [Equation(r"A quote at maturity \tau", quote), *own, *means]

    def _equations(self) -> list[Equation]:
        noise = equations.of_errors(self.errors) + equations.of_shocks(self.shocks)
        return (
            self._mean_equations(" + v")
            + noise
            + equations.of_leaders(self.covariates, self.shocks)
        )


def _checked_initial(initial: object, states: tuple[str, ...]) -> tuple:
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
