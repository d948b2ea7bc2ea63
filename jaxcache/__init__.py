"""Simulate and optimise caching among phones that meet.

The names here are the public API. Each loads on first use, so that importing the package does not import JAX.
"""

import importlib
from typing import Any

import lazy_loader

__version__ = "0.2.0"
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "placements":  # a module, which is no attribute of its package until it has been imported
        importlib.import_module("jaxcache.theory.placements")
    return _load(name)
