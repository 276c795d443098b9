"""Calendar spreads: the model, its op and its kernel."""
