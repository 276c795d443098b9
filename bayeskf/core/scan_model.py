"""A model that a user states as a ``pytensor.scan`` alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt

from bayeskf.core.cells import first_quoted
from bayeskf.core.engine import Engine, Prepared, Traits
from bayeskf.core.graphs.functions import Tensor
from bayeskf.core.graphs.likelihood import Likelihood
from bayeskf.core.model import Model
from bayeskf.core.parameters.parameter import Parameter, Params
from bayeskf.data import Panel
from bayeskf.exceptions import ModelError


@dataclass(frozen=True, kw_only=True, repr=False)
class ScanModel(Model):
    """log p(y) = the sum over dates of log p(date | earlier dates), from any filter of your own.

    A subclass writes `parameters` and `scan`. It can be sampled, maximised, compared and put in a
    PyMC model. It has no states, residuals or forecasts.

    Parameters
    ----------
    priors : dict, optional
        As for `Model`.

    Attributes
    ----------
    log_prices : bool
        False to model the prices themselves.

    Examples
    --------
    >>> import pymc as pm
    >>> class WhiteNoise(bk.ScanModel):
    ...     def parameters(self):
    ...         return [bk.Parameter("mean", bk.Prior("Normal", mu=4, sigma=1))]
    ...     def scan(self, p, y, maturities, steps):
    ...         return pm.logp(pm.Normal.dist(p["mean"], 0.2), y[:, 0])
    >>> own = WhiteNoise(priors={"mean": bk.Prior("Normal", mu=4.2, sigma=0.5)})
    """

    log_prices: ClassVar[bool] = True

    def parameters(self) -> list[Parameter]:
        """Return all of the model's parameters.

        Returns
        -------
        list of Parameter
        """
        raise NotImplementedError

    def scan(self, p: Params, y: Tensor, maturities: Tensor, steps: Tensor) -> Tensor:
        """Return the log density of each date's observations given the earlier ones.

        Parameters
        ----------
        p : dict of tensors
        y, maturities : tensor, (dates, contracts)
            Log prices or prices, and years to expiry. Both are NaN where there is no quote.
        steps : tensor, (dates,)
            Years since the date before, which is zero for the first.

        Returns
        -------
        tensor, (dates,)
        """
        raise NotImplementedError

    @property
    def engine(self) -> Engine:
        """What does this model's work for the rest of bayeskf. It is not a public interface."""
        return _ScanEngine(self)


class _Tables(NamedTuple):
    parameters: Tensor  # all of them, in a row


class _Data(NamedTuple):
    y: Tensor
    maturities: Tensor
    steps: Tensor


@dataclass(frozen=True, kw_only=True)
class _ScanLikelihood(Likelihood):
    """An op with a scan and no kernel."""

    Tables = _Tables
    Data = _Data

    model: ScanModel

    def scan(self, tables: _Tables, data: _Data) -> Tensor:
        p, start = {}, 0
        for x in self.model.parameters():
            entries = tables.parameters[start : (start := start + math.prod(x._shape))]
            p[x.name] = entries.reshape(x._shape) if x._shape else entries[0]
        terms = self.model.scan(p, *data)
        if getattr(terms, "ndim", None) != 1:
            raise ModelError(
                f"scan() of {type(self.model).__name__} must return one vector, with a log density "
                f"for each date, not {terms!r}."
            )
        return pt.specify_shape(terms, data.y.shape[:1]).astype("float64")


class _ScanEngine(Engine):
    model: ScanModel

    def __init__(self, model: ScanModel) -> None:
        super().__init__(model)
        self.traits = Traits(log_scale=model.log_prices)

    def parameters(self, panel: Panel | None) -> list[Parameter]:
        return self.model.parameters()

    def likelihood(self) -> Likelihood:
        return _ScanLikelihood(model=self.model)

    def prepare(self, panel: Panel) -> Prepared:
        y = self.observations(panel)
        data = _Data(y, panel.maturities.to_numpy().copy(order="C"), np.r_[0.0, panel.steps])
        return Prepared({"level": np.array(np.nanmean(y[first_quoted(y)]))}, data, panel.contracts)

    def tables(self, p: Params, inputs: Mapping[str, Tensor]) -> _Tables:
        return _Tables(pt.concatenate([p[x.name].ravel() for x in self.model.parameters()]))
