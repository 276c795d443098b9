"""Dates, contract codes, and exchanges' expiry rules."""
