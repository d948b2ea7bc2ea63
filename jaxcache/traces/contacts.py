"""From a file, folder or DataFrame to a `ContactTrace`."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from jaxcache.traces import formats, nodes
from jaxcache.traces.arrays import SECOND, Bools, Codes
from jaxcache.traces.contact_trace import ContactTrace
from jaxcache.traces.intervals import Intervals, from_events, join, snapshot_step
from jaxcache.traces.legs import find_legs
from jaxcache.traces.options import ContactOptions
from jaxcache.traces.proximity import find_contacts
from jaxcache.traces.reader.labels import as_labels, doubt_case, doubt_odd_ids, numbered
from jaxcache.traces.reader.rows import Rows
from jaxcache.traces.reading import Reading
from jaxcache.traces.window import Window, clock, find_window

_APPLIES_TO = dict.fromkeys(("radius", "max_gap", "max_speed", "coordinates"), "positions") | {"step": "snapshots"}


def read_contacts(source: formats.Origin, *, progress: bool = False, **options: Any) -> ContactTrace:
    """Read contacts, or positions that give them. The options are the fields of `ContactOptions`.

    >>> import pandas as pd
    >>> frame = pd.DataFrame({"t": [20, 40, 100], "i": ["a", "a", "b"], "j": ["b", "b", "c"]})
    >>> trace = read_contacts(frame)
    >>> trace.labels, trace.start.tolist(), trace.end.tolist()
    (('a', 'b', 'c'), [0.0, 80.0], [20.0, 80.0])
    """
    return contacts_in(*formats.read(source, ContactOptions, options, progress))


def contacts_in(rows: Rows, reading: Reading) -> ContactTrace:
    """The trace in these rows, which are emptied to free their memory."""
    options, tracked = reading.options, "id" in rows
    pa.default_memory_pool().release_unused()  # the cells as text, which would else count towards the peak
    layout = "positions" if tracked else "snapshots" if "time" in rows and "state" not in rows else None
    for option, wanted in _APPLIES_TO.items():
        if getattr(options, option) is not None and layout != wanted:
            raise reading.error(f"{option} applies to {wanted}, and this is {reading.facts['format']}; remove it")
    sides = {"id": "class"} if tracked else {"first": "first_class", "second": "second_class"}
    numbers, labels = numbered(*(rows.pop(side) for side in sides))
    beside = zip(numbers, sides.values(), strict=True)
    classes = nodes.column_classes([(node, rows.pop(role)) for node, role in beside if role in rows], labels)
    doubt_case(labels, reading)
    if tracked:
        if len(labels) == 1:
            raise reading.error(f"has only the node {labels[0]!r}; give a file or a folder with two or more")
        legs = find_legs(numbers.pop(), rows, reading)
        contacts, window = find_contacts(legs, reading), legs.window
    else:
        if options.ids is None:
            doubt_odd_ids("ids", labels, "set ids to choose", reading)
        contacts = _joined(numbers.pop(0), numbers.pop(), rows, reading)
        window = find_window(contacts.start, contacts.end, reading)

    contacts, keep = _choose(contacts, window, labels, reading)
    if options.class_file:
        classes = nodes.file_classes(options.class_file, labels, reading)
    kept = tuple(label for label, chosen in zip(labels, keep, strict=True) if chosen)
    kept_classes = nodes.one_class_each(classes, kept, reading)
    origin, duration = clock(contacts.start, contacts.end, window, reading)
    renumbered = np.cumsum(keep, dtype=np.int32) - 1
    return ContactTrace(
        start=(contacts.start - origin) / SECOND,
        end=(contacts.end - origin) / SECOND,
        first=renumbered[contacts.first],
        second=renumbered[contacts.second],
        labels=kept,
        classes=kept_classes,
        origin=origin / SECOND,
        duration=duration,
        repeat_every=options.repeat_every,
        reading=reading.finish(kept + (kept_classes or ())),
    )


def _joined(one: Codes, other: Codes, rows: Rows, reading: Reading) -> Intervals:
    """The contacts in rows of intervals, snapshots or events."""
    instants = "time" in rows
    start = np.array(rows.pop("time" if instants else "start"))
    end = np.array(rows.pop("end")) if "end" in rows else start + (0 if instants else rows.pop("duration").to_numpy())
    reading.facts["rows"] = len(start)
    reading.drop("self-contacts", np.sum(one == other))
    reading.drop("rows that end before they start", np.sum((one != other) & (end < start)))
    sound = (one != other) & (start <= end)
    up = as_labels(rows["state"], str.lower) == "up" if "state" in rows else sound
    if not (sound & up).any():
        why = "".join(f" ({what}: {count:,})" for what, count in reading.dropped.items())
        raise reading.error(f"has no contacts{why}; check format and columns")
    found = Intervals.between(one, other, start, end)
    found = found if sound.all() else found.take(sound)
    if "state" in rows:
        return from_events(found, up[sound], (one > other)[sound], reading)
    return join(found, partial(snapshot_step, reading)) if instants else join(found)


def _choose(contacts: Intervals, window: Window, labels: tuple[str, ...], reading: Reading) -> tuple[Intervals, Bools]:
    """Apply the window, then `ids`, then `top`. Returns the contacts left and which nodes are."""
    options, before = reading.options, len(contacts.start)
    tracked = "fixes" in reading.facts  # then nodes are known from their positions, whether or not they meet
    if options.start is not None or options.end is not None:
        contacts = contacts.take((contacts.end >= window[0]) & (contacts.start < window[1]))
        contacts = contacts._replace(start=contacts.start.clip(*window), end=contacts.end.clip(*window))
        contacts.sort()
    if options.ids is not None:
        keep = nodes.named_nodes(options.ids, labels, reading)
        contacts = contacts.take(keep[contacts.first] & keep[contacts.second])
    degrees = np.bincount(contacts.first, None, len(labels)) + np.bincount(contacts.second, None, len(labels))
    if options.ids is None:
        keep = (degrees > 0) | tracked
    if options.top is not None and degrees.any():
        keep = np.isin(np.arange(len(labels)), nodes.busiest(degrees, keep, "top", reading))
        contacts = contacts.take(keep[contacts.first] & keep[contacts.second])
    if not len(contacts.start):
        knobs = [key for key in ("ids", "top", "start", "end") if getattr(options, key) is not None]
        knobs += ["radius"] * tracked + ["max_gap"] * bool(reading.facts.get("gaps"))
        raise reading.error(f"no contact is left; widen {' or '.join(knobs)}")
    if not keep.all() or len(contacts.start) < before:
        reading.facts["left_out"] = {"nodes": int(np.sum(~keep)), "contacts": before - len(contacts.start)}
    return contacts, keep
