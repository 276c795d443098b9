"""Compiling and caching, vector lanes and small matrices. There are no statistics here."""
