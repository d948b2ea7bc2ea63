"""The distribution of delay: exact at the delays asked for, and in narrow bins for its percentiles."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcache.engine.machine import Machine
from jaxcache.engine.runnable import Results
from jaxcache.simulation.tally import ratio

PERCENTILES = np.array([5, 10, 25, 50, 75, 90, 95, 99])

_ROUNDING = 1 - 1e-9  # three slots of 0.1 are within a delay of 0.3
_STEPS = 32  # bins to a doubling of the delay
_SHIFT = 52 - 5  # leaves of a float64 its exponent and the step
_BELOW, _ABOVE = 30 * _STEPS, 10 * _STEPS  # bins on each side of the horizon
_BINS = 1 + _BELOW + _ABOVE  # the first is for no delay at all


def distribution_bytes(groups: int, delays: int) -> int:
    return groups * 8 * (5 * _BINS + 2 * delays)


def _step(delay: Array) -> Array:
    return lax.bitcast_convert_type(jnp.asarray(delay, float), jnp.int64) >> _SHIFT


class Distribution:
    """Two histograms for each of some rows.

    One counts the requests between neighbouring `delays`. The other has the count, the least and the largest delay in
    each narrow bin.
    """

    def __init__(self, machine: Machine, rows: int, delays: Array, horizon: Any) -> None:
        self._delays, self._horizon = delays, horizon
        self._between = machine.table(jnp.zeros((rows, len(delays) + 1)))
        self._bins = machine.table(jnp.broadcast_to(jnp.array([0, jnp.inf, 0]), (rows, _BINS, 3)))

    def adding(self, delay: Array, served: Any = True) -> Callable[[Array], None]:
        """A function that adds a request to a row, if it was `served`."""
        wide = jnp.sum(self._delays < delay * _ROUNDING, dtype=jnp.int32)
        narrow = jnp.where(delay > 0, jnp.clip(_step(delay) - _step(self._horizon) + _BELOW, 1, _BINS - 1), 0)

        def widened(old: Array) -> Array:
            return jnp.stack([old[0] + served, jnp.minimum(old[1], delay), jnp.maximum(old[2], delay)])

        def add(row: Array) -> None:
            self._between.add((row, wide), served)
            self._bins.update((row, narrow), widened)

        return add

    def read(self) -> tuple[Array, Array]:
        return self._between[...], self._bins[...]


def _percentiles(bins: Array, requests: Array) -> Array:
    """The delays in a bin are taken to lie evenly from its least to its largest."""
    count, least, largest = bins.T
    so_far = jnp.cumsum(count)
    rank = (PERCENTILES * requests + 99) // 100
    at = jnp.minimum(jnp.sum(so_far[None, :] < rank[:, None], axis=1), _BINS - 1)
    later_in_bin = (so_far[at] - rank) / jnp.maximum(count[at] - 1, 1)
    delay = largest[at] - later_in_bin * (largest[at] - least[at])
    return jnp.where(requests > 0, jnp.where(rank <= so_far[-1], delay, jnp.inf), jnp.nan)


def distribution_measures(between: Array, bins: Array, requests: Array) -> Results:
    """From the two histograms, and the requests of each row."""
    return {
        "delay_cdf": ratio(jnp.cumsum(between[:, :-1], axis=1), requests[:, None]),
        "delay_percentile": jax.vmap(_percentiles)(bins, requests),
    }
