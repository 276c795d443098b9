import os
from pathlib import Path

import pytest
from hypothesis import settings

import bayeskf as bk

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def compile_shared_kernels(request):
    """Share the commonest kernels out among the workers, each of which would compile them all."""
    worker = getattr(request.config, "workerinput", None)
    if not worker or len(request.session.items) < 500:
        return
    from tests.cases import SPREAD, SURFACE, curve_case
    from tests.curve.field.cases import case

    shares = [
        [case()],
        [curve_case("schwartz-smith", bk.Errors(ar=lags)) for lags in (0, 1)],
        [(bk.Surface(), SURFACE), (bk.Spread(), SPREAD), curve_case("gbm")],
        [curve_case("nelson-siegel")],
    ]
    mine = shares[int(worker["workerid"].removeprefix("gw")) :: worker["workercount"]]
    for model, params in (pair for share in mine for pair in share):
        model.filter(
            model.simulate(bk.example_panel(dates=10, contracts=4), params, seed=0), params
        )


@pytest.fixture(scope="session")
def real_data():
    """The folder of real panels, which are not ours to distribute."""
    folder = os.environ.get("BAYESKF_DATA")
    if not folder:
        pytest.skip("set BAYESKF_DATA to the folder of real panels (see docs/validation.md)")
    return Path(folder)


@pytest.fixture(scope="session")
def panel():
    """A simulated panel with rolls, holes and a blank date."""
    from tests.cases import without

    return without(bk.example_panel(dates=200, contracts=6), 50)


@pytest.fixture(scope="session")
def post(panel):
    return bk.sample(bk.SchwartzSmith(), panel, seed=1, progressbar=False)


@pytest.fixture(scope="session")
def best(panel):
    return bk.mle(bk.SchwartzSmith(), panel)
