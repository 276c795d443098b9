"""Default NUTS on real curves, with an error field and Student shocks."""

import bayeskf as bk
from validation.common import in_parallel, real, show
from validation.windows import FIRST_DATES, FITTED, curve_score, window

RUNS = [*FIRST_DATES, "all of wti", "all of wti, JointSurface"]


def posterior(name: str) -> bk.Posterior:
    """Return one run's posterior."""
    model = bk.JointSurface() if "JointSurface" in name else bk.read_model("market")
    if name in FIRST_DATES:
        panel = window(name).rows(0, FITTED)
    else:
        panel = real("wti").sel(contracts=12)
        panel = panel.drop_nonpositive() if model.log_prices else panel
    return bk.sample(model, panel, seed=1, cores=1, progressbar=False)


def health(name: str, post: bk.Posterior) -> dict:
    """Return a run's row. A window's score is at the posterior's central draw."""
    table, stats = post.summary(), post.sample_stats
    score = curve_score(post.model, window(name), post.params) if name in FIRST_DATES else None
    return {
        "data": name,
        "size": "{:,} x {}".format(*post.panel.shape),
        "score": "" if score is None else f"{score:.1f}",
        "divergences": int(stats["diverging"].sum()),
        "highest R-hat": f"{table['r_hat'].max():.3f}",
        "lowest ESS": f"{table[['ess_bulk', 'ess_tail']].min().min():,.0f}",
        "warnings": len(post.warnings),
    }


def run(name: str) -> dict:
    """Fit, and return the row."""
    return health(name, posterior(name))


def main() -> None:
    """Print the table."""
    show(in_parallel(run, zip(RUNS)))
