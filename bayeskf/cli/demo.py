"""The whole job, on a simulated panel whose true parameters are known."""

from argparse import Namespace

import bayeskf as bk
from bayeskf.cli.inputs import sampler_options
from bayeskf.cli.output import prepare_figure, say, write_figure

_STEPS = 60


def demo(arguments: Namespace) -> None:
    """Fit the example both ways, print the estimates beside the truth, and draw a forecast."""
    prepare_figure(arguments.output)
    import pandas as pd

    from bayeskf.data.example import EXAMPLE_PARAMS

    panel, model = bk.example_panel(), bk.SchwartzSmith()
    say(f"{panel!r}\nSampling the posterior with NUTS...")
    options = sampler_options(arguments)
    post = bk.sample(model, panel, seed=arguments.seed, **options)
    say("Maximising the likelihood...")
    best = bk.mle(model, panel)
    write_figure(bk.plot.forecast(post, _STEPS), arguments.output)

    bayes, classical = post.summary(), best.summary()
    table = pd.DataFrame(
        {
            "true": pd.Series(EXAMPLE_PARAMS),
            "posterior mean": bayes["mean"],
            "sd": bayes["sd"],
            "2.5%": bayes["lower"],
            "97.5%": bayes["upper"],
            "R-hat": bayes["r_hat"],
            "MLE": classical["estimate"],
            "se": classical["se"],
        },
        index=list(EXAMPLE_PARAMS),
    )
    print(f"Schwartz-Smith model of {len(panel)} simulated dates x {panel.shape[1]} contracts")
    print(post.headline, best.headline, sep="\n", end="\n\n")
    print(table.to_string(float_format="{:.4f}".format, formatters={"R-hat": "{:.2f}".format}))
    print("\nTwo years say little of the drifts lambda_chi and mu_xi: their intervals are wide.")
