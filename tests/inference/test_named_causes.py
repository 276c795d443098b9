"""What goes wrong around a fit is named, and leaves the process as it was."""

import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pymc as pm
import pytensor
import pytest
from threadpoolctl import threadpool_info

import bayeskf as bk
from bayeskf.inference import nuts

QUIET = {"seed": 0, "progressbar": False}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"save_warmup": True}, "save_warmup=. Tuning draws are not kept"),
        ({"blocking": False}, "blocking=. bk.sample returns when it is done"),
        ({"random_seed": 1}, "random_seed=. Use seed="),
        ({"random_seed": 1, "sampler": "pymc"}, "Use seed="),
        ({"no_such_option": 1}, "nutpie refuses an option.*no_such_option"),
    ],
)
def test_options_that_cannot_be_passed_on(options, message, panel):
    with pytest.raises(bk.ModelError, match=message):
        bk.sample(bk.SchwartzSmith(), panel, **options)


@pytest.mark.parametrize("prior", [pm.LogNormal.dist(0, 1), pm.LogNormal])
def test_a_pymc_distribution_in_place_of_a_prior(prior):
    for make in (lambda: bk.GBM(priors={"sigma": prior}), lambda: bk.Parameter("sigma", prior)):
        with pytest.raises(bk.ModelError, match=r"'sigma' must be a bk.Prior.*Prior\('LogNormal'"):
            make()


def test_single_precision(panel, best):
    calls = [bk.sample, bk.mle, bk.Model.build, lambda model, x: model.loglik(x, best.params)]
    with pytensor.config.change_flags(floatX="float32"):
        for call in calls:
            with pytest.raises(bk.ModelError, match="floatX is float32"):
                call(bk.SchwartzSmith(), panel)


def test_one_contract_for_two_factors(panel):
    with pytest.warns(bk.FitWarning, match="a single contract .* SchwartzSmith has 2 factors"):
        bk.find_map(bk.SchwartzSmith(), panel.sel(contracts=1))


def test_spot_prices_that_a_fit_does_not_use(panel, best):
    with pytest.warns(bk.FitWarning, match="spot prices do not enter this fit"):
        fit = bk.mle(best.model, panel.with_spot(panel.prices.iloc[:, 0]))
    assert fit.loglik == best.loglik


@pytest.mark.slow
def test_divergences_are_met_with_smaller_steps_only_if_the_user_chose_none(monkeypatch):
    # A step size that is far too large stands in for a hard posterior.
    monkeypatch.setattr(nuts, "_RUNS", (nuts._Run(0.05, 250, 1), nuts._Run(0.98, 1000, 2)))
    model, panel = bk.SchwartzSmith(), bk.example_panel(dates=100)
    post = bk.sample(model, panel, **QUIET)
    assert post.converged
    assert post.idata["sample_stats"].attrs["target_accept"] == 0.98
    assert post.idata["posterior"].sizes["draw"] == 1000
    with pytest.warns(bk.FitWarning, match="divergences"):
        bk.sample(model, panel, target_accept=0.05, **QUIET)
    monkeypatch.setattr(nuts, "_CHEAP", 0)
    with pytest.warns(bk.FitWarning, match="divergences"):
        bk.sample(model, panel, **QUIET)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_short_panels_do_not_diverge(seed):
    post = bk.sample(
        bk.SchwartzSmith(), bk.example_panel(seed, dates=100), seed=seed, progressbar=False
    )
    assert not post.idata["sample_stats"]["diverging"].any()


@pytest.mark.slow
def test_workers_on_threads_leave_the_process_as_it_was(panel):
    def state():
        return list(warnings.filters), [pool["num_threads"] for pool in threadpool_info()]

    options = {
        "method": "nuts",
        "draws": 20,
        "tune": 50,
        "chains": 2,
        "target_accept": 0.8,
        "paths": 50,
    }
    with warnings.catch_warnings(record=True), ThreadPoolExecutor(4) as threads:
        warnings.simplefilter("always")
        bk.backtest(
            bk.GBM(), panel, horizons=1, start=199, **options, **QUIET
        )  # imports add filters
        before = state()
        bk.backtest(
            bk.GBM(),
            panel,
            horizons=1,
            start=188,
            refit_every=1,
            executor=threads,
            **options,
            **QUIET,
        )
        assert state() == before


INTERRUPTED = """
import os, signal, sys, threading
import bayeskf as bk
from bayeskf.inference.whitening import Whitened

def start_and_interrupt(self, seed, start=Whitened.start, timers=[]):
    if not timers:
        timers.append(threading.Timer(1.5, os.kill, [os.getpid(), signal.SIGINT]))
        timers[0].start()
    return start(self, seed)

signal.signal(signal.SIGINT, signal.default_int_handler)
Whitened.start = start_and_interrupt
for sampler in ("pymc", "nutpie"):
    start_and_interrupt.__defaults__[1].clear()
    try:
        options = {"sampler": sampler, "cores": 1, "progressbar": False}
        bk.sample(bk.GBM(), bk.example_panel(dates=2000), tune=10**6, **options)
    except KeyboardInterrupt:
        print(sampler, "interrupted")
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it sends a signal")
def test_ctrl_c_while_a_real_sampler_tunes():
    done = subprocess.run(
        [sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, timeout=300
    )
    assert done.stdout.splitlines() == ["pymc interrupted", "nutpie interrupted"], done.stderr
