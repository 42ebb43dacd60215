"""Least squares on a set: its solver's driver, its jobs in memory and on files, and its check."""
