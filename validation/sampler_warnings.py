"""How often default NUTS warns on the calibration study's short panels, and what it covers."""

from validation.calibration import FAMILIES, KEPT, ranks
from validation.common import in_parallel, show

# Fewer than in the calibration study, because a fit that is run again takes up to 30 seconds.
FITS = dict.fromkeys(
    ["GBM", "OneFactor", "NelsonSiegel, season", "NelsonSiegel, drift, wide start", "NFactor"], 16
)
FITS |= {"SchwartzSmith": 60, "SchwartzSmith, AR(1) factor": 12}


def row(name: str) -> dict:
    """Return one model's row."""
    found, warned = ranks(FAMILIES[name], FITS[name], {})
    covered = 100 * ((found - KEPT / 2).abs() < 45).mean(axis=None)
    return {"model": name, "fits": len(found), "warned": warned, "90% covers": f"{covered:.0f}"}


def main() -> None:
    """Print the table."""
    show(in_parallel(row, zip(FITS)))
