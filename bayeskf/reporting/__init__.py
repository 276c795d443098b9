"""Fits for a reader: tables for a paper, and a report in one file."""
