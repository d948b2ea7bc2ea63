"""The optimum with fractional copies for a batch of networks."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcache.engine.batch import Batch
from jaxcache.model.network import Network
from jaxcache.scenario.schema import SolveSection
from jaxcache.theory.optimum import Optimum, Settings, has_one_holder, search


@functools.cache
def _searcher(single: bool) -> Callable[[Any], Optimum]:
    return lambda given: search(given[0], given[1], single, given[2])


def _searched(networks: Batch[Network], section: SolveSection, starts: np.ndarray | None = None) -> Optimum:
    single, size = has_one_holder(networks.first), len(networks)
    settings = Batch(Settings(section.tolerance, section.max_steps, section.starts), size)
    given = Batch.zip(networks, settings, Batch(None, size) if starts is None else Batch.from_rows(starts))
    return given.map(_searcher(single), side_by_side=single).full()


def relaxed_optima(networks: Batch[Network], section: SolveSection, copies: np.ndarray, whole: np.ndarray) -> Optimum:
    """The optima, with a row for each network. None is below `whole`, the welfare of the best whole `copies`."""
    found = Optimum(*map(np.array, _searched(networks, section)))
    with np.errstate(invalid="ignore"):
        local = np.flatnonzero(found.converged & ~found.proved_global & (found.welfare < whole - 1e-9 * np.abs(whole)))
    if len(local):
        again = _searched(networks.rows(local), section, copies[local] / networks.first.nodes[:, None])
        for field, better in zip(found, again, strict=True):
            field[local] = better
    return found
