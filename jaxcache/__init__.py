"""Simulate and optimise caching among phones that meet.

The names here are the public API. Each loads on first use, so that importing the package does not import JAX.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
