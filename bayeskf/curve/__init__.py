"""The linear models of the whole curve: their errors, season, ops and kernels."""
