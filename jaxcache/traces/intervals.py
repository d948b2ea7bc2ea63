"""Rows of any layout to contacts: for each pair, intervals that neither overlap nor touch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcache.traces.bulk import BLOCK, by_blocks, each_block, sort_rows, squeeze, threaded
from jaxcache.traces.cells import SECOND, Ints
from jaxcache.traces.reading import Reading

SNAPSHOT_STEP = 20 * SECOND


class Intervals(NamedTuple):
    """A pair is numbered `lower * nodes + higher`. Times are microseconds."""

    pair: Ints
    start: Ints
    end: Ints

    def take(self, rows: NDArray) -> "Intervals":
        return Intervals(self.pair[rows], self.start[rows], self.end[rows])


def pair_numbers(first: NDArray, second: NDArray, nodes: int) -> Ints:
    def number(one: NDArray, other: NDArray) -> list[Ints]:
        return [np.minimum(one, other).astype(np.int64) * nodes + np.maximum(one, other)]

    return by_blocks(number, first, second)[0]


def join(rows: Intervals) -> Intervals:
    """Join each pair's intervals that overlap or touch, overwriting `rows`. The result is ordered by pair, then time.

    Starts and ends can be sorted apart: a contact is over where the k-th end falls before the next start.
    """
    sides = (rows.pair, rows.start), (rows.pair.copy(), rows.end)
    (pair, start), (_, end) = threaded(lambda side: sort_rows(*side), sides, len(rows.pair) > BLOCK)
    return _join_sorted(Intervals(pair, start, end), 0)


def _join_sorted(rows: Intervals, gap: int) -> Intervals:
    def apart(pair: Ints, end: Ints, next_pair: Ints, next_start: Ints) -> list[NDArray[np.bool_]]:
        return [(pair != next_pair) | (next_start - end > gap)]

    edge = np.ones(len(rows.pair) + 1, bool)
    edge[1:-1] = by_blocks(apart, rows.pair[:-1], rows.end[:-1], rows.pair[1:], rows.start[1:])[0]
    masks = zip(rows, (edge[:-1], edge[:-1], edge[1:]), strict=True)
    return Intervals(*threaded(lambda task: squeeze(*task), masks, len(edge) > BLOCK))


def from_snapshots(pair: Ints, time: Ints, step: float | None, reading: Reading) -> Intervals:
    """A contact runs from a pair's first snapshot to its last, with none more than a step after the one before."""
    pair, time = sort_rows(pair, time)
    gap = _snapshot_step(pair, time, reading) if step is None else round(step * SECOND)
    reading.facts["step"] = gap / SECOND
    return _join_sorted(Intervals(pair, time, time.copy()), gap)


def _snapshot_step(pair: Ints, time: Ints, reading: Reading) -> int:
    """SocioPatterns' 20 s, unless a pair's sightings clearly come at a slower beat."""

    def gaps(pair: Ints, time: Ints, next_pair: Ints, next_time: Ints) -> Ints:
        between = next_time - time
        return between[(pair == next_pair) & (between > 0)]

    neighbours = pair[:-1], time[:-1], pair[1:], time[1:]
    least = int(min(each_block(lambda *parts: gaps(*parts).min(initial=2**62), *neighbours), default=2**62))
    if least < SNAPSHOT_STEP:
        reading.doubts.append(
            f"sightings of a pair come as little as {least / SECOND:g} s apart, and those within 20 s were joined; "
            "set step to the time between snapshots, or to 0 if each row is a meeting"
        )
    elif least > SNAPSHOT_STEP and _is_beat(least, gaps(*neighbours)):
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
