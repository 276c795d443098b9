"""A model as PyMC variables: its priors, and its panel as an observed distribution."""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph import Variable, ancestors, vectorize_graph

from bayeskf.core.distribution import observed
from bayeskf.core.engine import Engine, Prepared
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.graphs.functions import GRAPH_LOCK, INTERPRETED, Tensor, require_double_precision
from bayeskf.core.parameters.domains import Increasing
from bayeskf.core.parameters.ordered import ordered_distribution
from bayeskf.core.parameters.parameter import Parameter, Params, Rule
from bayeskf.core.parameters.priors import Prior, log_density
from bayeskf.core.parameters.transforms import Coordinates
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError

OBSERVED = "y"


def build(engine: Engine, panel: Panel) -> pm.Model:
    """Return the PyMC model: a variable for each free parameter, and the observed one."""
    prepared = engine.prepare(panel)
    with pm.Model() as model:
        _add_panel(engine, OBSERVED, "", panel, prepared, add_priors(engine, panel))
    return model


def observe(engine: Engine, name: str, panel: Panel, params: Params) -> Tensor:
    """Add the panel to the PyMC model in context, at a user's variables and default priors."""
    if pm.Model.get_context(error_if_none=False) is None:
        raise ModelError("observe() adds to a PyMC model: call it inside `with pm.Model():`.")
    prepared, parameters = engine.prepare(panel), engine.parameter_set(panel)
    given = parameters.with_fixed(params)
    p = {key: _guarded(parameters.by_name[key], x) for key, x in given.items()}
    p = add_priors(engine, panel, p, f"{name}_")
    return _add_panel(engine, name, f"{name}_", panel, prepared, engine.rules.guard_together(p))


def add_priors(
    engine: Engine, panel: Panel, given: Params | None = None, prefix: str = ""
) -> dict[str, Tensor]:
    """Add the free parameters that are not given to the PyMC model in context; return all."""
    require_double_precision()
    parameters = engine.parameter_set(panel)
    level = pt.constant(engine.prepare(panel).inputs["level"])
    model, p = pm.modelcontext(None), {k: pt.constant(x) for k, x in parameters.fixed.items()}
    p |= given or {}
    for x in [x for x in parameters.free if x.name not in p]:
        dist, options = _law(x, parameters.priors[x.name], p, level), {}
        model.add_coords(
            {prefix + dim: list(labels) for dim, labels in {**x.labels, **x._base_labels}.items()}
        )
        if isinstance(x.domain, Increasing):
            options = {"default_transform": pm.distributions.transforms.Ordered(positive=True)}
        elif dist.owner and type(dist.owner.op).__name__ == "LogitNormal":  # PyMC gives it none
            options = {"default_transform": pm.distributions.transforms.logodds}
        dims = tuple(prefix + dim for dim in x._base_labels) or None
        p[x.name] = model.register_rv(dist, prefix + x._base_name, dims=dims, **options)
        if x._base_name != x.name:
            value = x.domain.from_base(p[x.name], x._shape)
            dims = tuple(prefix + dim for dim in x.labels)
            p[x.name] = pm.Deterministic(prefix + x.name, value.copy(), dims=dims)
    return p


def prior_draws(engine: Engine, panel: Panel, count: int, rng: np.random.Generator) -> Values:
    """Return draws of every parameter from the prior."""
    # Truncated and ordered priors have inner graphs, which PyTensor would compile to C.
    with GRAPH_LOCK, pytensor.config.change_flags(cxx=""), pm.Model() as model:
        p, free = add_priors(engine, panel), model.free_RVs
        ordered = any(isinstance(x.domain, Increasing) for x in engine.parameter_set(panel).free)
        if ordered or set(free) & set(ancestors([x for rv in free for x in rv.owner.inputs])):
            drawn = pm.draw(list(p.values()), max(count, 2), random_seed=rng, mode=INTERPRETED)
            return {name: x[:count] for name, x in zip(p, drawn, strict=True)}
        # Independent priors are drawn all at once, which is far quicker.
        many = {rv: change_dist_size(rv, (count,), expand=True) for rv in free}
        drawn = pm.draw(vectorize_graph(list(p.values()), many), random_seed=rng, mode=INTERPRETED)
    return {
        name: np.array(np.broadcast_to(x, (count, *x.shape[x.ndim - p[name].ndim :])))
        for name, x in zip(p, drawn, strict=True)
    }


def free_variables(engine: Engine, panel: Panel, values: Values) -> Values:
    """Return draws of the parameters as those of `build`'s free variables."""
    return {
        x._base_name: x.domain.to_base(values[x.name]) for x in engine.parameter_set(panel).free
    }


def log_prior(engine: Engine, panel: Panel, values: Values) -> Values:
    """Return the log prior density of each of `build`'s free variables, at each draw."""
    parameters = engine.parameter_set(panel)

    def log_densities(p: Params, inputs: Mapping[str, Tensor]) -> list[Tensor]:
        earlier, densities = {name: p[name] for name in parameters.fixed}, []
        for x in parameters.free:  # a rule must see no later parameter, as in `add_priors`
            law = _law(x, parameters.priors[x.name], earlier, inputs["level"])
            densities.append(log_density(law, p[x._base_name], x.name in parameters.users_priors))
            earlier[x.name] = p[x.name]
        return densities

    bases, level = free_variables(engine, panel, values), engine.prepare(panel).inputs["level"]
    function = engine.function(log_densities, values | bases, {"level": level}, parameters.scales)
    return dict(zip(bases, function(values | bases), strict=True))


def check_user_model(engine: Engine, panel: Panel, prepared: Prepared) -> None:
    """Raise if a user's model gives unusable tables at typical values of its parameters."""
    if not engine.built_in:
        parameters = engine.parameter_set(panel).with_default_priors()
        typical = Coordinates(parameters).typical_values(prepared.inputs["level"])
        engine.table_function(typical, prepared)(batches.take(typical, slice(1)))


def _law(parameter: Parameter, prior: Prior | Rule, p: Params, level: Tensor) -> Tensor:
    dist = parameter._distribution(prior, p, level)[0]
    return ordered_distribution(dist) if isinstance(parameter.domain, Increasing) else dist


def _add_panel(
    engine: Engine, name: str, prefix: str, panel: Panel, prepared: Prepared, p: Params
) -> Tensor:
    require_double_precision()
    check_user_model(engine, panel, prepared)  # PyMC will run the kernel with no further check
    dims = f"{prefix}date", f"{prefix}{prepared.columns.name}"
    pm.modelcontext(None).add_coords({dims[0]: panel.dates, dims[1]: list(prepared.columns)})
    inputs = {key: pt.constant(value) for key, value in prepared.inputs.items()}
    tables, start = engine.tables(p, inputs), engine.simulation_start(p, inputs)
    return observed(name, engine.likelihood(), tables, prepared.data, start, dims)


def _guarded(parameter: Parameter, value: Tensor) -> Tensor:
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


def prior_values(engine: Engine, panel: Panel, count: int, rng: np.random.Generator) -> Values:
    """Return draws from the prior, equivalent values made one as they are in a posterior."""
    drawn = prior_draws(engine, panel, count, rng)
    return engine.rules.identify(drawn, engine.parameter_set(panel).priors)
