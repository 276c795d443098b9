"""Read a saved fit."""

from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from bayeskf.core.graphs import batches
from bayeskf.core.model import Model
from bayeskf.core.pymc_model import OBSERVED
from bayeskf.data import panel_from_dataset
from bayeskf.exceptions import DataError, warn
from bayeskf.inference.diagnostics.fit_warnings import stale_warning, without_stale
from bayeskf.inference.results import storage
from bayeskf.inference.results.estimate import STORED_FIELDS, Estimate
from bayeskf.inference.results.linked import LinkedFit
from bayeskf.inference.results.pooled import PooledPosterior
from bayeskf.inference.results.posterior import Posterior
from bayeskf.inference.results.several import Fits, member_groups
from bayeskf.inference.robust import Influence
from bayeskf.inference.standard_errors import NormalApproximation
from bayeskf.serialization.spec import from_spec

# The fits of a dict of panels, by the "method" in their files.
_OF_SEVERAL: dict[str, type[Fits]] = {"pooled": PooledPosterior, "linked": LinkedFit}


def load(
    path: str | PathLike, model_class: type[Model] | Model | None = None
) -> Posterior | Estimate | Fits:
    """Read a fit that ``save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
    model_class : type or Model, optional
        The class, if the model is one of your own, because a file never holds code. Pass the model
        itself if it has options that are not dataclass fields.

    Returns
    -------
    Posterior, Estimate, PooledPosterior or LinkedFit

    Raises
    ------
    DataError
        If the file is missing, damaged, not a fit, or from a newer release.

    Warns
    -----
    FitWarning
        If your own model no longer gives the likelihood that was saved.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> bk.load("fit.nc").summary()
    """
    record, groups = storage.read(path)
    if "members" not in record:
        return _fit(record, groups, path, model_class)
    members = {
        name: _fit(own, member_groups(groups, k), path, model_class)
        for k, (name, own) in enumerate(record["members"].items())
    }
    return _OF_SEVERAL[record["method"]]._from_file(members, record, groups)


def _fit(
    record: dict,
    groups: dict[str, xr.Dataset],
    path: str | PathLike,
    model_class: type[Model] | Model | None,
) -> Posterior | Estimate:
    common = {
        "model": from_spec(record["model"], model_class),
        "panel": panel_from_dataset(groups["bayeskf_panel"]),
        "warnings": tuple(record["warnings"]),
        "_fitted_dates": record["fitted_dates"],
        "_values": storage.values_from(groups["bayeskf_values"]),
    }
    fit: Posterior | Estimate
    if record["method"] == "nuts":
        stats = groups["sample_stats"].drop_encoding()
        widening = pd.Series(record["widening"], dtype=float) if "widening" in record else None
        source = panel_from_dataset(x) if (x := groups.get("bayeskf_source")) else None
        if "bayeskf_influence" in groups:
            common["_stored_influence"] = Influence.from_dataset(groups["bayeskf_influence"])
        fit = Posterior(**common, _sample_stats=stats, _stored_widening=widening, _source=source)
        saved = float(groups["log_likelihood"][OBSERVED][0, 0].sum())
        if not np.array_equal(groups["observed_data"]["date"], fit._fitted_panel.dates):
            raise DataError(f"{path} is damaged or was edited: its groups have different dates.")
    else:
        fields = {name: record[name] for name in STORED_FIELDS}
        fit = Estimate(**common, **fields, _approximation=_approximation(record, groups))
        saved = fit.loglik
    changed = [] if fit.model.engine.built_in else _changed_model_warning(fit, saved)
    warn(*changed)
    # A fit of an earlier release may not have known of its stale quotes.
    return fit._with_warnings([*stale_warning(fit.panel), *without_stale(fit.warnings), *changed])


def _approximation(record: dict, groups: dict[str, xr.Dataset]) -> NormalApproximation:
    labels, table = record["labels"], groups["bayeskf_table"]
    return NormalApproximation(
        pd.Series(table["estimate"].to_numpy(), labels),
        pd.DataFrame(table["cov"].to_numpy(), labels, labels),
        pd.Series(record["flags"], labels, dtype=object),
        storage.values_from(groups["bayeskf_draws"]) if "bayeskf_draws" in groups else None,
        pd.Series(table["robust_sd"].to_numpy(), labels) if "robust_sd" in table else None,
    )


def _changed_model_warning(fit: Posterior | Estimate, saved: float) -> list[str]:
    now = fit.model.engine.pointwise(fit._fitted_panel, batches.take(fit._values, slice(1))).sum()
    if np.isclose(now, saved, rtol=1e-8, atol=1e-6):
        return []
    return [
        f"{type(fit.model).__name__} is not the model that was fitted: it gives a log-likelihood "
        f"of {now:,.2f} where {saved:,.2f} was saved, so its states and forecasts are wrong. Its "
        "code has changed, or it has options that are not dataclass fields: pass bk.load the "
        "model itself."
    ]
