"""A panel as an xarray Dataset. Saved fits hold this format, so it may only ever be added to.

Dimensions are ``date``, ``contract`` and, if there are covariates, ``covariate``.

================  ================  =========================================================
variable          dimensions        meaning
================  ================  =========================================================
``date``          date              datetime64, or float years for numeric time
``contract``      contract          labels, as text
``price``         date, contract    NaN where there is no quote
``maturity``      date, contract    years; NaN where the contract is unknown
``expiry``        date, contract    float days since 1970-01-01, or years for numeric time
``contract_id``   date, contract    int32, equal in the cells of one contract; -1 if unknown
``delivery``      date, contract    float months since 1970-01; NaN if unknown, absent if all are
``constant``      contract          int8, 1 for a constant-maturity column
``spot``          date              NaN where there is none
``product``       none              the symbol whose exchange calendar applies, or empty text
``covariate``     covariate         their names, as text
``covariates``    date, covariate   each one's last known value; NaN where there is none
================  ================  =========================================================

Attributes: ``panel_format`` (4); ``dt`` (``"default"``, ``"calendar"`` or a number of years);
``named`` (1 if the columns were laid out from named contracts).

Formats 1 to 3 have no ``delivery``, and get it from the product's rule if their expiries are the
rule's. Formats 1 and 2 have no covariates. Format 1 has no ``product`` either: such a panel
continues its own pattern, as it did when it was stored.
"""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayeskf.data.calendars import clock, deliveries
from bayeskf.data.calendars.products import find_product
from bayeskf.data.calendars.schedule import Schedule
from bayeskf.data.parts import Parts
from bayeskf.exceptions import DataError

if TYPE_CHECKING:
    import xarray as xr

_FORMAT = 4
_CELLS = ("date", "contract")


def to_dataset(panel: Parts) -> "xr.Dataset":
    import xarray as xr

    schedule = panel.schedule
    dataset = xr.Dataset(
        {
            "price": (_CELLS, panel.prices),
            "maturity": (_CELLS, schedule.maturities),
            "expiry": (_CELLS, schedule.expiries),
            "contract_id": (_CELLS, schedule.ids.astype(np.int32)),
            "constant": ("contract", schedule.constant.astype(np.int8)),
            "spot": ("date", panel.spot),
            "product": ((), panel.symbol),
        },
        coords={"date": panel.dates.to_numpy(), "contract": np.array(list(panel.contracts))},
        attrs={"panel_format": _FORMAT, "dt": panel.dt or "default", "named": int(schedule.named)},
    )
    if panel.deliveries is not None:
        dataset = dataset.assign(delivery=(_CELLS, panel.deliveries))
    if panel.covariates:
        values = ("date", "covariate"), np.column_stack(list(panel.covariates.values()))
        names = np.array(list(panel.covariates))
        dataset = dataset.assign(covariates=values).assign_coords(covariate=names)
    return dataset.copy(deep=True)


def from_dataset(dataset: "xr.Dataset") -> Parts:
    try:
        version = int(dataset.attrs["panel_format"])
        if version > _FORMAT:
            raise DataError(f"The panel is stored in a newer format ({version}). Upgrade bayeskf.")
        prices, maturities, expiries, ids = (
            np.array(dataset[name].transpose(*_CELLS), dtype=dtype, order="C")
            for name, dtype in (
                ("price", float),
                ("maturity", float),
                ("expiry", float),
                ("contract_id", np.int32),
            )
        )
        index = pd.Index(dataset["date"].to_numpy())
        dates = clock.to_index(clock.to_ticks(index), clock.is_dated(index))
        contracts = pd.Index([str(c) for c in dataset["contract"].to_numpy()], name="contract")
        constant = np.array(dataset["constant"], dtype=bool)
        schedule = Schedule(maturities, expiries, ids, constant, bool(dataset.attrs["named"]))
        stored = dataset.attrs["dt"]
        rules: dict[str, clock.StepRule] = {"default": None, "calendar": "calendar"}
        dt = rules[stored] if isinstance(stored, str) else float(stored)
        spot = np.array(dataset["spot"], dtype=float)
        symbol = str(dataset["product"].item()) if version > 1 else ""
        if symbol and not find_product(symbol):
            raise DataError(f"This release has no calendar for {symbol!r}. Upgrade bayeskf.")
        covariates = {
            str(name): np.array(dataset["covariates"].sel(covariate=name), dtype=float)
            for name in (dataset["covariate"].to_numpy() if "covariates" in dataset else ())
        }
        # In an older fit's file nothing tells NaN from infinity, which is one bit away.
        if any(
            np.isinf(x).any() for x in (prices, maturities, expiries, spot, *covariates.values())
        ):
            raise ValueError("it holds an infinite value")
        months = deliveries.by_rule(find_product(symbol), schedule) if version < 4 else None
        if "delivery" in dataset:
            months = np.array(dataset["delivery"].transpose(*_CELLS), dtype=float, order="C")
            if np.isinf(months).any():
                raise ValueError("it holds an infinite delivery month")
        return Parts(
            dates,
            contracts,
            prices,
            schedule,
            dt,
            spot,
            symbol,
            covariates=covariates,
            deliveries=months,
        )
    except DataError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"The stored panel is damaged or incomplete ({error}).") from error
