"""The base of all models."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

import bayeskf
from bayeskf.compat import InferenceData
from bayeskf.core import pymc_model
from bayeskf.core.description import Description, Equation, described
from bayeskf.core.engine import Engine
from bayeskf.core.finite import checked_finite
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.parameters.priors import Frozen, Prior, prior_or_value
from bayeskf.core.parameters.rules import Rules
from bayeskf.core.seeds import Seed, generator
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


@dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """The base of all models: a frozen value that holds no data and no fit.

    Parameters
    ----------
    priors : dict, optional
        By parameter name, a `Prior`, or a number or array that fixes the parameter.

    Examples
    --------
    >>> bk.SchwartzSmith(priors={"kappa": bk.Prior("Gamma", mu=1.5, sigma=0.5), "lambda_chi": 0})
    """

    rules: ClassVar[type[Rules]] = Rules

    priors: Mapping[str, Prior | ArrayLike] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.priors or {}, Mapping):
            raise ModelError(f"priors must be a dict by parameter name, not {self.priors!r}.")
        given = dict(self.priors or {})
        priors = {name: prior_or_value(name, x) for name, x in given.items()}
        object.__setattr__(self, "priors", Frozen(priors))
        for name, parameter in self.engine.parameter_set().by_name.items():
            if name in priors and not parameter._needs_panel:  # others keep their labels till then
                priors[name] = prior_or_value(name, parameter._aligned(priors[name]))
        object.__setattr__(self, "priors", Frozen(priors))
        self.engine.parameter_set().check_given()
        fixed = {name: np.array(x) for name, x in priors.items() if not isinstance(x, Prior)}
        self.engine.rules.check_together(fixed)

    @property
    def engine(self) -> Engine:
        """What does this model's work for the rest of bayeskf. It is not a public interface."""
        raise NotImplementedError("Subclass bk.CurveModel or bk.ScanModel, not bk.Model itself.")

    def __repr__(self) -> str:
        changed = []
        for option in fields(self):
            value = getattr(self, option.name)
            default = (
                option.default if option.default_factory is MISSING else option.default_factory()
            )
            if value != default:
                changed.append(f"{option.name}={value!r}")
        return f"{type(self).__name__}({', '.join(changed)})"

    def _repr_html_(self) -> str:
        return self.describe()._repr_html_()

    def _equations(self) -> list[Equation]:
        return [Equation("Equations", "as the class's own code states them")]

    def describe(self, panel: Panel | None = None) -> Description:
        """Return the model's equations, and the prior or fixed value of every parameter.

        Parameters
        ----------
        panel : Panel, optional
            Some default priors are sized by the data. With a panel they are given in numbers.

        Returns
        -------
        Description

        Examples
        --------
        >>> print(model.describe(panel))
        """
        return described(self.engine, panel, self._equations())

    def loglik(self, panel: Panel, params: Params) -> float:
        """Return the log-likelihood, all constants included; -inf where it is undefined.

        For a curve model it is the density of the log prices.

        Parameters
        ----------
        panel : Panel
        params : dict
            Values by name. Fixed parameters may be left out.

        Returns
        -------
        float

        Examples
        --------
        >>> model.loglik(panel, fit.params | {"kappa": 2.0})
        """
        prepared, tables = self.engine.tables_at(panel, params)
        return float(self.engine.likelihood().run(tables, prepared.data)[0].sum())

    def filter(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states on each date given the quotes up to that date.

        Parameters
        ----------
        panel : Panel
        params : dict
            Values by name. Fixed parameters may be left out.

        Returns
        -------
        xarray.Dataset
            Each state's mean by date, under its name. A curve model adds each sd as ``{name}_sd``;
            their ``cov``; ``spot`` and ``fitted``, the prices at that mean; and ``loglik``.

        Examples
        --------
        >>> model.filter(panel, fit.params)["chi"]
        """
        states = self.engine.states.estimates(panel, params, smoothed=False)
        return checked_finite(states, panel, np.isnan(panel.grid.prices))

    def smooth(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states on each date given all the quotes.

        Parameters
        ----------
        panel : Panel
        params : dict
            Values by name. Fixed parameters may be left out.

        Returns
        -------
        xarray.Dataset
            Laid out as by `filter`.

        Examples
        --------
        >>> model.smooth(panel, fit.params)["spot"]
        """
        states = self.engine.states.estimates(panel, params, smoothed=True)
        return checked_finite(states, panel, np.isnan(panel.grid.prices))

    def simulate(
        self, panel: Panel, params: Params, *, seed: Seed = None, states: bool = False
    ) -> Any:
        """Return a simulated panel with the same dates, maturities and holes.

        A factor with a wide start begins at the centre of that start, the level of the first date.

        Parameters
        ----------
        panel : Panel
        params : dict
        seed : int or Generator, optional
        states : bool
            Return ``(panel, true states)``.

        Returns
        -------
        Panel, or (Panel, xarray.Dataset)

        Examples
        --------
        >>> simulated, truth = model.simulate(panel, fit.params, seed=0, states=True)
        """
        simulated, truth = self.engine.states.simulate(panel, params, generator(seed))
        checked_finite(truth, panel, np.isnan(panel.grid.prices))
        return (simulated, truth) if states else simulated

    # These two return results, which are built on models. So they are found by their public names.

    def at(self, panel: Panel, params: Params) -> "bayeskf.Estimate":
        """Return a fit at given parameters: forecasts, states and prices with no estimation.

        Its ``method`` is "given", and it has no standard errors.

        Parameters
        ----------
        panel : Panel
        params : dict
            Values by name. Fixed parameters may be left out.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> model.at(panel, fit.params | {"sigma_chi": 0.6}).forecast(5)
        """
        return bayeskf.Estimate._given(self, panel, params)

    def prior_predictive(
        self, panel: Panel, *, draws: int = 500, seed: Seed = None
    ) -> InferenceData:
        """Return ArviZ's groups prior, prior_predictive and observed_data, before any fit.

        Each replicate ``y`` keeps the first date's quotes and simulates the later ones, at one draw
        from the prior. It is on the model's scale: log prices for a curve model.

        Parameters
        ----------
        panel : Panel
        draws : int
        seed : int or Generator, optional

        Returns
        -------
        xarray.DataTree
            With ArviZ 0.23, its ``InferenceData``.

        Examples
        --------
        >>> model.prior_predictive(panel, draws=50, seed=0)["prior_predictive"]["y"]
        """
        return bayeskf.Posterior._before_fitting(self, panel, draws, seed)

    def build(self, panel: Panel) -> pm.Model:
        """Return the PyMC model: a variable for each free parameter, and the observed ``y``.

        Parameters
        ----------
        panel : Panel

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> model.build(panel).free_RVs
        """
        return pymc_model.build(self.engine, panel)

    def observe(self, name: str, panel: Panel, params: Params | None = None) -> Tensor:
        """Add the panel to the PyMC model in context, as an observed distribution.

        Missing quotes are integrated out, and a parameter out of its range gives -inf.

        Parameters
        ----------
        name : str
            The variable's name. Its dimensions are ``{name}_date`` and ``{name}_contract``.
        panel : Panel
        params : dict, optional
            PyMC variables or numbers by name. A free parameter that is left out becomes a variable
            ``{name}_{parameter}`` with the model's prior. `Posterior.from_draws` reads those names.

        Returns
        -------
        tensor
            The observed variable.

        Examples
        --------
        >>> import pymc as pm
        >>> with pm.Model():
        ...     model.observe("oil", panel, {"kappa": pm.LogNormal("kappa", 0, 1)})
        """
        return pymc_model.observe(self.engine, name, panel, {} if params is None else params)
