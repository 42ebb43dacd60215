"""Checks of a call: its arguments, a set's parameters, and the entries."""
