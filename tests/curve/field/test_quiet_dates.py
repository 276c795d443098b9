"""The cheap step of carried contracts, beside the step that takes them in with the quotes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayeskf as bk
from bayeskf.curve.field.kernels.paths import Outputs
from tests.curve.field.cases import case, random_panel
from tests.curve.field.test_field_exactness import terms
from tests.curve.field.test_field_gradient import along_span
from tests.reference.curve_variances import BruteForceCurve
from tests.reference.field import BruteForce

KINDS = ["betas", "moving", "normal", pytest.param("curve", marks=pytest.mark.slow)]


def spaced(dates=65):
    """Return simulated ranks 1, 2, 3, 6 and 9, whose contracts are without a quote in between."""
    panel = bk.example_panel(dates=dates, contracts=9)
    return panel.sel(contracts=list(panel.contracts[[0, 1, 2, 5, 8]]))


@pytest.mark.parametrize("shocks", KINDS)
def test_spaced_ranks_equal_the_filter_of_every_contract(shocks):
    (model, p), panel = case(shocks=shocks), spaced()
    assert model.engine.prepare(panel).data.quiet.sum() > 20
    reference = BruteForceCurve if model.engine.recursion.by_contract else BruteForce
    assert_allclose(terms(model, panel, p), reference(model, panel, p).terms, atol=1e-7)


@pytest.mark.parametrize("shocks", KINDS)
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), contracts=st.integers(2, 7), rolling=st.booleans())
def test_value_gradient_and_next_law_do_not_depend_on_the_step(shocks, seed, contracts, rolling):
    panel, (model, p) = random_panel(seed, contracts, 24, 0, rolling), case(shocks=shocks)
    holes = np.random.default_rng(seed).uniform(size=(6, contracts)) < 0.5
    holes[[0, -1], :] = False
    panel = panel.with_prices(np.where(holes.repeat(4, axis=0), np.nan, panel.grid.prices))
    (prepared, tables), op, found = model.engine.tables_at(panel, p), model.engine.likelihood(), []
    for data in (prepared.data, prepared.data._replace(quiet=0 * prepared.data.quiet)):
        value, grads, _ = op.run(tables, data, True)
        out = Outputs(laws=np.empty((1, 1, 3, contracts)))
        op.paths(tables, data, out, known=len(data.date) - 1, weights=np.eye(contracts))
        tied = along_span(tables.correlation, grads.correlation)
        found.append([value, out.laws, *grads._replace(correlation=np.array(tied))])
    for quick, slow in zip(*found, strict=True):
        assert_allclose(quick, slow, rtol=1e-6, atol=1e-7 * np.abs(slow).max(initial=1))


def test_the_front_s_own_variance_leaves_no_date_quiet():
    assert not case(shocks="front")[0].engine.prepare(spaced()).data.quiet.any()
