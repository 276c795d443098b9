"""`sample`, which hands each kind of model to what draws from its posterior."""

from collections.abc import Callable, Mapping
from typing import Any

from bayeskf.core.model import Model
from bayeskf.core.seeds import Seed
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError, warn
from bayeskf.inference.nuts import Settings, draw_posterior
from bayeskf.inference.pooled import Pooled
from bayeskf.inference.pooling.chains import draw_pooled

# The models of a dict of panels. Each one's function has the arguments of `draw_posterior`.
_OF_SEVERAL: dict[type, Callable] = {Pooled: draw_pooled}


def sample(
    model: Model | Pooled,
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
    **options: object,
) -> Any:
    """Draw from the posterior with NUTS.

    The posterior's mode is found first, and the chains run in coordinates that are whitened by the
    Hessian there. The states are integrated out; `Posterior.states` draws them afterwards.

    Parameters
    ----------
    model : Model or Pooled
    panel : Panel
        For `Pooled`, a dict of them by name.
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
    **options
        Passed to ``nutpie.sample``, or for the other samplers to ``pymc.sample``.

    Returns
    -------
    Posterior
        For `Pooled`, a `PooledPosterior`.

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
    if isinstance(panel, Mapping) and isinstance(model, Model):
        raise ModelError(
            "A dict of panels needs a model of several, such as bk.Pooled(model, ...)."
        )
    draw = _OF_SEVERAL.get(type(model), draw_posterior)
    return draw(model, panel, seed, settings, report=warn)
