"""What one policy at one point of a sweep hands to an executor."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxcache.engine.machine import Machine
from jaxcache.engine.random import Key
from jaxcache.engine.runnable import Results, Runnable
from jaxcache.engine.source import Source
from jaxcache.errors import InputError
from jaxcache.model.network import node_classes
from jaxcache.model.pytree import Pytree
from jaxcache.simulation.policy import Packed

_NOT_SERIES = ("by_class", "by_node", "by_item", "delay")
_NOT_RATIOS = (*_NOT_SERIES, "copies")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Timeline:
    """When requests count, and what is recorded. Series have `times` even steps up to the horizon."""

    horizon: Any
    warmup: Any = 0.0
    record: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    times: int = dataclasses.field(default=100, metadata={"static": True})
    own: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    """Those in `record` that are some protocol's own series, and so mean nothing else."""

    @property
    def measured(self) -> tuple[str, ...]:
        """What the simulator itself is asked to record."""
        return tuple(name for name in self.record if name not in self.own)

    @property
    def steps(self) -> int:
        """Those of a series; 0 if none is recorded."""
        return self.times if self.own or set(self.record).difference(_NOT_SERIES) else 0

    @property
    def recorded_at(self) -> np.ndarray:
        return np.linspace(0, self.horizon, self.steps + 1, axis=-1)[..., 1:] if self.steps else np.empty(0)

    def groups(self, nodes: np.ndarray, items: int, member: np.ndarray | None) -> dict[str, int]:
        """For each breakdown that is asked for, the suffix of its results and the number of its groups."""
        classes = len(nodes) if member is None else int(member.max()) + 1
        sizes = {"by_class": classes, "by_node": int(nodes.sum()), "by_item": items}
        groups = {f"_{name}": size for name, size in sizes.items() if name in self.measured}
        if "delay" in self.measured:  # the distribution of all requests is that of one more group
            groups[""] = 1
        return groups | ({"_series": self.steps} if set(self.measured).difference(_NOT_RATIOS) else {})


class Pauses(Pytree):
    """The `times` at which the event loop pauses, in order, merged from named groups.

    `of[name]` says where the times of a group fall among them. Times lie along the last axis.
    """

    def __init__(self, **groups: np.ndarray) -> None:
        points = np.broadcast_shapes(*(group.shape[:-1] for group in groups.values()))
        spread = [np.broadcast_to(group, (*points, group.shape[-1])) for group in groups.values()]
        times = np.concatenate(spread, axis=-1)
        order = np.argsort(times, kind="stable")
        self.times = np.take_along_axis(times, order, axis=-1)
        ends = np.cumsum([group.shape[-1] for group in spread])
        places = np.split(np.argsort(order).astype(np.int32), ends[:-1], axis=-1)
        self.of = dict(zip(groups, places, strict=True))


def column(value: Any) -> np.ndarray:
    """A number, or one for each point of a sweep, with a last axis of length 1."""
    return np.asarray(value, float)[..., None]


def span(start: Any, end: Any) -> np.ndarray:
    """Two times, or two for each point of a sweep, along a last axis."""
    return np.stack(np.broadcast_arrays(start, end), axis=-1)


def recording_bytes(nodes: np.ndarray, items: int, timeline: Timeline) -> int:
    """Roughly the memory of the series and the breakdowns."""
    series = 8 * timeline.steps * items * (int(nodes.sum()) if "votes" in timeline.record else 2)
    return series + 160 * sum(timeline.groups(nodes, items, None).values())


class Setup(Runnable):
    """`simulation` is the class that runs it, and `member` the scenario's class of each of the model's."""

    static: ClassVar[tuple[str, ...]] = ("simulation", "nodes", "items", "record", "measured", "groups", "own_bytes")
    sources: dict[int, Source]
    pauses: Pauses
    sizes: Any
    own_bytes: int

    def __init__(
        self, simulation: type, policy: Packed, nodes: np.ndarray, items: int, timeline: Timeline, member: Any
    ) -> None:
        self.simulation, self.policy = simulation, policy
        self.nodes, self.items = int(nodes.sum()), items
        self.record, self.measured = timeline.record, timeline.measured
        self.groups = tuple(timeline.groups(nodes, items, member).items())
        self.node_class = (node_classes(nodes) if len(nodes) > 1 else np.zeros(1)).astype(np.int32)
        self.member = None
        if "by_class" in self.measured:
            self.member = (np.arange(len(nodes)) if member is None else member).astype(np.int32)
        self.horizon, self.warmup = np.asarray(timeline.horizon, float), np.asarray(timeline.warmup, float)

    def events(self) -> float:
        """About how many events one network takes."""
        return sum(source.expected(float(self.horizon)) for source in self.sources.values())

    def simulate(self, machine: Machine, key: Key, replicate: Array, pool_size: int) -> Results:
        return self.simulation(self, machine, key, replicate, pool_size).run()

    def with_own(self, measures: Results, own: Results) -> Results:
        """The measures and the protocol's own results. A name that any protocol records is no longer a measure's."""
        taken = set(self.record).difference(self.measured)
        return {name: value for name, value in measures.items() if name not in taken} | own

    def least_pool_size(self) -> int:
        return 16 * self.nodes

    def state_bytes(self) -> int:
        return self.own_bytes

    def has_large_results(self) -> bool:
        return bool(self.record)

    def overflowed(self, pool_size: int) -> Exception:
        return InputError(f"more than {pool_size:,} requests wait at once in one network; lower demand.rate or horizon")
