"""Panels of futures prices, and the readers that make them."""

from bayeskf.data.example import example_panel
from bayeskf.data.panel import Panel
from bayeskf.data.readers import read_panel

__all__ = ["Panel", "example_panel", "read_panel"]
