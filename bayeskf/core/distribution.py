"""A likelihood op as an observed PyMC distribution, which can be scored and drawn from."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import generate_fallback_impl, numba_funcify

from bayeskf.core.graphs.batches import Data, Tables
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.graphs.likelihood import Likelihood


@dataclass(frozen=True)
class _Simulate(Op):
    """``op(seed, *tables, *data)``: one draw of the observations."""

    likelihood: Likelihood

    def make_node(self, seed: Tensor, *inputs: Tensor) -> Apply:
        return Apply(self, [seed, *inputs], [self.likelihood.split(inputs)[1].y.type()])

    def perform(self, node: Apply, inputs: list, storage: list) -> None:
        rng = np.random.default_rng(int(inputs[0]))
        storage[0][0] = self.likelihood.simulate(*self.likelihood.split(inputs[1:]), rng)

    def infer_shape(self, *arguments: Sequence) -> list:
        return [self.likelihood.split(arguments[-1][1:])[1].y]


@numba_funcify.register(_Simulate)
def _simulate_in_numba(op: _Simulate, node: Apply, **_: object) -> Callable:
    with warnings.catch_warnings():  # one call to Python a panel is no loss worth a warning
        warnings.simplefilter("ignore", UserWarning)
        return generate_fallback_impl(op, node)


def _logp(op: Likelihood, value: Tensor, _: Tensor, *inputs: Tensor) -> Tensor:
    tables, data = op.split(inputs)
    # pm.observe can put other values here, and the kernel must not read past their end.
    return op.terms(tables, data._replace(y=pt.specify_shape(value, data.y.shape)))


def _draw(op: Likelihood, start: Tensor, *inputs_and_size: Tensor) -> Tensor:
    tables, data = op.split(inputs_and_size[:-1])
    if "start" in tables._fields:
        tables = tables._replace(start=start)
    return _Simulate(op)(pm.DiscreteUniform.dist(0, 2**52), *tables, *data)


def observed(
    name: str, op: Likelihood, tables: Tables, data: Data, start: Tensor, dims: tuple[str, str]
) -> Tensor:
    """Add ``data.y`` to the PyMC model in context. Draws begin from ``start``."""
    inputs = [pt.as_tensor_variable(x) for x in (start, *tables, *data)]
    axes = [[f"a{position}_{axis}" for axis in range(x.ndim)] for position, x in enumerate(inputs)]
    shapes = [f"({','.join(names)})" for names in axes]
    return pm.CustomDist(
        name,
        *inputs,
        dist=partial(_draw, op),
        logp=partial(_logp, op),
        signature=f"{','.join(shapes)}->{shapes[1 + len(tables)]}",
        # As a tensor, because PyMC would impute the holes of an array. The op integrates them out.
        observed=inputs[1 + len(tables)],
        dims=dims,
        class_name="Kalman",
    )
