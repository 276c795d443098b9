"""What every model does: check its parameters, score a panel, and join a PyMC model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph import Variable

from bayeskf.core import batches
from bayeskf.core.batches import Values
from bayeskf.core.distribution import observed
from bayeskf.core.domains import Increasing
from bayeskf.core.graphs import GRAPH_LOCK, INTERPRETED
from bayeskf.core.likelihood import Likelihood, Tensor
from bayeskf.core.parameter import Parameter, Params
from bayeskf.core.priors import Frozen, Prior, frozen_numbers
from bayeskf.curve.kernels import simulation as draws
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError, suggest

OBSERVED = "y"


class Prepared(NamedTuple):
    """A panel in the form that one model reads."""

    inputs: dict[str, np.ndarray]  # what the tables are computed from; "level" among them
    data: Any  # what the kernel takes beside the tables
    columns: pd.Index  # the labels of data.y's columns
    extra: Any = None  # (maturity, expiry) indices of further cells, where some were asked for


class Derived(NamedTuple):
    """Draws of a function of the parameters, labelled ``like`` one of them if it is an array."""

    draws: np.ndarray
    positive: bool = False
    like: str | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Model:
    """The base of all models: a frozen value that holds no data and no fit.

    Parameters
    ----------
    priors : dict, optional
        By parameter name, a `Prior`, or a number or array that fixes the parameter.
    """

    _log_scale: ClassVar[bool] = False  # whether the likelihood is a density of log prices

    priors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.priors or {}, Mapping):
            raise ModelError(f"priors must be a dict by parameter name, not {self.priors!r}.")
        priors = {
            name: x if isinstance(x, Prior) else frozen_numbers(x, f"A fixed value of {name!r}")
            for name, x in (self.priors or {}).items()
        }
        object.__setattr__(self, "priors", Frozen(priors))
        parameters = self._by_name(priors, ())
        for name, prior in priors.items():
            parameter = parameters[name]
            if isinstance(prior, Prior):
                parameter._check_prior(prior)
            elif "contract" in parameter.labels and "lag" in parameter.labels:
                lags = len(parameter.labels["lag"])
                parameter._in_range(np.reshape(prior, (-1, 1)) if lags == 1 else prior)
            elif {"contract", "spread"} & set(parameter.labels):  # the panel settles its shape
                parameter._in_range(prior)
            else:
                parameter._checked(prior)
        self._check_together(
            {k: np.array(x) for k, x in priors.items() if not isinstance(x, Prior)}
        )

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

    def loglik(self, panel: Panel, params: Params) -> float:
        """Return the log-likelihood, all constants included; -inf where it is undefined.

        For a curve model it is the density of the log prices.

        Parameters
        ----------
        panel : Panel
        params : dict
            Values by name. Fixed parameters may be left out.
        """
        prepared, tables = self._at(panel, params)
        return float(self._op().run(tables, prepared.data)[0].sum())

    def filter(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states on each date given the quotes up to that date."""
        raise NotImplementedError

    def smooth(self, panel: Panel, params: Params) -> xr.Dataset:
        """Return the states on each date given all the quotes."""
        raise NotImplementedError

    def simulate(
        self, panel: Panel, params: Params, *, seed: Any = None, states: bool = False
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
        """
        simulated, truth = self._simulate(panel, params, np.random.default_rng(seed))
        return (simulated, truth) if states else simulated

    def build(self, panel: Panel) -> pm.Model:
        """Return the PyMC model: a variable for each free parameter, and the observed ``y``."""
        prepared = self._prepare(panel)
        with pm.Model() as model:
            self._observe(OBSERVED, "", panel, prepared, self._add_priors(panel, prepared))
        return model

    def observe(self, name: str, panel: Panel, params: Params) -> Tensor:
        """Add the panel to the PyMC model in context, as an observed distribution.

        Missing quotes are integrated out, and a parameter out of its range gives -inf.

        Parameters
        ----------
        name : str
            The variable's name. Its dimensions are ``{name}_date`` and ``{name}_contract``.
        panel : Panel
        params : dict
            PyMC variables or numbers by name. Fixed parameters may be left out.
        """
        if pm.Model.get_context(error_if_none=False) is None:
            raise ModelError("observe() adds to a PyMC model: call it inside `with pm.Model():`.")
        prepared = self._prepare(panel)
        given = self._complete(panel, params)
        p = {x.name: _guarded(x, given[x.name]) for x in self._parameters(panel.contracts)}
        return self._observe(name, f"{name}_", panel, prepared, self._guard_together(p))

    # What a model provides.

    def _parameters(self, contracts: Sequence) -> list[Parameter]:
        """Return the parameters, each after those that its rules read."""
        raise NotImplementedError

    def _op(self) -> Likelihood:
        raise NotImplementedError

    def _prepare(self, panel: Panel) -> Prepared:
        raise NotImplementedError

    def _tables(self, p: Params, inputs: Mapping[str, Tensor]) -> Any:
        """Return the op's tables: the one statement of the model's mathematics."""
        raise NotImplementedError

    def _simulation_start(self, p: Params, inputs: Mapping[str, Tensor]) -> Tensor:
        return np.zeros((0, 0))

    def _simulate(
        self, panel: Panel, params: Params, rng: np.random.Generator
    ) -> tuple[Panel, xr.Dataset]:
        raise NotImplementedError

    def _states(self, panel: Panel, values: Values, count: int, seed: Any) -> dict[str, np.ndarray]:
        """Return ``count`` draws of each state and the spot price: (draws, T) or (draws, T, N)."""
        raise NotImplementedError

    def _forecast(
        self, panel: Panel, ahead: Panel, values: Values, count: int, seed: Any, other: Any = None
    ) -> dict[str, np.ndarray]:
        """Return draws of "price" (draws, steps, N), "spot" and the factors (draws, steps)."""
        raise NotImplementedError

    def _replicate(self, panel: Panel, values: Values, seed: Any) -> np.ndarray:
        """Return new observations (draws, T, columns) that continue from the first date's."""
        raise NotImplementedError

    def _residuals(self, panel: Panel, params: Params) -> dict[str, np.ndarray]:
        """Return "innovation", "innovation_sd", "standardized" and "error", each (T, columns)."""
        raise NotImplementedError

    def _derived(self, values: Values) -> dict[str, Derived]:
        return {}

    def _identify(self, values: Values, free: Sequence[str]) -> Values:
        """Return the draws moved onto one of each set of equivalent parameter values."""
        return values

    def _check_together(self, values: Mapping[str, np.ndarray]) -> None:
        """Raise if those parameters that are given contradict each other."""

    def _guard_together(self, p: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the parameters with NaN where they contradict each other."""
        return p

    def _check_estimable(self, panel: Panel) -> None:
        """Raise if this panel cannot tell the free parameters apart."""

    def _doubts(self, panel: Panel, values: Values, clustered: bool = False) -> list[str]:
        """Return the model's own reasons to doubt a fit at this one draw."""
        return []

    # What follows from it.

    def _given_priors(self) -> Mapping[str, Any]:
        return self.priors

    def _by_name(self, names: Any, contracts: Sequence) -> dict[str, Parameter]:
        parameters = {parameter.name: parameter for parameter in self._parameters(contracts)}
        for name in names:
            if name not in parameters:
                raise ModelError(
                    f"{type(self).__name__} has no parameter {name!r} with these options. "
                    + suggest(name, parameters)
                )
        return parameters

    def _priors(self, panel: Panel) -> dict[str, Any]:
        """Return the prior of each free parameter."""
        given = self._given_priors()
        chosen = {x.name: given.get(x.name, x.prior) for x in self._parameters(panel.contracts)}
        return {name: x for name, x in chosen.items() if isinstance(x, Prior) or callable(x)}

    def _fixed(self, panel: Panel) -> dict[str, np.ndarray]:
        given, free = self._given_priors(), self._priors(panel)
        parameters = [x for x in self._parameters(panel.contracts) if x.name not in free]
        return {x.name: x._checked(given.get(x.name, x.prior)) for x in parameters}

    def _complete(self, panel: Panel, params: Params) -> dict[str, Any]:
        if isinstance(params, pd.Series):
            params = params.to_dict()
        if not isinstance(params, Mapping):
            raise ModelError(f"params must be a dict by parameter name, not {params!r}.")
        parameters = self._by_name(params, panel.contracts)
        complete = {**self._fixed(panel), **params}
        if missing := [name for name in parameters if name not in complete]:
            raise ModelError(f"params lacks {', '.join(map(repr, missing))}.")
        for name in set(params) & set(self._given_priors()) & set(fixed := self._fixed(panel)):
            value = params[name]
            if isinstance(value, Variable) or np.any(
                parameters[name]._checked(value) != fixed[name]
            ):
                raise ModelError(
                    f"Parameter {name!r} is fixed at {fixed[name]} by the model's priors, but "
                    f"params gives {value}. Leave it out of one of them."
                )
        return complete

    def _values(self, panel: Panel, params: Params) -> Values:
        """Return checked parameters as a single draw."""
        given = self._complete(panel, params)
        values = {x.name: x._checked(given[x.name]) for x in self._parameters(panel.contracts)}
        self._check_together(values)
        return {name: value[None] for name, value in values.items()}

    def _structure(self) -> Hashable:
        """Return what, beside the shapes of parameters and inputs, decides the tables' graph."""
        options = [x.name for x in fields(self) if x.name not in ("priors", "initial")]
        return type(self), *(repr(getattr(self, name)) for name in options)

    def _batch(self, values: Values, inputs: Mapping[str, np.ndarray]) -> Any:
        """Return the tables at each draw."""
        return self._op().Tables(*batches.evaluate(self._structure(), self._tables, values, inputs))

    def _at(self, panel: Panel, params: Params) -> tuple[Prepared, Any]:
        prepared = self._prepare(panel)
        batch = self._batch(self._values(panel, params), prepared.inputs)
        return prepared, batches.first(batch)

    def _defined(self, panel: Panel, tables: Any, data: Any) -> tuple:
        """Run the kernel, and raise if the likelihood is undefined."""
        result = self._op().run(tables, data)
        for row in np.flatnonzero(np.isinf(result[0]))[:1]:
            raise ModelError(
                f"The likelihood is undefined on {date_label(panel.dates[row])}: its quotes have a "
                "singular or overflowing covariance. Are more error_sd zero than there are factors?"
            )
        return result

    def _over_draws(
        self, values: Values, prepared: Prepared, count: int, seed: Any, work: Callable
    ) -> None:
        """Call ``work(batch, rows, rng)`` on chunks of ``count`` draws; one value serves all."""
        self._op().kernel()
        only = self._batch(values, prepared.inputs) if batches.count(values) == 1 else None

        def chunk(rows: slice, rng: np.random.Generator) -> None:
            work(only or self._batch(batches.take(values, rows), prepared.inputs), rows, rng)

        batches.in_chunks(count, seed, chunk)

    def _terms(self, panel: Panel, values: Values) -> np.ndarray:
        """Return log p(date | earlier dates) for each draw, (draws, T)."""
        prepared, kernel = self._prepare(panel), self._op().kernel().address
        out, run = np.empty((batches.count(values), len(panel))), draws.loop(draws.terms)

        def work(batch: Any, rows: slice, _: Any) -> None:
            run(kernel, tuple(batch), tuple(prepared.data), out[rows])

        self._over_draws(values, prepared, len(out), 0, work)
        return out

    def _scored(self, prepared: Prepared) -> np.ndarray:
        """Return which observations the likelihood counts."""
        return ~np.isnan(prepared.data.y)

    def _add_priors(
        self, panel: Panel, prepared: Prepared, forward: bool = False
    ) -> dict[str, Tensor]:
        """Add the free parameters to the PyMC model in context; return every parameter.

        ``forward`` sorts what must increase, as PyMC's ordering does not apply to forward draws.
        """
        priors, level = self._priors(panel), pt.constant(prepared.inputs["level"])
        p = {name: pt.constant(value) for name, value in self._fixed(panel).items()}
        for parameter in self._parameters(panel.contracts):
            if parameter.name in priors:
                value = _register(parameter, priors[parameter.name], p, level)
                unsorted = forward and isinstance(parameter.domain, Increasing)
                p[parameter.name] = pt.sort(value) if unsorted else value
        return p

    def _prior_draws(self, panel: Panel, count: int, rng: np.random.Generator) -> Values:
        with GRAPH_LOCK, pm.Model():
            p = self._add_priors(panel, self._prepare(panel), forward=True)
            drawn = pm.draw(list(p.values()), max(count, 2), random_seed=rng, mode=INTERPRETED)
        return {name: x[:count] for name, x in zip(p, drawn, strict=True)}

    def _observe(
        self, name: str, prefix: str, panel: Panel, prepared: Prepared, p: Params
    ) -> Tensor:
        model = pm.modelcontext(None)
        dims = f"{prefix}date", f"{prefix}{prepared.columns.name}"
        model.add_coords({dims[0]: panel.dates, dims[1]: list(prepared.columns)})
        inputs = {key: pt.constant(value) for key, value in prepared.inputs.items()}
        tables, start = self._tables(p, inputs), self._simulation_start(p, inputs)
        return observed(name, self._op(), tables, prepared.data, start, dims)


def require_panel(panel: Any) -> Panel:
    """Return the argument if it is a panel with a quote in it."""
    if not isinstance(panel, Panel):
        raise DataError(
            f"Expected a Panel, not {type(panel).__name__}. Make one with bk.read_panel, "
            "bk.Panel.from_long or bk.Panel.from_wide."
        )
    if np.isnan(panel.grid.prices).all():
        raise DataError("The panel holds no quote.")
    return panel


def _register(parameter: Parameter, prior: Any, p: Params, level: Tensor) -> Tensor:
    model, dist = pm.modelcontext(None), parameter._law(prior, p, level)[0]
    model.add_coords({dim: list(labels) for dim, labels in parameter.labels.items()})
    dims, options = tuple(parameter.labels) or None, {}
    if isinstance(parameter.domain, Increasing):
        ordered = pm.distributions.transforms.Ordered(positive=True)
        options = {"default_transform": ordered, "initval": 0.5 * 2.0 ** np.arange(parameter._size)}
    if not parameter.domain.base_suffix:
        return model.register_rv(dist, parameter.name, dims=dims, **options)
    base = model.register_rv(dist, parameter.name + parameter.domain.base_suffix)
    value = parameter.domain.from_base(base, parameter._shape)
    return pm.Deterministic(parameter.name, value.copy(), dims=dims)


def _guarded(parameter: Parameter, value: Any) -> Tensor:
    """Return a user's variable in the parameter's shape, and NaN where it is out of range."""
    if not isinstance(value, Variable):
        return pt.constant(parameter._checked(value))
    shape = parameter._shape
    if value.ndim == 1 and shape[1:] == (1,):
        value = value[:, None]
    sizes = zip(value.type.shape[::-1], shape[::-1], strict=False)
    if value.ndim > len(shape) or any(have not in (None, 1, want) for have, want in sizes):
        raise ModelError(
            f"Parameter {parameter.name!r} needs shape {shape}, not {value.type.shape}."
        )
    value = pt.specify_shape(pt.broadcast_to(value, shape), shape) if shape else value
    return value + pt.switch(pt.all(parameter.domain.contains(value)), 0.0, np.nan)
