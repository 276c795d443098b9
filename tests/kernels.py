"""The kernels that the tests need. Compiling them is the largest cost of a run with cold caches.

A test that needs one outside `QUICK` is marked slow, and one outside both lists long, unless it is
the only test of that kernel. Each list has the dearest first.
"""

import bayeskf as bk
from tests.cases import SPREAD, SURFACE, curve_case
from tests.curve.field.cases import JOINT, case

BY_FACTORS = {3: "nelson-siegel", 2: "schwartz-smith", 1: "gbm"}


def linear(factors, lags=None):
    errors = bk.Errors() if lags is None else bk.Errors(ar=lags, correlation="factor")
    return curve_case(BY_FACTORS[factors], errors)


def spread(factors):
    curve, params = linear(factors)
    return bk.Spread(curve=curve), params


CORRELATED = [(3, 1), (2, 2), (2, 0), (2, 1)]  # factors and lags
QUICK = [case(shocks="betas"), case(), linear(2, 1), *map(linear, BY_FACTORS), spread(2)]
QUICK += [(bk.Spread(), SPREAD), (bk.Surface(), SURFACE)]
SLOW = [case(shocks="curve"), (bk.JointSurface(), JOINT)]
SLOW += [linear(*x) for x in CORRELATED[:-1]]


def compile_unclaimed(cases, claims):
    """Compile those that no other worker has begun, and so leave them in the cache for all."""
    for number, (model, params) in enumerate(cases):
        try:
            (claims / f"kernel-{number}").touch(exist_ok=False)
        except FileExistsError:
            continue
        model.filter(
            model.simulate(bk.example_panel(dates=10, contracts=4), params, seed=0), params
        )
