import os
from pathlib import Path

import pytest
from hypothesis import settings

import bayeskf as bk

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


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
