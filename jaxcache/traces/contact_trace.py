"""Contacts among numbered nodes, and what is estimated from them."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcache.errors import InputError
from jaxcache.traces import summaries
from jaxcache.traces.arrays import SECOND, Codes, Floats, Ints, count_up
from jaxcache.traces.reader.labels import natural_order

MEETING_LIMIT = 200_000_000


class ClassRates(NamedTuple):
    """`rates[a, b]` is the meetings a second of one node of class `a` with one other of class `b`."""

    names: tuple[str, ...]
    sizes: Ints
    index: Codes  # type: ignore[assignment]  # the class of each node; hides tuple.index
    rates: Floats


@dataclass(frozen=True, eq=False)
class ContactTrace:
    """Contact `k` joins nodes `first[k] < second[k]` from `start[k]` to `end[k]`, in order of start.

    Times are seconds since `origin`, which is on the file's clock. `labels` and `classes` have an entry for each node.
    """

    start: Floats
    end: Floats
    first: Codes
    second: Codes
    labels: tuple[str, ...]
    classes: tuple[str, ...] | None
    origin: float
    duration: float
    repeat_every: float | None = None
    reading: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"ContactTrace({self.nodes} nodes, {len(self.start):,} contacts, {self.duration:g} s)"

    @property
    def nodes(self) -> int:
        return len(self.labels)

    @cached_property
    def digest(self) -> str:
        """Equal for traces that simulate alike, whatever their files' layout, order or clock."""
        description = [self.labels, self.classes, self.duration, self.repeat_every]
        return summaries.digest(description, self.start, self.end, self.first, self.second)

    def _repeats(self) -> Ints:
        """How many meetings each contact holds."""
        if self.repeat_every is None:
            return np.ones(len(self.start), np.int64)
        counts = np.floor((self.end - self.start + 0.5 / SECOND) / self.repeat_every) + 1
        if counts.sum() > MEETING_LIMIT:
            raise InputError(
                f"repeat_every = {self.repeat_every:g} gives {counts.sum():.3g} meetings, "
                f"over the limit of {MEETING_LIMIT:,}; raise it"
            )
        return counts.astype(np.int64)

    def meetings(self) -> tuple[Floats, Codes, Codes]:
        """The time and two nodes of each meeting, in order: a contact's start, and each `repeat_every` it lasts."""
        if self.repeat_every is None:
            return self.start, self.first, self.second
        contact, nth = count_up(self._repeats())
        time = np.minimum(self.start[contact] + nth * self.repeat_every, self.end[contact])
        order = np.argsort(time, kind="stable")
        return time[order], self.first[contact[order]], self.second[contact[order]]

    def _counts(self, group: NDArray, groups: int) -> Floats:
        """Meetings between groups of nodes. Those within a group count twice, once from each side."""
        cell = group[self.first].astype(np.int64) * groups + group[self.second]
        counts = np.bincount(cell, self._repeats(), groups**2).reshape(groups, groups)
        return (counts + counts.T).astype(np.float64)

    def pair_rates(self) -> Floats:
        """Meetings a second for each pair: a symmetric matrix with zeros on its diagonal."""
        return summaries.rates(self._counts(np.arange(self.nodes), self.nodes), self.duration)

    def class_rates(self) -> ClassRates:
        """The mean of the pair rates between and within classes. A trace without classes has one, named "all"."""
        classes = self.classes or ("all",) * self.nodes
        numbers = {name: number for number, name in enumerate(natural_order(set(classes)))}
        index = np.array([numbers[name] for name in classes], np.int32)
        sizes = np.bincount(index)
        pairs = np.maximum(np.outer(sizes, sizes) - np.diag(sizes), 1)
        rates = summaries.rates(self._counts(index, len(sizes)) / pairs, self.duration)
        return ClassRates(tuple(numbers), sizes, index, rates)

    def memoryless(self, seed: int | np.random.SeedSequence = 0) -> "ContactTrace":
        """The twin in which each pair meets at Poisson times, at its rate here. Its contacts have no length."""
        generator = np.random.default_rng(seed)
        _, first, second = self.meetings()
        # A Poisson number of meetings, each for the pair of a real one drawn at random, is Poisson for every pair.
        drawn = generator.integers(len(first), size=generator.poisson(len(first)))
        time = np.sort(generator.uniform(0, self.duration, len(drawn)))
        return replace(self, start=time, end=time, first=first[drawn], second=second[drawn], repeat_every=None)

    def inter_contact_times(self) -> Floats:
        """The seconds from the end of each contact to the start of the same pair's next."""
        order = np.lexsort((self.second, self.first))
        same_pair = (np.diff(self.first[order]) == 0) & (np.diff(self.second[order]) == 0)
        return (self.start[order[1:]] - self.end[order[:-1]])[same_pair]

    def summary(self) -> dict[str, Any]:
        """What the trace holds and how it was read, ready for JSON. `start` and `end` are on the file's clock."""
        gaps = self.inter_contact_times()
        meetings = int(self._repeats().sum())
        sizes = Counter(self.classes or ())
        return {
            "kind": "contacts",
            "nodes": self.nodes,
            "contacts": len(self.start),
            "meetings": meetings,
            "pairs": len(self.start) - len(gaps),
            "start": self.origin,
            "end": round(self.origin + self.duration, 6),
            "duration": self.duration,
            "contact_rate": 2 * meetings / (self.nodes * (self.nodes - 1) * self.duration) if self.duration else None,
            "contact_duration": summaries.spread(self.end - self.start),
            "inter_contact_time": summaries.spread(gaps),
            "classes": {name: sizes[name] for name in natural_order(sizes)} or None,
            "digest": self.digest,
            "reading": self.reading,
        }
