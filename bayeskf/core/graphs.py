"""Evaluate a small PyTensor graph for many draws at once with NumPy, compiling nothing."""

import threading
from collections.abc import Mapping, Sequence

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.graph import vectorize_graph

from bayeskf.core.likelihood import Tensor

INTERPRETED = Mode(linker="py", optimizer="merge")
# PyTensor keeps its configuration, and each function's storage, in shared state.
GRAPH_LOCK = threading.RLock()


def symbols(arrays: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    """Return a variable for each array, of its type and rank and of any size."""
    return {
        name: pt.tensor(name, dtype=str(array.dtype), shape=(None,) * array.ndim)
        for name, array in arrays.items()
    }


class OverDraws:
    """Outputs as a function of inputs that have a leading axis of draws, and others that do not."""

    def __init__(
        self, varying: Sequence[Tensor], shared: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> None:
        outputs = [pt.as_tensor_variable(output).astype("float64") for output in outputs]
        batches = [pt.tensor(shape=(None, *x.type.shape)) for x in varying]
        batched = vectorize_graph(outputs, dict(zip(varying, batches, strict=True)))
        self._ranks = [output.ndim for output in outputs]
        self._function = pytensor.function(
            [*batches, *shared], batched, mode=INTERPRETED, on_unused_input="ignore"
        )

    def __call__(
        self, varying: Sequence[np.ndarray], shared: Sequence[np.ndarray], draws: int
    ) -> list[np.ndarray]:
        # An impossible draw gives NaN, which the kernels report.
        with GRAPH_LOCK, np.errstate(all="ignore"):
            results = self._function(*varying, *shared)
        return [
            np.array(np.broadcast_to(x, (draws, *x.shape[x.ndim - rank :])), order="C")
            for x, rank in zip(results, self._ranks, strict=True)
        ]
