"""Compiled loops over draws and strikes. Prices here are not discounted."""
