"""Legs to contacts. The times at which a pair comes into and out of range are solved for, not sampled.

Legs are cut at the edges of slices of time, and into pieces no longer than a `reach`. Two pieces of one slice can only
be in range if their middles are within `radius + reach`, which a sweep finds for a batch of many slices at once.
The cuts decide how times round to the microsecond, so other cuts would change the digests of traces.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcache.traces.arrays import SECOND, Codes, Floats, Ints, count_up
from jaxcache.traces.intervals import Intervals, join
from jaxcache.traces.legs import Legs
from jaxcache.traces.reading import Reading

BATCH = 20_000  # pieces, or pairs of them, worked on at once


class Moves(NamedTuple):
    """Straight, and at constant speed. Vectors have a row for each axis."""

    node: Codes
    start: Ints
    end: Ints
    place: Floats  # at the start
    velocity: Floats  # metres a microsecond

    @classmethod
    def along(cls, legs: Legs, first: Ints) -> "Moves":
        """The legs that start at these fixes, within the window."""
        fixes, last = legs.fixes, first + legs.onward[first]
        start, end, place = fixes.time[first], fixes.time[last], fixes.place.take(first, axis=1)
        velocity = (fixes.place.take(last, axis=1) - place) / np.maximum(end - start, 1)
        return cls(fixes.node[first], start, end, place, velocity).between(*legs.window)

    @property
    def speed(self) -> Floats:
        return np.sqrt(_dot(self.velocity, self.velocity))

    def take(self, rows: Ints) -> "Moves":
        return Moves._make(values.take(rows, axis=-1) for values in self)

    def at(self, time: NDArray) -> Floats:
        return self.place + self.velocity * (time - self.start).astype(np.float64)

    def between(self, start: NDArray | int, end: NDArray | int) -> "Moves":
        """The part of each move within these times. Each must have one."""
        start, end = np.maximum(self.start, start), np.minimum(self.end, end)
        return Moves(self.node, start, end, self.at(start), self.velocity)


def find_contacts(legs: Legs, reading: Reading) -> Intervals:
    radius, found = reading.facts["radius"], []
    if not len(legs.first):
        return Intervals.of_all([])
    reach, width, batches = _plan(legs, radius)
    under_way, taken = legs.first[:0], 0
    for low, high, begun in reading.steps(batches, "finding contacts", "batches"):
        under_way, taken = np.append(under_way, legs.first[taken:begun]), begun
        under_way = under_way[legs.fixes.time[under_way + legs.onward[under_way]] >= low]
        for pieces, slices in _pieces(Moves.along(legs, under_way).between(low, high), width, reach):
            near = _neighbours(pieces, slices, radius, reach)
            found.append(join(Intervals.of_all(_in_range(one, other, radius) for one, other in near)))
    return join(Intervals.of_all(found))


def _plan(legs: Legs, radius: float) -> tuple[float, int, list[tuple[int, int, int]]]:
    """The reach, the width of a slice, and each batch's start and end, with the number of legs begun by that end."""
    start, span, speed = np.empty_like(legs.first), np.empty_like(legs.first), np.empty(len(legs.first))
    for some in (slice(at, at + BATCH) for at in range(0, len(start), BATCH)):
        moves = Moves.along(legs, legs.first[some])
        start[some], span[some], speed[some] = moves.start, moves.end - moves.start, moves.speed
    reach = max(radius, float(np.mean(span * speed)) / 4)
    usual_span = np.mean(span[span > 0]) if span.any() else SECOND
    width = max(int(min(usual_span, reach / max(np.quantile(speed, 0.75), 1e-30))), 1)
    load = np.cumsum(span // width + 1)
    lows = np.unique(start[np.searchsorted(load, np.arange(0, load[-1], BATCH), side="right")] // width * width)
    highs = np.append(lows[1:], np.max(start + span))
    return reach, width, list(zip(lows, highs, np.searchsorted(start, highs, side="right"), strict=True))


def _dot(one: Floats, other: Floats) -> Floats:
    return (one * other).sum(axis=0)


def _pieces(moves: Moves, width: int, reach: float) -> Iterator[tuple[Moves, Ints]]:
    """The pieces of these moves, and the slice of each. Nodes that stand for long may make too many for one go."""
    first, stop = moves.start // width, moves.end // width + 1
    for low, high in pairwise(np.linspace(first.min(), stop.max(), np.sum(stop - first) // (9 * BATCH) + 2, dtype=int)):
        index, nth = count_up(stop.clip(low, high) - first.clip(low, high))
        slices = first.clip(low, high)[index] + nth
        sliced = moves.take(index).between(slices * width, (slices + 1) * width)
        parts = ((sliced.end - sliced.start) * sliced.speed // reach).astype(np.int64) + 1
        index, nth = count_up(parts)
        start, span, parts = sliced.start[index], (sliced.end - sliced.start)[index], parts[index]
        pieces = sliced.take(index).between(start + span * nth // parts, start + span * (nth + 1) // parts)
        yield from [(pieces, slices[index])] if len(index) else []


def _neighbours(pieces: Moves, slices: Ints, radius: float, reach: float) -> Iterator[tuple[Moves, Moves]]:
    """Pairs of pieces that may come within `radius` of each other, some at a time."""
    middle = pieces.at((pieces.start + pieces.end) / 2)
    middle -= middle.mean(axis=1, keepdims=True)
    y, x = np.linalg.eigh(middle @ middle.T).eigenvectors.T[-2:] @ middle  # along the two axes of widest spread
    share = pieces.speed * (pieces.end - pieces.start) / 2 + radius * 0.505  # of the distance at which a pair may meet
    for one, other in _sweep(x, y, slices - slices.min(), (radius + reach) * 1.01):
        close = np.flatnonzero((x[one] - x[other]) ** 2 + (y[one] - y[other]) ** 2 <= (share[one] + share[other]) ** 2)
        one, other = one[close], other[close]
        at_once = (pieces.start[one] <= pieces.end[other]) & (pieces.start[other] <= pieces.end[one])
        wanted = np.flatnonzero(at_once & (pieces.node[one] != pieces.node[other]))
        yield pieces.take(one[wanted]), pieces.take(other[wanted])


def _sweep(x: Floats, y: Floats, slices: Ints, within: float) -> Iterator[tuple[Ints, Ints]]:
    """Pairs of points of one slice, among them all that are `within` of each other.

    The ground is cut into strips that wide, and the strips of all slices are laid end to end on one line. There a
    point's neighbours lie in two runs: just after it, and beside it in the next strip.
    """
    strip, strips = pd.factorize(slices * (np.ptp(y) // within + 3) + np.floor(y / within), sort=True)
    strip = np.cumsum(np.minimum(np.diff(strips, prepend=strips[0]), 2))[strip]  # one empty strip stands for many
    length = np.ptp(x) + 2 * within
    order = np.argsort(strip * length + x)
    line = (strip * length + x)[order]
    after, beside = np.arange(len(line)) + 1, np.searchsorted(line, line + length - within)
    for first, far in ((after, line + within), (beside, line + length + within)):
        counts = np.searchsorted(line, far) - first
        for some in np.array_split(np.arange(len(line)), counts.sum() // (2 * BATCH) + 1):
            index, nth = count_up(counts[some])
            yield order[some][index], order[first[some][index] + nth]


def _in_range(one: Moves, other: Moves, radius: float) -> Intervals:
    """When each of `one` is within `radius` of its partner: between the roots of |apart + closing t| = radius."""
    start, end = np.maximum(one.start, other.start), np.minimum(one.end, other.end)
    apart, closing = one.at(start) - other.at(start), one.velocity - other.velocity
    rate = _dot(closing, closing)
    moving = rate > 1e-30
    rate = np.where(moving, rate, 1.0)
    nearest = -_dot(apart, closing) / rate
    miss = apart + closing * nearest
    slack = radius**2 - _dot(miss, miss)
    half = np.where(moving, np.sqrt(np.maximum(slack, 0) / rate), np.inf)
    enter, leave = np.maximum(np.rint(nearest - half), 0), np.minimum(np.rint(nearest + half), end - start)
    met = np.flatnonzero((slack >= 0) & (enter <= leave))
    enter, leave = (start[met] + offset[met].astype(np.int64) for offset in (enter, leave))
    return Intervals.between(one.node[met], other.node[met], enter, leave)
