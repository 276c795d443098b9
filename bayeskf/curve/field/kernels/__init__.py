"""The compiled filter of an error field, its gradient, and its simulation."""
