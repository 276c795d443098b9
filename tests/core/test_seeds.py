import numpy as np
import pytest

import bayeskf as bk
from bayeskf.core.seeds import generator

CALLS = {
    "forecast": lambda fit, seed: fit.forecast(1, draws=4, seed=seed)["price"],
    "states": lambda fit, seed: fit.states(draws=4, seed=seed)["spot"],
    "curve": lambda fit, seed: fit.curve(0.5, draws=4, seed=seed),
    "convenience_yield": lambda fit, seed: fit.convenience_yield(0.0, draws=4, seed=seed),
    "spread_forecast": lambda fit, seed: bk.spread_forecast(fit, draws=4, seed=seed)["spread"],
    "simulate": lambda fit, seed: fit.model.simulate(fit.panel, fit.params, seed=seed).prices,
    "predictive": lambda fit, seed: fit.predictive(draws=4, seed=seed)["posterior_predictive"]["y"],
}
OTHERS = {
    "mle": lambda fit, seed: bk.mle(fit.model, fit.panel, seed=seed),
    "sample": lambda fit, seed: bk.sample(fit.model, fit.panel, seed=seed),
    "prior_predictive": lambda fit, seed: fit.model.prior_predictive(fit.panel, seed=seed),
    "backtest": lambda fit, seed: bk.backtest(fit.model, fit.panel, seed=seed),
    "evidence": lambda fit, seed: bk.evidence(fit, seed=seed),
    "lfo": lambda fit, seed: bk.lfo(fit, seed=seed),
    "price_option": lambda fit, seed: bk.price_option(fit, "CL03", 70.0, 0.1, seed=seed),
}


@pytest.mark.parametrize("name", CALLS | OTHERS)
def test_a_bad_seed_is_named(post, name):
    for seed in (-1, 1.5, "42"):
        with pytest.raises(bk.ModelError, match=f"seed must be .* not {seed!r}"):
            (CALLS | OTHERS)[name](post, seed)


@pytest.mark.sweep
@pytest.mark.parametrize("name", CALLS)
def test_a_random_state_repeats_from_its_seed_and_moves_on(post, name):
    state = np.random.RandomState(0)
    first, second, again = (CALLS[name](post, x) for x in (state, state, np.random.RandomState(0)))
    assert first.equals(again)
    assert not first.equals(second)


@pytest.mark.parametrize("make", [int, np.random.SeedSequence, np.random.RandomState])
def test_the_stream_is_numpys(make):
    assert generator(make(7)).random() == np.random.default_rng(make(7)).random()


def test_the_example_panel_names_a_bad_seed():
    with pytest.raises(bk.DataError, match="seed must be"):
        bk.example_panel(-1)
