"""Default NUTS with the ready model "futures-betas" on real curves, and its searches."""

import numpy as np

import bayeskf as bk
from bayeskf import compat
from bayeskf.inference.objective import Objective
from bayeskf.inference.optimizer import SAME_HEIGHT, search
from validation.common import COMMODITIES, in_parallel, latest, show

MODEL, SEARCHES = bk.read_model("futures-betas"), 4


def posterior(name: str) -> bk.Posterior:
    """Sample a commodity's last 1,000 dates."""
    return bk.sample(MODEL, latest(name, 1000), seed=1, cores=1, progressbar=False)


def same_mode(panel: bk.Panel) -> int:
    """Return how many searches from different starts come within a nat of the highest."""
    objective, rng = Objective(MODEL, panel, "map"), np.random.default_rng(0)
    heights = np.array([peak.value for peak in search(objective, SEARCHES, rng, None)])
    return SEARCHES - int(np.sum(heights < heights.max() - SAME_HEIGHT))


def health(name: str, post: bk.Posterior) -> dict:
    """Return a posterior's row."""
    table, loo = post.summary(robust=True), bk.loo(post)
    p_loo, k = compat.elpd_fields(loo)[1], loo["pareto_k"]
    ratio = table["robust_sd"] / table["sd"]
    return {
        "data": name,
        "size": "{:,} x {}".format(*post.panel.shape),
        "same mode": f"{same_mode(post.panel)} of {SEARCHES}",
        "divergences": int(post._sample_stats["diverging"].sum()),
        "highest R-hat": f"{table['r_hat'].max():.3f}",
        "lowest ESS": f"{table[['ess_bulk', 'ess_tail']].min().min():,.0f}",
        "robust `kappa`": f"{ratio['kappa']:.1f}",
        "median": f"{ratio.median():.1f}",
        "largest": f"{ratio.max():.1f}",
        "p_loo": f"{p_loo:.0f}",
        "k > 0.7": int((~(k <= 0.7)).sum()),
    }


def run(name: str) -> dict:
    """Fit, and return the row."""
    return health(name, posterior(name))


def main() -> None:
    """Print the table."""
    show(in_parallel(run, zip(COMMODITIES)))
