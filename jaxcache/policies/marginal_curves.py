"""A utility's mean `H` as a function of the rate of service, tabulated so that every kind is as quick to look up."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.errors import InputError
from jaxcache.model.utility import Utility

_STEPS = 4  # even ones, from each power of two to the next
_FIRST_POWER, _LAST_POWER = -40, 24
RATES = np.outer(2.0 ** np.arange(_FIRST_POWER, _LAST_POWER), 1 + np.arange(_STEPS) / _STEPS).ravel()
_LEAST_LOG, _MOST_LOG = -1e6, 500.0  # as good as 0 and infinity, but safe to subtract and to multiply
_MOST_CURVES = 250_000  # a gigabyte


class Service(NamedTuple):
    """What a rate of service means for a request of each item."""

    shortfall: Array
    """`h(0) - H`: what the request loses by waiting. It is 0 where `h(0)` is infinite."""
    slope: Array
    """`H'`."""
    bend: Array
    """`-H'' / H'`."""


def tabulate(utility: Utility, slot: Any) -> Array:
    """The logarithms of the shortfall and the slope at each of `RATES`, by class, item and rate."""
    shape = np.broadcast_shapes((1, 1), *utility.shapes().values())
    if math.prod(shape) > _MOST_CURVES:
        raise InputError(
            f"marginal would tabulate {math.prod(shape):,} utilities, and has room for {_MOST_CURVES:,}; "
            "let the utility differ by class or by item but not both, or use fewer of them"
        )

    def at(rate: Array) -> Array:
        logs = utility.log_shortfall(rate, slot), utility.log_slope(rate, slot)
        return jnp.stack([jnp.broadcast_to(log, shape) for log in logs], axis=-1)

    logs = jnp.moveaxis(jax.lax.map(at, jnp.asarray(RATES)), 0, 2)
    return jnp.clip(logs, _LEAST_LOG, _MOST_LOG)


def look_up(curves: Array, node_class: Array, rates: Array) -> Service:
    """The service at a rate for each item. The logarithms are interpolated linearly, which is exact for a deadline."""
    classes, items = curves.shape[:2]
    rates = jnp.clip(rates, RATES[0], RATES[-2])
    mantissa, exponent = jnp.frexp(rates)
    position = _STEPS * (exponent - 1 - _FIRST_POWER + (2 * mantissa - 1))
    step, width = position.astype(jnp.int32), rates / (2 * mantissa * _STEPS)
    curve = jnp.minimum(node_class, classes - 1) * items + jnp.arange(items, dtype=jnp.int32)

    def between(column: int) -> tuple[Array, Array]:
        """The interpolated value, and the change of its logarithm over the step."""
        first = 2 * (curve * len(RATES) + step) + column
        low, high = (curves.ravel().at[index].get(mode="promise_in_bounds") for index in (first, first + 2))
        return jnp.exp(low + (position - step) * (high - low)), high - low

    (shortfall, _), (slope, change) = between(0), between(1)
    return Service(shortfall, slope, jnp.maximum(-change / width, 0))
