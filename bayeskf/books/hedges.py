"""The positions that leave a book with the least variance."""

import numpy as np
import xarray as xr

from bayeskf.books.book import Book, checked_book, checked_fit
from bayeskf.core.arguments import Date, Keys
from bayeskf.core.checks import one_of
from bayeskf.core.graphs import batches
from bayeskf.data.covariates import HELD
from bayeskf.data.grid import date_label
from bayeskf.data.stale import describe_stale
from bayeskf.exceptions import DataError, ModelError, listing, warn
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.followed import labels_of
from bayeskf.inference.results.linked import LinkedFit

_DRAWS = 1000
# Shares of an instrument's variance that the others do not explain.
_ROUNDING, _ALL_BUT_SAME, _ALIKE = 1e-12, 1e-3, 5e-3
# Beside the sum of the sds of the book's own positions: that of the hedge's, and of their errors.
_LARGE, _UNCERTAIN = 3.0, 0.2


def hedge(
    fit: Fit | LinkedFit,
    book: Book,
    using: Keys,
    steps: int | None = None,
    *,
    until: Date | None = None,
    draws: int = _DRAWS,
    parameter_uncertainty: bool = True,
) -> xr.Dataset:
    """Return draws of -C_HH^-1 C_H. u, the positions in H that leave a book u the least variance.

    C_ij = F_i F_j Cov(change in log F_i, change in log F_j) over the horizon, or the covariance of
    the changes themselves for a model that is not of logs. It holds the pricing errors as well as
    the factors. It is exact for each draw of the parameters, but for moving variances beyond one
    step, whose means are simulated. Covariates stay at their last values.

    Parameters
    ----------
    fit : Posterior, Estimate or LinkedFit
        Of a curve model or `JointSurface`. An estimate draws its parameters as in `Fit.forecast`.
    book : dict or Series
        The units held of each contract, as for `risk`.
    using : key or list of keys
        The contracts that can be traded, named as in a book.
    steps : int, optional
        For how many dates the hedge is held unchanged. By default, one.
    until : date, optional
        In place of ``steps``, the horizon's last date.
    draws : int
        How many in all.
    parameter_uncertainty : bool
        False holds the parameters at the estimate, or at the posterior's central draw.

    Returns
    -------
    xarray.Dataset
        ``position`` (chain, draw, contract), the units to add to the book, negative to sell.
        ``variance_removed`` (chain, draw), the share of the book's variance that they remove.

    Raises
    ------
    DataError
        If the book is empty, or a contract is unknown or expires within the horizon.

    Warns
    -----
    FitWarning
        If the instruments are so alike that their positions are ill determined.

    Examples
    --------
    >>> found = bk.hedge(post, {"CL06": 1000}, using=["CL02", "CL04"])
    >>> found["position"].mean(["chain", "draw"])
    """
    checked_fit(fit, "hedge")
    one_of("parameter_uncertainty", parameter_uncertainty, True, False)
    contracts, units = checked_book(fit, book)
    instruments = fit._contracts(fit._listed(using, "using"), "using")
    followed = fit._follow(instruments + contracts, steps, until, HELD)
    followed.require_both_ends()
    each, panel = np.eye(len(followed.contracts)), followed.panel
    chosen = fit._select_draws(draws, 4 * each.size, uncertain=parameter_uncertainty, central=True)
    (mean, cov), change = followed.ends(chosen.values), np.hstack([-each, each])
    C = change @ cov @ change.T
    if followed.traits.log_scale:
        C *= np.exp(mean[:, 0, :, None] + mean[:, :1])
    if failed := np.sum(~np.isfinite(C).all(axis=(1, 2))):
        raise ModelError(
            f"In {failed} of {len(C)} draws the filter is undefined on this panel, or the "
            f"variances overflow. {describe_stale(panel) or 'See diagnose(), or take fewer steps.'}"
        )
    n, sd = len(instruments), np.sqrt(np.einsum("dii->di", C).clip(min=0))
    gross, variance = sd[:, n:] @ abs(units), C[:, n:, n:] @ units @ units
    if not np.all(variance > _ROUNDING * gross**2):
        raise DataError("The book has no variance under this model, so there is nothing to hedge.")
    scale = np.where(sd[:, :n] > 0, sd[:, :n], np.inf)
    correlation = C[:, :n, :n] / scale[:, :, None] / scale[:, None]
    exposure = C[:, :n, n:] @ units / scale
    in_sds = -np.matvec(np.linalg.pinv(correlation, _ROUNDING, hermitian=True), exposure)
    removed = (-np.vecdot(in_sds, exposure) / variance).clip(0, 1)
    warn(*_alike_warning([x.label for x in instruments], correlation, in_sds / gross[:, None]))

    def by_chain(x: np.ndarray) -> np.ndarray:
        return np.repeat(x, chosen.count // len(x), axis=0).reshape(chosen.chains, -1, *x.shape[1:])

    variables = {
        "position": (("chain", "draw", "contract"), by_chain(in_sds / scale)),
        "variance_removed": (("chain", "draw"), by_chain(removed)),
    }
    coords: dict = {"chain": np.arange(chosen.chains), "draw": chosen.draws}
    coords |= {**labels_of(instruments), "date": followed.dates[-1]}
    attrs = {
        "origin": date_label(panel.dates[-1]),
        "steps": followed.steps,
        "model": repr(fit.model),
    }
    attrs["parameter_uncertainty"] = int(batches.count(chosen.values) > 1)
    return xr.Dataset(variables, coords, attrs)


def _alike_warning(labels: list[str], correlation: np.ndarray, sizes: np.ndarray) -> list[str]:
    """Warn of instruments that are all but the same, or alike with large or uncertain positions."""
    inverse = np.linalg.inv(correlation + _ROUNDING * np.eye(len(labels)))
    own = np.median(1 / np.einsum("dii->di", inverse), axis=0)
    alike = own < _ALIKE
    large = np.median(abs(sizes[:, alike]).sum(axis=1)) > _LARGE
    if not (own.min() < _ALL_BUT_SAME or large or sizes[:, alike].std(axis=0).sum() > _UNCERTAIN):
        return []
    return [
        f"The positions in {listing(np.array(labels)[alike])} are ill determined. These contracts "
        f"move so much alike that only {100 * max(own.min(), 0):.2g}% of the variance of "
        f"{labels[own.argmin()]} is its own, so a small error in the model moves the positions "
        "far. Use fewer instruments, or ones further apart."
    ]
