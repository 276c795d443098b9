"""A fit as one netCDF file, with no pickle. docs/command-line.md describes the format."""

import hashlib
import json
import os
import secrets
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import bayeskf
from bayeskf.core.batches import Values
from bayeskf.core.model import OBSERVED, Model
from bayeskf.data import Panel
from bayeskf.exceptions import DataError
from bayeskf.inference.results.estimate import Estimate
from bayeskf.inference.results.fit import Fit
from bayeskf.inference.results.posterior import Posterior
from bayeskf.serialization.spec import from_spec, to_spec

FORMAT_VERSION = 1
_ESTIMATE_FIELDS = "method", "loglik", "converged", "standard_errors", "n_params", "n_quotes"


def save(fit: Fit, path: str | PathLike) -> None:
    """Implement `Fit.save`. The file appears whole or not at all."""
    record: dict[str, Any] = {
        "model": to_spec(fit.model),
        "warnings": fit.warnings,
        "fitted_dates": fit._fitted_dates,
    }
    groups = {"bayeskf_panel": fit.panel._to_dataset()}
    if isinstance(fit, Posterior):
        record["method"] = "nuts"
        groups |= fit._groups() | {"bayeskf_values": _as_dataset(fit._values)}
    elif isinstance(fit, Estimate):
        record |= {name: getattr(fit, name) for name in _ESTIMATE_FIELDS}
        record |= {"labels": list(fit._estimates.index), "flags": list(fit._flags)}
        table = {
            "estimate": ("row", fit._estimates.to_numpy()),
            "cov": (("row", "column"), fit._cov.to_numpy()),
        }
        groups |= {"bayeskf_values": _as_dataset(fit._values), "bayeskf_table": xr.Dataset(table)}
        groups |= {"bayeskf_draws": _as_dataset(fit._draws)} if fit._draws else {}
    text = json.dumps(record)
    header = {
        "bayeskf_format": FORMAT_VERSION,
        "bayeskf_version": bayeskf.__version__,
        "bayeskf_fit": text,
        "bayeskf_checksum": _checksum(text, groups),
    }
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise DataError(f"Cannot save to {path}: it must name a file in a folder that exists.")
    partial = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header), **groups})
        tree.to_netcdf(partial, engine="h5netcdf")
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | PathLike, model_class: type[Model] | None = None) -> Posterior | Estimate:
    """Read a fit that ``save`` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : str or path
    model_class : type, optional
        The class, if the model is one of your own. A file never holds code.

    Raises
    ------
    DataError
        If the file is missing, damaged, not a fit, or from a newer release.
    """
    header, groups = _read(Path(path).expanduser())
    record = json.loads(header["bayeskf_fit"])
    common = {
        "model": from_spec(record["model"], model_class),
        "panel": Panel._from_dataset(groups["bayeskf_panel"]),
        "warnings": tuple(record["warnings"]),
        "_fitted_dates": record["fitted_dates"],
        "_values": _as_values(groups["bayeskf_values"]),
    }
    if record["method"] == "nuts":
        scored = groups["log_likelihood"][OBSERVED]
        terms = scored.reindex(date=groups["observed_data"]["date"], fill_value=0.0).to_numpy()
        stats = groups["sample_stats"].drop_encoding()
        return Posterior(**common, _stats=stats, _terms=terms.reshape(-1, terms.shape[-1]))
    labels, table = record["labels"], groups["bayeskf_table"]
    return Estimate(
        **common,
        **{name: record[name] for name in _ESTIMATE_FIELDS},
        _estimates=pd.Series(table["estimate"].to_numpy(), labels),
        _cov=pd.DataFrame(table["cov"].to_numpy(), labels, labels),
        _flags=pd.Series(record["flags"], labels, dtype=object),
        _draws=_as_values(groups["bayeskf_draws"]) if "bayeskf_draws" in groups else None,
    )


def _read(path: Path) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    if not path.is_file():
        raise DataError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            header = dict(tree.attrs)
            known = header.get("bayeskf_format") == FORMAT_VERSION
            groups = {name: tree[name].to_dataset().load() for name in tree.children if known}
    except Exception as error:  # HDF5 reports damage in many ways
        raise DataError(f"{path} is damaged, or is not a netCDF file: {error}") from error
    if "bayeskf_format" not in header:
        raise DataError(f"{path} is a netCDF file, but not a fit saved by bayeskf.")
    if not known:
        raise DataError(
            f"{path} has format version {header['bayeskf_format']}, from a newer bayeskf "
            f"({header.get('bayeskf_version')}); this one reads up to {FORMAT_VERSION}. Upgrade it."
        )
    if header.get("bayeskf_checksum") != _checksum(str(header.get("bayeskf_fit")), groups):
        raise DataError(f"{path} is damaged or was edited: its contents do not match its checksum.")
    return {str(key): value for key, value in header.items()}, groups


def _checksum(text: str, groups: Mapping[str, xr.Dataset]) -> str:
    """Return a digest of the numbers, which does not depend on how a library lays them out."""
    digest = hashlib.sha256(text.encode())
    for group in sorted(groups):
        for name, variable in sorted(groups[group].variables.items()):
            array = variable.to_numpy()
            if array.dtype.kind in "biuf":
                numbers = np.asarray(array, "<f8")
                digest.update(f"{group}/{name}".encode())
                digest.update(np.where(np.isnan(numbers), np.inf, numbers).tobytes())
            elif array.dtype.kind in "OUT":
                digest.update("\0".join(map(str, array.ravel())).encode())
    return digest.hexdigest()


def _as_dataset(values: Values) -> xr.Dataset:
    return xr.Dataset(
        {
            k: (["sample", *(f"{k}_{axis}" for axis in range(1, x.ndim))], x)
            for k, x in values.items()
        }
    )


def _as_values(dataset: xr.Dataset) -> Values:
    return {str(name): x.to_numpy() for name, x in dataset.items()}
