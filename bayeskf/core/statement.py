"""What every family states of its likelihood, and how that is evaluated over draws."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from bayeskf.core.checks import require_panel
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import (
    GRAPH_LOCK,
    DrawFunction,
    Tensor,
    as_float,
    require_double_precision,
    stabilised,
    symbols,
)
from bayeskf.core.graphs.likelihood import Likelihood
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.core.parameters.parameter_set import ParameterSet
from bayeskf.core.parameters.rules import Rules
from bayeskf.core.registry import is_built_in
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.exceptions import ModelError

_GRAPHS: OrderedDict[Hashable, Any] = OrderedDict()
_MOST_GRAPHS = 256


class Prepared(NamedTuple):
    """A panel in the form that one model reads."""

    inputs: dict[str, np.ndarray]  # what the tables are computed from; "level" among them
    data: Any  # what the kernel takes beside the tables
    columns: pd.Index  # the labels of data.y's columns
    extra: Any = None  # (maturity, expiry) indices of further cells, where some were asked for


class Statement:
    """The base of `Engine`: a model's parameters, op, data and tables.

    ``values`` holds every parameter with a leading axis of draws. Where ``count`` results are asked
    for, it has that many draws, or a single one that serves them all.
    """

    singular_hint = "Are more error_sd zero than there are factors?"

    def __init__(self, model: Any) -> None:
        self.model = model

    # The likelihood, which every family states.

    def parameters(self, contracts: Sequence) -> list[Parameter]:
        """Return the parameters, each after those that its rules read."""
        raise NotImplementedError

    def likelihood(self) -> Likelihood:
        """Return the op."""
        raise NotImplementedError

    def prepare(self, panel: Panel) -> Prepared:
        """Return the op's data, and the inputs of its tables."""
        raise NotImplementedError

    def tables(self, p: Params, inputs: Mapping[str, Tensor]) -> Any:
        """Return the op's tables: the one statement of the model's mathematics."""
        raise NotImplementedError

    # What a family may declare otherwise.

    @property
    def rules(self) -> Rules:
        """What the model knows of its own parameters."""
        return self.model.rules(self.model)

    @property
    def built_in(self) -> bool:
        """Whether equal models are sure to have the same mathematics, and that is sound."""
        return is_built_in(self.model)

    @property
    def given_priors(self) -> Mapping[str, Any]:
        """The user's priors and fixed values."""
        return self.model.priors

    def parameters_on(self, panel: Panel) -> list[Parameter]:
        """Return the parameters on a panel, whose data may size their default priors.

        A prior that is sized so must come with a ``scale`` that is a number or an array, and that
        changes whenever the prior does: graphs are kept by those scales.
        """
        return self.parameters(panel.contracts)

    def check_statement(self, values: Values, inputs: Mapping[str, np.ndarray]) -> None:
        """Raise if a user's matrices are unusable at these few draws."""

    # What follows from all that.

    def parameter_set(self, panel: Panel | None = None) -> ParameterSet:
        """Return the parameters on a panel, or as far as they are known without one."""
        listed = self.parameters(()) if panel is None else self.parameters_on(require_panel(panel))
        return ParameterSet(type(self.model).__name__, listed, self.given_priors, self.built_in)

    def values(self, panel: Panel, params: Params) -> Values:
        """Return a user's parameters, checked, as a single draw."""
        parameters = self.parameter_set(panel)
        given = parameters.complete(params)
        values = {name: x.checked(given[name]) for name, x in parameters.by_name.items()}
        self.rules.check_together(values)
        return batches.single(values)

    def graph(self, key: Hashable, build: Callable[[], Any]) -> Any:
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
        statement: Callable,
        values: Values,
        inputs: Mapping[str, np.ndarray],
        key: Hashable = None,
    ) -> Callable[[Values], list[np.ndarray]]:
        """Return ``statement(p, inputs)`` as a function of draws that are shaped like these.

        ``key`` stands for whatever else the statement reads, beside the model.
        """
        shapes = tuple((name, values[name].shape[1:]) for name in sorted(values))

        def build() -> tuple:
            p, shared = {k: pt.tensor(k, shape=shape) for k, shape in shapes}, symbols(inputs)
            return self.finished_graph(statement(p, shared)), list(p.values()), shared

        name = statement.__qualname__, key, shapes, *inputs
        outputs, varying, shared = self.graph(name, build)
        given = {shared[k]: x for k, x in inputs.items()}
        function = DrawFunction(outputs, varying, given, self.built_in)
        return lambda draws: function([draws[name] for name, _ in shapes])

    def table_function(self, values: Values, prepared: Prepared) -> Callable[[Values], Any]:
        """Return the function from draws to their tables, which are checked against the data."""
        if not self.built_in:
            self.check_statement(batches.take(values, slice(5)), prepared.inputs)
        op, function = self.likelihood(), self.function(self.tables, values, prepared.inputs)

        def tables(draws: Values) -> Any:
            batch = op.Tables(*function(draws))
            op.check(batches.first(batch), prepared.data)
            return batch

        return tables

    def batch(self, values: Values, prepared: Prepared) -> Any:
        """Return the tables with a leading axis of draws."""
        return self.table_function(values, prepared)(values)

    def tables_at(self, panel: Panel, params: Params) -> tuple[Prepared, Any]:
        """Return the prepared panel, and the tables at a user's parameters."""
        prepared = self.prepare(panel)
        return prepared, batches.first(self.batch(self.values(panel, params), prepared))

    def run_defined(self, panel: Panel, tables: Any, data: Any) -> tuple:
        """Run the op, and raise if the likelihood is undefined."""
        result = self.likelihood().run(tables, data)
        for row in np.flatnonzero(np.isinf(result[0]))[:1]:
            raise ModelError(
                f"The likelihood is undefined on {date_label(panel.dates[row])}: its quotes have a "
                f"singular or overflowing covariance. {self.singular_hint}"
            )
        return result

    def over_draws(
        self, values: Values, prepared: Prepared, count: int, seed: Any, work: Callable
    ) -> None:
        """Call ``work(batch, rows, rng)`` on chunks of ``count`` draws, on all cores."""
        tables = self.table_function(values, prepared)
        only = tables(values) if batches.count(values) == 1 else None

        def chunk(rows: slice, rng: np.random.Generator) -> None:
            work(only or tables(batches.take(values, rows)), rows, rng)

        batches.in_chunks(count, seed, chunk)

    def pointwise(self, panel: Panel, values: Values) -> np.ndarray:
        """Return log p(date | earlier dates) for each draw, (draws, T)."""
        prepared, run = self.prepare(panel), self.likelihood().runner()
        out = np.empty((batches.count(values), len(panel)))

        def work(batch: Any, rows: slice, _: Any) -> None:
            for row, tables in zip(out[rows], batches.each(batch), strict=True):
                row[:] = run(tables, prepared.data, False)[0]

        self.over_draws(values, prepared, len(out), 0, work)
        return out
