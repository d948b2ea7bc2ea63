"""The optimum along a parameter, with no Python work for each point."""

import functools
import math
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.host import cores
from jaxcache.model.network import Network
from jaxcache.model.precision import double, floats
from jaxcache.model.snapshot import Snapshot
from jaxcache.theory.optimum import Optimum, in_chunks, optimum

_SIDE_BY_SIDE = 2500  # shares solved at once: few enough to stay in the processor's first cache
_BATCHES_A_CALL = 20


@functools.lru_cache(maxsize=16)
def _solver(build: Snapshot, batch: int, **options: Any) -> Callable[[Any], Optimum]:
    def solve(values: Any) -> Optimum:
        return jax.lax.map(lambda value: optimum(build.evaluate(value), **options), values, batch_size=batch)

    return double(jax.jit(solve))


def _checked(build: Callable[[Any], Network], rows: np.ndarray, place: int) -> Network:
    """Build one network from plain numbers, so that it can say what is wrong with them."""
    try:
        return build(rows[place])
    except InputError as error:
        raise InputError(f"values[{place}] is {rows[place]}: {error}") from None


def optimum_over(build: Callable[[Any], Network], values: ArrayLike, **options: Any) -> Optimum:
    """The `optimum` of `build(value)` for each number or row of `values`, with a leading axis on every field.

    `build` is traced, and compiled again only when it computes something new. A value that gives a bad network is
    refused. `options` are those of `optimum`, but for `start`.

    >>> def build(tau):
    ...     return Network(nodes=50, cache=5, contact_rate=0.05, demand=zipf(50), utility=Step(tau))
    >>> optimum_over(build, [1, 10]).welfare.round(4)
    array([0.5958, 0.9579])
    """
    rows = floats(values, "values")
    if rows.ndim == 0 or len(rows) == 0:
        raise InputError("values must be a list with at least one entry")
    network = _checked(build, rows, 0)
    batch = max(min(_SIDE_BY_SIDE // network.demand.size, len(rows)), 1)
    size = batch * min(_BATCHES_A_CALL, math.ceil(len(rows) / batch))
    calls = rows[in_chunks(len(rows), size)]
    with ThreadPoolExecutor(cores()) as pool:
        parts = list(pool.map(_solver(Snapshot(build, rows[0]), batch, **options), calls))
    found = Optimum(*(np.concatenate(field)[: len(rows)] for field in zip(*parts, strict=True)))
    for place in np.flatnonzero(~found.converged):
        _checked(build, rows, int(place))
    if unfinished := np.count_nonzero(~found.converged):
        message = (
            f"{unfinished} of {len(rows)} solves did not converge, and are not optima; raise max_steps or tolerance"
        )
        warnings.warn(message, JaxcacheWarning, stacklevel=2)
    return found
