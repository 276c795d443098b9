"""Hold a tape to PyTensor on graphs that no test has seen: users' models and priors."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph import graph_replace

from bayeskf.core.graphs.functions import GRAPH_LOCK, INTERPRETED, Tensor, agree, record
from bayeskf.jit import compiler
from bayeskf.jit.tape import value_and_gradient


def tape_agrees(
    outputs: Sequence[Tensor], z: Tensor, given: Mapping[Tensor, np.ndarray], points: np.ndarray
) -> bool:
    """Return whether the outputs' tape has PyTensor's values and gradient at each row of points.

    The gradient is that of a random sum of each output. It counts where PyTensor's is finite: a
    tape's is finite in more places, because it ignores the branches that are not taken. PyTensor's
    own is wrong where a maximum has ties, so differences of its values settle a disagreement.
    """
    tape, shapes = record(outputs, [z], given)
    rng = np.random.default_rng(0)
    weights = [rng.standard_normal(shape) for shape in shapes]
    flat, ends = np.concatenate([w.ravel() for w in weights]), np.cumsum([w.size for w in weights])
    with GRAPH_LOCK, np.errstate(all="ignore"):
        known = {x: x.type.filter_variable(pt.constant(np.asarray(a))) for x, a in given.items()}
        outputs = graph_replace(list(outputs), known, strict=False)
        total = sum((x * w).sum() for x, w in zip(outputs, weights, strict=True))
        try:
            slope = pt.grad(total, z, disconnected_inputs="ignore")
        except TypeError:  # an op has no gradient, so differences must serve
            slope = z * 0
        theirs = pytensor.function(
            [z], [*outputs, total, slope], INTERPRETED, on_unused_input="ignore"
        )
        for point in points:
            try:
                *expected, _, expected_slope = theirs(point)
            except (np.linalg.LinAlgError, AssertionError, ValueError):
                continue  # PyTensor has no value here
            values, gradient = np.empty(len(flat)), np.empty(len(point))
            compiler.run(value_and_gradient, tape, np.array(point), flat, values, gradient)
            if not all(map(agree, np.split(values, ends[:-1]), map(np.ravel, expected))):
                return False
            counted = np.isfinite(expected_slope) & np.isfinite(values).all()
            for k in np.flatnonzero(counted).tolist():
                if not agree(gradient[k : k + 1], expected_slope[k : k + 1]):
                    slope, doubt = _difference(lambda x: theirs(x)[-2], point, k)
                    if not abs(gradient[k] - slope) <= doubt:
                        return False
    return True


def _difference(f: Callable, x: np.ndarray, k: int) -> tuple[float, float]:
    """Return a central difference along one coordinate, and a bound on its error."""
    step = 1e-6 * (np.arange(len(x)) == k)
    above, below = f(x + step), f(x - step)
    slope = (above - below) / 2e-6
    return slope, 1e-5 * abs(slope) + 1e-8 * abs(above)
