"""Real panels that others publish. None is shipped: each is downloaded and converted once."""
