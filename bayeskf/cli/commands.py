"""Arguments in, library calls out. Each command checks its outputs before it starts work."""

import sys
import textwrap
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import bayeskf as bk
from bayeskf.cli.inputs import (
    chosen_model,
    chosen_panel,
    covariate_series,
    date_in,
    input_files,
    sampler_options,
    saved_fit,
    single_model,
)
from bayeskf.cli.output import (
    STDOUT,
    UsageError,
    check_writable,
    prepare_figure,
    say,
    write_figure,
    write_table,
)
from bayeskf.cli.products import chosen_panels, fits_in, key_in, saved_products
from bayeskf.serialization.ready import locate, ready_files

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from bayeskf.core.arguments import Scenario


def fit(arguments: Namespace) -> None:
    """Fit, save, and print the summary."""
    options, output = sampler_options(arguments), arguments.output
    check_writable(output, *input_files(arguments))
    if output == STDOUT or (output and Path(output).exists() and not Path(output).is_file()):
        raise UsageError(f"A fit is saved as a netCDF file, which {output} is not. Name a file.")
    model, panel = _to_fit(arguments)
    say(f"Fitting {model!r} by {arguments.method.upper()}.")
    if arguments.seed is not None:
        options["seed"] = arguments.seed
    result: Any
    if arguments.method == "nuts":
        result = bk.sample(model, panel, **options)
    else:
        result = (bk.mle if arguments.method == "mle" else bk.find_map)(model, panel, **options)
    if output:
        result.save(output)
        say(f"Wrote {output}")
    else:
        say("The fit is not saved: -o FIT.nc would save it.")
    print(*(x.headline for x in fits_in(result)), sep="\n")
    print(result.summary().to_string(float_format="{:.5g}".format))
    if arguments.diagnose:
        print(f"\n{result.diagnose()!r}")


def _to_fit(arguments: Namespace) -> tuple[Any, Any]:
    """Return the model and its panel, or a linked one and its panels, having announced the data."""
    model: Any = bk.read_model(arguments.model)
    roles = arguments.shift or arguments.drift or arguments.volatility
    if arguments.linked or roles or not isinstance(model, bk.Linked):
        model = chosen_model(arguments)
    model = bk.Linked(model) if arguments.linked else model
    if isinstance(model, bk.Linked):
        panels = chosen_panels(arguments)
        say("\n".join(f"{name}: {panel!r}" for name, panel in panels.items()))
        return model, panels
    panel = chosen_panel(arguments, model=model)
    model.engine.prepare(panel)  # refuses unusable prices before anything is announced
    say(repr(panel))
    return model, panel


def scenario(arguments: Namespace, saved: Any) -> "Scenario | None":
    """Return the future values of a fit's covariates, as the flags give them."""
    if set(arguments.covariates or []) - {"last"}:
        fits = fits_in(saved)
        wanted = dict.fromkeys(x for fit in fits for x in fit.model.engine.traits.covariate_lags)
        return covariate_series(arguments, fits[0].panel, wanted)
    return "last" if arguments.covariates else None


def horizon_of(arguments: Namespace, saved: Any) -> dict[str, Any]:
    """Return ``steps`` or ``until``, as the flags ask."""
    if arguments.until is None:
        return {"steps": arguments.steps or arguments.usual_steps}
    return {"until": date_in(fits_in(saved)[0].panel, arguments.until)}


def forecast(arguments: Namespace) -> None:
    """Tabulate the forecast of each contract, of the spot price and of any spread."""
    import pandas as pd

    files = arguments.covariates or []
    check_writable(arguments.output, arguments.fit, *files)
    prepare_figure(arguments.plot, arguments.fit, arguments.output, *files)
    saved = saved_products(arguments.fit)
    if isinstance(saved, bk.LinkedFit) and (arguments.plot or arguments.maturities):
        raise UsageError("A linked fit takes no --plot or --maturities. Use --contracts.")
    future = scenario(arguments, saved)
    keys = arguments.contracts and [key_in(saved, x) for x in arguments.contracts]
    options = horizon_of(arguments, saved) | {"seed": arguments.seed, "covariates": future}
    options |= {"maturities": arguments.maturities} if arguments.maturities else {}
    drawn = saved.forecast(contracts=keys, **options)
    series, steps = [drawn["price"]], drawn.sizes["date"]
    if "spot" in drawn:
        series.insert(0, drawn["spot"].expand_dims(contract=["spot"]).assign_coords(maturity=0.0))
    if "spread_price" in drawn:
        series.append(drawn["spread_price"].rename(spread="contract"))
    table = pd.concat([_summarised(x, arguments.level) for x in series])
    if keys:
        table = table.dropna(subset="maturity")  # it has expired
    if not all(x.model.engine.traits.price_has_mean for x in fits_in(saved)):
        say(
            "Note: under Student shocks a price has no mean and no sd. Use the median and interval."
        )
        table = table.drop(columns=["mean", "sd"])
    elif blank := table["sd"].isna().sum():
        say(f"Note: the draws of {blank} rows have too heavy a tail for an sd, or even a mean.")
    if arguments.plot:
        figure = bk.plot.forecast(saved, steps, contracts=keys, covariates=future)
        write_figure(figure, arguments.plot)
    write_table(table.sort_values("date", kind="stable"), arguments.output)


def compare(arguments: Namespace) -> None:
    """Rank saved fits."""
    check_writable(arguments.output, *arguments.fits)
    if len(set(arguments.fits)) < 2:
        raise UsageError("compare needs at least two different files.")
    fits = {path: saved_products(path) for path in arguments.fits}
    sampled = isinstance(fits_in(fits[arguments.fits[0]])[0], bk.Posterior)
    ic = arguments.ic or ("loo" if sampled else "aic")
    seeded = ic in ("lfo", "evidence") and arguments.seed is not None
    options: dict = {"seed": arguments.seed} if seeded else {}
    table = bk.compare(fits, ic, kind=arguments.kind, **options)
    # Columns after this one are only there for the older ArviZ's plot.
    write_table(table.loc[:, :"warning"].rename_axis("fit").reset_index(), arguments.output)  # type: ignore[misc]


def simulate(arguments: Namespace) -> None:
    """Write a panel simulated from a saved fit, a model, or the example's values."""
    import numpy as np

    from bayeskf.core.pymc_model import prior_draws
    from bayeskf.data.example import EXAMPLE_PARAMS

    if arguments.fit and arguments.model:
        raise UsageError("Give a saved fit or --model, not both.")
    check_writable(arguments.output, arguments.fit, *input_files(arguments))
    rng, given = np.random.default_rng(arguments.seed), dict(arguments.param)
    saved = saved_fit(arguments.fit) if arguments.fit else None
    panel = chosen_panel(arguments, saved.panel if saved else bk.example_panel())
    params: dict
    if saved:
        model, params = saved.model, saved.params | given
    elif arguments.model:
        model = single_model(arguments.model)
        model = replace(model, priors={**model.priors, **given})
        params = {name: x[0] for name, x in prior_draws(model.engine, panel, 1, rng).items()}
    else:
        model, params = bk.SchwartzSmith(), EXAMPLE_PARAMS | given
    simulated = model.simulate(panel, params, seed=rng)
    say(f"Simulated from {type(model).__name__} with")
    for name, value in params.items():
        say(f"  {name} = {np.round(value, 6).tolist()}")
    write_table(simulated.to_long(), arguments.output)


def models(arguments: Namespace) -> None:
    """List the ready models by the first line of their files, or print one."""
    if arguments.name is not None:
        # As bytes, so that a redirected copy is UTF-8 on every platform.
        sys.stdout.buffer.write(locate(arguments.name).read_bytes())
        return
    files = ready_files()
    width = max(map(len, files)) + 2
    for name, path in files.items():
        title = path.read_text("utf-8").splitlines()[0].removeprefix("# ")
        line = textwrap.fill(
            title, 100, initial_indent=name.ljust(width), subsequent_indent=" " * width
        )
        encoding = sys.stdout.encoding or "utf-8"
        print(line.encode(encoding, "replace").decode(encoding))


def _summarised(draws: "xr.DataArray", level: float) -> "pd.DataFrame":
    from bayeskf.inference.tails import mean_and_sd

    over = "chain", "draw"
    ends = draws.quantile([(1 - level) / 2, 0.5, (1 + level) / 2], over, skipna=False)
    summary = ends.assign_coords(quantile=["lower", "median", "upper"]).to_dataset("quantile")
    pooled = draws.transpose(*over, ...).to_numpy().reshape(-1, summary["median"].size)
    for name, x in zip(("mean", "sd"), mean_and_sd(pooled, ddof=0), strict=True):
        summary[name] = summary["median"].copy(data=x.reshape(summary["median"].shape))
    table = summary.to_dataframe(["date", "contract"]).reset_index()
    names = ["date", "contract", "maturity", "mean", "sd", "lower", "median", "upper"]
    return table.reindex(columns=names + [x for x in ("code", "product") if x in table])
