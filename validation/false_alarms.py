"""How often each check of ``diagnose()`` fails innovations that are exact standard normals."""

import numpy as np

import bayeskf as bk
from bayeskf.data.example import EXAMPLE_PARAMS
from bayeskf.inference.diagnostics import residual_tests as tests
from bayeskf.surface.grid import neighbour_correlation
from validation.common import show

SHAPES = [(20, 6), (30, 3), (60, 1), (60, 6), (120, 3)]
PANELS, _AT_ONCE = 50_000, 1000


def rates(dates: int, contracts: int, panels: int, seed: int = 0) -> dict[str, float]:
    """Return the share of simulated panels that fail each check of the innovations alone."""
    rng, pairs = np.random.default_rng(seed), np.triu_indices(contracts, 1)
    failed: dict[str, list] = {}
    for _ in range(panels // _AT_ONCE):
        z = rng.standard_normal((_AT_ONCE, contracts, dates))
        found = tests.failures(tests.statistics(z), contracts)
        if contracts > 1:
            unit = (z - z.mean(axis=2, keepdims=True)) / z.std(axis=2, keepdims=True)
            r = (unit @ unit.mT / dates)[:, *pairs]
            found["pairs"] = tests.pair_p_values(r, dates, r.shape[1]) < tests.FALSE_ALARMS
            found["neighbours"] = np.array([[neighbour_correlation(x.T) > 0] for x in z])
        for check, columns in found.items():
            failed.setdefault(check, []).append(columns.any(axis=1))
    return {check: float(np.mean(x)) for check, x in failed.items()}


def season_rate(dates: int, contracts: int, panels: int, seed: int = 0) -> float:
    """Return the share that seem to lack a season, on weekly dates with rolling contracts."""
    daily = bk.example_panel(dates=5 * (dates + 1), contracts=contracts)
    weekly = bk.Panel.from_wide(daily.prices.iloc[::5], daily.maturities.iloc[::5])
    effects = bk.SchwartzSmith().engine.advice.season_effects(weekly, EXAMPLE_PARAMS)[1][1:]
    rng, holes = np.random.default_rng(seed), 0 * effects[:, :, 0]
    drawn = (holes + rng.standard_normal(holes.shape) for _ in range(panels))
    return float(np.mean([tests.missing_season(z, effects) is not None for z in drawn]))


def main() -> None:
    """Print the rates, in percent. A season is looked for only in half a year or more."""
    rows = []
    for dates, contracts in SHAPES:
        found = rates(dates, contracts, PANELS)
        if dates >= 30:
            found["season"] = season_rate(dates, contracts, PANELS // 5)
        rows.append({"panel": f"{dates} x {contracts}"})
        rows[-1] |= {check: f"{100 * x:.3f}" for check, x in found.items()}
    show(rows)
