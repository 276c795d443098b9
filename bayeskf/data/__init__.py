"""Panels of futures prices, and the readers that make them."""

from bayeskf.data.example import example_panel
from bayeskf.data.panel import Panel, panel_from_dataset, panel_to_dataset, with_covariate_values
from bayeskf.data.reading import read_panel

__all__ = [
    "Panel",
    "example_panel",
    "panel_from_dataset",
    "panel_to_dataset",
    "read_panel",
    "with_covariate_values",
]
