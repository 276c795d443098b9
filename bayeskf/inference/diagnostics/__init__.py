"""Checks of the chains and of the model's assumptions."""
