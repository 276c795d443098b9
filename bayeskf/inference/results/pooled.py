"""The posterior of a hierarchy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.compat import InferenceData, inference_data
from bayeskf.core.checks import tail_probability
from bayeskf.core.graphs.batches import Values
from bayeskf.core.parameters.domains import POSITIVE
from bayeskf.core.parameters.parameter_set import ParameterSet
from bayeskf.core.pymc_model import OBSERVED
from bayeskf.inference.diagnostics.convergence import convergence, sampler_warnings
from bayeskf.inference.intervals import stretched
from bayeskf.inference.pooled import Pooled
from bayeskf.inference.quantities import Quantity, as_columns, as_dataset, bounds_of, ranges_of
from bayeskf.inference.results import storage
from bayeskf.inference.results.posterior import Posterior
from bayeskf.inference.results.several import Fits
from bayeskf.inference.tails import mean_and_sd

POPULATION = "population"


def population_quantities(
    model: Pooled, parameters: ParameterSet, values: Values
) -> list[Quantity]:
    """Return the centre and the sd between panels of each partially pooled parameter."""
    listed = []
    for x in (parameters.by_name[name] for name in model.partial):
        centre, between = f"{x.name}_centre", f"{x.name}_between"
        listed.append(Quantity(centre, values[centre], x.labels, x.domain))
        listed.append(Quantity(between, values[between], x._base_labels, POSITIVE))
    common = (parameters.by_name[name] for name in model.common)
    return listed + [Quantity(x.name, values[x.name], x.labels, x.domain) for x in common]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PooledPosterior(Fits):
    """The result of `sample` for a `Pooled` model. Immutable.

    It reads as a dict, in which ``fit[name]`` is that panel's `Posterior`. Draw k of each is part
    of the same joint draw. `loo`, `waic` and `compare` take the whole.

    Attributes
    ----------
    model : Pooled
    warnings : tuple of str
        The reasons to doubt it, which were raised as `FitWarning` when it was made.

    Examples
    --------
    >>> pooled["late"].forecast(5)
    """

    model: Pooled
    _population: Values
    _widening: pd.Series  # of the population's numbers
    # Quantiles of each panel's shared parameters if it is fitted alone, (panel, quantile, label).
    _alone: xr.DataArray

    def summary(self, level: float = 0.95, *, robust: bool = False) -> pd.DataFrame:
        """Return the rows of `Posterior.summary` for the population, and then for each panel.

        The population has the common parameters, and ``{name}_centre`` and ``{name}_between`` for
        each partially pooled one. The second is an sd on the log or logit scale: see `Pooled`.

        Parameters
        ----------
        level : float
            Of the intervals.
        robust : bool
            Allow for a model that is wrong, and for panels that move together on the same dates.

        Returns
        -------
        DataFrame
            By panel, of which the first is "population", and by name.

        Examples
        --------
        >>> pooled.summary().loc["population"]
        """
        tables = {name: fit.summary(level, robust=robust) for name, fit in self.items()}
        (labels, draws), tail = as_columns(self._quantities), tail_probability(level)
        mean, sd = mean_and_sd(draws, ranges=ranges_of(self._quantities, labels))
        ends, columns = np.quantile(draws, [tail, 1 - tail], axis=0), {"mean": mean, "sd": sd}
        if robust:
            factor, bounds = self._widening[labels].to_numpy(), bounds_of(self._quantities, labels)
            ends = stretched(ends, np.median(draws, axis=0), factor, bounds)
            columns["robust_sd"] = factor * sd
        own = pd.DataFrame(columns | {"lower": ends[0], "upper": ends[1]}, labels)
        tables = {POPULATION: own.join(self._convergence), **tables}
        return pd.concat(tables, names=["panel", "name"]).fillna({"flag": ""})

    @cached_property
    def idata(self) -> InferenceData:
        """The groups posterior, sample_stats and log_likelihood, which ArviZ reads.

        What differs between panels has a dimension ``panel``. The log-likelihood has a ``point``
        for each panel's each scored date.
        """
        groups = [fit._groups() for fit in self.values()]
        names = pd.Index(list(self), dtype=object, name="panel")
        draws = xr.concat([x["posterior"] for x in groups], names, data_vars="all", join="outer")
        population = as_dataset(self._quantities, self._first.chains)
        terms = [x["log_likelihood"][OBSERVED] for x in groups]
        return inference_data(
            {
                "posterior": draws.transpose("chain", "draw", ...).assign(population.data_vars),
                "sample_stats": groups[0]["sample_stats"],
                "log_likelihood": as_points(dict(zip(self, terms, strict=True))).to_dataset(),
            }
        )

    @property
    def converged(self) -> bool:
        """Whether there is no divergence, and no high R-hat or low ESS in any panel or above."""
        return not self._sampler_warnings

    @property
    def _first(self) -> Posterior:
        return next(iter(self.values()))

    @cached_property
    def _quantities(self) -> list[Quantity]:
        parameters = self.model.model.engine.parameter_set(self._first.panel)
        return population_quantities(self.model, parameters, self._population)

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence(*as_columns(self._quantities), self._first.chains)

    @property
    def _sampler_warnings(self) -> list[str]:
        own = [x._convergence.add_suffix(f" of {name}", axis=0) for name, x in self.items()]
        return sampler_warnings(pd.concat([self._convergence, *own]), self._first._sample_stats)

    def _description(self) -> list[str]:
        return [
            f"PooledPosterior of {self.model!r}",
            *(f"{name}: {fit._description()[1]}" for name, fit in self.items()),
            self._first.headline,
            "The panels' shocks are taken to be independent; robust=True does not assume that.",
        ]

    def _stored(self) -> tuple[dict[str, object], dict[str, xr.Dataset]]:
        widening = xr.DataArray(self._widening, {"label": list(self._widening.index)}, "label")
        return {"method": "pooled", "pooled": self.model._options}, {
            "bayeskf_population": storage.values_dataset(self._population),
            "bayeskf_widening": widening.to_dataset(name="widening"),
            "bayeskf_alone": self._alone.to_dataset(name="alone"),
        }

    @classmethod
    def _from_file(cls, members: dict, record: dict, groups: dict[str, xr.Dataset]) -> Self:
        return cls(
            model=Pooled(next(iter(members.values())).model, **record["pooled"]),
            warnings=tuple(record["warnings"]),
            _members=members,
            _population=storage.values_from(groups["bayeskf_population"]),
            _widening=groups["bayeskf_widening"]["widening"].to_series(),
            _alone=groups["bayeskf_alone"]["alone"].drop_encoding(),
        )


def as_points(parts: dict[str, xr.DataArray]) -> xr.DataArray:
    """Return each panel's values along its last dimension, one panel after another."""
    first, sizes = next(iter(parts.values())), [x.shape[-1] for x in parts.values()]
    coords: dict = {dim: first[dim] for dim in first.dims[:-1]} | {"point": np.arange(sum(sizes))}
    coords["panel"] = "point", np.repeat(list(parts), sizes)
    if len({x["date"].dtype.kind for x in parts.values()}) == 1:
        coords["date"] = "point", np.concatenate([x["date"] for x in parts.values()])
    joined = np.concatenate(list(parts.values()), axis=-1)
    return xr.DataArray(joined, coords, (*first.dims[:-1], "point"), first.name)
