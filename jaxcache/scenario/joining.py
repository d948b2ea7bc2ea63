"""A log of requests beside a trace of contacts: which client is which node, and when its requests are made."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np

from jaxcache.errors import InputError, JaxcacheWarning


def join(contacts: Any, log: Any, by: str | None, clock: str | None) -> tuple[Any, float]:
    """The log with client `k` as node `k`, and the time of its start on the clock of the contacts.

    `by` and `clock` are the keys `demand.join` and `demand.clock`. Where one is left out and the traces do not settle
    it, this warns.
    """
    joined, start, doubts = _joined(contacts, log, by, clock)
    for doubt in doubts:
        warnings.warn(doubt, JaxcacheWarning, stacklevel=2)
    return joined, start


@functools.lru_cache(maxsize=4)
def _joined(contacts: Any, log: Any, by: str | None, clock: str | None) -> tuple[Any, float, list[str]]:
    doubts: list[str] = []
    numbers = {label: number for number, label in enumerate(contacts.labels)}
    nodes = np.array([numbers.get(client, -1) for client in log.clients], np.int32)
    if by == "id" and np.all(nodes < 0):
        raise InputError('demand.join is "id", but no client of demand.trace is a node of network.trace; remove it')
    if by is None and np.all(nodes < 0):
        own_clock = "" if clock == "shared" else ", and both start at time 0"
        doubts.append(
            f"demand.trace and network.trace share no id, so the log's clients are taken as the trace's first nodes"
            f'{own_clock}; set demand.join = "position" if that is meant'
        )
    by_id = by != "position" and np.any(nodes >= 0)
    if by_id:
        if by is None and np.any(nodes < 0):
            doubts.append(_strangers(log, nodes < 0))
        log = dataclasses.replace(log, client=nodes[log.client], clients=contacts.labels)
        log = _only(log, log.client >= 0)
    if clock == "own" or (clock is None and not by_id):
        return log, 0.0, doubts
    start = round(log.origin - contacts.origin, 6)
    times = np.round(log.time + start, 6)
    if not np.any((times >= 0) & (times <= contacts.duration)):
        apart = f"no request of demand.trace ({_span(log)}) is made during network.trace ({_span(contacts)})"
        if clock == "shared":
            raise InputError(f'{apart}; choose windows that overlap, or set demand.clock = "own"')
        doubts.append(f'{apart}, so both are taken to start at time 0; set demand.clock = "own" if that is meant')
        return log, 0.0, doubts
    if clock is None and (early := np.count_nonzero(times < 0)):
        doubts.append(
            f"{early:,} of {len(times):,} requests of demand.trace come before network.trace begins, and are left out; "
            f'set network.start = {log.origin:.15g} to keep them, or demand.clock = "shared" if that is meant'
        )
    return _only(log, times >= 0), start, doubts


def _only(log: Any, kept: np.ndarray) -> Any:
    return dataclasses.replace(log, time=log.time[kept], client=log.client[kept], item=log.item[kept])


def _span(trace: Any) -> str:
    return f"{trace.origin:.15g} to {trace.origin + trace.duration:.15g} s"


def _strangers(log: Any, unknown: np.ndarray) -> str:
    example = log.clients[np.argmax(unknown)]
    return (
        f"{unknown.sum():,} of the {len(unknown):,} clients of demand.trace, such as {example!r}, are not nodes of "
        f"network.trace, so their {unknown[log.client].sum():,} of {len(log.time):,} requests are left out; set "
        'demand.join = "id" if that is meant, or "position" to take the clients as the first nodes'
    )
