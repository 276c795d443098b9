"""A fit as one netCDF file, with no pickle. docs/formats.md describes the format."""

import hashlib
import io
import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import bayeskf
from bayeskf.core.graphs.batches import Values
from bayeskf.exceptions import DataError
from bayeskf.writing import replacing

FORMAT_VERSION = 5


def write(path: str | PathLike, record: dict[str, object], groups: dict[str, xr.Dataset]) -> None:
    """Write plain data and groups of arrays. The file appears whole or not at all."""
    text = json.dumps(record)
    header = {
        "bayeskf_format": FORMAT_VERSION,
        "bayeskf_version": bayeskf.__version__,
        "bayeskf_fit": text,
        "bayeskf_checksum": _checksum(text, groups, FORMAT_VERSION),
        "bayeskf_infinities": _infinities(groups),
    }
    # HDF5 can crash the process when a write fails, so it writes only to memory.
    content = io.BytesIO()
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=header), **groups})
    tree.to_netcdf(content, engine="h5netcdf")
    with replacing(path) as draft:
        draft.write_bytes(content.getvalue())


def read(source: str | PathLike) -> tuple[dict[str, Any], dict[str, xr.Dataset]]:
    """Return what `write` wrote, in this version of the format or an earlier one."""
    path = Path(source).expanduser()
    if not path.is_file():
        raise DataError(f"There is no file {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            header = dict(tree.attrs)
            known = header.get("bayeskf_format") in range(1, FORMAT_VERSION + 1)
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
    text = str(header.get("bayeskf_fit"))
    intact = header.get("bayeskf_checksum") == _checksum(text, groups, header["bayeskf_format"])
    if not intact or header.get("bayeskf_infinities") not in (None, _infinities(groups)):
        raise DataError(f"{path} is damaged or was edited: its contents do not match its checksum.")
    return json.loads(text), groups


def _infinities(groups: Mapping[str, xr.Dataset]) -> int:
    """Count what the checksum cannot tell from NaN, which is only one bit away."""
    arrays = (x.to_numpy() for group in groups.values() for x in group.variables.values())
    return sum(int(np.isposinf(x).sum()) for x in arrays if x.dtype.kind == "f")


def _checksum(text: str, groups: Mapping[str, xr.Dataset], version: int) -> str:
    """Return a digest of the contents, which does not depend on how a library lays them out.

    That of version 1 leaves out dates, the arrays' shapes and the groups' attributes.
    """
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
            elif version > 1:
                digest.update(array.astype("M8[ns]").astype("<i8").tobytes())
        if version > 1:
            attributes = {k: np.asarray(x).tolist() for k, x in groups[group].attrs.items()}
            shapes = {name: x.shape for name, x in groups[group].variables.items()}
            digest.update(json.dumps([attributes, shapes], sort_keys=True).encode())
    return digest.hexdigest()


def values_dataset(values: Values) -> xr.Dataset:
    """Return draws of the parameters as a group."""
    return xr.Dataset(
        {
            k: (["sample", *(f"{k}_{axis}" for axis in range(1, x.ndim))], x)
            for k, x in values.items()
        }
    )


def values_from(dataset: xr.Dataset) -> Values:
    """Invert `values_dataset`."""
    return {str(name): x.to_numpy() for name, x in dataset.items()}
