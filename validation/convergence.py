"""Default NUTS with the ready model "futures" on real curves."""

import bayeskf as bk
from bayeskf import compat
from validation.common import COMMODITIES, in_parallel, latest, show


def posterior(name: str) -> bk.Posterior:
    """Sample a commodity's last 1,000 dates."""
    model = bk.read_model("futures")
    return bk.sample(model, latest(name, 1000), seed=1, cores=1, progressbar=False)


def health(name: str, post: bk.Posterior) -> dict:
    """Return a posterior's row."""
    table, loo = post.summary(robust=True), bk.loo(post)
    p_loo, k = compat.elpd_fields(loo)[1], loo["pareto_k"]
    ratio = table["robust_sd"] / table["sd"]
    return {
        "data": name,
        "size": "{:,} x {}".format(*post.panel.shape),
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
