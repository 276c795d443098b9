"""Errors that follow the contract, with Student shocks whose variances move."""
