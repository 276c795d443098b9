"""Find bad quotes and jumps in the factors, and tell them apart."""

import numpy as np
import pandas as pd
from scipy import stats

from bayeskf.core.cells import first_quoted
from bayeskf.core.engine import Engine
from bayeskf.core.interventions import Interventions
from bayeskf.core.parameters.parameter import Params
from bayeskf.data import Panel
from bayeskf.data.grid import date_label
from bayeskf.inference.optimizer import one_blas_thread

_LEVEL = 0.05
# With less of its information left, an intervention is one of those already chosen over again.
_DISTINCT = 1e-6
_AT_ONCE = 16  # interventions in one pass over the dates
_FINDING_LEVEL, _NAMED = 1e-3, 3
# On real oil and gas curves, about one first date in 500 stands so far out from the next 60.
_STANDS_OUT, _LEAST_RESIDUAL, _NEXT_DATES, _FEWEST_DATES = 6.0, 4.0, 60, 15


def outlier_table(
    engine: Engine, panel: Panel, params: Params, count: int | None
) -> pd.DataFrame | None:
    """Implement `Fit.outliers`; None if the model has no auxiliary residuals."""
    if (steps := engine.residuals.state_space(panel, engine.values(panel, params))) is None:
        return None
    n, m = panel.shape[1], len(engine.traits.state_names)
    tails = [params["error_dof"], params["factor_dof"]] if engine.traits.student else [np.inf] * 2
    dof = np.repeat(tails, [n, m])
    with one_blas_thread():
        found = Interventions(steps, n, m)
        tested = found.information[0] > 0
        tested[: first_quoted(panel.grid.prices) + 1, n:] = False  # there is no step to jump in
        tested[~tested[:, :n].any(axis=1)] = False  # a jump is dated by the quotes that show it
        score, information = found.score[0], found.information[0] * tested
        if count is not None:
            critical = stats.t.isf(_LEVEL / 2 / tested.sum(), dof) * np.sqrt(1 - 2 / dof)
            score, information = _given_the_worst(found, information, critical, count)
    residuals = _standardized(score, information)
    order = np.argsort(-abs(residuals), axis=None, kind="stable")
    cells = rows, which = np.unravel_index(order[information.flat[order] > 0][:count], score.shape)
    z, nu = residuals[cells], dof[which]
    table = {
        "date": panel.dates[rows],
        "what": np.array([*panel.contracts, *engine.traits.state_names], object)[which],
        "residual": z,
        "p_value": np.minimum(2 * tested.sum() * stats.t.sf(abs(z) / np.sqrt(1 - 2 / nu), nu), 1),
        "kind": np.where(which < n, "quote", "jump"),
        "size": score[cells] / information[cells],
    }
    return pd.DataFrame(table)


def _standardized(score: np.ndarray, information: np.ndarray) -> np.ndarray:
    return score / np.sqrt(np.where(information > 0, information, np.inf))


def _given_the_worst(
    found: Interventions, information: np.ndarray, critical: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the scores and informations, each given the other significant outliers.

    The worst is taken first and then the worst of what it leaves, at most ``count`` times, and
    those are estimated jointly (Chen and Liu, 1993).
    """
    score, least = found.score[0].copy(), _DISTINCT * information
    chosen, columns, covariances = list[tuple](), list[np.ndarray](), dict[tuple, np.ndarray]()
    while len(chosen) < count:
        size = abs(_standardized(score, information))
        size[size < critical] = 0
        if not size.any():
            break
        if (cell := np.unravel_index(size.argmax(), size.shape)) not in covariances:
            rows = np.argsort(-size.max(axis=1), kind="stable")[
                : min(_AT_ONCE, count - len(chosen))
            ]
            which = size[rows].argmax(axis=1)
            each = np.moveaxis(found.covariances(rows, which)[0], 2, 0)
            covariances |= zip(zip(rows, which, strict=True), each, strict=True)
        # One more column of the Cholesky factor of the scores' covariance.
        own = np.sqrt(information[cell])
        column = (covariances.pop(cell) - sum(x * x[cell] for x in columns)) / own
        score, information = score - column * score[cell] / own, information - column**2
        information[information < least] = information[cell] = 0
        chosen.append(cell)
        columns.append(column)
    if chosen:
        cells = tuple(np.transpose(chosen))
        inverse_root = np.linalg.inv([column[cells] for column in columns])
        cov = inverse_root @ inverse_root.T
        information[cells] = 1 / np.diag(cov)
        score[cells] = cov @ found.score[0][cells] * information[cells]
    return score, information


def first_date_findings(engine: Engine, panel: Panel, params: Params) -> list[str]:
    """Name a quote on the first date that is much further out of line than its contract soon is.

    Student shocks cannot absorb it, as the first date has none. The fit widens its errors and their
    tails instead, until no p-value is small. The estimated sizes of the errors still show it.
    """
    first = first_quoted(panel.grid.prices)
    if len(panel) - first < _FEWEST_DATES:
        return []
    early = panel.rows(first, min(first + 2 + _NEXT_DATES, len(panel)))
    if (table := outlier_table(engine, early, params, None)) is None:
        return []
    quotes = table[table["kind"] == "quote"]
    if (on_first := quotes[quotes["date"] == early.dates[0]]).empty:
        return []
    what, residual, size = on_first.iloc[0][["what", "residual", "size"]]
    # The second date's residuals reflect the first's.
    later = quotes["size"][(quotes["what"] == what) & (quotes["date"] > early.dates[1])].abs()
    stands_out = abs(residual) > _LEAST_RESIDUAL and abs(size) > _STANDS_OUT * later.max()
    if len(later) < _FEWEST_DATES or not stands_out:
        return []
    return [
        f"The quote of {what} on {date_label(early.dates[0])}, the first date, is "
        f"{abs(size) / later.max():.0f} times as far out of line as any of its next {len(later)}. "
        "A bad first quote inflates the fitted errors for the whole panel, and hides other "
        "outliers. Correct or blank it, or start a date later, and fit again."
    ]


def outlier_findings(engine: Engine, panel: Panel, params: Params) -> list[str]:
    """Name the worst outliers, if chance would hardly give them."""
    table = outlier_table(engine, panel, params, _AT_ONCE)
    if table is None or (worst := table[table["p_value"] < _FINDING_LEVEL][:_NAMED]).empty:
        return []
    named = [
        f"{'a jump in' if kind == 'jump' else 'the quote of'} {what} on {date_label(date)} "
        f"({abs(residual):.1f} sds)"
        for date, what, residual, kind in worst[["date", "what", "residual", "kind"]].to_numpy()
    ]
    return [
        f"The worst outlier{'s are' if len(named) > 1 else ' is'} {', '.join(named)}. See "
        "outliers(). Correct or blank a bad quote. A jump is real: give it a dummy covariate, or "
        "allow for fat tails with Student shocks."
    ]
