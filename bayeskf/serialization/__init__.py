"""Models as plain data and as TOML files."""
