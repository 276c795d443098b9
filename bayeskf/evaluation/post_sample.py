"""The post-sample predictive tests of Fernández-Macho (2011)."""

from typing import Any

import pandas as pd
from scipy import stats

from bayeskf.core.checks import require_panel, whole_number
from bayeskf.core.model import Model
from bayeskf.core.progress import bars
from bayeskf.data import Panel
from bayeskf.exceptions import DataError, warn
from bayeskf.inference.diagnostics.diagnosis import after_first_date
from bayeskf.inference.diagnostics.fit_warnings import announced
from bayeskf.inference.diagnostics.residual_tests import correlated_pair
from bayeskf.inference.estimation import maximise


def predictive_test(
    model: Model, panel: Panel, *, holdout: int = 10, **options: Any
) -> pd.DataFrame:
    """F = the mean squared standardised innovation of the last dates, over that of the others.

    The model is fitted by maximum likelihood without the last dates. A small p-value says that it
    predicts them worse than it predicts the sample.

    Parameters
    ----------
    model : Model
    panel : Panel
    holdout : int
        How many dates to hold out.
    **options
        Passed to `mle`.

    Returns
    -------
    DataFrame
        A row for each contract and one "overall": ``statistic``, its degrees of freedom
        ``df_holdout`` and ``df_sample``, ``p_value``, and whether that is ``valid``. The overall
        test is not, if innovations are correlated along a date.

    Examples
    --------
    >>> bk.predictive_test(model, panel, holdout=10)
    """
    if (holdout := whole_number("holdout", holdout, 1)) >= len(require_panel(panel)):
        raise DataError(f"holdout={holdout} leaves no dates to fit: the panel has {len(panel)}.")
    with bars(options.pop("progressbar", True)):
        fit = announced(maximise(model, panel.rows(0, len(panel) - holdout), **options))
    fit = fit.extend(panel)
    z = fit.residuals()["standardized"].to_pandas()
    z = z.iloc[after_first_date(model.engine, z) :]
    squares = z.iloc[-holdout:] ** 2, z.iloc[:-holdout] ** 2
    sums, counts = [_totalled(x.sum()) for x in squares], [_totalled(x.count()) for x in squares]
    statistic = (sums[0] / counts[0]) / (sums[1] / counts[1])
    table = pd.DataFrame({"statistic": statistic, "df_holdout": counts[0], "df_sample": counts[1]})
    table["p_value"], table["valid"] = stats.f.sf(statistic, *counts), statistic.notna()
    if found := correlated_pair(z.iloc[:-holdout]):
        pair, correlation = found
        table.loc["overall", "valid"] = False
        warn(
            f"The overall test is invalid: it counts a date's innovations as independent, but "
            f"those of {' and '.join(pair)} correlate at {correlation:.2f}. Use the tests by "
            "contract."
        )
    return table


def _totalled(column: pd.Series) -> pd.Series:
    return pd.concat([column, pd.Series({"overall": column.sum()})])
