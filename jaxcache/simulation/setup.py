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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Timeline:
    """When requests count, and what is recorded at `times` even steps up to the horizon."""

    horizon: Any
    warmup: Any = 0.0
    record: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    times: int = dataclasses.field(default=100, metadata={"static": True})

    @property
    def recorded_at(self) -> np.ndarray:
        return np.linspace(0, self.horizon, self.times + 1, axis=-1)[..., 1:] if self.record else np.empty(0)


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


def series_bytes(nodes: int, items: int, times: int, record: tuple[str, ...]) -> int:
    return 8 * times * items * (nodes if "votes" in record else 2)


class Setup(Runnable):
    """`simulation` is the class that runs it."""

    static: ClassVar[tuple[str, ...]] = ("simulation", "nodes", "items", "record")
    sources: dict[int, Source]
    pauses: Pauses

    def __init__(self, simulation: type, policy: Packed, nodes: np.ndarray, items: int, timeline: Timeline) -> None:
        self.simulation, self.policy = simulation, policy
        self.nodes, self.items, self.record = int(nodes.sum()), items, timeline.record
        self.node_class = (node_classes(nodes) if len(nodes) > 1 else np.zeros(1)).astype(np.int32)
        self.horizon, self.warmup = np.asarray(timeline.horizon, float), np.asarray(timeline.warmup, float)

    def events(self) -> float:
        """About how many events one network takes."""
        return sum(source.expected(float(self.horizon)) for source in self.sources.values())

    def simulate(self, machine: Machine, key: Key, replicate: Array, pool_size: int) -> Results:
        return self.simulation(self, machine, key, replicate, pool_size).run()

    def least_pool_size(self) -> int:
        return 16 * self.nodes

    def has_large_results(self) -> bool:
        return bool(self.record)

    def overflowed(self, pool_size: int) -> Exception:
        return InputError(f"more than {pool_size:,} requests wait at once in one network; lower demand.rate or horizon")
