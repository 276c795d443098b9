"""What the fits of a dict of panels have in common."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any, Self

import xarray as xr

from bayeskf.exceptions import suggest
from bayeskf.inference.results import storage
from bayeskf.inference.results.printing import Printed


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fits(Printed, Mapping[str, Any]):
    """A fit for each panel by name, and whatever joins them.

    Attributes
    ----------
    warnings : tuple of str
    """

    warnings: tuple[str, ...]
    _members: dict[str, Any]

    __eq__, __hash__ = object.__eq__, object.__hash__  # as for any fit, and unlike a dict

    def __getitem__(self, name: str) -> Any:
        if name not in self._members:
            raise KeyError(f"There is no panel {name!r}. {suggest(name, self._members)}")
        return self._members[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._members)

    def __len__(self) -> int:
        return len(self._members)

    def save(self, path: str | PathLike) -> None:
        """Write the whole, with each panel's fit, to one netCDF file, for `load`.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> pooled.save("pooled.nc")
        """
        (record, groups), members = self._stored(), {}
        for number, (name, fit) in enumerate(self._members.items()):
            members[name], own = fit._file()
            groups |= {_prefix(number) + key: x for key, x in own.items()}
        storage.write(path, record | {"members": members, "warnings": self.warnings}, groups)

    def _stored(self) -> tuple[dict[str, object], dict[str, xr.Dataset]]:
        """Return the plain data, with a "method" that `load` knows, and the groups of the whole."""
        raise NotImplementedError

    @classmethod
    def _from_file(cls, members: dict, record: dict, groups: dict[str, xr.Dataset]) -> Self:
        """Invert `_stored`, given the panels' fits."""
        raise NotImplementedError


def member_groups(groups: dict[str, xr.Dataset], number: int) -> dict[str, xr.Dataset]:
    """Return those of a file's groups that belong to one panel's fit."""
    prefix = _prefix(number)
    return {k.removeprefix(prefix): x for k, x in groups.items() if k.startswith(prefix)}


def _prefix(number: int) -> str:
    return f"member{number}_"  # a user's name may not be one that netCDF allows
