"""Which family of contact trace a table belongs to, and its rows."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import PurePosixPath

import numpy as np

from jaxcache.traces import roles as names
from jaxcache.traces.buffers import Data
from jaxcache.traces.guess import describe, guess_contacts, guess_degrees
from jaxcache.traces.labels import Labelled, natural_order
from jaxcache.traces.options import ContactOptions
from jaxcache.traces.positions import Fixes, on_the_globe
from jaxcache.traces.reading import Reading
from jaxcache.traces.roles import CONTACT_NAMES, Roles
from jaxcache.traces.rows import Rows
from jaxcache.traces.table import Table, TextTable, first_match, sample_lines

# The sets of columns that make a trace, in order of preference.
_COMPLETE = (
    ("intervals", ("first", "second", "start", "end")),
    ("durations", ("first", "second", "start", "duration")),
    ("one", ("first", "second", "time", "state")),
    ("snapshots", ("first", "second", "time")),
    ("positions", ("id", "time", "latitude", "longitude")),
    ("positions", ("id", "time", "x", "y")),
)
_FIXED = {
    "konect": {"first": 0, "second": 1, "time": 3},
    "haggle": {"first": 0, "second": 1, "start": 2, "end": 3},
    "one": {"time": 0, "first": 2, "second": 3, "state": 4},
    "ion": {"start": 2, "end": 3, "first": 4, "second": 5},
    "one-movement": {"time": 0, "id": 1, "x": 2, "y": 3},
    "cabspotting": {"latitude": 0, "longitude": 1, "time": 3},
}
_APART = r"""["\t ,;|]+"""
_KEYWORDS = {
    "one": rf"""[ \t"]*(?:[-+\d.,eE]+{_APART}CONN{_APART}|[^\s#%/]+{_APART}CONN{_APART}.*\b(?:up|down)\b)""",
    "ion": rf"""[ \t"]*a{_APART}contact{_APART}(?:[+\d]|.*\+\d)""",
}
_NO_CONTACT = re.compile(rb"(?im)^[ \t]*a[ \t]+contact[ \t]+0[ \t]+0(?:[ \t]+\S+){2}[ \t]+0(?!\S).*")
_ONE_EVENTS = ("c", "s", "de", "a", "dr", "r")
_OTHER_LINES = {
    "one": re.compile(rf"""[ \t"]*[-+\d.,eE]+{_APART}(?:{"|".join(_ONE_EVENTS)}){_APART}""", re.IGNORECASE),
    "ion": re.compile(rf"""[ \t"]*[a-z]{_APART}[a-z]{{4}}""", re.IGNORECASE),
}


def keyword_format(data: Data) -> str | None:
    """The format whose lines announce themselves, if this is one. They may come late, after lines of other kinds."""
    lines = sample_lines(data)
    for form, pattern in _KEYWORDS.items():
        if any(re.match(pattern, line, re.IGNORECASE) for line in lines):
            return form
        word = b"CONN" if form == "one" else b"contact"
        if (
            any(map(_OTHER_LINES[form].match, lines))
            and data.find(word) >= 0
            and re.search(b"\n" + pattern.encode(), data)
        ):
            return form
    return "one" if lines and re.match(rf"[\d.]+{_APART}C{_APART}M\d", lines[-1]) else None  # messages alone


def keyword_rows(data: Data, form: str, reading: Reading) -> Rows:
    """The contact lines of a ONE events file or an ION plan, which hold lines of other kinds and lengths too."""
    reading.facts["format"] = form
    if form == "ion":
        data, placeholders = _NO_CONTACT.subn(b"", data)
        reading.drop("contacts with no time and no rate", placeholders)
    keyword = re.compile(_KEYWORDS[form], re.IGNORECASE)
    if first_match(keyword, data) == len(data):
        example = "10 CONN 1 2 up" if form == "one" else "a contact +0 +60 1 2 1000"
        raise reading.error(f"has no line like {example!r}; check format")
    table = TextTable(data, reading, names.is_header, like=keyword)
    table.sample += [[""]] * (6 - table.width if form == "ion" else 5 - table.width)
    rows = Rows(table, _FIXED[form], only={1: ["conn"]} if form == "one" else {0: ["a"], 1: ["contact"]})
    lead, word = Labelled.of(rows.others[0]), Labelled.of(rows.others[1])
    if form == "one":
        odd = ~word.among(_ONE_EVENTS) & ~(lead.among([""]) & word.among([""]))
    else:  # a command of ionadmin is one character
        odd = np.array([len(name) > 1 for name in lead.names])[lead.codes]
        if (lead.among("cd") & word.among(["contact"])).any():
            reading.doubts.append("its commands that change or delete a contact were not applied; fold them in")
    if odd.any():
        kind = "an event of the ONE simulator" if form == "one" else "a command of ION"
        reading.broken(table.where(rows.others.index[odd][0]), f"is not {kind}", int(odd.sum()))
    return rows


def table_rows(table: Table, options: ContactOptions) -> Rows:
    form = options.format
    if options.columns is not None:
        given = names.from_option(table, CONTACT_NAMES)
        roles = _complete(given, form) or _complete(_from_header(table, given) | given, form)
        if roles is None:
            wanted = "; ".join(",".join(needed) for _, needed in _COMPLETE)
            raise table.reading.error(f"columns gives only {','.join(given)}; name one of these sets: {wanted}")
    elif form in _FIXED:
        roles = _FIXED[form]
    elif table.has_bounds and form in (None, "positions"):
        roles, form = _FIXED["one-movement"], "one-movement"
    else:
        roles = _complete(_from_header(table, {}), form) or _without_header(table, form)
    if max(roles.values()) >= table.width:
        raise table.reading.error(f"has {table.width} columns, too few for {form}; check format, or set columns")
    if options.class_column is not None and options.class_file is None:
        roles = _with_classes(table, roles, options.class_column)
    elif options.class_file is not None:
        roles = {role: at for role, at in roles.items() if "class" not in role}
    table.reading.facts["format"] = form or _format_of(roles, table)
    return Rows(table, roles)


def _from_header(table: Table, taken: Roles) -> Roles:
    header = [name if at not in taken.values() else "" for at, name in enumerate(table.header or ())]
    roles = names.from_header(header, CONTACT_NAMES)
    if "state" in roles and not {cell.lower() for cell in table.sample[roles["state"]]} & {"up", "down"}:
        del roles["state"]
    plain = [names.heading(name)[0] for name in header]
    if {"observer", "first", "last"} <= set(plain):  # Haggle's own headings
        roles |= {"first": plain.index("observer"), "start": plain.index("first"), "end": plain.index("last")}
    if "second" in roles and "first" not in roles and "id" in roles:
        roles["first"] = roles.pop("id")
    return roles


def _complete(roles: Roles, form: str | None) -> Roles | None:
    """The first full set of columns among `roles`, with any classes and dates beside it."""
    if "start" in roles and "time" not in roles:
        roles = roles | {"time": roles["start"]}
    elif "time" in roles and "start" not in roles:
        roles = roles | {"start": roles["time"]}
    for kind, needed in _COMPLETE:
        if roles.keys() >= set(needed) and (form in (None, kind) or form in _FIXED):
            extra = ("date", "class") if kind == "positions" else ("date", "first_class", "second_class")
            return {role: roles[role] for role in (*needed, *extra) if role in roles}
    return None


def _without_header(table: Table, form: str | None) -> Roles:
    named = names.from_header(table.header or (), CONTACT_NAMES)
    placed = bool(named.keys() & {"latitude", "longitude"}) or named.keys() >= {"x", "y"}
    if form in (None, "positions") and not placed and (degrees := guess_degrees(table)):
        return degrees
    if form == "positions" or placed:
        raise table.reading.error(
            "positions need an id, a time and two coordinates; set columns, such as "
            "'id,time,latitude,longitude' or 'time,id,x,y'"
        )
    if form is None and names.from_header(table.header or (), names.REQUEST_NAMES).keys() >= {"client", "item"}:
        raise table.reading.error("holds requests, not contacts; read it as demand, or set columns")
    if form is None and _like_a_cab(table):
        raise table.reading.error("looks like the positions of one cab; give the folder that holds a file for each")
    roles = guess_contacts(table, form)
    times = [role for role in ("time", "start", "end", "duration") if role in named]
    if times and not {named[role] for role in times} <= {
        roles.get(role) for role in ("time", "start", "end", "duration")
    }:
        raise table.reading.error(
            f"the header ({', '.join(table.header or ())}) does not say which columns are the two nodes; "
            "set columns, such as 'first=NAME,second=NAME'"
        )
    for role, other in (("end", "duration"), ("duration", "end")):
        if other in roles and named.get(role) == roles[other]:
            roles[role] = roles.pop(other)
    if "duration" in roles and "duration" not in named and form is None:
        table.reading.doubts.append("the fourth column was taken for a duration; set format to 'durations' to confirm")
    return roles


def _format_of(roles: Roles, table: Table) -> str:
    if table.header is None and roles == _FIXED["konect"]:
        return "konect"
    if table.header is None and roles == _FIXED["haggle"] and table.width == 6:
        return "haggle"
    return next(kind for kind, needed in _COMPLETE if roles.keys() >= set(needed))


def _with_classes(table: Table, roles: Roles, option: str | int | Iterable[str | int]) -> Roles:
    given = option.split(",") if isinstance(option, str) else [option] if isinstance(option, int) else list(option)
    wanted = ["class"] if "id" in roles else ["first_class", "second_class"]
    if len(given) == 1 and len(wanted) == 2 and isinstance(given[0], str):  # "role" for role_i and role_j
        stem = names.heading(given[0])[0]
        both = [name for name in table.header or () if stem in names.heading(name)[0]]
        given = list(both) if len(both) == 2 else given
    columns = [names.find_column(table, column, "class_column") for column in given]
    if len(columns) == 1 and columns[0] in (roles.get("first_class"), roles.get("second_class")):
        return roles
    roles = {role: at for role, at in roles.items() if "class" not in role}
    if not 1 <= len(columns) <= len(wanted) or len({*columns, *roles.values()}) < len(columns) + len(roles):
        raise table.reading.error("class_column: give one column for each node of a row, apart from its ids and times")
    return roles | dict(zip(wanted, columns, strict=False))


def _like_a_cab(table: Table) -> bool:
    if table.width != 4 or 2 * sum(cell in ("0", "1") for cell in table.sample[2]) <= len(table.sample[2]):
        return False
    latitude, longitude, occupied, time = describe(table)
    degrees = np.abs(latitude.values).max() <= 90 and "real" in (latitude.kind, longitude.kind)
    return bool(degrees and set(occupied.cells) <= {"0", "1"} and time.kind != "text")


def is_fleet(files: dict[str, Data], reading: Reading) -> bool:
    """Whether these are several files of positions, one for each node."""
    table = _largest(files, reading) if len(files) > 1 else None
    return table is not None and bool(_like_a_cab(table) or _fleet_roles(table) or guess_degrees(table))


def _largest(files: dict[str, Data], reading: Reading) -> Table | None:
    data = max(files.values(), key=len)
    return TextTable(data, Reading(reading.name, reading.options), names.is_header) if sample_lines(data) else None


def _fleet_roles(table: Table) -> Roles | None:
    """The columns that the options or the header name. The file's name stands in for an id."""
    roles = names.from_option(table, CONTACT_NAMES)
    roles = _from_header(table, roles) | roles
    return _complete({"id": -1} | roles, "positions")


def _holds_several_nodes(table: Table, roles: Roles) -> bool:
    """Whether more than one id recurs. One that never does is the number of a row."""
    ids = Counter(table.sample[roles["id"]] if roles.get("id", -1) >= 0 else ())
    return sum(count > 1 for count in ids.values()) > 1 and 2 * len(ids) <= ids.total()


def fleet_fixes(files: dict[str, Data], reading: Reading) -> tuple[Fixes, tuple[str, ...]]:
    """The fixes in a folder like Cabspotting's, where a file's name is its node's id."""
    reading.facts["format"] = "cabspotting"
    largest, guessed = _largest(files, reading), None
    if largest and not _fleet_roles(largest):  # a short file may not show its columns
        guessed = guess_degrees(largest)
        reading.doubts += largest.reading.doubts
    tracks = {}
    for name, data in reading.steps(list(files.items()), "reading files"):
        own = replace(reading, name=f"{reading.name}/{name}")  # shares the record, and names the file in errors
        if all(names.is_header(re.split(r"[\s,;]+", line)) for line in sample_lines(data)):
            reading.drop("empty files", 1)
            continue
        table = TextTable(data, own, names.is_header)
        roles = _fleet_roles(table) or guessed or _FIXED["cabspotting"]
        if max(roles.values()) >= table.width:
            raise own.error("has too few columns for positions; move it out of the folder, or set columns")
        if _holds_several_nodes(table, roles):
            raise own.error("holds several nodes, and a folder has a file for each; join the files, or set member")
        roles = {role: at for role, at in roles.items() if role not in ("id", "class")}
        label = PurePosixPath(name).stem.removeprefix("new_")
        if label in tracks:
            raise own.error(f"is a second file for node {label!r}; keep one of them")
        tracks[label] = Rows(table, roles)
    labels = tuple(natural_order(tracks))
    rows = [tracks[label] for label in labels]
    if len(rows) < 2 or len({frozenset(track.number) for track in rows}) > 1:
        raise reading.error("needs a file of positions for each of two nodes or more, all with the same columns")
    node = np.repeat(np.arange(len(rows), dtype=np.int32), [len(track.ticks["time"]) for track in rows])
    number = {role: np.concatenate([track.number[role] for track in rows]) for role in rows[0].number}
    return make_fixes(node, np.concatenate([track.microseconds("time") for track in rows]), number, reading), labels


def make_fixes(node: np.ndarray, time: np.ndarray, number: dict[str, np.ndarray], reading: Reading) -> Fixes:
    if "latitude" in number:
        return on_the_globe(node, time, number["latitude"], number["longitude"], reading)
    return Fixes(node, time, np.column_stack([number["x"], number["y"]]))
