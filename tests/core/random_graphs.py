"""Random PyTensor graphs of every op that a tape accepts, with constants of every dtype."""

import contextlib
import sys

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.graphs.functions import evaluate
from bayeskf.core.graphs.verification import tape_agrees
from bayeskf.jit.recorder import NotRecordableError

X = pt.tensor("x", shape=(4,))
DTYPES = "bool int8 uint8 int16 uint16 int32 uint32 int64 uint64 float32 float64".split()  # noqa: SIM905
UNARY = """exp log expm1 log1p sqrt sin cos tanh arctan abs reciprocal softplus sigmoid erf erfc
erfcx log1mexp sign gammaln neg sqr isnan isinf identity""".split()  # noqa: SIM905
BINARY = "add mul sub true_div pow maximum minimum gt lt ge le eq neq second".split()  # noqa: SIM905


def matrix(a):
    return a.reshape((2, 2))


def regular(a):
    """Return a well-conditioned matrix whose rows have to be swapped."""
    return matrix(pt.tanh(a * np.float64(1))) + np.array([[0.0, 4.0], [3.0, 0.0]])


# Each maps three vectors of four to another.
OPS = {
    **{name: lambda a, b, c, name=name: getattr(pt, name)(a) for name in UNARY},
    **{name: lambda a, b, c, name=name: getattr(pt, name)(a, b) for name in BINARY},
    **{
        f"{name} over {axis}": lambda a, b, c, name=name, axis=axis: pt.tile(
            getattr(pt, name)(matrix(a), axis=axis).ravel(), 4
        )[:4]
        for name in ("sum", "prod", "max", "min", "all", "any", "mean")
        for axis in (0, 1, None)
    },
    "scalar power": lambda a, b, c: a ** b[0],
    "switch": pt.switch,
    "switch on a comparison": lambda a, b, c: pt.switch(a > b, b, c),
    "clip": lambda a, b, c: pt.clip(a, b, c),
    "logic": lambda a, b, c: (a > b) & ~(b < c) | (c >= a),
    "cast up": lambda a, b, c: a.astype("float64"),
    "cast down": lambda a, b, c: (a > b).astype("int8"),
    "slice": lambda a, b, c: a[::-1],
    "take": lambda a, b, c: a[np.array([3, 0, 0, -2], "int8")],
    "take pairs": lambda a, b, c: matrix(a)[[0, 1, 1, 0], [1, 1, 0, 0]],
    "transpose": lambda a, b, c: matrix(a).T.ravel(),
    "join": lambda a, b, c: pt.concatenate([a[:1], b[1:3], c[:1]]),
    "join columns": lambda a, b, c: pt.concatenate([matrix(a), matrix(b)], axis=1)[1],
    "stack": lambda a, b, c: pt.stack([a[0], b[1], c[2], a[3]]),
    "split": lambda a, b, c: pt.concatenate(pt.split(a, [1, 3], n_splits=2)[::-1]),
    "alloc": lambda a, b, c: pt.alloc(a[1], 4),
    "repeat": lambda a, b, c: pt.repeat(a[:2], [1, 3]),
    "diagonal": lambda a, b, c: pt.diagonal(a[:, None] * b),
    "diag": lambda a, b, c: pt.diag(a[:2]).ravel(),
    "set": lambda a, b, c: a[1].set(b[2]),
    "set a slice": lambda a, b, c: a[1:3].set(b[:2]),
    "set some": lambda a, b, c: a[[3, 0]].set(b[:2]),
    "set pairs": lambda a, b, c: matrix(a)[[0, 1], [1, 0]].set(b[0]).ravel(),
    "inc": lambda a, b, c: a[1].inc(b[2]),
    "inc a slice": lambda a, b, c: a[::2].inc(b[0]),
    "inc some": lambda a, b, c: a[[3, 0]].inc(b[:2]),
    "inc twice": lambda a, b, c: a[[1, 1]].inc(b[:2]),
    "shape": lambda a, b, c: a * b.shape[0],
    "inner": lambda a, b, c: c * pt.dot(a, b),
    "matrix product": lambda a, b, c: (matrix(a) @ matrix(b)).ravel(),
    "matrix and vector": lambda a, b, c: pt.concatenate([matrix(a) @ b[:2], c[:2] @ matrix(a)]),
    "solve": lambda a, b, c: pt.linalg.solve(regular(a), matrix(b)).ravel(),
}


def constant(rng):
    dtype = np.dtype(rng.choice(DTYPES))
    pool = {"b": [0, 1], "u": [0, 1, 2, 3, 11], "i": [-3, -1, 0, 1, 2, 9]}.get(dtype.kind)
    values = rng.choice(pool or [-2, -0.75, 0, 0.3, 1, 2.5], 4 if rng.random() < 0.6 else 1)
    return pt.constant(np.resize(values, 4).astype(dtype))


def random_graph(seed):
    """Return a graph of X, and the names of its ops. The seeds take each op in turn as the last."""
    rng, made, names = np.random.default_rng(seed), [X, X[::-1] * np.float64(0.7) + 0.1], []
    for name in [*rng.choice(list(OPS), rng.integers(5)), list(OPS)[seed % len(OPS)]]:
        operands = [made[-1]]
        for _ in range(2):
            operands.append(constant(rng) if rng.random() < 0.6 else made[rng.integers(len(made))])
        order = rng.permutation(3) if rng.random() < 0.5 else range(3)
        try:
            result = pt.specify_shape(OPS[name](*(operands[k] for k in order)), (4,))
            with np.errstate(all="ignore"):
                evaluate([result], {X: np.arange(4.0)})
        except (TypeError, ValueError, NotImplementedError):  # no such op for these dtypes
            continue
        made.append(result)
        names.append(str(name))
    return made[-1].astype("float64") + X, names


def disagreements(seeds):
    """Return the graphs whose tape is not PyTensor's, and the ops of those that were compared."""
    wrong, tried = {}, []
    for seed in seeds:
        graph, names = random_graph(seed)
        points = np.random.default_rng(seed).normal(size=(3, 4)) * [[0.5], [1], [3]]
        with contextlib.suppress(NotRecordableError):
            if not tape_agrees([graph], X, {}, points):
                wrong[seed] = names
            tried.append(names)
    return wrong, tried


if __name__ == "__main__":  # python -m tests.core.random_graphs FIRST_SEED LAST_SEED
    wrong, tried = disagreements(range(*map(int, sys.argv[1:])))
    print(f"{len(wrong)} of {len(tried)} graphs disagree", *wrong.items(), sep="\n")
