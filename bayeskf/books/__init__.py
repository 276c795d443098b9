"""A book of futures: its risk over a horizon, and its hedge."""
