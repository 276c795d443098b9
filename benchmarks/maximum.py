"""Maximum likelihood on 5,000 x 24, beside statsmodels."""

import time

import numpy as np

import bayeskf as bk
from benchmarks import workloads
from benchmarks.peers import Statsmodels
from benchmarks.systems import Problem
from benchmarks.timing import seconds

# Where bayeskf's own first search begins.
START = np.array([1.0, 0.3, 0.0, 0.0, 0.0, 0.2, 0.0, 0.01])
POSITIVE = [0, 1, 5, 7]


class Constrained(Statsmodels):
    """With the transforms that a statsmodels user would write."""

    param_names = tuple(map(str, range(8)))

    def transform_params(self, free: np.ndarray) -> np.ndarray:
        params = free.copy()
        params[POSITIVE], params[6] = np.exp(free[POSITIVE]), np.tanh(free[6])
        return params

    def untransform_params(self, params: np.ndarray) -> np.ndarray:
        free = params.copy()
        free[POSITIVE], free[6] = np.log(params[POSITIVE]), np.arctanh(params[6])
        return free


def main() -> None:
    """Print both times."""
    work = workloads.rolling()
    best = bk.mle(work.model, work.panel)
    ours = seconds(lambda: bk.mle(work.model, work.panel), 3)
    peer, start = Constrained(Problem(work), "univariate"), time.perf_counter()
    found = START
    for _ in range(5):  # it tends to stop short, and a user would start it again
        found = peer.fit(found, maxiter=1000, disp=False, return_params=True, pgtol=1e-7, factr=1e4)
        if peer.loglike(found) > best.loglik - 0.01:
            break
    theirs = time.perf_counter() - start
    print(f"bayeskf, four starts and standard errors: {ours:.2f} s to {best.loglik:.3f}")
    print(f"statsmodels, one start and none: {theirs:.0f} s to {peer.loglike(found):.3f}")
    print(f"lead: {theirs / ours:.0f}x")


if __name__ == "__main__":
    main()
