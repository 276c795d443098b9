"""What a posterior and a point estimate have in common."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

import bayeskf
from bayeskf.core.arguments import Date, Dates, Keys, Maturities, Scenario
from bayeskf.core.checks import one_of, require_panel, whole_number
from bayeskf.core.finite import checked_finite
from bayeskf.core.graphs import batches
from bayeskf.core.graphs.batches import Values
from bayeskf.core.model import Model
from bayeskf.core.seeds import Seed, generator
from bayeskf.core.sizes import draw_count
from bayeskf.data import Panel, panel_to_dataset
from bayeskf.data.contracts import Contract, Key, contracts_of, strip_maturities, strip_prices
from bayeskf.data.grid import date_label
from bayeskf.data.stale import name_stale
from bayeskf.exceptions import DataError, ModelError, suggest, warn
from bayeskf.inference.diagnostics.diagnosis import Diagnosis, diagnose
from bayeskf.inference.diagnostics.fit_warnings import (
    far_curve_warning,
    stale_warning,
    without_stale,
)
from bayeskf.inference.diagnostics.outliers import outlier_table
from bayeskf.inference.diagnostics.reversion import reversion_table
from bayeskf.inference.diagnostics.units import later_unit_warnings, unit_warnings
from bayeskf.inference.results import forecasts, storage
from bayeskf.inference.results.followed import Followed, listed_keys
from bayeskf.inference.results.printing import Printed
from bayeskf.inference.results.schedule import curve_cells, horizon, with_future_covariates
from bayeskf.inference.results.selection import Selection
from bayeskf.inference.results.strips import with_strips
from bayeskf.serialization.spec import to_spec


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Printed):
    """The base of `Posterior` and `Estimate`.

    Attributes
    ----------
    model : Model
    panel : Panel
        The dates that the fit is conditioned on, those added by `extend` included.
    warnings : tuple of str
        The reasons to doubt the fit that were raised as `FitWarning` when it was made.
    """

    model: Model
    panel: Panel
    warnings: tuple[str, ...]
    _fitted_dates: int  # how many of the panel's dates the parameters were fitted to
    _values: Values  # the draws of a posterior, chain after chain, or the one of an estimate
    _seed: int | None = None  # for a report; a file does not hold it

    @property
    def params(self) -> dict[str, float | np.ndarray]:
        """One central value of every parameter, the fixed ones too, as `Model.loglik` takes them.

        For a posterior it is the draw nearest to the mean, which on a curved ridge can fit far
        better than the mean does.
        """
        row = self._central_draw()
        return {k: x[row].copy() if x.ndim > 1 else float(x[row]) for k, x in self._values.items()}

    def states(
        self, *, draws: int | None = None, seed: Seed = None, filtered: bool = False
    ) -> xr.Dataset:
        """Return draws of each factor and of the ``spot`` price, given all the quotes.

        A posterior gives one path for each of its draws, and an estimate 1,000 at its parameters.
        `Surface` has no smoother: its ``spot`` and ``trend`` are drawn from the filter.

        Parameters
        ----------
        draws : int, optional
            How many in all. By default, fewer only if the result would pass 1 GB.
        seed : int or Generator, optional
        filtered : bool
            Draw each date's states given the quotes up to that date alone. The draws are then not
            paths, so take no changes from them. The parameters are still those of the whole fit.

        Returns
        -------
        xarray.Dataset
            Each variable by chain, draw and date.

        Examples
        --------
        >>> post.states(draws=200)["chi"].mean(["chain", "draw"])
        """
        one_of("filtered", filtered, False, True)
        engine, rng = self.model.engine, generator(seed)
        width = engine.states.width(self.panel)
        chosen = self._select_draws(draws, len(self.panel) * width, uncertain=False)
        arrays = engine.states.draws(self.panel, chosen.values, chosen.count, rng, not filtered)
        states = chosen.dataset(arrays, self.panel.dates, self.panel.contracts)
        return checked_finite(states, self.panel, np.isnan(self.panel.grid.prices))

    def curve(
        self,
        maturities: ArrayLike | Key | Iterable[Key],
        dates: Dates | None = None,
        *,
        errors: bool = False,
        draws: int | None = None,
        seed: Seed = None,
    ) -> xr.DataArray:
        """Return draws of the fitted curve at any maturities, given all the quotes.

        By default it is the curve of the factors alone. It comes from the draws of the parameters
        and states that `states` takes.

        Parameters
        ----------
        maturities : float, key or list of them
            In years, which are the same on every date. Any other key, such as a label, a code or
            a `Strip`, is the contract that it means on the latest of ``dates``, and ages.
        dates : date or list of dates, optional
            Some of the panel's, where "2021-03" stands for all in that month. By default, the last.
        errors : bool
            Add the error field, to give the curve that a contract would be quoted on. It passes
            through the quotes. `Errors` are noise in the quotes, and are never added.
        draws : int, optional
            How many in all. By default, fewer than the fit has only if the result would pass 1 GB.
        seed : int or Generator, optional

        Returns
        -------
        xarray.DataArray
            Prices by chain, draw, date and maturity. If contracts are named, ``maturity`` is that
            of the latest date, and a coordinate ``contract`` has their labels.

        Warns
        -----
        FitWarning
            If the error field that is left out puts the curve over 5% from the date's quotes.

        Examples
        --------
        >>> post.curve([0.5, 2, 5]).quantile([0.05, 0.95], ["chain", "draw"])
        """
        one_of("errors", errors, False, True)
        engine = self.model.engine
        rows, cells, labels, weights = curve_cells(self.panel, maturities, dates)
        chosen = self._select_draws(draws, cells.maturities.size, uncertain=False)
        draw = engine.states.quoted_curve if errors else engine.states.curve
        prices = draw(self.panel, chosen.values, chosen.count, generator(seed), rows, cells)
        if engine.traits.error_field and not errors:
            warn(*far_curve_warning(self.panel, rows, cells, np.median(prices, axis=0)))
        latest = strip_maturities(weights, cells.maturities[rows.argmax()])
        years, prices = pd.Index(latest, name="maturity"), strip_prices(weights, prices)
        curves = chosen.dataset({"price": prices}, self.panel.dates[rows], years)
        curves = curves.assign_coords(maturity=years)
        if labels:
            curves = curves.assign_coords(contract=("maturity", labels))
        return checked_finite(curves, self.panel)["price"]

    def forecast(
        self,
        steps: int | None = None,
        *,
        until: Date | None = None,
        contracts: Keys | None = None,
        seed: Seed = None,
        maturities: Maturities | None = None,
        draws: int | None = None,
        parameter_uncertainty: bool = True,
        covariates: Scenario | None = None,
        measure: str = "real_world",
    ) -> xr.Dataset:
        """Return draws of future curves, with parameter, state and measurement uncertainty.

        Columns continue the panel's: ranks age and roll, and constant maturities stay.

        Parameters
        ----------
        steps : int
            How many dates ahead.
        until : date
            In place of ``steps``, the last date.
        contracts : key or list of keys, optional
            Follow these through rolls, in place of the columns. A key is a label, an exchange code,
            a delivery month, an expiry date, a maturity in years or a `Strip`, as on the panel's
            last date. The result then has ``price`` alone, which is NaN once a contract, or the
            first month of a strip, has expired.
        seed : int or Generator, optional
        maturities : array or DataFrame, optional
            Other contracts, in years: one number for each, or a row of them for each step. With
            `Errors` each takes the pricing error of the panel's nearest column, and with an
            `ErrorField` a draw of the field between its neighbours. A Series or DataFrame with
            exactly the panel's labels moves those columns themselves.
        draws : int, optional
            How many in all. By default, fewer than the fit has only if the result would pass 1 GB.
        parameter_uncertainty : bool
            False holds the parameters at the estimate, or at the posterior's central draw. An
            estimate draws them from its normal approximation, unless it lies on a ridge.
        covariates : DataFrame, dict, path or "last", optional
            The future values of the model's covariates, which it cannot do without: a frame by
            date, of which each date takes the last known value; a number, or one for each step,
            by name; or "last" to hold each at its last value. The forecast takes them as certain.
        measure : "real_world" or "pricing"
            The default is the real-world measure, for prediction. Its paths earn risk premia, so
            their mean payoff is not an option's price. Under the pricing measure each contract
            starts from its last quote and has no drift; see `price_option`.

        Returns
        -------
        xarray.Dataset
            ``price`` (chain, draw, date, contract), ``spot`` and the factors (chain, draw, date),
            and the coordinates ``maturity`` and, where it is known, ``code``. A `Spread` model adds
            ``spread_price``.

        Examples
        --------
        >>> post.forecast(20, seed=0)["price"].quantile([0.05, 0.5, 0.95], ["chain", "draw"])
        """
        one_of("measure", measure, "real_world", "pricing")
        steps = horizon(self.panel, steps, until, None)
        plan = forecasts.plan(self, steps, maturities, contracts, covariates, measure)
        chosen = self._select_draws(
            draws, plan.numbers, uncertain=parameter_uncertainty, central=True
        )
        return forecasts.paths(self, plan, chosen, generator(seed), measure)

    def forecast_moments(
        self,
        steps: int | None = None,
        *,
        until: Date | None = None,
        contracts: Keys | None = None,
        maturities: Maturities | None = None,
        parameter_uncertainty: bool = True,
        covariates: Scenario | None = None,
    ) -> xr.Dataset:
        """Return the exact mean and sd of `forecast`, on the model's scale, with no simulation.

        That scale is the log price for a curve model. The moments are exact at each draw of the
        parameters, and are those of the mixture over the draws. Under moving variances they exist
        for one step only. `Surface` has none, and nor has a `Strip`.

        Parameters
        ----------
        steps, until, contracts, maturities, parameter_uncertainty, covariates
            As for `forecast`.

        Returns
        -------
        xarray.Dataset
            ``mean`` and ``sd`` (date, contract), and the coordinate ``maturity``. For a `Spread`
            model they are of prices, and it adds ``spread_mean`` and ``spread_sd``.

        Examples
        --------
        >>> post.forecast_moments(5, maturities=[0.25, 1.0])["sd"]
        """
        steps = horizon(self.panel, steps, until, None)
        plan = forecasts.plan(self, steps, maturities, contracts, covariates, "real_world")
        chosen = self._select_draws(
            None, plan.numbers, uncertain=parameter_uncertainty, central=True
        )
        return forecasts.moments(self, plan, chosen.values)

    def _listed(self, keys: object, source: str) -> list:
        """Return one key or several as a list."""
        return listed_keys(keys, source)

    def _contracts(self, keys: Iterable[object], source: str) -> list[Contract]:
        """Return the contracts that keys name on the last date."""
        return contracts_of(self.panel, keys, source)

    def _follow(
        self,
        keys: Iterable[object],
        steps: int | None = None,
        until: Date | None = None,
        covariates: Scenario | None = None,
        measure: str = "real_world",
    ) -> Followed:
        """Return the contracts that keys name, followed over a horizon, by default of one step."""
        engine, panel = self.model.engine, self.panel
        engine.traits.require_no_leaders()
        ahead = panel.ahead(horizon(panel, steps, until))
        ahead = with_future_covariates(engine, panel, ahead, covariates, measure)
        contracts = [contracts_of(panel, [x])[0] for x in keys]
        return with_strips(partial(Followed, engine, panel, ahead, measure=measure), contracts)

    def convenience_yield(
        self, rate: float | pd.Series, *, draws: int | None = None, seed: Seed = None
    ) -> xr.DataArray:
        """Return draws of rate - d log F / d tau at tau = 0, on each date, given all the quotes.

        Parameters
        ----------
        rate : float or Series
            The interest rate, yearly and continuously compounded: 0.03 for 3%. A Series by date
            joins the panel by its last known value.
        draws : int, optional
            How many in all. By default, fewer than the fit has only if the result would pass 1 GB.
        seed : int or Generator, optional

        Returns
        -------
        xarray.DataArray
            By chain, draw and date.

        Examples
        --------
        >>> post.convenience_yield(0.04, draws=200).median(["chain", "draw"])
        """
        law, rng = self.model.engine.prices, generator(seed)
        chosen = self._select_draws(draws, 4 * len(self.panel), uncertain=True)
        drawn = law.convenience_yield(self.panel, chosen.values, chosen.count, rng, rate)
        found = chosen.dataset({"convenience_yield": drawn}, self.panel.dates, self.panel.contracts)
        return checked_finite(found, self.panel)["convenience_yield"]

    def residuals(self) -> xr.Dataset:
        """Return residuals at the estimate, or at the posterior's central draw.

        They are of log prices for a curve model, and of prices for `Surface` and `Spread`.

        Returns
        -------
        xarray.Dataset
            ``innovation``, each quote less its prediction from earlier dates, and
            ``innovation_sd``; ``standardized``, given the same date's nearer contracts too, which
            under the model are independent standard normals; ``pit``, the probability of a lower
            quote under the law that ``innovation`` is from, which under the model is uniform; and
            ``error``, the quote less its fit, from smoothed states where the model has them.

        Examples
        --------
        >>> fit.residuals()["standardized"].std("date")
        """
        columns = self.model.engine.prepare(self.panel).columns
        arrays = self.model.engine.residuals.at(self.panel, self.params)
        if "pit" not in arrays:
            arrays["pit"] = special.ndtr(arrays["innovation"] / arrays["innovation_sd"])
        coords = {"date": self.panel.dates, str(columns.name): columns.to_numpy(str)}
        return xr.Dataset({name: (tuple(coords), x) for name, x in arrays.items()}, coords)

    def pointwise_loglik(self, panel: Panel | None = None) -> pd.Series:
        """Return log p(date | earlier dates) at `params`, which sums to `Model.loglik`.

        On dates after those that were fitted, it is the whole curve's log score one date ahead.

        Parameters
        ----------
        panel : Panel, optional
            By default, the fit's own.

        Returns
        -------
        Series
            By date.

        Examples
        --------
        >>> bk.mle(model, panel.rows(0, -50)).pointwise_loglik(panel).tail(50).mean()
        """
        engine, panel = self.model.engine, self.panel if panel is None else require_panel(panel)
        engine.check_transfer(self.panel, panel, self.params)
        terms = engine.pointwise(panel, engine.values(panel, self.params))[0]
        found = xr.Dataset({"loglik": ("date", terms)}, {"date": panel.dates})
        return checked_finite(found, panel)["loglik"].to_series()

    def spread_volatilities(self) -> pd.DataFrame:
        """Return the yearly volatility of each quote less the next nearer one, at `params`.

        Each date's is that of the step into it, given the quotes before it, on the model's scale.
        It needs ``shocks=Student(volatility="curve")``.

        Returns
        -------
        DataFrame
            Like `Panel.prices`. It is missing for the nearest quote, and for a contract's first.

        Examples
        --------
        >>> real = bk.load_dataset("wti").sel(start="2024-07", contracts=4)
        >>> bk.find_map(bk.read_model("futures-betas"), real, starts=1).spread_volatilities()
        """
        found = self.model.engine.states.spread_volatilities(self.panel, self.params)
        if found is None:
            raise ModelError(
                f"The spreads of {self.model!r} have no variances of their own. Fit "
                "bk.read_model('futures-betas'), or any curve model with "
                'shocks=bk.Student(volatility="curve").'
            )
        return pd.DataFrame(found, self.panel.dates, self.panel.contracts)

    def betas(self, on: str | None = None) -> pd.DataFrame:
        """Return Cov(shock to a quote, shock to the level) / Var(shock to the level), by date.

        Each date's is that of the step into it, given the quotes before it, at `params` and on the
        model's scale. It needs ``shocks=Student(volatility="curve")``, and follows real curves best
        with ``betas=True``.

        Parameters
        ----------
        on : str, optional
            The label of the column that stands for the level. By default it is the one whose
            median maturity is nearest to ``level_maturity``.

        Returns
        -------
        DataFrame
            Like `Panel.prices`, with that label as ``attrs["on"]``. It is missing for a contract's
            first quote, and on dates when that column has none.

        Examples
        --------
        >>> real = bk.load_dataset("wti").sel(start="2024-07", contracts=4)
        >>> bk.find_map(bk.read_model("futures-betas"), real, starts=1).betas()
        """
        labels = list(self.panel.contracts)
        if on is not None and on not in labels:
            raise DataError(f"on must be a column's label, not {on!r}. {suggest(on, labels)}")
        column = None if on is None else labels.index(on)
        if not (found := self.model.engine.states.betas(self.panel, self.params, column)):
            raise ModelError(
                f"The betas of {self.model!r} do not move. Fit bk.read_model('futures-betas'), or "
                'any curve model with shocks=bk.Student(volatility="curve", betas=True).'
            )
        table = pd.DataFrame(found[0], self.panel.dates, self.panel.contracts)
        table.attrs["on"] = labels[found[1]]
        return table

    def reversion(
        self,
        years: ArrayLike | None = None,
        *,
        level: float = 0.9,
        draws: int = 500,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Return how volatility falls with maturity, and how much of a shock is left after a time.

        Unlike ``half_life`` these mean the same under every model, and include the pricing errors.
        Each is one statistic, taken of the panel and of panels that are simulated from the fit.

        Parameters
        ----------
        years : float or list of floats, optional
            The horizons of ``shock_left``, rounded to whole dates. By default they are a week and
            one, three and six months, as far as they are within a quarter of the panel.
        level : float
            Of the intervals.
        draws : int
            How many panels to simulate.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            The rows "volatility" are each rank's volatility over the nearest's, by its mean
            maturity. The rows "shock_left" are the share of one date's move in the nearest price
            that is still in the nearest price so many years later. ``observed`` is the panel's,
            and ``model`` the median of the simulated ones. If the model is right, ``observed``
            lies between ``lower`` and ``upper`` as often as ``level`` says.

        Examples
        --------
        >>> fit.reversion(draws=50).loc["volatility"]
        """
        count = draw_count("draws", draws, 2, self.panel.shape[1])
        chosen = self._select_draws(count, 0, uncertain=True)
        values = batches.take(chosen.values, np.arange(chosen.count) % batches.count(chosen.values))
        return reversion_table(self, values, years, level, generator(seed))

    def outliers(self, count: int | None = 20) -> pd.DataFrame:
        """Return the largest auxiliary residuals, which tell a bad quote from a jump in a factor.

        Each is the t statistic of an error in that one quote, or of a jump in that one factor into
        that date, given all the data (Harvey and Koopman, 1992). They are taken at the estimate, or
        at the posterior's central draw. One fault raises its neighbours' residuals too, so each row
        allows for the other rows whose ``p_value`` is below 0.05.

        Parameters
        ----------
        count : int or None
            How many rows at most. None gives every quote and factor, allowing for no other.

        Returns
        -------
        DataFrame
            Worst first: the ``date``; ``what``, a contract or a factor; the ``residual``; its
            ``p_value``, with Bonferroni's adjustment for all that were tested; its ``kind``,
            "quote" or "jump"; and its estimated ``size`` on the model's scale.

        Examples
        --------
        >>> fit.outliers(5)
        """
        count = None if count is None else whole_number("count", count, 1)
        table = outlier_table(self.model.engine, self.panel, self.params, count)
        if table is None:
            raise ModelError(
                f"{type(self.model).__name__} has no auxiliary residuals, which need a model that "
                "is linear in its factors. Use residuals(), or fit a curve model."
            )
        return table

    def diagnose(self) -> Diagnosis:
        """Check the fit and the model's assumptions; say what is wrong and what to try.

        Returns
        -------
        Diagnosis

        Examples
        --------
        >>> print(fit.diagnose())
        """
        return diagnose(self)

    def extend(self, panel: Panel, *, revise: bool = False) -> Self:
        """Return the fit conditioned on later dates too, with its parameters as they are.

        States, residuals and forecasts use the later dates. The likelihood, the information
        criteria and ``idata`` stay those of the dates that were fitted.

        Parameters
        ----------
        panel : Panel
            Later dates, alone or together with the earlier ones. Contracts are matched by expiry,
            as in `Panel.append`.
        revise : bool
            Take the new prices where shared dates disagree. If a fitted date changes, the result
            is as from `apply`, since the fit is no longer one of these quotes.

        Returns
        -------
        Posterior or Estimate

        Raises
        ------
        DataError
            If shared dates disagree, or the later maturities do not run on from the earlier.

        Warns
        -----
        FitWarning
            If quotes are stale, or the later quotes or covariates seem to be in another unit.
            Also to name revised prices, and contracts that lie beyond the fit's columns.

        Examples
        --------
        >>> bk.mle(model, panel.rows(0, -50)).extend(panel).forecast(5)
        """
        longer = self.panel.append(panel, revise=revise)
        engine, known, fitted = self.model.engine, len(self.panel), self._fitted_dates
        engine.prepare(longer)
        later = longer.rows(min(known, len(longer) - 1), len(longer))
        units = later_unit_warnings(
            self.panel, later, list(engine.traits.covariate_lags), engine.traits.log_scale
        )
        if revise and fitted and longer.rows(0, fitted) != self.panel.rows(0, fitted):
            return self._applied(longer)._warned_of_panel(units)
        return replace(self, panel=longer)._warned_of_panel(units)

    def apply(self, panel: Panel) -> Self:
        """Return the same parameters on another panel, with no estimation.

        States, residuals, forecasts and prices are then those of that panel alone, and the
        parameters keep their uncertainty. An estimate's ``loglik`` becomes that panel's, and a
        posterior's ``idata`` stays as it is. Neither can enter a comparison of fits.

        Parameters
        ----------
        panel : Panel

        Returns
        -------
        Posterior or Estimate

        Warns
        -----
        FitWarning
            As `extend` does.

        Examples
        --------
        >>> fit.apply(bk.example_panel(seed=5)).residuals()
        """
        engine = self.model.engine
        engine.check_transfer(self.panel, require_panel(panel), self.params)
        applied = self._applied(panel)
        found = unit_warnings(self.panel, panel, list(engine.traits.covariate_lags))
        if self._was_fitted and (stale := name_stale(self._fitted_panel.grid)):
            found.append(f"The parameters were fitted to a panel with {stale}. Fit them again.")
        return applied._warned_of_panel(found)

    def _warned_of_panel(self, found: list[str]) -> Self:
        """Raise the warnings about a fit's new panel, and put them before the fit's own."""
        found = stale_warning(self.panel) + found
        warn(*found)
        return self._with_warnings(found + without_stale(self.warnings))

    def _applied(self, panel: Panel) -> Self:
        raise NotImplementedError

    def save(self, path: str | PathLike) -> None:
        """Write the model, priors, panel and results to one netCDF file, for `load`.

        Parameters
        ----------
        path : str or path

        Raises
        ------
        OSError
            If the file cannot be written. Any old one is then as it was.

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        storage.write(path, *self._file())

    def report(
        self, path: str | PathLike, *, title: str | None = None, source: str | None = None
    ) -> None:
        """Write the data, model, estimates, checks and plots as one HTML file that stands alone.

        Parameters
        ----------
        path : str or path
        title, source : str, optional
            The page's heading, and where the data came from, as for `bayeskf.report`.

        Examples
        --------
        >>> post.report("fit.html", source="Simulated by bk.example_panel")
        """
        # A report is built on fits, so it is found by its public name.
        bayeskf.report(self, path, title=title, source=source)

    def _seeded(self, seed: Seed) -> Self:
        """Return the fit with the seed that made it, if that is a number which can be told."""
        other = copy.copy(self)
        object.__setattr__(
            other, "_seed", int(seed) if isinstance(seed, int | np.integer) else None
        )
        return other

    def _file(self) -> tuple[dict[str, object], dict[str, xr.Dataset]]:
        """Return all the plain data and the groups that `save` writes."""
        record, groups = self._stored()
        record |= {"model": to_spec(self.model), "warnings": self.warnings}
        record |= {"fitted_dates": self._fitted_dates}
        groups |= {"bayeskf_values": storage.values_dataset(self._values)}
        return record, groups | {"bayeskf_panel": panel_to_dataset(self.panel)}

    @property
    def _fitted_panel(self) -> Panel:
        """The dates that the parameters were fitted to."""
        whole = self._fitted_dates == len(self.panel)
        return self.panel if whole else self.panel.rows(0, self._fitted_dates)

    @property
    def _was_fitted(self) -> bool:
        """Whether the parameters came from this panel, and not from `Model.at` or `apply`."""
        return self._fitted_dates > 0

    def _with_warnings(self, messages: list[str]) -> Self:
        """Return the fit with these as its warnings. It keeps what has been computed so far."""
        other = copy.copy(self)
        object.__setattr__(other, "warnings", tuple(messages))
        return other

    def _central_draw(self) -> int:
        raise NotImplementedError

    def _stored(self) -> tuple[dict[str, object], dict[str, xr.Dataset]]:
        """Return the plain data and the groups that this kind of fit adds to its file."""
        raise NotImplementedError

    def _select_draws(
        self, draws: int | None, numbers: int, *, uncertain: bool, central: bool = False
    ) -> Selection:
        """Return the draws for a result that holds this many numbers for each."""
        raise NotImplementedError

    @property
    def headline(self) -> str:
        """One line on how the fit was found."""
        raise NotImplementedError

    def _description(self) -> list[str]:
        fitted = self._fitted_panel
        span = f"{date_label(fitted.dates[0])} to {date_label(fitted.dates[-1])}"
        lines = [f"{len(fitted):,} dates x {fitted.shape[1]} contracts, {span}"]
        if not self._fitted_dates:
            ends = map(date_label, self.panel.dates[[0, -1]])
            lines[0] += f"; applied to another panel, {' to '.join(ends)}"
        elif len(self.panel) > len(fitted):
            lines[0] += f"; extended to {date_label(self.panel.dates[-1])}"
        return [f"{type(self).__name__} of {self.model!r}", *lines, self.headline]
