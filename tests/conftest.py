import gc
import os
import shutil
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import settings

import bayeskf as bk

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # each worker has one core
gc.set_threshold(100_000)  # graphs are many small objects, which the default would search often

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the later cases of a sweep as slow or long, and give a module's fits to one worker."""
    seen = Counter()
    for item in items:
        if (sweep := item.get_closest_marker("sweep")) and not item.get_closest_marker("slow"):
            seen[item.function] += 1
            if (later := seen[item.function] - sweep.kwargs.get("quick", 1)) > 0:
                item.add_marker("slow" if later <= sweep.kwargs.get("slow", later) else "long")
        if item.get_closest_marker("long"):
            item.add_marker("slow")
        scopes = [x[-1].scope for x in item._fixtureinfo.name2fixturedefs.values()]
        if "module" in scopes and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    # The reader's many short tests come last, so that no worker is left alone with a long one.
    items.sort(key=lambda item: item.path.parent.name == "data")


@pytest.fixture(scope="session", autouse=True)
def compile_shared_kernels(request, tmp_path_factory):
    """In a long run, share the kernels out among the workers, each of which would compile all."""
    items = request.session.items
    sweeping = sum(bool(item.get_closest_marker("slow")) for item in items) > 100
    if hasattr(request.config, "workerinput") and (sweeping or len(items) > 500):
        from tests.kernels import QUICK, SLOW, compile_unclaimed

        compile_unclaimed(SLOW * sweeping + QUICK, tmp_path_factory.getbasetemp().parent)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real panels, which are not ours to distribute."""
    folder = os.environ.get("BAYESKF_DATA")
    if not folder:
        pytest.skip("set BAYESKF_DATA to the folder of real panels (see docs/validation.md)")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def offline_datasets(tmp_path_factory):
    """Give `load_dataset` the published files of BAYESKF_DATA, and skip where it would download."""
    import pooch

    def retrieve(address, sha256, name, folder, real=pooch.retrieve, **options):
        if address.startswith("http://127.0.0.1:"):
            return real(address, sha256, name, folder, **options)
        published = Path(os.environ.get("BAYESKF_DATA", ""), "sources", name)
        if not published.exists():
            pytest.skip(f"put {name} in $BAYESKF_DATA/sources (see docs/validation.md)")
        folder.mkdir(parents=True, exist_ok=True)
        Path(shutil.copyfile(published, folder / f"{name}.{os.getpid()}")).replace(folder / name)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pooch, "retrieve", retrieve)
        if not os.environ.get("BAYESKF_CACHE"):
            patch.setenv("BAYESKF_CACHE", str(tmp_path_factory.mktemp("datasets")))
        yield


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
