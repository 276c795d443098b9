"""The pass that runs four draws at once, beside the kernel and beside itself on one draw."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bayeskf.core.graphs import batches
from bayeskf.curve.field.kernels.paths import Outputs
from tests.curve.field.cases import case, ragged, random_panel

SLOW = pytest.mark.slow
CASES = [
    *[("schwartz-smith", shocks) for shocks in ("moving", "front", "normal")],
    pytest.param("schwartz-smith", "curve", marks=SLOW),
    pytest.param("three-factor", "front", marks=pytest.mark.long),
]


def scattered(curve, shocks, panel, count):
    """Return the engine, the data, and the tables of draws that differ in every parameter."""
    (model, params), rng = case(curve, shocks), np.random.default_rng(count)
    values, prepared = model.engine.values(panel, params), model.engine.prepare(panel)
    values = {
        name: x * (1 if "corr" in name else rng.uniform(0.8, 1, (count, *[1] * (x.ndim - 1))))
        for name, x in batches.take(values, np.zeros(count, int)).items()
    }
    return model.engine.likelihood(), prepared.data, model.engine.batch(values, prepared)


def one_by_one(op, batch, data):
    return np.array([op.run(tables, data)[0] for tables in batches.each(batch)])


@pytest.mark.parametrize(("curve", "shocks"), CASES)
def test_each_draw_has_the_kernels_terms(curve, shocks):
    panels = [random_panel(seed, 2 + seed, 30, seed / 12, seed % 3 > 0) for seed in range(6)]
    for count, panel in enumerate([*panels, ragged(), ragged(rolling=False)], 201):
        op, data, batch = scattered(curve, shocks, panel, count)
        expected = one_by_one(op, batch, data)
        # Rounding is magnified where factors are nearly collinear, and this measures by how much.
        nudged = one_by_one(op, batch._replace(scale=np.nextafter(batch.scale, 1)), data)
        assert_allclose(
            op.batch_runner()(batch, data), expected, 0, 20 * abs(nudged - expected).max()
        )


def test_a_draw_that_breaks_down_spoils_no_other():
    op, data, batch = scattered("schwartz-smith", "moving", random_panel(0), 11)
    batch.feedback[1, 0], batch.scale[6] = 1e6, 0
    out = Outputs(terms=np.empty((11, len(data.y))), last=np.empty((11, 3, 2)))
    assert not op.batch_paths(batch, data, out, known=len(data.y))
    assert np.flatnonzero(np.isnan(out.last).any(axis=(1, 2))).tolist() == [1, 6]
    assert_allclose(out.terms, one_by_one(op, batch, data), 1e-8, 1e-8)


@pytest.mark.parametrize(("curve", "shocks"), CASES)
@pytest.mark.parametrize("each", [1, 5])
def test_a_seeds_paths_are_those_of_one_path_at_a_time(curve, shocks, each):
    op, data, batch = scattered(curve, shocks, ragged(), 6)
    (dates, n), options = data.y.shape, {"known": 12, "weights": np.eye(data.y.shape[1])}
    shapes = (dates - 12, n), (dates - 12, 3, n), (dates, op.factors)
    together, alone = (Outputs(*(np.empty((6 * each, *x)) for x in shapes)) for _ in range(2))
    options["places"], rng = np.zeros((dates, 0)), np.random.default_rng(0)
    assert op.batch_paths(batch, data, together, rng=np.random.default_rng(0), **options)
    paths = np.arange(6 * each).reshape(6, each)
    for path in np.r_[paths[:4].T.ravel(), paths[4:].T.ravel()]:  # four draws take turns
        tables = type(batch)(*(x[path // each] for x in batch))
        op.paths(tables, data, Outputs(*(x[path : path + 1] for x in alone)), rng=rng, **options)
    for found, expected in zip(together, alone, strict=True):
        assert_allclose(found, expected, rtol=1e-12)


def test_each_origin_has_its_own_laws_and_none_beyond_the_last_date():
    op, data, batch = scattered("schwartz-smith", "moving", random_panel(0, missing=0), 6)
    (dates, n), options = data.y.shape, {"free": False, "weights": np.eye(data.y.shape[1])}
    origins, every = dates - np.array([5, 3, 1]), Outputs(laws=np.empty((6, dates, 3, n)))
    some = Outputs(laws=np.empty((6, 6, 3, n)))
    op.batch_paths(batch, data, every, known=0, **options)
    op.batch_paths(batch, data, some, known=origins, horizons=[1, 3], **options)
    assert_allclose(some.laws[:, :5], every.laws[:, [-5, -3, -3, -1, -1]], rtol=1e-12)
    assert np.isnan(some.laws[:, 5]).all()
