"""A replayed trace, and each node's meetings and counted requests on the simulator's clock."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from jaxcache.errors import InputError

_MOST_MEETINGS = 30_000_000  # of a cyclic trace, written out turn by turn


class Log(NamedTuple):
    """Recorded requests, in order of time."""

    time: np.ndarray
    node: np.ndarray
    item: np.ndarray


class Meetings(NamedTuple):
    """One node's meetings, in order of time."""

    time: np.ndarray
    partner: np.ndarray


class Requests(NamedTuple):
    """One node's counted requests, as spans of time that none of its meetings divides, in order.

    `mass` is the share of the counted time that a span stands for. A request of a log is a span of no length with an
    `item`, and its mass is its share of the counted requests.
    """

    start: np.ndarray
    end: np.ndarray
    mass: np.ndarray
    item: np.ndarray | None

    def sample(self, count: int, generator: np.random.Generator) -> "Requests":
        """The spans of `count` request times, one from each equal part of the mass, weighted so as to have no bias."""
        if not len(self.mass):
            return self
        running = np.cumsum(self.mass)
        each = running[-1] / count
        drawn = np.searchsorted(running[:-1], (np.arange(count) + generator.random(count)) * each, side="right")
        kept, times = np.unique(drawn, return_counts=True)
        return Requests(self.start[kept], self.end[kept], times * each, None if self.item is None else self.item[kept])


@dataclasses.dataclass(frozen=True, eq=False)
class TraceReplay:
    """Nodes `first[k]` and `second[k]` meet at `time[k]`. Requests made from `warmup` up to `until` count.

    With a `period`, the meetings start again after each. Without a `log`, requests are Poisson at the network's demand.
    Nodes are numbered class by class. What is worked out from a replay is remembered by its identity, so keep it.
    """

    time: np.ndarray
    first: np.ndarray
    second: np.ndarray
    warmup: float
    until: float
    period: float | None = None
    log: Log | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.warmup < self.until < np.inf:
            raise InputError(
                f"requests count from {self.warmup:g} until {self.until:g}; give a warmup of 0 or more, and a later end"
            )
        for time in (self.time, *([] if self.log is None else [self.log.time])):
            if not (np.isfinite(time).all() and (np.diff(time, prepend=0) >= 0).all()):
                raise InputError("replayed events need finite times from 0 on, in rising order")
        if np.any(alone := self.first == self.second):
            raise InputError(f"a replayed contact has node {self.first[alone][0]} meet itself; leave it out")
        if self.period is not None and not (self.period > 0 and self.period >= self.time.max(initial=0)):
            raise InputError(f"the period is {self.period:g}; it must be positive, and last until the last meeting")

    def check(self, nodes: int, items: int) -> None:
        """Refuse events that name a node or an item that the network lacks."""
        columns = [("node", self.first, nodes), ("node", self.second, nodes)]
        if self.log is not None:
            columns += [("node", self.log.node, nodes), ("item", self.log.item, items)]
        for name, column, count in columns:
            for value in column[(column < 0) | (column >= count)]:
                raise InputError(f"a replayed event names {name} {value}; the network has 0 to {count - 1}")

    def repeating(self, start: float, end: float) -> Self:
        """A trace that consists of the meetings from `start` up to `end`, over and over, with Poisson requests."""
        inside = (self.time >= start) & (self.time < end)
        return type(self)(
            self.time[inside] - start, self.first[inside], self.second[inside], 0, end - start, end - start
        )

    def obstacle(self, slot: float | None) -> str | None:
        """Why the welfare on this replay cannot be worked out, or None."""
        edges, _ = self._counted(slot)
        if self.log is not None and not self._counted_log(slot).time.size:
            return f"the log has no request from {self.warmup:g} until {self.until:g}"
        if edges[0] >= edges[-1]:
            return f"no slot starts from {self.warmup:g} until {self.until:g}"
        meetings = len(self._turns(slot)) * len(self.time)
        if self.period is not None and meetings > _MOST_MEETINGS:
            return f"the cyclic trace has {meetings:,} meetings to follow, over the limit of {_MOST_MEETINGS:,}"
        return None

    def by_node(self, nodes: int, slot: float | None) -> Iterator[tuple[Meetings, Requests]]:
        """What happens to each node. In slotted time the clock counts slots."""
        time, first, second = self._meetings(slot)
        time, partner = np.repeat(time, 2), np.column_stack([second, first]).ravel()
        meetings = [Meetings(time[own], partner[own]) for own in split(np.column_stack([first, second]).ravel(), nodes)]
        if self.log is None:
            edges, repeats = self._counted(slot)
            return ((own, _spans(own.time, edges, repeats)) for own in meetings)
        log = self._counted_log(slot)
        mass = np.full(len(log.time), 1 / len(log.time))
        requests = (Requests(log.time[own], log.time[own], mass[own], log.item[own]) for own in split(log.node, nodes))
        return zip(meetings, requests, strict=True)

    def _counted(self, slot: float | None) -> tuple[np.ndarray, np.ndarray]:
        """The edges of the stretches in which requests count, and how often each does.

        Under Poisson requests in continuous time, every turn of a cyclic trace is like the first.
        """
        edges = np.array([self.warmup, self.until], float)
        if slot is not None:
            nearest = np.round(edges / slot)
            return nearest + (nearest * slot < edges), np.ones(1)
        if self.period is None or self.log is not None or self.until - self.warmup <= self.period:
            return edges, np.ones(1)
        turns, rest = divmod(self.until - self.warmup, self.period)
        return self.warmup + np.array([0, rest, self.period]), np.array([turns + 1, turns])

    def _counted_log(self, slot: float | None) -> Log:
        assert self.log is not None
        time = self.log.time if slot is None else np.floor(self.log.time / slot)
        (start, end), _ = self._counted(slot)
        counted = (time >= start) & (time < end)
        return Log(time[counted], self.log.node[counted], self.log.item[counted])

    def _turns(self, slot: float | None) -> range:
        """The turns of the trace that can serve a counted request."""
        if self.period is None:
            return range(1)
        edges = self._counted(slot)[0] * (slot or 1)
        return range(max(int(edges[0] / self.period) - 1, 0), int(edges[-1] / self.period) + 2)

    def _meetings(self, slot: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        turns = np.array(self._turns(slot))
        time = (self.time + turns[:, None] * (self.period or 0.0)).ravel()
        if slot is not None:
            time = np.floor(time / slot) + 1
        return time, np.tile(self.first, len(turns)), np.tile(self.second, len(turns))


def split(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """The places, in order, of each label from 0 to below `count`."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])


def _spans(meetings: np.ndarray, edges: np.ndarray, repeats: np.ndarray) -> Requests:
    cuts = np.union1d(edges, meetings[(meetings > edges[0]) & (meetings < edges[-1])])
    stretch = np.searchsorted(edges, cuts[:-1], side="right") - 1
    mass = np.diff(cuts) * repeats[stretch]
    return Requests(cuts[:-1], cuts[1:], mass / mass.sum(), None)
