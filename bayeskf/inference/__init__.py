"""Fitting a model to a panel, and what follows from a fit."""
