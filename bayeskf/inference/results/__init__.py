"""Posteriors and point estimates, and their files."""
