"""The numbers that a fit reports: its free parameters, and what the model derives from them."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from bayeskf.core.graphs.batches import Values
from bayeskf.core.model import Model
from bayeskf.core.parameters.domains import POSITIVE, REAL, Correlation, Interval, Stationary
from bayeskf.data import Panel
from bayeskf.inference.tails import Ranges


@dataclass(frozen=True)
class Quantity:
    """Draws of one named number or array."""

    name: str
    draws: np.ndarray
    labels: Mapping[str, Sequence]
    domain: Interval
    derived: bool = False
    period: float = np.nan  # of an angle

    def entries(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yield each number's label and draws; of a correlation matrix, the lower triangle."""
        for index in itertools.product(*(range(len(x)) for x in self.labels.values())):
            if isinstance(self.domain, Correlation) and index[0] <= index[1]:
                continue
            at = [str(labels[k]) for labels, k in zip(self.labels.values(), index, strict=True)]
            yield self.name + (f"[{', '.join(at)}]" if at else ""), self.draws.T[index[::-1]]

    def from_entries(self, entries: Iterator[np.ndarray]) -> np.ndarray:
        """Invert `entries`, taking as many columns of other draws as that gives."""
        columns, shape = (
            np.column_stack([next(entries) for _ in self.entries()]),
            self.draws.shape[1:],
        )
        if not isinstance(self.domain, Correlation):
            return columns.reshape(-1, *shape)
        lower = np.zeros((len(columns), *shape))
        lower[:, *np.tril_indices(shape[0], -1)] = columns
        return lower + lower.mT + np.eye(shape[0])

    @property
    def bounds(self) -> tuple[float, float]:
        """Between which each entry lies."""
        if isinstance(self.domain, Correlation):
            return -1.0, 1.0
        if isinstance(self.domain, Stationary) and self.draws.shape[-1] > 1:
            return -np.inf, np.inf
        return self.domain.lower, self.domain.upper


def quantities(model: Model, panel: Panel, values: Values) -> list[Quantity]:
    """Return the free parameters, then the derived quantities."""
    chosen = model.engine.parameter_set(panel)
    parameters, free = chosen.by_name, chosen.priors
    listed = [Quantity(k, values[k], parameters[k].labels, parameters[k].domain) for k in free]
    with np.errstate(all="ignore"):
        derived = model.engine.rules.derived(values)
    for name, (draws, positive, like, domain) in derived.items():
        labels = parameters[like].labels if like else {}
        labels = labels or {f"{name}_{k}": range(n) for k, n in enumerate(draws.shape[1:])}
        domain = domain or (POSITIVE if positive else REAL)
        listed.append(Quantity(name, draws, labels, domain, derived=True))
    periods = model.engine.rules.periods(values, free)
    return [replace(x, period=periods[x.name]) if x.name in periods else x for x in listed]


def varying(listed: list[Quantity]) -> list[Quantity]:
    """Leave out what is derived from fixed parameters alone."""
    return [x for x in listed if not x.derived or len(x.draws) < 2 or np.any(x.draws != x.draws[0])]


def as_dataset(listed: list[Quantity], chains: int) -> xr.Dataset:
    """Return the draws labelled as ArviZ expects."""
    draws = len(listed[0].draws) // chains
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    variables = {}
    for x in listed:
        coords |= {dim: np.array(list(labels)) for dim, labels in x.labels.items()}
        variables[x.name] = (
            ("chain", "draw", *x.labels),
            x.draws.reshape(chains, draws, *x.draws.shape[1:]).copy(),
        )
    return xr.Dataset(variables, coords)


def bounds_of(listed: list[Quantity], labels: Sequence[str]) -> np.ndarray:
    """Return the lower bounds of these entries, over their upper bounds."""
    limits = {label: x.bounds for x in listed for label, _ in x.entries()}
    return np.array([limits[label] for label in labels], float).T


def ranges_of(listed: list[Quantity], labels: Sequence[str]) -> Ranges:
    """Return what `mean_and_sd` must know of these entries."""
    bounded = np.isfinite(bounds_of(listed, labels)).all(axis=0)
    periods = {label: x.period for x in listed for label, _ in x.entries()}
    return Ranges(bounded, np.array([periods[label] for label in labels]))


def as_columns(listed: list[Quantity]) -> tuple[list[str], np.ndarray]:
    """Return every entry's label, and a matrix of draws by entries."""
    labels, columns = zip(*(entry for x in listed for entry in x.entries()), strict=True)
    return list(labels), np.column_stack(columns)
