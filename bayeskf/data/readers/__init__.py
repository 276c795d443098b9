"""Files and DataFrames in, a panel's parts out. ``pipeline`` runs the three steps."""
