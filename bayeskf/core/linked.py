"""Several products in one model, each filtered given the same date's moves of those before it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import bayeskf
from bayeskf.core.checks import one_of, whole_number
from bayeskf.core.leads import MOVES, Leads, move_count, move_weights, moves_of
from bayeskf.core.model import Model
from bayeskf.core.parameters.parameter import Params
from bayeskf.core.seeds import Seed, generator
from bayeskf.data import Panel, with_covariate_values
from bayeskf.data.grid import date_label
from bayeskf.data.panel import checked_panels, on_dates
from bayeskf.exceptions import DataError, ModelError, listing, suggest

_Found = TypeVar("_Found")

_MOST_ROUNDS = 5  # of dropping dates whose moves cannot be seen from the date before


@dataclass(frozen=True, repr=False)
class Linked:
    """p(A, B, C | past) = p(A | past) p(B | A, past) p(C | A, B, past), on each date.

    It is a model of a dict of panels, whose order is that of the products. A follower's factors get
    ``lead_effect`` times its leaders' observed moves in level and in shape. So the likelihood is
    exact, the products' posteriors are independent, and the first product's fit is its ordinary
    one. A follower's own volatilities are those of what its leaders leave.

    Under ``Student(volatility="curve")`` a follower's betas on its leaders move too, with
    ``lead_reaction`` and ``lead_persistence``, and its level's variance follows the first leader's
    to the power ``lead_volatility``.

    Parameters
    ----------
    model : Model or dict of Model
        A curve model of log prices for every product, or one for each by name.
    cointegrated : bool
        Let each follower's level drift by ``lead_speed`` times (``lead_gap`` less its mean log
        price over the first product's), so that the spread between them reverts.
    leaders : int
        A follower is given the first products alone, up to so many.

    Examples
    --------
    >>> panels = {"near": panel, "other": bk.example_panel(seed=1, dates=200, contracts=4)}
    >>> desk = bk.find_map(bk.Linked(model), panels)
    >>> bk.risk(desk, {("near", "CL03"): 1000, ("other", "CL03"): -1000})
    """

    model: Model | Mapping[str, Model]
    cointegrated: bool = False
    leaders: int = 3

    def __post_init__(self) -> None:
        if isinstance(self.model, Mapping):
            object.__setattr__(self, "model", dict(self.model))
        for model in self.model.values() if isinstance(self.model, Mapping) else [self.model]:
            if not isinstance(model, Model):
                raise ModelError(f"Linked needs a model or a dict of them, not {model!r}.")
            model.engine.following(Leads())
            model.engine.traits.require_no_leaders()
        one_of("cointegrated", self.cointegrated, False, True)
        object.__setattr__(self, "cointegrated", bool(self.cointegrated))
        object.__setattr__(self, "leaders", whole_number("leaders", self.leaders, 1))

    def __hash__(self) -> int:
        return hash((self.cointegrated, self.leaders))

    def __repr__(self) -> str:
        options = ("cointegrated", "leaders")
        changed = (f", {k}={x}" for k in options if (x := getattr(self, k)) != getattr(Linked, k))
        return f"Linked({self.model!r}{''.join(changed)})"

    def at(self, panels: Mapping[str, Panel], params: Mapping[str, Params]) -> "bayeskf.LinkedFit":
        """Return a fit at given parameters.

        Parameters
        ----------
        panels : dict of Panel
        params : dict of dict
            Each product's, as a fit's ``params`` has them.

        Returns
        -------
        LinkedFit

        Examples
        --------
        >>> desk.model.at(desk.panels, desk.params).forecast(5)
        """
        parts, notes = self._parts(panels)
        fits = {name: model.at(x, _own(params, name)) for name, (model, x) in parts.items()}
        return bayeskf.LinkedFit._of(self, fits, notes)

    def loglik(self, panels: Mapping[str, Panel], params: Mapping[str, Params]) -> float:
        """Return the joint log-likelihood of the dates that the panels share.

        Parameters
        ----------
        panels : dict of Panel
        params : dict of dict

        Returns
        -------
        float

        Examples
        --------
        >>> desk.model.loglik(desk.panels, desk.params)
        """
        parts = self._parts(panels)[0].items()
        return sum(model.loglik(x, _own(params, name)) for name, (model, x) in parts)

    def simulate(
        self, panels: Mapping[str, Panel], params: Mapping[str, Params], *, seed: Seed = None
    ) -> dict[str, Panel]:
        """Return simulated prices wherever the panels have a quote, on the dates that they share.

        Parameters
        ----------
        panels : dict of Panel
        params : dict of dict
        seed : int or Generator, optional

        Returns
        -------
        dict of Panel

        Examples
        --------
        >>> desk.model.simulate(desk.panels, desk.params, seed=0)
        """
        if self.cointegrated:
            raise ModelError(
                "A cointegrated model is simulated only from a panel's last date. Use "
                "model.at(panels, params).forecast(...)."
            )
        rng, panels = generator(seed), self._shared(panels)[0]
        for name, bare in panels.items():
            model, panel = self._part(name, panels)
            drawn = model.simulate(panel, _own(params, name), seed=rng)
            panels[name] = bare.with_prices(drawn.grid.prices)
        return panels

    def _parts(self, panels: object) -> tuple[dict[str, tuple[Model, Panel]], list[str]]:
        """Return each product's own model and panel, and a note of any dates that were dropped."""
        shared, notes = self._shared(panels)
        return {name: self._part(name, shared) for name in shared}, notes

    def _part(self, name: str, shared: dict[str, Panel]) -> tuple[Model, Panel]:
        model: Any = self.model[name] if isinstance(self.model, Mapping) else self.model
        before = list(shared)[: list(shared).index(name)][: self.leaders]
        series: dict[str, np.ndarray] = {}
        for leader in before:
            z = moves_of(shared[leader].grid)
            series |= {f"{leader} {move}": x for move, x in zip(MOVES, z.T, strict=False)}
        leads = Leads(tuple(series))
        if self.cointegrated and before:
            leads = leads._replace(gap=f"gap to {before[0]}")
            own, first = (np.nanmean(np.log(shared[x].grid.prices), 1) for x in (name, before[0]))
            series[leads.gap] = own - first
        return model.engine.following(leads), with_covariate_values(shared[name], series)

    def _shared(self, given: object) -> tuple[dict[str, Panel], list[str]]:
        """Return the panels on the dates when each has a quote, and each leader's moves show."""
        panels = checked_panels(given, "Linked")
        if isinstance(self.model, Mapping) and set(self.model) != set(panels):
            raise DataError(f"There are models for {list(self.model)}, but panels {list(panels)}.")
        leading = list(panels)[:-1][: self.leaders]
        dates = next(iter(panels.values())).dates
        for name, panel in panels.items():
            if (panel.grid.prices <= 0).any():
                raise DataError(
                    f"{name!r} has prices that are not positive, and so no log. Blank them with "
                    "panel.drop_nonpositive()."
                )
            quoted, n = ~np.isnan(panel.grid.prices), panel.shape[1]
            enough = quoted[:, n > 1 :].sum(axis=1) >= move_count(n)
            dates = dates[
                dates.isin(panel.dates[enough if name in leading else quoted.any(axis=1)])
            ]
        for _ in range(_MOST_ROUNDS):
            if len(dates) < 2:
                raise DataError(
                    f"The panels {list(panels)} share fewer than two dates with quotes."
                )
            shared = {name: on_dates(panel, dates) for name, panel in panels.items()}
            unseen = {name: _unseen(shared[name]) for name in leading}
            if not (rows := np.flatnonzero(np.any(list(unseen.values()), axis=0))).size:
                return shared, _dropped_note(panels, dates)
            dates, start = dates.delete(1 + rows), dates[rows[0]]
        raise DataError(
            f"Too few contracts of {listing(repr(x) for x in leading if unseen[x].any())} are "
            f"quoted both on {date_label(start)} and on the next dates to show a move. Give a "
            "leader more columns, or keep to one side of a gap with panel.sel(start=..., end=...)."
        )


def owned(
    panels: Mapping[str, Panel], key: object, find: Callable[[Panel, Any], _Found]
) -> tuple[str, _Found]:
    """Return whose contract a key is, and ``find(its panel, its own key)``.

    It is a (product, key), or else a key that only one product has.
    """
    if isinstance(key, tuple):
        if len(key) != 2 or key[0] not in panels:
            advice = suggest(key[:1] and key[0], list(panels))
            raise DataError(f"{key!r} is not a (product, key). {advice}")
        return key[0], find(panels[key[0]], key[1])
    found, reasons = [], []
    for name in [x for x in panels if key in list(panels[x].contracts)] or list(panels):
        try:
            found.append((name, find(panels[name], key)))
        except DataError as error:
            reasons.append(f"For {name!r}: {error}")
    if len(found) > 1:
        owners = listing(repr(name) for name, _ in found)
        raise DataError(f"{key!r} could be of {owners}. Write it as {(found[0][0], key)!r}.")
    if not found:
        raise DataError(f"No product has the contract {key!r}. {' '.join(reasons)}")
    return found[0]


def _unseen(panel: Panel) -> np.ndarray:
    """Return which steps of a leader have too few changes for its moves."""
    return np.isnan(move_weights(panel.grid, ~np.isnan(panel.grid.prices))).any(axis=(1, 2))


def _dropped_note(panels: Mapping[str, Panel], dates: pd.Index) -> list[str]:
    counts = [f"{n:,} of {name!r}" for name, x in panels.items() if (n := len(x) - len(dates))]
    if not counts:
        return []
    return [
        f"The products share {len(dates):,} dates, from {date_label(dates[0])} to "
        f"{date_label(dates[-1])}. Dates were dropped where another product has no quote, or a "
        f"leader has too few to show its moves: {listing(counts)}."
    ]


def _own(params: object, name: str) -> Params:
    if not isinstance(params, Mapping) or not isinstance(params.get(name), Mapping):
        raise ModelError(f"params must hold a dict of parameters for each product, and {name!r}.")
    return params[name]
