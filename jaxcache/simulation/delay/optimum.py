"""The best fixed placement for a study of delay, and its welfare: the yardstick of every loss."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import Array

from jaxcache.engine.batch import Batch
from jaxcache.engine.code import content_digest, signature
from jaxcache.engine.memo import Memo
from jaxcache.model.network import Network
from jaxcache.model.welfare import item_welfare
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.theory import placements
from jaxcache.theory.trace.layout import uncovered
from jaxcache.theory.trace.optimum import TraceOptimum, best_on_trace, fitted_placement
from jaxcache.theory.trace.replay import Log, TraceReplay

T = TypeVar("T")

_searched = Memo(256)  # the `optimal` policy and the yardstick want the same search
_replays = Memo(4)  # what is worked out from a replay is remembered by its identity


def best_copies(networks: Batch[Network], min_copies: int = 0) -> np.ndarray:
    """The best whole copies under Poisson contacts, of shape (networks, classes, items)."""
    firsts, rows = networks.distinct()
    if np.count_nonzero(networks.first.cache) <= 1:
        return placements.optimal_batch(networks.rows(firsts).lifted(), min_copies)[rows]

    def search(network: Network) -> np.ndarray:
        key = signature(network), content_digest(network), min_copies
        return _searched(key, lambda: placements.optimal(network, min_copies))

    return np.array([search(networks[row]) for row in firsts])[rows]


def _welfare(placed: tuple[Network, Array]) -> Array:
    network, copies = placed
    return item_welfare(network, copies / network.nodes[:, None]).sum()


def welfare_of(networks: Batch[Network], copies: np.ndarray) -> np.ndarray:
    """The welfare of each network's copies under Poisson contacts."""
    return np.asarray(Batch.zip(networks, Batch.from_rows(copies)).map(_welfare).full())


def _span(study: DelayStudy) -> tuple[float, float]:
    """When requests count."""
    return float(study.timeline.warmup), float(study.timeline.horizon - study.cooldown)


def _replay_key(study: DelayStudy) -> Any:
    return content_digest((study.contacts, study.requests)), _span(study)


def replay_of(study: DelayStudy) -> TraceReplay:
    """The replayed contacts, and the requests that the simulator counts."""

    def work() -> TraceReplay:
        assert study.contacts is not None
        period = None if study.contacts.period is None else float(study.contacts.period)
        log = None if study.requests is None else Log(*study.requests.recorded())
        time, first, second = study.contacts.recorded()
        return TraceReplay(time, first, second, *_span(study), period, log)

    return _replays(_replay_key(study), work)


def why_not_on_trace(study: DelayStudy) -> str | None:
    """Why the optimum of a study cannot be that on a replayed trace, or None if it is."""
    return "no contacts are replayed" if study.contacts is None else uncovered(study.network, replay_of(study))


def _remembered(study: DelayStudy, search: Callable[..., T], *options: Any) -> T:
    key = search, signature(study.network), content_digest(study.network), _replay_key(study), options
    return _searched(key, lambda: search(study.network, replay_of(study), *options))


def best_on_replay(study: DelayStudy, min_copies: int = 0) -> TraceOptimum:
    return _remembered(study, best_on_trace, min_copies)


def fitted_on_replay(study: DelayStudy, fit: tuple[float, float], min_copies: int) -> np.ndarray:
    """Whether each node holds each item, in the best placement for the contacts of one span."""
    return _remembered(study, fitted_placement, fit, min_copies)
