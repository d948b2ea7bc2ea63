"""Rules for the mean of a user's utility over an exponential delay, good for every rate at once.

They split the delays into panels, by edges in `ln t`, within which the utility is smooth.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
FINE_FROM = -21.0
# Unit panels resolve exp(-rate t) for rates from 1e-9 to 1e9; the wide ones catch a pole at 0.
EDGES = np.concatenate([FINE_FROM - np.arange(12, 0, -1) ** 2, np.arange(FINE_FROM, 26.0)])
SUMMED_SLOTS = 256
_GREGORY = np.array([5 / 8, -1 / 6, 1 / 24])  # the weights at either end that turn an integral into a sum


def over_time(edges: Any) -> tuple[Array, Array]:
    """Delays and weights for an integral over all delays: Gauss's rule in each panel."""
    half = jnp.diff(edges)[:, None] / 2
    delays = jnp.exp(edges[:-1, None] + half * (1 + POINTS))
    return delays.ravel(), (half * _WEIGHTS * delays).ravel()


def over_slots(edges: Any, slot: Any) -> tuple[Array, Array]:
    """Counts of slots, and weights, for a sum over all whole counts from 1.

    The first slots count one by one, and so does the slot nearest each edge, which may lie on either side of a jump.
    Those between two edges are summed by Gregory's formula, or one by one if they are few.
    """
    nearest = jnp.maximum(jnp.round(jnp.exp(edges) / jax.lax.stop_gradient(slot)), SUMMED_SLOTS)
    first, last = nearest[:-1, None] + 1, nearest[1:, None] - 1
    inward, between = np.arange(len(_GREGORY)), last - first + 1
    few = between <= 2 * len(_GREGORY)
    half = jnp.where(few, 0, jnp.log(last / first) / 2)
    inside = first * jnp.exp(half * (1 + POINTS))
    parts = [
        (jnp.arange(1.0, SUMMED_SLOTS + 1), jnp.ones(SUMMED_SLOTS)),
        (nearest[1:], jnp.diff(nearest) > 0),
        (first + inward, jnp.where(few, inward < between, _GREGORY)),
        (last - inward, jnp.where(few, inward + len(_GREGORY) < between, _GREGORY)),
        (inside, half * _WEIGHTS * inside),
    ]
    counts, weights = (jnp.concatenate([part.ravel() for part in column]) for column in zip(*parts, strict=True))
    return counts, weights
