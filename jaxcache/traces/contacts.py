"""From a file, folder or DataFrame to a `ContactTrace`."""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcache.traces import intervals, layouts, logs, nodes
from jaxcache.traces.bulk import by_blocks, sort_rows
from jaxcache.traces.cells import SECOND, Ints
from jaxcache.traces.contact_trace import ContactTrace
from jaxcache.traces.files import only_file, read_files
from jaxcache.traces.intervals import Intervals
from jaxcache.traces.options import ContactOptions
from jaxcache.traces.positions import Fixes, from_positions
from jaxcache.traces.reading import Reading, validate
from jaxcache.traces.roles import is_header
from jaxcache.traces.rows import Rows, number_together
from jaxcache.traces.table import FrameTable, TextTable
from jaxcache.traces.window import Window, find_window


class _Found(NamedTuple):
    """All that a source holds, before any choice."""

    contacts: Intervals
    labels: tuple[str, ...]
    classes: nodes.Classes
    window: Window
    tracked: bool = False  # nodes are known from their positions, whether or not they meet


def read_contacts(source: str | os.PathLike[str] | pd.DataFrame, **options: Any) -> ContactTrace:
    """Read contacts, or positions that give them. The options are the fields of `ContactOptions`.

    >>> frame = pd.DataFrame({"t": [20, 40, 100], "i": ["a", "a", "b"], "j": ["b", "b", "c"]})
    >>> trace = read_contacts(frame)
    >>> trace.labels, trace.start.tolist(), trace.end.tolist()
    (('a', 'b', 'c'), [0.0, 80.0], [20.0, 80.0])
    """
    settings = validate(ContactOptions, options)
    reading = Reading.of(source, settings)
    return contacts_in(source if isinstance(source, pd.DataFrame) else read_files(source, reading), settings, reading)


def contacts_in(content: dict[str, bytes] | pd.DataFrame, options: ContactOptions, reading: Reading) -> ContactTrace:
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

    origin = int(contacts.start.min()) if found.window.start is None else found.window.start
    last = int(contacts.end.max()) if found.window.end is None else found.window.end
    renumber = (np.cumsum(keep) - 1).astype(np.int32)

    def publish(start: Ints, pair: Ints, length: Ints) -> list[np.ndarray]:
        start, first = start - origin, pair // len(keep)
        return [
            start / SECOND,
            (start + length) / SECOND,
            renumber.take(first),
            renumber.take(pair - first * len(keep)),
        ]

    length = np.subtract(contacts.end, contacts.start, out=contacts.end)
    ordered = sort_rows(contacts.start, contacts.pair, length, ties_in_order=True)
    start, end, first, second = by_blocks(publish, *ordered, reuse=ordered[::2])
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


def _find(content: dict[str, bytes] | pd.DataFrame, options: ContactOptions, reading: Reading) -> _Found:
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
    text, time = rows.text, rows.time
    if "id" in text:
        (node,), labels = number_together(text["id"])
        classes = nodes.column_classes([(node, text["class"])] if "class" in text else [], labels)
        return _from_fixes(
            layouts.make_fixes(node, time["time"], rows.number, reading), labels, classes, options, reading
        )

    (first, second), labels = number_together(text["first"], text["second"])
    sides = ((first, "first_class"), (second, "second_class"))
    classes = nodes.column_classes([(side, text[role]) for side, role in sides if role in text], labels)
    nodes.doubt_odd_ids(labels, reading)
    start = time["time"] if "time" in time else time["start"]
    end = start + time["duration"] if "duration" in time else time.get("end", start)
    found = Intervals(intervals.pair_numbers(first, second, len(labels)), start, end)
    alone, backwards = first == second, end < start
    reading.facts["rows"] = len(start)
    reading.drop("self-contacts", np.count_nonzero(alone))
    reading.drop("rows that end before they start", np.count_nonzero(backwards & ~alone))
    sound = ~(alone | backwards)
    if not sound.any():
        why = "".join(f" ({what}: {count:,})" for what, count in reading.dropped.items())
        raise reading.error(f"has no contacts{why}; check format and columns")
    if not sound.all():
        found = found.take(sound)

    if "state" in text:
        up = text["state"].among(["up"])[sound]
        contacts = intervals.from_events(found.pair, found.start, up, (first > second)[sound], reading)
        if not len(contacts.pair):
            raise reading.error("has no contacts, as no link goes up")
    elif "time" in time:
        contacts = intervals.from_snapshots(found.pair, found.start, options.step, reading)
    else:
        contacts = intervals.join(found)
    return _Found(contacts, labels, classes, find_window(int(contacts.start.min()), int(contacts.end.max()), reading))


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
        edges = np.flatnonzero(np.r_[True, contacts.pair[1:] != contacts.pair[:-1], True])  # ordered by pair
        ends = np.divmod(contacts.pair[edges[:-1]], count) if len(contacts.pair) else ()
        return sum((np.bincount(side, np.diff(edges), count) for side in ends), np.zeros(count))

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
