"""Curve models with normal shocks and independent, autoregressive or correlated errors."""
