"""Positions to contacts. A node moves straight from fix to fix, and the times at which a pair is in range are exact."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from jaxcache.traces.cells import SECOND, Floats, Ints
from jaxcache.traces.intervals import Intervals, join, pair_numbers
from jaxcache.traces.options import ContactOptions
from jaxcache.traces.reading import Reading
from jaxcache.traces.window import Window

EARTH_RADIUS = 6_371_008.8  # metres, the mean
RADIUS = 200.0
MAX_GAP = 300.0
MAX_SPEED = 55.0
WILD_RUN = 3  # the most fixes in a row that a jump away and a jump back mark as wild
BATCH = 20_000  # pieces in one spatial index


class Fixes(NamedTuple):
    node: NDArray[np.int32]
    time: Ints
    place: Floats  # metres, a row a fix

    def take(self, rows: NDArray) -> "Fixes":
        return Fixes(self.node[rows], self.time[rows], self.place[rows])


class Legs(NamedTuple):
    """Straight moves at constant speed."""

    node: NDArray[np.int32]
    start: Ints
    end: Ints
    place: Floats  # at the start
    velocity: Floats  # metres a microsecond

    def take(self, rows: NDArray | slice) -> "Legs":
        return Legs._make(values[rows] for values in self)

    def at(self, time: NDArray) -> Floats:
        return self.place + self.velocity * (time - self.start)[:, None]

    def between(self, start: NDArray | int, end: NDArray | int) -> "Legs":
        """The part of each leg within these times, leaving out legs that have none."""
        start, end = np.maximum(self.start, start), np.minimum(self.end, end)
        return Legs(self.node, start, end, self.at(start), self.velocity).take(start <= end)


def on_the_globe(node: NDArray[np.int32], time: Ints, latitude: Floats, longitude: Floats, reading: Reading) -> Fixes:
    """Fixes in three dimensions, where short straight distances are right at any latitude and across the date line."""
    outside = (np.abs(latitude) > 90) | (np.abs(longitude) > 360)
    if 2 * outside.sum() > len(outside):
        raise reading.error("most latitudes or longitudes are not degrees; set columns to swap them, or to x and y")
    unset = (latitude == 0) & (longitude == 0)  # what a receiver reports with no fix, unless the trace is near there
    unset &= np.abs(latitude[~unset]).min(initial=90) + np.abs(longitude[~unset]).min(initial=180) > 1
    reading.drop("fixes off the globe or at 0, 0", np.sum(outside | unset))
    north, east = np.radians(latitude), np.radians(longitude)
    place = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1)
    return Fixes(node, time, EARTH_RADIUS * place).take(~outside & ~unset)


def from_positions(fixes: Fixes, nodes: int, window: Window, options: ContactOptions, reading: Reading) -> Intervals:
    radius = options.radius or RADIUS
    reading.facts |= {"fixes": len(fixes.time), "radius": radius}
    legs = _legs(fixes, options, reading)
    legs = legs.between(
        *(edge if given is None else given for given, edge in zip(window, (-(2**62), 2**62), strict=True))
    )
    found = [Intervals(*np.zeros((3, 0), np.int64))]
    found += [join(_in_range(one, other, radius, nodes)) for one, other in _neighbours(legs, radius)]
    return join(Intervals(*map(np.concatenate, zip(*found, strict=True))))


def _steps(fixes: Fixes) -> tuple[NDArray[np.bool_], Floats, Floats]:
    """From each fix to the next: whether it is the same node's, the seconds and the speed."""
    same = fixes.node[1:] == fixes.node[:-1]
    seconds = np.where(same, np.diff(fixes.time) / SECOND, np.inf)
    return same, seconds, np.linalg.norm(np.diff(fixes.place, axis=0), axis=1) / seconds


def _legs(fixes: Fixes, options: ContactOptions, reading: Reading) -> Legs:
    fixes = fixes.take(np.lexsort((*fixes.place.T, fixes.time, fixes.node)))
    again = np.r_[False, (np.diff(fixes.node) == 0) & (np.diff(fixes.time) == 0)]
    moved = np.r_[False, np.diff(fixes.place, axis=0).any(axis=1)]
    reading.drop("fixes that put a node in a second place at one time", np.sum(again & moved))
    fixes = fixes.take(~again)

    same, seconds, speed = _steps(fixes)
    # The defaults suit cars fixed every minute; they stretch for a trace that is slower to report or faster to move.
    usual_gap, usual_speed = (np.median(values[same]) if same.any() else 0.0 for values in (seconds, speed))
    max_gap = max(MAX_GAP, 3 * usual_gap) if options.max_gap is None else options.max_gap
    max_speed = options.max_speed or max(MAX_SPEED, 3 * usual_speed if same.sum() >= 20 else 0)
    if options.max_gap is None and max_gap > MAX_GAP:
        reading.doubts.append(f"fixes are {usual_gap:g} s apart, so gaps up to {max_gap:g} s were bridged; set max_gap")
    if options.max_speed is None and max_speed > MAX_SPEED:
        reading.doubts.append(f"nodes move fast, so speeds up to {max_speed:.0f} m/s were believed; set max_speed")

    jump = np.r_[False, speed > max_speed, False]
    edges = np.flatnonzero(jump | np.r_[True, seconds > max_gap, True])
    length, jumps = np.diff(edges), jump[edges[:-1]].astype(int) + jump[edges[1:]]
    wild = np.repeat(((length == 1) & (jumps > 0)) | ((length <= WILD_RUN) & (jumps == 2)), length)
    reading.drop(f"wild fixes (over {max_speed:.0f} m/s)", wild.sum())
    fixes = fixes.take(~wild)

    same, seconds, speed = _steps(fixes)
    joined = (seconds <= max_gap) & (speed <= max_speed)
    reading.facts |= {"max_gap": float(max_gap), "max_speed": float(max_speed), "gaps": int(np.sum(same & ~joined))}
    onward, arrived = np.r_[joined, False][: len(fixes.time)], np.r_[False, joined][: len(fixes.time)]
    here = np.flatnonzero(onward | ~arrived)  # a fix on its own is a leg of no length
    there = here + onward[here]
    start, end = fixes.time[here], fixes.time[there]
    velocity = (fixes.place[there] - fixes.place[here]) / np.maximum(end - start, 1)[:, None]
    return Legs(fixes.node[here], start, end, fixes.place[here], velocity)


def _count_up(counts: Ints) -> tuple[Ints, Ints]:
    """Each index `counts` times, and beside it 0, 1, 2 and so on."""
    index = np.repeat(np.arange(len(counts)), counts)
    return index, np.arange(len(index)) - (np.cumsum(counts) - counts)[index]


def _neighbours(legs: Legs, radius: float) -> Iterator[tuple[Legs, Legs]]:
    """Pairs of pieces of legs that may come within `radius` of each other, a batch at a time.

    Legs are cut at the edges of slices of time, and into pieces no longer than `reach`. Two pieces of one slice can
    only be in range if their middles are within `radius + reach`, which one k-d tree answers for many slices.
    """
    if not len(legs.node):
        return
    legs = legs.take(np.argsort(legs.start, kind="stable"))
    span, speed = legs.end - legs.start, np.linalg.norm(legs.velocity, axis=1)
    reach = max(radius, np.mean(span * speed) / 4)
    usual_span = np.mean(span[span > 0]) if span.any() else SECOND
    width = max(int(min(usual_span, reach / max(np.quantile(speed, 0.75), 1e-30))), 1)
    load = np.cumsum(span // width + 1)
    cuts = np.unique(legs.start[np.searchsorted(load, np.arange(0, load[-1], BATCH), side="right")] // width * width)
    latest = np.maximum.accumulate(legs.end)
    for low, high in zip(cuts, [*cuts[1:], latest[-1]], strict=True):
        batch = legs.take(slice(np.searchsorted(latest, low), np.searchsorted(legs.start, high, side="right")))
        batch = batch.between(low, high)
        index, nth = _count_up(batch.end // width - batch.start // width + 1)
        slices = batch.start[index] // width + nth
        batch = batch.take(index).between(slices * width, (slices + 1) * width)
        span = batch.end - batch.start
        parts = (span * np.linalg.norm(batch.velocity, axis=1) // reach).astype(np.int64) + 1
        index, nth = _count_up(parts)
        begin, span, parts = batch.start[index], span[index], parts[index]
        batch = batch.take(index).between(begin + span * nth // parts, begin + span * (nth + 1) // parts)
        within = (radius + reach) * 1.001
        points = np.column_stack([batch.at((batch.start + batch.end) / 2), (slices[index] - low // width) * 2 * within])
        near = KDTree(points, balanced_tree=False).query_pairs(within, output_type="ndarray")
        near = near[batch.node[near[:, 0]] != batch.node[near[:, 1]]]
        for at in range(0, len(near), 10 * BATCH):
            one, other = near[at : at + 10 * BATCH].T
            yield batch.take(one), batch.take(other)


def _in_range(one: Legs, other: Legs, radius: float, nodes: int) -> Intervals:
    """When each leg of `one` is within `radius` of its partner: between the roots of |apart + closing t| = radius."""
    start, end = np.maximum(one.start, other.start), np.minimum(one.end, other.end)
    apart, closing = one.at(start) - other.at(start), one.velocity - other.velocity
    rate = np.einsum("ij,ij->i", closing, closing)
    moving = rate > 1e-30
    rate = np.where(moving, rate, 1.0)
    nearest = -np.einsum("ij,ij->i", apart, closing) / rate
    miss = apart + closing * nearest[:, None]
    slack = radius**2 - np.einsum("ij,ij->i", miss, miss)
    half = np.where(moving, np.sqrt(np.maximum(slack, 0) / rate), np.inf)
    enter, leave = np.maximum(np.rint(nearest - half), 0), np.minimum(np.rint(nearest + half), end - start)
    met = (slack >= 0) & (enter <= leave)
    pair = pair_numbers(one.node[met], other.node[met], nodes)
    return Intervals(pair, start[met] + enter[met].astype(np.int64), start[met] + leave[met].astype(np.int64))
