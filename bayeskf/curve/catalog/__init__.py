"""The ready curve models, one in each file."""
