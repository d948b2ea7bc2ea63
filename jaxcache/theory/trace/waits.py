"""One node's waits: whom a request would meet, in which order, and after how long.

A *circle* is a set of nodes that a request has had access to so far. It starts empty, takes in the node itself at once,
and grows with each first meeting. A *wait* is one such step. It serves the request if no node of the circle before it
holds the item and some node of the circle after it does. Most meetings leave most of the order as it was, so a wait
lasts through many spans of request times, and a circle comes back often.
"""

from typing import NamedTuple

import numpy as np

from jaxcache.theory.trace.replay import Meetings, Requests

EVERYONE = -1
"""The circle after a wait that never ends. It lacks no item."""


class Waits(NamedTuple):
    """Steps from the circle `before` to the circle `after`, for requests that wait from `shortest` to `longest`.

    `longest` is 0 for a look in the node's own cache, and infinite for the requests that no meeting serves. `weight` is
    the mass of the requests; where their delays differ, it is the mass for each unit of delay.
    """

    shortest: np.ndarray
    longest: np.ndarray
    weight: np.ndarray
    before: np.ndarray
    after: np.ndarray


class Circles(NamedTuple):
    """`members[c, k]` says whether circle `c` has the node `partners[k]`. With a log, a circle is for one `item`.

    `stranded` is the mass of the requests whose circle never grows beyond this one.
    """

    partners: np.ndarray
    members: np.ndarray
    item: np.ndarray
    stranded: np.ndarray


def _next_meetings(meetings: Meetings, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The node's partners, and when it next meets each after each `start`. A meeting at `start` comes too early."""
    useful = meetings.time > start[0]
    time = meetings.time[useful]
    partners, column = np.unique(meetings.partner[useful], return_inverse=True)
    upcoming = np.full((len(start), len(partners)), np.inf)
    np.minimum.at(upcoming, (np.searchsorted(start, time) - 1, column), time)
    return partners, np.minimum.accumulate(upcoming[::-1])[::-1]


def _runs(present: np.ndarray, unchanged: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first row, the last row and the column of each run of present cells that are like the cell above them."""
    joined = np.pad(present[1:] & present[:-1] & unchanged, [(1, 1), (0, 0)])
    column, first = np.nonzero((present & ~joined[:-1]).T)
    _, last = np.nonzero((present & ~joined[1:]).T)
    return first, last, column


def waits_of(node: int, meetings: Meetings, requests: Requests, patience: float) -> tuple[Waits, Circles]:
    """The waits of a node that makes some requests. A meeting more than `patience` after a request counts as none."""
    start, end, mass, item = requests
    partners, upcoming = _next_meetings(meetings, start)
    upcoming[upcoming - end[:, None] > patience] = np.inf
    order = np.argsort(upcoming, axis=1, kind="stable")
    time = np.take_along_axis(upcoming, order, axis=1)

    # A circle's name is the sum of random 64-bit tags, of its item and its members. Column k has the circle of size k.
    spans, generator = len(start), np.random.default_rng(0)
    items = np.zeros(spans, int) if item is None else item
    tags, item_tags = (generator.integers(2**64, size=n, dtype=np.uint64) for n in (len(partners) + 1, items.max() + 1))
    names = np.column_stack([item_tags[items], np.full(spans, tags[-1]), tags[order]]).cumsum(axis=1)

    # Meetings at the same time make one step, which stands in the column of the last of them.
    steps = time < np.column_stack([time[:, 1:], np.full(spans, np.inf)])
    sizes = np.column_stack([np.ones(spans, int), np.where(steps, np.arange(len(partners)) + 2, 1)])
    sizes = np.maximum.accumulate(sizes, axis=1)
    before, after = np.take_along_axis(names, sizes[:, :-1], axis=1), names[:, 2:]

    density = mass if item is not None else mass / (end - start)
    adjoining = (end[:-1] == start[1:]) & np.isclose(density[:-1], density[1:], rtol=1e-13, atol=0) & (item is None)
    unchanged = (time[1:] == time[:-1]) & (before[1:] == before[:-1]) & (after[1:] == after[:-1])
    first, last, column = _runs(steps, unchanged & adjoining[:, None])

    # Every circle is an empty one, the node alone, or the outcome of a step.
    _, askers, which = np.unique(items, return_index=True, return_inverse=True)
    row = np.concatenate([askers, askers, first])
    size = np.concatenate([0 * askers, 0 * askers + 1, column + 2])
    known, example, circle = np.unique(names[row, size], return_index=True, return_inverse=True)
    empty, alone, grown = np.split(circle, [len(askers), 2 * len(askers)])
    rank = np.zeros((spans, len(partners) + 1), np.int32)
    np.put_along_axis(rank, order + 1, np.arange(1, len(partners) + 1), axis=1)
    members = rank[row[example]] < size[example, None]
    stranded = np.bincount(np.searchsorted(known, names[np.arange(spans), sizes[:, -1]]), mass, len(known))

    final, met = np.flatnonzero(stranded), time[first, column]
    at_once = np.zeros(len(askers)), np.zeros(len(askers)), np.bincount(which, mass), empty, alone
    later = met - end[last], met - start[first], density[first], np.searchsorted(known, before[first, column]), grown
    never = np.zeros(len(final)), np.full(len(final), np.inf), stranded[final], final, np.full(len(final), EVERYONE)
    waits = Waits(*map(np.concatenate, zip(at_once, later, never, strict=True)))
    return waits, Circles(np.append(node, partners), members, items[row[example]], stranded)
