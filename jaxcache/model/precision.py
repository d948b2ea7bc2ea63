"""Double precision, without touching the caller's JAX configuration."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcache.errors import InputError
from jaxcache.model.fingerprint import trace_epoch
from jaxcache.model.float64 import in_float64
from jaxcache.model.pytree import is_traced

P = ParamSpec("P")
R = TypeVar("R")


def floats(value: Any, name: str) -> Any:
    """`value` as a float64 NumPy array, or as a JAX array if it is being traced."""
    if is_traced(value):
        return jnp.asarray(value) * 1.0
    try:
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number, or lists of numbers of equal length") from None


def double(function: Callable[P, R]) -> Callable[P, R]:
    """Run in float64. A call on plain numbers returns NumPy arrays; a traced one, the caller's precision."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if is_traced(args, kwargs):
            return in_float64(lambda given: function(*given[0], **given[1]), (args, kwargs))
        with jax.core.eval_context(), jax.enable_x64(True), trace_epoch(None):
            result = function(*args, **kwargs)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[()] if isinstance(leaf, jax.Array) else leaf, result)

    return wrapper
