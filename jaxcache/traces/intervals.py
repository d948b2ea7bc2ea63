"""Rows of any layout to contacts: for each pair, intervals that neither overlap nor touch."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcache.traces.arrays import LARGEST, SECOND, Bools, Codes, Ints, order_by
from jaxcache.traces.reading import Reading

SNAPSHOT_STEP = 20 * SECOND

Event = tuple[int, bool, bool, int]  # its time, whether it is an up, which way round it names its pair, and its row


class Intervals(NamedTuple):
    """Between nodes `first < second`, in microseconds."""

    first: Codes
    second: Codes
    start: Ints
    end: Ints

    @classmethod
    def between(cls, one: Codes, other: Codes, start: Ints, end: Ints) -> "Intervals":
        return cls(np.minimum(one, other), np.maximum(one, other), start, end)

    @classmethod
    def of_all(cls, parts: Iterable["Intervals"]) -> "Intervals":
        none = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.int64), np.zeros(0, np.int64)
        return cls._make(map(np.concatenate, zip(none, *parts, strict=True)))

    @property
    def pair(self) -> Ints:
        return self.first * np.int64(self.second.max(initial=0) + 1) + self.second

    def take(self, rows: Ints | Bools) -> "Intervals":
        return Intervals._make(values[rows] for values in self)

    def sort(self) -> None:
        order = order_by(self.start, self.first, self.second)
        for values in self:
            values[:] = values[order]


def join(rows: Intervals, longest_pause: Callable[[Ints], int] = lambda pauses: 0) -> Intervals:
    """Contacts in order: a pair's rows are one while no pause between them is over the longest. Overwrites `rows`."""
    rows.sort()
    return rows.take(_openers(rows, longest_pause))


def _openers(rows: Intervals, longest_pause: Callable[[Ints], int]) -> Bools:
    """Which of the sorted rows open a contact. Those are given its end."""
    pair = pd.Categorical.from_codes(*pd.factorize(rows.pair))

    def by_pair(values: Ints) -> Any:
        return pd.Series(values, copy=False).groupby(pair, observed=False)

    rows.end[:] = by_pair(rows.end).cummax()
    pauses = rows.start - by_pair(rows.end).shift(fill_value=-2 * LARGEST).to_numpy()
    opens = pauses > longest_pause(pauses)
    del pauses
    opener = by_pair(np.arange(len(opens)) * opens).cummax().to_numpy()
    np.maximum.at(rows.end, opener[~opens], rows.end[~opens])
    return opens


def snapshot_step(reading: Reading, pauses: Ints) -> int:
    """The option, or SocioPatterns' 20 s, unless a pair's sightings clearly come at a slower beat."""
    given, pauses = reading.options.step, pauses[(pauses > 0) & (pauses < LARGEST)]
    step = SNAPSHOT_STEP if given is None else round(given * SECOND)
    least = int(pauses.min()) if len(pauses) and given is None else step
    mend = "set step to the time between snapshots, or to 0 if each row is a meeting"
    if least < step:
        reading.doubt(f"sightings come as little as {least / SECOND:g} s apart, but were joined up to 20 s; {mend}")
    elif least > step and np.sum(pauses == least) >= max(30, len(pauses) / 10) and not (pauses % least).any():
        reading.doubt(f"snapshots seem to be {least / SECOND:g} s apart, and successive ones were joined; {mend}")
        step = least
    reading.facts["step"] = step / SECOND
    return step


def from_events(links: Intervals, up: Bools, reverse: Bools, reading: Reading) -> Intervals:
    """Contacts from links that go up and down. `reverse` says which way round each row names its pair."""
    pair, end, last = links.pair, links.start - 1, int(links.start.max())  # a row that ends too soon is no contact
    order = np.lexsort((reverse, ~up, links.start, pair))
    pair = pair[order]
    closed = np.append(up[order[:-1]] & ~up[order[1:]] & (np.diff(pair) == 0), False)  # by the very next event
    unusual = np.isin(pair, pair[~closed & ~np.roll(closed, 1)])  # links that do not just go up and down in turn
    plain = np.flatnonzero(closed & ~unusual)
    end[order[plain]] = links.start[order[plain + 1]]
    reading.facts["links_up_at_the_end"] = 0
    for rows in reading.steps(np.split(order[unusual], np.flatnonzero(np.diff(pair[unusual])) + 1), "joining", "pairs"):
        events = zip(links.start[rows].tolist(), up[rows].tolist(), reverse[rows].tolist(), rows.tolist(), strict=True)
        for row, until in _while_up(list(events), last, reading):
            end[row] = until
    return join(links._replace(end=end).take(end >= links.start))


def _while_up(events: list[Event], last: int, reading: Reading) -> Iterator[tuple[int, int]]:
    """From which rows until when one link is up: while its ups outnumber its downs, as both devices may report it."""
    if 2 * sum(up for _, up, _, _ in events) != len(events):  # if they balance, two links may really begin together
        events = [next(repeats) for _, repeats in groupby(events, key=lambda event: event[:3])]
    depth = opened = 0
    for at, (time, up, _, _) in enumerate(events):
        if up:
            depth, opened = depth + 1, opened if depth else at
        elif not depth:
            reading.drop("down events of links that were not up", not at or time > events[at - 1][0])
        elif not (depth := depth - 1):
            yield events[opened][3], time
    # If the downs never catch up, the link is as its latest event says, and up between two downs.
    rest = sorted((time, row, up) for time, up, _, row in events[opened:]) if depth else []
    for (_, row, up), (until, _, up_next) in pairwise([*rest, (last, 0, True)]):
        if up or not up_next:
            yield row, until
    if rest and rest[-1][2]:
        reading.facts["links_up_at_the_end"] += 1
