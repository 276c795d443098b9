"""`sample`, which hands each kind of model to what draws from its posterior."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

from bayeskf.core.linked import Linked
from bayeskf.core.model import Model
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.nuts import Settings, draw_posterior
from bayeskf.inference.pooled import Pooled
from bayeskf.inference.pooling.chains import draw_pooled
from bayeskf.inference.side_by_side import fit_linked, refuse_executor


def sample(
    model: Model | Pooled | Linked,
    panel: Panel | Mapping[str, Panel],
    *,
    draws: int = Settings.draws,
    tune: int | None = None,
    chains: int = Settings.chains,
    seed: Seed = None,
    sampler: str = Settings.sampler,
    progressbar: bool = True,
    target_accept: float | None = None,
    cores: int | None = None,
    executor: Executor | None = None,
    **options: object,
) -> Any:
    """Draw from the posterior with NUTS.

    The posterior's mode is found first, and the chains run in coordinates that are whitened by the
    Hessian there. The states are integrated out; `Posterior.states` draws them afterwards.

    Parameters
    ----------
    model : Model, Pooled or Linked
    panel : Panel
        For `Pooled` and `Linked`, a dict of them by name.
    draws, chains : int
        The draws that are kept in each chain, and the number of chains.
    tune : int, optional
        Tuning draws in each chain. By default nutpie's first run takes 250, or 125 for
        ``futures`` on a large panel. A run with a ``target_accept`` or a ``sampler`` of your own
        takes 1,000.
    seed : int or Generator, optional
        The same seed gives the same draws, on any number of cores.
    sampler : "nutpie", "pymc" or "numpyro"
        "numpyro" runs the likelihood's scan on JAX, and needs the extra ``jax``.
    progressbar : bool
    target_accept : float, optional
        Nearer 1 takes smaller steps. By default it is 0.9, and if that gives nutpie divergences or
        poor mixing on a small problem, it samples again with 0.98 and then 0.995.
    cores : int, optional
        How many chains run at once; by default, as many as there are cores.
    executor : concurrent.futures.Executor, optional
        For `Linked`, runs the products' fits. By default they share this machine's cores.
    **options
        Passed to ``nutpie.sample``, or for the other samplers to ``pymc.sample``.

    Returns
    -------
    Posterior
        For `Pooled`, a `PooledPosterior`, and for `Linked`, a `LinkedFit`.

    Warns
    -----
    FitWarning
        On divergences, an R-hat above 1.01, an ESS under 400, a second mode, a gross misfit, or
        intervals that are more than twice too narrow.
        Before sampling, if quotes are stale, the searches for the mode scatter, or an error field
        is fitted to errors that are independent.

    Examples
    --------
    >>> post = bk.sample(model, panel, seed=1)
    >>> post.summary()
    """
    options |= {"sampler": sampler, "progressbar": progressbar, "target_accept": target_accept}
    settings = Settings.checked(draws=draws, tune=tune, chains=chains, cores=cores, **options)
    if isinstance(model, Linked):
        threads = min(settings.chains, settings.cores or settings.chains)
        return fit_linked(draw_posterior, model, panel, seed, executor, threads, settings=settings)
    refuse_executor(executor)
    if isinstance(panel, Mapping) and isinstance(model, Model):
        raise ModelError(
            "A dict of panels needs a model of several, bk.Linked(model) or bk.Pooled(model)."
        )
    draw: Callable = draw_pooled if isinstance(model, Pooled) else draw_posterior
    fit = draw(model, panel, seed, settings, report=warn)
    return fit if isinstance(model, Pooled) else fit._seeded(seed)
