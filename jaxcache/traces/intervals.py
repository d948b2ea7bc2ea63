"""Rows of any layout to contacts: for each pair, intervals that neither overlap nor touch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcache.traces.bulk import BLOCK, threaded
from jaxcache.traces.cells import SECOND, Ints
from jaxcache.traces.reading import Reading
from jaxcache.traces.sorting import sort_rows
from jaxcache.traces.timeline import Timeline, lay_out

SNAPSHOT_STEP = 20 * SECOND


class Intervals(NamedTuple):
    """A pair is numbered `lower * nodes + higher`. Times are whole ticks, of a microsecond unless stated."""

    pair: Ints
    start: Ints
    end: Ints

    def take(self, rows: NDArray) -> "Intervals":
        columns = self[:2] if self.end is self.start else self
        taken = threaded(lambda column: column[rows], columns, len(rows) > BLOCK)
        return Intervals(taken[0], taken[1], taken[-1])


def pair_numbers(first: NDArray, second: NDArray, nodes: int) -> Ints:
    pair = np.multiply(np.minimum(first, second), nodes, dtype=np.int64)
    pair += np.maximum(first, second)
    return pair


def join(rows: Intervals) -> Intervals:
    """Join each pair's intervals that overlap or touch. The result is ordered by pair, then time."""
    return _joined(lay_out(*rows), 0) if len(rows.pair) else rows


def _joined(timelines: list[Timeline], gap: int) -> Intervals:
    parts = [timeline.joined(gap) for timeline in timelines]
    return Intervals(*(parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))))


def from_snapshots(pair: Ints, time: Ints, tick: int, step: float | None, reading: Reading) -> Intervals:
    """A contact runs from a pair's first snapshot to its last, with none more than a step after the one before."""
    timelines = lay_out(pair, time)
    gap = _snapshot_step(timelines, tick, reading) if step is None else round(step * SECOND)
    reading.facts["step"] = gap / SECOND
    return _joined(timelines, gap // tick)


def _snapshot_step(timelines: list[Timeline], tick: int, reading: Reading) -> int:
    """SocioPatterns' 20 s, unless a pair's sightings clearly come at a slower beat. In microseconds."""
    gaps = [gap for timeline in timelines if (gap := timeline.least_gap())]
    least = min(gaps) * tick if gaps else SNAPSHOT_STEP
    if least < SNAPSHOT_STEP:
        reading.doubts.append(
            f"sightings of a pair come as little as {least / SECOND:g} s apart, and those within 20 s were joined; "
            "set step to the time between snapshots, or to 0 if each row is a meeting"
        )
    elif least > SNAPSHOT_STEP and _is_beat(min(gaps), np.concatenate([timeline.gaps() for timeline in timelines])):
        reading.doubts.append(
            f"snapshots seem to be {least / SECOND:g} s apart, and successive ones were joined; "
            "set step to confirm that, or to 0 if each row is a meeting"
        )
        return least
    return SNAPSHOT_STEP


def _is_beat(step: int, gaps: Ints) -> bool:
    return bool(np.sum(gaps == step) >= max(30, len(gaps) / 10) and not (gaps % step).any())


def from_events(
    pair: Ints, time: Ints, up: NDArray[np.bool_], reverse: NDArray[np.bool_], reading: Reading
) -> Intervals:
    """Contacts from links that go up and down. `reverse` says which way round each row names its pair.

    Each of two devices may report the link, so it is up while its ups outnumber its downs. Where the downs never
    catch up, the extra ups were repeats, and the link is as its latest event says.
    """
    last = time.max()
    *event, order = sort_rows(pair.copy(), time.copy(), 2 * ~up + reverse, np.arange(len(pair)))
    same_pair, same_time, same_kind = (np.r_[False, column[1:] == column[:-1]] for column in event)
    repeat = same_pair & same_time & same_kind
    # Two links of a pair may really begin together, so a repeated row is dropped only if the pair does not balance.
    group = np.cumsum(~same_pair) - 1
    balanced = np.bincount(group, np.where(up[order], 1, -1)) == 0
    order = order[~repeat | balanced[group]]
    pair, time, up = pair[order], time[order], up[order]

    opens = np.r_[True, pair[1:] != pair[:-1]]
    group = np.cumsum(opens) - 1
    change = np.where(up, 1, -1)
    total = np.cumsum(change)
    total -= (total - change)[opens][group]
    offset = group * (len(pair) + 1)  # restarts the running minimum at each pair
    depth = total - (np.minimum.accumulate(np.minimum(total, 0) - offset) + offset)
    before = np.where(opens, 0, np.roll(depth, 1))
    stray = ~up & (before == 0)
    repeated = stray & ~opens & (time == np.roll(time, 1))
    reading.drop("down events of links that were not up", np.sum(stray & ~repeated))

    index = np.arange(len(pair))
    settled = index <= np.maximum.reduceat(np.where(depth == 0, index, -1), np.flatnonzero(opens))[group]
    starts, ends = settled & up & (before == 0), settled & ~up & (before == 1)
    closed = Intervals(pair[starts], time[starts], time[ends])
    if settled.all():
        return join(closed)

    rest = np.flatnonzero(~settled)
    rest = rest[np.lexsort((order[rest], time[rest], pair[rest]))]
    pair, time, up = pair[rest], time[rest], up[rest]
    final = np.r_[pair[1:] != pair[:-1], True]
    # An up holds until the pair's next event, and a down until the next if that is a down too.
    holds = up | (~final & ~np.roll(up, -1))
    reading.facts["links_up_at_the_end"] = int(np.sum(up & final))
    unsettled = Intervals(pair, time, np.where(final, last, np.roll(time, -1))).take(holds)
    return join(Intervals(*map(np.concatenate, zip(closed, unsettled, strict=True))))
