"""The marginal likelihood, and the Monte Carlo methods that integrate it."""
