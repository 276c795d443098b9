"""The published files, and how a checked copy of one comes to be in the cache."""

import sys
from dataclasses import dataclass
from pathlib import Path

from bayeskf.data.datasets import cache
from bayeskf.exceptions import DataError
from bayeskf.streams import is_watched

MIRROR = "https://raw.githubusercontent.com/cran"
_SILENT_SECONDS = 30.0  # pooch 1.8.0 would wait for ever


class DownloadError(DataError, OSError):
    """A failure that ``except OSError`` catches too."""


@dataclass(frozen=True)
class Package:
    """An R package, at one commit of CRAN's mirror on GitHub."""

    name: str
    version: str
    commit: str
    authors: str
    licence: str

    def __str__(self) -> str:
        return f"R package {self.name} {self.version}"


@dataclass(frozen=True)
class Source:
    """A file in a package's folder of data."""

    package: Package
    file: str
    sha256: str
    origin: str  # of the numbers

    @property
    def address(self) -> str:
        return f"{MIRROR}/{self.package.name}/{self.package.commit}/data/{self.file}"

    @property
    def credit(self) -> str:
        package = self.package
        return (
            f"{self.file} is from the {package}, by {package.authors}. "
            f"Licence: {package.licence}. {self.origin}"
        )


_NFCP = Package(
    "NFCP",
    "1.2.1",
    "ddc8ce17336f8a64a5fce0e5a2491ed250325788",
    "Aspinall, Gepp, Harris, Kelly, Southam and Vanstone",
    "GPL-3",
)
_SCHWARTZ97 = Package(
    "schwartz97",
    "0.0.6",
    "859ce8cb17f1c1b1c0c8914ff16bf55726567b05",
    "Erb, Luethi, Hinz and Otziger",
    "GPL (>= 2)",
)
_RTL = Package(
    "RTL", "1.3.7", "27a061b5ae79bd8f8d8cfa0a1e6cb4d1db45dfcf", "Cote and Safaian", "MIT"
)
_YIELD_CURVE = Package(
    "YieldCurve", "5.1", "606ee5f1f17c146e827caca2d2e1226d49ed07d5", "Guirreri", "GPL (>= 2)"
)

SS_OIL = Source(
    _NFCP,
    "SS_oil.rda",
    "79cdc5c6ef446e1320f5d6ded83536865c139298718528b7a807971932ab04f8",
    "It approximates the sample of Schwartz and Smith (2000).",
)
COMMODITIES = Source(
    _SCHWARTZ97,
    "futures.rda",
    "0cc907c5c45da20f7d81eb58a9cb7348b473bc1dda6166b539d485bcc5feda64",
    "The package names no vendor.",
)
ENERGY = Source(
    _RTL,
    "dfwide.rda",
    "57344a634fc634f5686595cbb871dc248510ba4f9a5bfe7edd7b69a524960460",
    "The package credits the prices to Morningstar Commodities, and states no terms for them.",
)
STOCKS = Source(
    _RTL,
    "eiaStocks.rda",
    "bc683d09c62ce95df740ee9f2ce8616431a1ad37031afdbefb4a696fea175083",
    "The inventories are those of the U.S. Energy Information Administration.",
)
YIELDS = Source(
    _YIELD_CURVE,
    "FedYieldCurve.rda",
    "a3f6478d0257c94063bb8de8f69be59b769dbaee96fe752ca738a0a30ac2db6e",
    "The yields are from the Federal Reserve's release H.15.",
)


def fetch(source: Source) -> Path:
    """Credit a published file and return its path, having downloaded it unless it is intact."""
    import pooch

    print(source.credit, file=sys.stderr, flush=True)
    path = cache.folder() / source.file
    download = pooch.HTTPDownloader(progressbar=is_watched(), timeout=_SILENT_SECONDS)
    try:
        # pooch renames a download into place only once its hash is right.
        pooch.retrieve(source.address, source.sha256, path.name, path.parent, downloader=download)
    except OSError as error:  # those of requests are among them
        local = error.filename or isinstance(error, PermissionError)
        cause = str(error) if local else _reason(error)
    except ValueError:
        cause = "what arrived was cut short or altered, so it was thrown away"
    else:
        return path
    damaged = f"{path} is not the published file: its SHA-256 differs. " * path.is_file()
    raise DownloadError(
        f"{damaged}{source.file} could not be downloaded ({cause}). Get it from {source.address} "
        f"and put it, under that name, in the folder {path.parent}. The variable BAYESKF_CACHE "
        "names another folder."
    )


def _reason(error: OSError) -> str:
    """Return the gist of a failed request, whose own message is several nested reprs."""
    if (response := getattr(error, "response", None)) is not None:
        return f"the server answered {response.status_code} {response.reason}"
    return f"the connection failed: {type(error).__name__}"
