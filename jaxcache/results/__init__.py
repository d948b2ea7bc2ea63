"""Keeping results: their variables, the store, statistics and tables."""
