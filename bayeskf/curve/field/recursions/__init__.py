"""The ways in which variances move: one file for each value of ``Student(volatility=)``."""

import importlib
import pkgutil

from bayeskf.curve.field.recursions.base import RECURSIONS

for _module in pkgutil.iter_modules(__path__, f"{__name__}."):  # each registers itself
    importlib.import_module(_module.name)

__all__ = ["RECURSIONS"]
