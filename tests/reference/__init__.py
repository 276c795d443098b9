"""Slow, literal implementations that share no code with the package."""
