"""Each likelihood as a PyTensor op with two bodies: a scan that defines it, and a Numba kernel."""
