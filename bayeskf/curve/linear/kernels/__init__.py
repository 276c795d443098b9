"""Numba recursions of the linear models: arrays in, arrays out."""
