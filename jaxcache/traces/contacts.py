"""From a file, folder or DataFrame to a `ContactTrace`."""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcache.traces import bulk, intervals, layouts, logs, nodes
from jaxcache.traces.buffers import Data
from jaxcache.traces.cells import SECOND, Ints
from jaxcache.traces.contact_trace import ContactTrace
from jaxcache.traces.files import only_file, read_files
from jaxcache.traces.intervals import Intervals
from jaxcache.traces.labels import number_together, numbered, odd_ids
from jaxcache.traces.options import ContactOptions
from jaxcache.traces.positions import Fixes, from_positions
from jaxcache.traces.reading import Reading, validate
from jaxcache.traces.roles import is_header
from jaxcache.traces.rows import Rows
from jaxcache.traces.sorting import Field, sort_rows
from jaxcache.traces.table import FrameTable, TextTable
from jaxcache.traces.window import Window, find_window


class _Found(NamedTuple):
    """All that a source holds, before any choice."""

    contacts: Intervals
    labels: tuple[str, ...]
    classes: nodes.Classes
    window: Window
    tracked: bool = False  # nodes are known from their positions, whether or not they meet
    tick: int = 1  # microseconds in the unit of `contacts`; 1 wherever there is a window


def read_contacts(
    source: str | os.PathLike[str] | pd.DataFrame, *, progress: bool = False, **options: Any
) -> ContactTrace:
    """Read contacts, or positions that give them. The options are the fields of `ContactOptions`.

    >>> frame = pd.DataFrame({"t": [20, 40, 100], "i": ["a", "a", "b"], "j": ["b", "b", "c"]})
    >>> trace = read_contacts(frame)
    >>> trace.labels, trace.start.tolist(), trace.end.tolist()
    (('a', 'b', 'c'), [0.0, 80.0], [20.0, 80.0])
    """
    settings = validate(ContactOptions, options)
    reading = Reading.of(source, settings, progress)
    return contacts_in(source if isinstance(source, pd.DataFrame) else read_files(source, reading), settings, reading)


def contacts_in(content: dict[str, Data] | pd.DataFrame, options: ContactOptions, reading: Reading) -> ContactTrace:
    """The trace in files already read, which may be emptied to free their memory."""
    found = _find(content, options, reading)
    for option in ("radius", "max_gap", "max_speed", "step"):
        if getattr(options, option) is not None and option not in reading.facts:
            kind = "snapshots" if option == "step" else "positions"
            raise reading.error(f"{option} applies to {kind}, and this is {reading.facts['format']}; remove it")
    contacts, keep = _choose(found, options, reading)
    labels = tuple(label for label, kept in zip(found.labels, keep, strict=True) if kept)
    given = (
        nodes.file_classes(options.class_file, found.labels, options, reading) if options.class_file else found.classes
    )
    classes = nodes.one_class_each(given, labels, options, reading)

    (start, end, first, second), origin, last = _in_time_order(found._replace(contacts=contacts), keep)
    return ContactTrace(
        start=start,
        end=end,
        first=first,
        second=second,
        labels=labels,
        classes=classes,
        origin=origin / SECOND,
        duration=(last - origin) / SECOND,
        repeat_every=options.repeat_every,
        reading=reading.finish(labels + (classes or ())),
    )


def _in_time_order(found: _Found, keep: np.ndarray) -> tuple[list[np.ndarray], int, int]:
    """The columns of a `ContactTrace`, and its first and last microsecond. Overwrites the contacts."""
    (pair, start, end), window, count = found.contacts, found.window, len(keep)

    def survey(start: Ints, end: Ints) -> tuple[int, ...]:
        """Also turns ends into lengths."""
        return start.min(), start.max(), end.max(), np.subtract(end, start, out=end).max()

    lows, *highs = np.transpose(bulk.each_block(survey, start, end)).tolist()
    earliest, (latest, last, longest) = min(lows), map(max, highs)
    origin = earliest if window.start is None else window.start
    renumber = None if keep.all() else (np.cumsum(keep) - 1).astype(np.int32)

    def seconds(ticks: Ints) -> np.ndarray:
        return ticks.astype(np.float64) if found.tick == SECOND else ticks * found.tick / SECOND

    def publish(start: Ints, pair: Ints, length: Ints) -> list[np.ndarray]:
        start -= origin
        length += start
        first = pair // count
        pair -= first * count
        sides = (side.astype(np.int32) if renumber is None else renumber.take(side) for side in (first, pair))
        return [seconds(start), seconds(length), *sides]

    fields = Field(earliest, latest), Field(0, int(pair[-1])), Field(0, longest)
    columns = sort_rows(start, pair, end, fields=fields, then=publish, ties_in_order=True)
    return columns, origin * found.tick, last * found.tick if window.end is None else window.end


def _find(content: dict[str, Data] | pd.DataFrame, options: ContactOptions, reading: Reading) -> _Found:
    if isinstance(content, pd.DataFrame):
        return _from_rows(layouts.table_rows(FrameTable(content, reading), options), options, reading)
    if options.format == "cabspotting" or layouts.is_fleet(content, reading):
        return _from_fixes(*layouts.fleet_fixes(content, reading), {}, options, reading)
    data = only_file(content, reading)
    form: str | None = options.format
    if form is None and options.columns is None:
        form = layouts.keyword_format(data)
        if form is None and logs.log_format(data):
            raise reading.error("is a log of requests, not contacts; read it as demand")
    if form in ("one", "ion") and options.columns is None:
        rows = layouts.keyword_rows(data, form, reading)
    else:
        rows = layouts.table_rows(TextTable(data, reading, is_header), options)
    del data, rows.table  # the text is the largest thing held, and is done with
    content.clear()
    return _from_rows(rows, options, reading)


def _from_fixes(
    fixes: Fixes, labels: tuple[str, ...], classes: nodes.Classes, options: ContactOptions, reading: Reading
) -> _Found:
    if not len(fixes.time):
        raise reading.error("has no usable position")
    window = find_window(int(fixes.time.min()), int(fixes.time.max()), reading)
    return _Found(from_positions(fixes, len(labels), window, options, reading), labels, classes, window, tracked=True)


def _from_rows(rows: Rows, options: ContactOptions, reading: Reading) -> _Found:
    text, time, tick = rows.text, rows.ticks, rows.tick
    if "id" in text:
        node, labels = numbered(text["id"])
        classes = nodes.column_classes([(node, text["class"])] if "class" in text else [], labels)
        fixes = layouts.make_fixes(node, rows.microseconds("time"), rows.number, reading)
        return _from_fixes(fixes, labels, classes, options, reading)

    numbers, labels = number_together(text["first"], text["second"])
    number = dict(zip(("first", "second"), numbers, strict=True))

    def node_of(side: str) -> np.ndarray:
        return number[side][text[side].codes]

    def paired(*codes: np.ndarray) -> list[np.ndarray]:
        first, second = map(np.take, numbers, codes)
        return [intervals.pair_numbers(first, second, len(labels)), first == second]

    classed = [(node_of(side), text[f"{side}_class"]) for side in number if f"{side}_class" in text]
    classes = nodes.column_classes(classed, labels)
    if options.ids is None and (odd := odd_ids(labels)):
        reading.doubts.append(f"ids are numbers but for {odd}, kept as nodes too; set ids to choose")
    start = time["time"] if "time" in time else time["start"]
    end = start + time["duration"] if "duration" in time else time.get("end", start)
    pair, alone = bulk.by_blocks(paired, text["first"].codes, text["second"].codes)
    found, sound = _sound(Intervals(pair, start, end), alone, reading)

    if "state" in text:
        up, reverse = text["state"].among(["up"]), node_of("first") > node_of("second")
        contacts = intervals.from_events(found.pair, found.start, up[sound], reverse[sound], reading)
        if not len(contacts.pair):
            raise reading.error("has no contacts, as no link goes up")
    elif "time" in time:
        contacts = intervals.from_snapshots(found.pair, found.start, tick, options.step, reading)
    else:
        contacts = intervals.join(found)
    if options.start is None and options.end is None:
        return _Found(contacts, labels, classes, Window(None, None), tick=tick)
    contacts = Intervals(contacts.pair, contacts.start * tick, contacts.end * tick)
    return _Found(contacts, labels, classes, find_window(int(contacts.start.min()), int(contacts.end.max()), reading))


def _sound(rows: Intervals, alone: np.ndarray, reading: Reading) -> tuple[Intervals, np.ndarray | slice]:
    """The rows that can be contacts, and which they are."""
    reading.facts["rows"] = len(alone)
    bad = alone if rows.end is rows.start else alone | (rows.end < rows.start)
    reading.drop("self-contacts", np.count_nonzero(alone))
    reading.drop("rows that end before they start", np.count_nonzero(bad) - np.count_nonzero(alone))
    if bad.all():
        why = "".join(f" ({what}: {count:,})" for what, count in reading.dropped.items())
        raise reading.error(f"has no contacts{why}; check format and columns")
    return (rows.take(~bad), ~bad) if bad.any() else (rows, slice(None))


def _choose(found: _Found, options: ContactOptions, reading: Reading) -> tuple[Intervals, np.ndarray]:
    """Apply the window, then `ids`, then `top`. Returns the contacts left and which nodes are."""
    contacts, count = found.contacts, len(found.labels)
    start, end = found.window
    if start is not None:
        contacts = contacts._replace(start=np.maximum(contacts.start, start)).take(contacts.end >= start)
    if end is not None:
        contacts = contacts._replace(end=np.minimum(contacts.end, end)).take(contacts.start < end)

    def among(keep: np.ndarray) -> Intervals:
        return contacts.take(keep[contacts.pair // count] & keep[contacts.pair % count])

    def degrees() -> np.ndarray:
        def tally(pair: Ints) -> np.ndarray:
            edges = np.flatnonzero(np.r_[True, pair[1:] != pair[:-1], True])  # they are ordered by pair
            pair, met = pair[edges[:-1]], np.diff(edges)
            first = pair // count
            return np.bincount(first, met, count) + np.bincount(pair - first * count, met, count)

        return sum(bulk.each_block(tally, contacts.pair), np.zeros(count))

    if options.ids is not None:
        keep = nodes.named_nodes(options.ids, found.labels, reading)
        contacts = among(keep)
    else:
        keep = (degrees() > 0) | found.tracked
    if options.top is not None and len(contacts.pair):
        if options.top > keep.sum():
            raise reading.error(f"top = {options.top}, but there are only {keep.sum()} nodes; lower it")
        keep = nodes.busiest(np.where(keep, degrees(), -1), options.top)
        contacts = among(keep)
    if not len(contacts.pair):
        knobs = [key for key in ("ids", "top", "start", "end") if getattr(options, key) is not None]
        raise reading.error(f"no contact is left; widen {' or '.join(knobs + ['radius'] * found.tracked)}")
    if keep.sum() < count or len(contacts.pair) < len(found.contacts.pair):
        reading.facts["left_out"] = {
            "nodes": int(count - keep.sum()),
            "contacts": len(found.contacts.pair) - len(contacts.pair),
        }
    return contacts, keep
