"""The density of a `Pooled` model, its coordinates and its chains."""
