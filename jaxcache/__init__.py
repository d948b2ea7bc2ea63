"""Simulate and optimise caching among phones that meet."""

__version__ = "0.1.0"
