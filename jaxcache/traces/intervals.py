"""Rows of any layout to contacts: for each pair, intervals that neither overlap nor touch."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcache.traces.reader.cells import SECOND, Bools, Codes, Ints
from jaxcache.traces.reading import Reading

SNAPSHOT_STEP = 20 * SECOND


class Intervals(NamedTuple):
    """Between nodes `first < second`, in microseconds."""

    first: Codes
    second: Codes
    start: Ints
    end: Ints

    @classmethod
    def between(cls, one: Codes, other: Codes, start: Ints, end: Ints) -> "Intervals":
        return cls(np.minimum(one, other), np.maximum(one, other), start, end)

    def take(self, rows: Ints | Bools) -> "Intervals":
        first, second, start = self.first[rows], self.second[rows], self.start[rows]
        return Intervals(first, second, start, start if self.end is self.start else self.end[rows])

    def by_start(self) -> "Intervals":
        """Ties keep their order. NumPy sorts values five times as fast as indices, so each index rides in its value."""
        ticks = self.start - self.start.min()
        ticks //= max(np.gcd.reduce(ticks), 1)
        if int(ticks.max() + 1) * len(ticks) >= 2**63:
            return self.take(np.argsort(ticks, kind="stable"))
        return self.take(np.sort(ticks * len(ticks) + np.arange(len(ticks))) % len(ticks))

    def by_pair(self) -> tuple["Intervals", Bools]:
        """In order of pair, then start; and which rows begin a pair. Narrow keys let NumPy sort in linear time."""
        narrow = np.min_scalar_type(self.second.max(initial=0))
        rows = self.take(np.lexsort((self.start, self.second.astype(narrow), self.first.astype(narrow))))
        return rows, (np.diff(rows.first, prepend=np.int32(-1)) != 0) | (
            np.diff(rows.second, prepend=np.int32(-1)) != 0
        )


def join(*parts: Intervals) -> Intervals:
    """Join each pair's intervals that overlap or touch. The result is ordered by pair, then time."""
    rows, new_pair = (
        Intervals._make(map(np.concatenate, zip(*parts, strict=True))) if parts[1:] else parts[0]
    ).by_pair()
    latest = pd.Series(rows.end, copy=False).groupby(np.cumsum(new_pair), sort=False).cummax().to_numpy()
    return _runs(rows._replace(end=latest), new_pair, 0)


def _runs(rows: Intervals, new_pair: Bools, gap: int) -> Intervals:
    """A pair's rows, in order of both start and end, joined wherever one follows within `gap`."""
    opens = new_pair | (rows.start - np.roll(rows.end, 1) > gap)
    return Intervals(rows.first[opens], rows.second[opens], rows.start[opens], rows.end[np.roll(opens, -1)])


def from_snapshots(snapshots: Intervals, reading: Reading) -> Intervals:
    """A contact runs from a pair's first snapshot to its last, with none more than a step after the one before."""
    (rows, new_pair), given = snapshots.by_pair(), reading.options.step
    step = _snapshot_step(np.diff(rows.start)[~new_pair[1:]], reading) if given is None else round(given * SECOND)
    reading.facts["step"] = step / SECOND
    return _runs(rows, new_pair, step)


def _snapshot_step(gaps: Ints, reading: Reading) -> int:
    """SocioPatterns' 20 s, unless a pair's sightings clearly come at a slower beat."""
    gaps, mend = gaps[gaps > 0], "set step to the time between snapshots, or to 0 if each row is a meeting"
    least = int(gaps.min()) if len(gaps) else SNAPSHOT_STEP
    if least < SNAPSHOT_STEP:
        reading.doubt(f"sightings come as little as {least / SECOND:g} s apart, but were joined up to 20 s; {mend}")
    elif least > SNAPSHOT_STEP and np.sum(gaps == least) >= max(30, len(gaps) / 10) and not (gaps % least).any():
        reading.doubt(f"snapshots seem to be {least / SECOND:g} s apart, and successive ones were joined; {mend}")
        return least
    return SNAPSHOT_STEP


def from_events(links: Intervals, up: Bools, reverse: Bools, reading: Reading) -> Intervals:
    """Contacts from links that go up and down. `reverse` says which way round each row names its pair.

    Each of two devices may report the link, so it is up while its ups outnumber its downs. Where the downs never
    catch up, the extra ups were repeats, and the link is as its latest event says.
    """
    pair = links.first.astype(np.int64) << 32 | links.second
    events = pd.DataFrame({"pair": pair, "time": links.start, "change": np.where(up, 1, -1), "reverse": reverse})
    events = events.take(np.lexsort((reverse, ~up, links.start, pair)))
    # Two links of a pair may really begin together, so a repeated row is dropped only if the pair does not balance.
    events = events[(events.groupby("pair")["change"].transform("sum") == 0) | ~events.duplicated()]
    total = events.groupby("pair")["change"].cumsum()
    depth = total - total.clip(upper=0).groupby(events["pair"]).cummin()  # a down of no link counts for nothing
    before = depth.groupby(events["pair"]).shift(fill_value=0)
    first_at_its_time = events["time"] != events.groupby("pair")["time"].shift(fill_value=2**62)
    reading.drop("down events of links that were not up", ((depth == 0) & (before == 0) & first_at_its_time).sum())
    settled = (depth == 0)[::-1].groupby(events["pair"][::-1]).cummax()[::-1]  # its link will be down again
    ups, downs = events.index[settled & (before == 0) & (depth == 1)], events.index[(before == 1) & (depth == 0)]

    # An up holds until the pair's next event, and a down until the next if that is a down too.
    rest = events[~settled].sort_index().sort_values(["pair", "time"])
    until = rest.groupby("pair")["time"].shift(-1, fill_value=links.start.max())
    held = until[(rest["change"] > 0) | (rest.groupby("pair")["change"].shift(-1) < 0)]
    reading.facts["links_up_at_the_end"] = int((rest.groupby("pair")["change"].last() > 0).sum()) or None
    return join(links.take(np.append(ups, held.index))._replace(end=np.append(links.start[downs], held)))
