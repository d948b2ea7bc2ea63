"""The times of all pairs laid end to end on one axis, where a sort of plain integers orders them by pair, then time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcache.traces import bulk
from jaxcache.traces.bulk import by_blocks, each_block, extremes, squeeze, threaded
from jaxcache.traces.cells import Ints
from jaxcache.traces.sorting import KEY_BITS, Field, sort_keys, sort_rows


class Timeline(NamedTuple):
    """Sorted places of starts and of ends. A pair has twice the room that it needs, so two pairs never look near."""

    starts: Ints
    ends: Ints  # the same array, for instants
    time: Field
    first_pair: int

    def gaps(self) -> Ints:
        """From each instant to the same pair's next, where that is later."""
        steps = np.diff(self.starts)
        return steps[(steps > 0) & (steps <= self.time.steps)] * self.time.step

    def least_gap(self) -> int | None:
        def least(one: Ints, following: Ints) -> int:
            steps = following - one
            steps -= 1
            return int(steps.view(np.uint64).min()) + 1  # no gap at all wraps round to the greatest

        steps = min(each_block(least, self.starts[:-1], self.starts[1:]), default=2**64)
        return steps * self.time.step if steps <= self.time.steps else None

    def joined(self, gap: int) -> list[Ints]:
        """The pair, start and end of each run with no gap over `gap`. This uses up the timeline.

        Starts and ends were sorted apart: a run is over where the k-th end falls before the next start.
        """
        reach = min(gap // self.time.step, self.time.steps)
        edge = np.ones(len(self.starts) + 1, bool)
        by_blocks(lambda end, start: [start - end > reach], self.ends[:-1], self.starts[1:], reuse=[edge[1:-1]])
        ends = by_blocks(lambda part: [part], self.ends)[0] if self.ends is self.starts else self.ends
        sides = (self.starts, edge[:-1]), (ends, edge[1:])
        starts, ends = threaded(lambda side: squeeze(*side), sides, len(edge) > bulk.BLOCK)

        def read(start: Ints, end: Ints) -> list[NDArray]:
            pair = start >> (self.time.bits + 1)
            if self.first_pair:
                pair += self.first_pair
            return [self.time.decode(start), self.time.decode(end), pair]

        start, end, pair = by_blocks(read, starts, ends, reuse=[starts, ends])
        return [pair, start, end]


def lay_out(pair: Ints, *times: Ints) -> list[Timeline]:
    """Timelines of instants, or of starts and ends, in order of pair: as many as it takes to fit the integers."""
    time, last_pair = Field.of(*times), extremes(pair)[1]
    if last_pair.bit_length() + time.bits + 1 > KEY_BITS:
        time = time.coarsest(*times)
    spare = max(KEY_BITS - time.bits - 1, 0)
    if not last_pair >> spare:
        return [_timeline(pair, times, time, 0)]
    group, order = sort_rows(pair >> spare, np.arange(len(pair)))
    pair, *columns = by_blocks(lambda part: [column[part] for column in (pair, *times)], order)
    cuts = [0, *np.flatnonzero(np.diff(group)) + 1, len(group)]
    return [
        _timeline(pair[rows], [column[rows] for column in columns], time, int(group[rows.start]) << spare)
        for rows in map(slice, cuts, cuts[1:])
    ]


def _timeline(pair: Ints, times: Sequence[Ints], time: Field, first_pair: int) -> Timeline:
    def place(pair: Ints, *times: Ints) -> list[Ints]:
        room = (pair - first_pair if first_pair else pair) << (time.bits + 1)
        return [time.encode(part) | room for part in times]

    places = by_blocks(place, pair, *times)
    sort_keys(*places)
    return Timeline(places[0], places[-1], time, first_pair)
