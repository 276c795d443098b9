"""Which model, and can it be trusted: criteria, tests, bootstraps and backtests."""
