"""What does a model's work. Other packages ask a model's engine, and never test its class."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayeskf.core.abilities.advice import Advice
from bayeskf.core.abilities.forecasts import Forecasts
from bayeskf.core.abilities.prices import Prices
from bayeskf.core.abilities.residuals import Residuals
from bayeskf.core.abilities.states import States
from bayeskf.core.checks import require_panel
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Batch, Data, Tables, Values
from bayeskf.core.graphs.functions import (
    GRAPH_LOCK,
    DrawFunction,
    Inputs,
    Tensor,
    as_float,
    require_double_precision,
    stabilised,
    symbols,
)
from bayeskf.core.graphs.likelihood import Likelihood
from bayeskf.core.leads import Leads
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.parameter_set import ParameterSet
from bayeskf.core.registry import is_built_in
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.exceptions import DataError, ModelError, listing

_Built = TypeVar("_Built")
_GRAPHS: OrderedDict = OrderedDict()
_MOST_GRAPHS = 256


class Prepared(NamedTuple):
    """A panel in the form that one model reads."""

    inputs: dict[str, np.ndarray]  # what the tables are computed from; "level" among them
    data: Data  # what the kernel takes beside the tables
    columns: pd.Index  # the labels of data.y's columns
    extra: tuple[np.ndarray, ...] = ()  # (maturity, expiry) indices of any further cells


class Traits(NamedTuple):
    """The facts about a model that change how a fit is run or reported."""

    log_scale: bool = False  # whether the likelihood is a density of log prices
    state_names: tuple[str, ...] = ()
    covariate_lags: Mapping[str, int] = {}  # the age, in dates, of each one's newest value in use
    leads: Leads = Leads()  # what it is given of other products
    error_field: bool = False  # whether errors belong to contracts, and so are part of a price
    student: bool = False  # whether shocks have the tails of "factor_dof" and "error_dof"
    moving_variances: bool = False
    unbounded_variances: bool = False  # if so, no quote has a mean beyond one step
    proportional_shocks: bool = False  # whether the first factor's scale with its own level
    scores_first_date: bool = True  # from the start's law alone; False if it is taken as given
    uses_spot: bool = False  # whether a panel's spot prices enter the likelihood
    not_a_density: str = ""  # why the likelihood is none, if it is none
    rerun_allowance: int = 1  # multiplies the work up to which a doubtful NUTS run is repeated
    singular_hint: str = "Are more error_sd zero than there are factors?"

    @property
    def price_has_mean(self) -> bool:
        """False where log prices have Student tails."""
        return not (self.student and self.log_scale)

    def require_no_leaders(self) -> None:
        """Raise if the model's future depends on that of other products."""
        if self.leads.moves:
            raise ModelError(
                "This is a follower's model, and by itself it has only the risk that its leaders "
                "leave. Use the whole linked fit, and name a contract as (product, key)."
            )

    def require_density(self, purpose: str) -> None:
        """Raise if the likelihood is not a density of the observations."""
        if self.not_a_density:
            raise ModelError(f"Cannot {purpose} {self.not_a_density}")


class Factors(Protocol):
    """The factors of a curve model, as far as other packages know them."""

    def prices(self, y: np.ndarray) -> np.ndarray:
        """Return observations on the model's scale as prices."""


class Engine:
    """A family of models writes the first four methods, and sets the parts that it has.

    The four are enough to sample, maximise and compare. Each part is a protocol in
    `bayeskf.core.abilities`, and a model that lacks one refuses what it would give.

    ``values`` holds every parameter with a leading axis of draws. Where ``count`` results are asked
    for, it has that many draws, or a single one that serves them all.
    """

    def parameters(self, panel: Panel | None) -> list[Parameter]:
        """Return the parameters, each after those that its rules read.

        A panel may size the default priors. Such a prior must come with a ``scale`` that is a
        number or an array, and changes whenever the prior does: graphs are kept by those scales.
        """
        raise NotImplementedError

    def likelihood(self) -> Likelihood:
        """Return the op."""
        raise NotImplementedError

    def prepare(self, panel: Panel) -> Prepared:
        """Return the op's data, and the inputs of its tables."""
        raise NotImplementedError

    def tables(self, p: Params, inputs: Inputs) -> Tables:
        """Return the op's tables, which hold the model's mathematics."""
        raise NotImplementedError

    @cached_property
    def states(self) -> States:
        """Gives ``filter``, ``smooth``, ``simulate``, ``states`` and ``curve``."""
        raise self._lacking("give or simulate states")

    @cached_property
    def forecasts(self) -> Forecasts:
        """Gives ``forecast``, ``predictive`` and backtests."""
        raise self._lacking("forecast or draw replicates")

    @cached_property
    def residuals(self) -> Residuals:
        """Gives ``residuals``, ``diagnose``, ``outliers`` and exact leave-one-out."""
        raise self._lacking("give residuals")

    @cached_property
    def prices(self) -> Prices:
        """Gives options, convenience yields and paths under the pricing measure."""
        raise ModelError(
            f"{type(self.model).__name__} has no pricing measure here: its prices are not "
            "lognormal, so Black's formula does not hold for them. Fit a model of log prices, "
            "such as bk.SchwartzSmith()."
        )

    def __init__(self, model: Any) -> None:
        self.model, self.traits, self.advice = model, Traits(), Advice()
        self.rules = model.rules(model)  # what the model knows of its own parameters
        self.given_priors = model.priors
        self.built_in = is_built_in(model)  # so equal models have the same, sound mathematics
        self.curve: Factors | None = None  # the factors of a curve model, if it has them

    # What few families need to change.

    def scored(self, prepared: Prepared) -> np.ndarray:
        """Return which observations the likelihood counts."""
        return ~np.isnan(prepared.data.y)

    def sized_by_panel(self, name: str) -> bool:
        """Return whether `parameters` knows this one's default prior only when it has a panel."""
        return False

    def observed_spreads(self, contracts: Sequence) -> pd.DataFrame | None:
        """Return the weights, by spread and contract, if it observes sums and not each price."""
        return None

    def following(self, leads: Leads) -> Any:
        """Return the model that is given these series of the products before it."""
        raise ModelError(
            f"{type(self.model).__name__} cannot be linked. That needs a curve model of log "
            "prices, such as bk.read_model('futures-betas')."
        )

    def simulation_start(self, p: Params, inputs: Inputs) -> Tensor:
        """Return the table that takes the place of ``start`` in a simulation."""
        return np.zeros((0, 0))

    def wide_variances(self, values: Values, prepared: Prepared) -> np.ndarray:
        """Return the part of one draw's ``start`` that is there only to make it wide."""
        return np.zeros((0, 0))

    def check_users_code(self, values: Values, inputs: Mapping[str, np.ndarray]) -> None:
        """Raise if what a user's class returns is unusable at these few draws."""

    # What follows from all that.

    def _lacking(self, action: str) -> ModelError:
        name = type(self.model).__name__
        return ModelError(f"{name} gives a likelihood alone, and cannot {action}.")

    def observations(self, panel: Panel) -> np.ndarray:
        """Return the prices, or their logarithms if the model is of those and all have one."""
        prices = require_panel(panel).grid.prices
        if not self.traits.log_scale:
            return prices.copy()
        if len(bad := np.argwhere(prices <= 0)):
            row, column = bad[0]
            others = f" (and {len(bad) - 1} more are)" if len(bad) > 1 else ""
            raise DataError(
                f"{panel.contracts[column]} on {date_label(panel.dates[row])} is "
                f"{prices[row, column]:g}{others} <= 0, and {type(self.model).__name__} models log "
                f"prices. {self.rules.nonpositive_advice}"
            )
        return np.log(prices)

    def parameter_set(self, panel: Panel | None = None) -> ParameterSet:
        """Return the parameters on a panel, or as far as they are known without one."""
        listed = self.parameters(panel if panel is None else require_panel(panel))
        return ParameterSet(type(self.model).__name__, listed, self.given_priors, self.built_in)

    def values(self, panel: Panel, params: Params) -> Values:
        """Return a user's parameters, checked, as a single draw."""
        parameters = self.parameter_set(panel)
        given = parameters.complete(params)
        values = {name: x._checked(given[name]) for name, x in parameters.by_name.items()}
        self.rules.check_together(values)
        return batches.single(values)

    def graph(self, key: Hashable, build: Callable[[], _Built]) -> _Built:
        """Return ``build()``, which is kept for a built-in model.

        A user's class can read anything, such as a variable of their notebook. So its graph is
        built afresh every time, and can never be another model's.
        """
        require_double_precision()
        with GRAPH_LOCK:
            if not self.built_in:
                return build()
            key = self.model, key
            _GRAPHS[key] = _GRAPHS.pop(key) if key in _GRAPHS else build()
            if len(_GRAPHS) > _MOST_GRAPHS:
                _GRAPHS.popitem(last=False)
            return _GRAPHS[key]

    def finished_graph(self, outputs: Sequence[Tensor]) -> list[Tensor]:
        """Return outputs in double precision, and stabilised if a user wrote them."""
        outputs = [as_float(x) for x in outputs]
        return outputs if self.built_in else stabilised(outputs)

    def function(
        self,
        graph: Callable[[Params, Inputs], Sequence[Tensor]],
        values: Values,
        inputs: Mapping[str, np.ndarray],
        key: Hashable = None,
    ) -> Callable[[Values], list[np.ndarray]]:
        """Return ``graph(p, inputs)`` as a function of draws that are shaped like these.

        ``key`` stands for whatever else the graph reads, beside the model.
        """
        shapes = tuple((name, values[name].shape[1:]) for name in sorted(values))

        def build() -> tuple:
            p, shared = {k: pt.tensor(k, shape=shape) for k, shape in shapes}, symbols(inputs)
            return self.finished_graph(graph(p, shared)), list(p.values()), shared

        name = graph.__qualname__, key, shapes, *inputs
        outputs, varying, shared = self.graph(name, build)
        given = {shared[k]: x for k, x in inputs.items()}
        function = DrawFunction(outputs, varying, given, self.built_in)
        return lambda draws: function([draws[name] for name, _ in shapes])

    def table_function(self, values: Values, prepared: Prepared) -> Callable[[Values], Batch]:
        """Return the function from draws to their tables, which are checked against the data."""
        if not self.built_in:
            self.check_users_code(batches.take(values, slice(5)), prepared.inputs)
        op, function = self.likelihood(), self.function(self.tables, values, prepared.inputs)

        def tables(draws: Values) -> Batch:
            batch = op.Tables(*function(draws))
            op.check(batches.first(batch), prepared.data)
            return batch

        return tables

    def batch(self, values: Values, prepared: Prepared) -> Batch:
        """Return the tables with a leading axis of draws."""
        return self.table_function(values, prepared)(values)

    def tables_at(self, panel: Panel, params: Params) -> tuple[Prepared, Tables]:
        """Return the prepared panel, and the tables at a user's parameters."""
        prepared = self.prepare(panel)
        return prepared, batches.first(self.batch(self.values(panel, params), prepared))

    def run_defined(self, panel: Panel, tables: Tables, data: Data) -> tuple:
        """Run the op, and raise if the likelihood is undefined."""
        result = self.likelihood().run(tables, data)
        if (undefined := np.isinf(result[0])).any():
            day = date_label(panel.dates[undefined.argmax()])
            raise ModelError(
                f"The likelihood is undefined on {day}: its quotes have a "
                f"singular or overflowing covariance. {self.traits.singular_hint}"
            )
        return result

    def check_transfer(self, source: Panel, target: Panel, params: Params) -> None:
        """Raise unless parameters that belong to one panel mean the same on another."""
        self.rules.check_transfer(source, target, params)
        theirs = self.parameter_set(target).by_name
        for name, x in self.parameter_set(source).by_name.items():
            if any(list(own) != list(theirs[name].labels[k]) for k, own in x.labels.items()):
                raise DataError(
                    f"{name!r} has a value for each of the contracts {listing(source.contracts)}, "
                    f"but the other panel has {listing(target.contracts)}. Give it the same ones."
                )

    def over_draws(
        self, values: Values, prepared: Prepared, count: int, seed: Seed, work: Callable
    ) -> None:
        """Call ``work(batch, rows, rng)`` on chunks of ``count`` draws, on all cores."""
        tables = self.table_function(values, prepared)
        only = tables(values) if batches.count(values) == 1 else None

        def chunk(rows: slice, rng: np.random.Generator) -> None:
            work(only or tables(batches.take(values, rows)), rows, rng)

        batches.in_chunks(count, seed, chunk)

    def pointwise(self, panel: Panel, values: Values) -> np.ndarray:
        """Return log p(date | earlier dates) for each draw, (draws, T); -inf where undefined."""
        return self.pointwise_function(values, self.prepare(panel))(values)

    def pointwise_function(self, values: Values, prepared: Prepared) -> Callable[..., np.ndarray]:
        """Return `pointwise` as a function of draws like these, and of a change to their tables."""
        tables, run = self.table_function(values, prepared), self.likelihood().batch_runner()

        def terms(draws: Values, change: Callable[[Batch], Batch] = lambda x: x) -> np.ndarray:
            out = np.empty((batches.count(draws), len(prepared.data.y)))

            def work(rows: slice, _: object) -> None:
                found = run(change(tables(batches.take(draws, rows))), prepared.data)
                out[rows] = np.where(np.isfinite(found), found, -np.inf)

            batches.in_chunks(len(out), 0, work)
            return out

        return terms
