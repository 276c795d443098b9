"""The price surface: the model, its op and its kernel."""
