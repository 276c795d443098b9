"""``python -m validation [study ...]`` runs the named studies, or all of them."""

import importlib
import sys

from bayeskf.data.datasets.sources import DownloadError
from validation.common import NoRealData

STUDIES = [
    "published",
    "calibration",
    "sampler_warnings",
    "field_calibration",
    "convergence",
    "han",
    "thesis",
    "comparisons",
    "spreads",
    "false_alarms",
    "robust",
    "pooling",
    "contrasts",
    "half_lives",
    "one_day",
    "horizons",
    "wild_paths",
    "books",
    "linked",
    "linked_recovery",
    "cointegration",
    "implied",
]

if __name__ == "__main__":
    if unknown := [name for name in sys.argv[1:] if name not in STUDIES]:
        sys.exit(f"Unknown study {unknown[0]!r}. The studies are {', '.join(STUDIES)}.")
    for name in sys.argv[1:] or STUDIES:
        print(f"\n## {name}", flush=True)
        try:
            importlib.import_module(f"validation.{name}").main()
        except (DownloadError, NoRealData) as reason:
            print(f"\nSKIPPED: {reason}")
