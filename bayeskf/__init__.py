"""Bayesian Kalman-filter models of commodity futures curves.

Names load on first use, so that reading a file or asking for ``--help`` does not import PyMC.
"""

import lazy_loader

__version__ = "0.1.0"

# The public names, and where they live, are listed once: in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
