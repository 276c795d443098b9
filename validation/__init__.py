"""The studies behind docs/validation.md and the real-data tables of the manual."""
