"""Panels of futures prices, and the readers that make them."""

from bayeskf.data._reading import read_panel
from bayeskf.data.example import example_panel
from bayeskf.data.panel import Panel

__all__ = ["Panel", "example_panel", "read_panel"]
