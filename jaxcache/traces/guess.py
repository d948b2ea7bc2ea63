"""The columns of a contact table with no usable header, from their values. A close call is an error."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcache.errors import InputError
from jaxcache.traces import cells
from jaxcache.traces.bulk import spaced
from jaxcache.traces.cells import Floats
from jaxcache.traces.roles import Roles
from jaxcache.traces.table import Table


class Column(NamedTuple):
    """A sample of one column. Its `kind` is "text", "date", "whole" or "real"."""

    kind: str
    cells: list[str]
    values: Floats

    @property
    def size(self) -> float:
        """The order of magnitude of its larger values."""
        return float(np.log10(np.quantile(np.abs(self.values), 0.9, method="higher") + 1))


def describe(table: Table) -> list[Column]:
    """Each column over the distinct rows of the sample, less those with a stray cell."""
    rows = list(dict.fromkeys(zip(*table.sample, strict=True)))
    kinds = []
    for at in range(table.width):
        filled = [row[at] for row in rows[spaced(rows, 300)] if row[at]]
        numbers, dates = sum(map(cells.is_number, filled)), sum(map(cells.is_date, filled))
        kinds.append("date" if 2 * dates > len(filled) else "whole" if 2 * numbers >= len(filled) > 0 else "text")
    numeric = [at for at, kind in enumerate(kinds) if kind == "whole"]
    rows = [row for row in rows if all(cells.is_number(row[at]) for at in numeric)] or rows
    columns = []
    for kind, column in zip(kinds, map(list, zip(*rows, strict=True)), strict=True):
        values = np.zeros(len(rows))
        if kind == "whole":
            decimal = table.reading.options.decimal or cells.decimal_mark(column, table.delimiter) or "."
            values = np.nan_to_num(cells.to_numbers(pd.Series(column, dtype=object), decimal), posinf=0, neginf=0)
            kind = "real" if (values % 1).any() else kind
        columns.append(Column(kind, column, values))
    return columns


def guess_degrees(table: Table) -> Roles | None:
    """An id, a date or Unix time, and degrees within one region, if it is plain which of those is the longitude."""
    if table.width != 4 or not any("." in cell or "," in cell for cell in table.sample[3]):
        return None
    node, time, *place = describe(table)
    if node.kind in ("real", "date") or not (time.kind == "date" or is_unix(time)):
        return None
    if any(side.kind != "real" or np.ptp(np.quantile(side.values, [0.25, 0.75])) > 2 for side in place):
        return None
    one, other = (abs(np.median(side.values)) for side in place)
    if min(one, other) > 90 or max(one, other) > 180:
        return None
    # POINT should have its longitude first, but the Rome taxis' file, known by its semicolons, has it second.
    if max(one, other) <= 90 and not (table.has_points and table.delimiter == ";"):
        return None
    roles = ["id", "time", *(("longitude", "latitude") if one > 90 else ("latitude", "longitude"))]
    table.reading.doubts.append(f"the columns were taken for {','.join(roles)!r}; set columns to confirm")
    return {role: at for at, role in enumerate(roles)}


def konect_kind(table: Table) -> str | None:
    """What KONECT's first comment calls the network: "sym", "asym", or "bip" for links between two sets."""
    kinds = (re.match(r"\W*%\s*(sym|asym|bip)\b", comment) for comment in table.comments)
    return next((kind[1] for kind in kinds if kind), None)


def guess_contacts(table: Table, form: str | None) -> Roles:
    """`form` is the format that the user named, if any."""
    if form is None and konect_kind(table) == "bip":
        raise table.reading.error(
            "is a bipartite network of KONECT, where one id may name two nodes; "
            "read it as demand, or set format to 'konect'"
        )
    if table.width < 3:
        raise table.reading.error(
            f"has {table.width} column(s), and a contact needs two nodes and a time; if it has more, set delimiter"
        )
    columns = describe(table)
    if form is None and table.width == 3 and konect_kind(table) and not _like_times(columns[2]):
        raise table.reading.error(
            "is a network of KONECT with no fourth column of times; if the third holds them and not weights, "
            "set columns to 'first,second,time'"
        )
    if form is None and table.width == 4 and _like_positions(columns):
        choices = "id,time,latitude,longitude", "id,time,longitude,latitude", "time,id,x,y"
        raise _unclear(table, "the last two columns look like positions", *choices)
    if form != "snapshots" and table.width >= 4 and _times_lead(columns):
        if columns[0].kind == "whole" and _share_rising(columns[2], columns[3]) >= 0.9 and not is_unix(columns[0]):
            raise _unclear(table, "either pair of columns may be the times", "start,end,first,second", _INTERVALS)
        return {"start": 0, "duration" if form == "durations" else "end": 1, "first": 2, "second": 3}
    if form in ("intervals", "durations"):
        return {"first": 0, "second": 1, "start": 2, "end" if form == "intervals" else "duration": 3}

    time_first = _time_comes_first(columns[0], columns[1], columns[2])
    if table.width >= 4 and not time_first:
        if _has_weights(table, columns):
            if form is None and np.ptp(columns[2].values) and not konect_kind(table):
                table.reading.doubts.append(
                    "the third column was skipped as a weight; set format to 'konect' to confirm, "
                    "or read it as demand if it rates items"
                )
            return {"first": 0, "second": 1, "time": 3}
        if form is None and columns[3].kind != "text" and not _has_classes(columns, 0, 1):
            ending = _end_or_duration(table, columns[2], columns[3])
            if time_first is not None or ending == "end":
                return {"first": 0, "second": 1, "start": 2, ending: 3}
    if time_first is None:
        raise _unclear(table, "it is not clear which column is the time", "time,first,second", "first,second,time")
    roles = {"time": 0, "first": 1, "second": 2} if time_first else {"first": 0, "second": 1, "time": 2}
    if _has_classes(columns, roles["first"], roles["second"]):
        return roles | {"first_class": 3, "second_class": 4}
    if table.width >= 4 and columns[3].kind == "text" and {"up", "down"} >= {cell.lower() for cell in columns[3].cells}:
        return roles | {"state": 3}
    if form is None and table.width >= 4 and np.ptp(columns[3].values):
        raise _unclear(
            table,
            "the fourth column may be a duration, a position or something to skip",
            "start,first,second,duration",
            "time,id,x,y",
            "time,first,second",
        )
    if form is None and table.width >= 4 and not table.header:
        table.reading.doubts.append("only the first three columns were read, as snapshots; set columns to confirm")
    return roles


_INTERVALS = "first,second,start,end"


def _unclear(table: Table, why: str, *choices: str) -> InputError:
    header = f"the header ({', '.join(table.header)}) is not known" if table.header else "there is no header"
    return table.reading.error(
        f"the layout is ambiguous: {header}, and {why}; set columns, such as {' or '.join(map(repr, choices))}"
    )


def _time_comes_first(left: Column, middle: Column, right: Column) -> bool | None:
    """The middle column holds nodes either way, so the time is whichever neighbour is less like it."""
    rank = {"text": 0, "whole": 1, "real": 2, "date": 3}
    if middle.kind == "date" or (is_unix(middle) and left.kind != "date" != right.kind):
        return None
    if left.kind != right.kind:
        return rank[left.kind] > rank[right.kind]
    if left.kind in ("text", "date"):
        return None

    votes = [2 * (int(is_unix(left)) - int(is_unix(right)))]
    votes.append(int(_is_padded(right)) - int(_is_padded(left)))
    if not _on_grid(middle):
        votes.append(int(_on_grid(left)) - int(_on_grid(right)))
    if middle.kind != "text":
        apart = abs(left.size - middle.size) - abs(right.size - middle.size)
        votes.append(int(np.sign(apart)) * (abs(apart) > 0.45))
    shared = _overlap(left, middle), _overlap(right, middle)
    if max(shared) >= 0.25 and max(shared) > 2 * min(shared):
        votes.append(1 if shared[1] > shared[0] else -1)
    return sum(votes) > 0 if sum(votes) else None


def is_unix(column: Column) -> bool:
    return any(3e8 * scale < np.median(column.values) < 4e9 * scale for scale in (1, 1e3, 1e6, 1e9))


def _like_times(column: Column) -> bool:
    return column.kind == "date" or is_unix(column) or _on_grid(column)


def _is_padded(column: Column) -> bool:
    return any(re.fullmatch(r"0\d+", cell) for cell in column.cells)


def _on_grid(column: Column) -> bool:
    """Whether its values are all a step of 10 or more apart, as the times of snapshots are."""
    steps = np.diff(np.unique(np.clip(column.values, -1e18, 1e18))).astype(np.int64)
    grid = np.gcd.reduce(steps) if len(steps) else 0
    return bool(grid >= 10 and (len(steps) >= 3 or grid % 10 == 0))


def _overlap(one: Column, other: Column) -> float:
    return len(set(one.cells) & set(other.cells)) / len(set(one.cells) | set(other.cells))


def _share_rising(one: Column, other: Column) -> float:
    return float(np.mean(other.values >= one.values)) if "text" not in (one.kind, other.kind) else 0.0


def _times_lead(columns: list[Column]) -> bool:
    """Whether the table starts `start end first second`."""
    start, end, first, second = columns[:4]
    if "text" in (start.kind, end.kind) or {first.kind, second.kind} & {"real", "date"}:
        return False
    if start.kind == end.kind == "date" or first.kind == second.kind == "text":
        return True
    if is_unix(start) and is_unix(end) and not is_unix(second):
        return True
    varied = len({*start.cells, *end.cells}) > len({*first.cells, *second.cells})
    larger = min(start.size, end.size) > max(first.size, second.size) + 0.45
    return varied and larger and _share_rising(start, end) >= 0.9 and abs(start.size - end.size) < 1


def _like_positions(columns: list[Column]) -> bool:
    """Whether the table may be a node and a time, in either order, and then coordinates."""
    one, other, x, y = columns
    if {x.kind, y.kind} - {"whole", "real"} or one.kind == other.kind == "text":
        return False
    rows = len(one.cells)
    if len(set(zip(one.cells, other.cells, strict=True))) < 0.95 * rows:  # a node is in one place at a time
        return False
    distinct = len(set(one.cells)), len(set(other.cells))
    if min(distinct) > 1 and rows >= 6 and rows == distinct[0] * distinct[1] and _share_rising(x, y) < 1:
        return True
    unlike = one.kind != other.kind or (abs(one.size - other.size) > 1 and _overlap(one, other) < 0.25)
    return unlike and x.kind == y.kind == "real"


def _has_weights(table: Table, columns: list[Column]) -> bool:
    """Whether the table is KONECT's `first second weight time`."""
    if konect_kind(table):
        return True
    weight, time = columns[2:4]
    if weight.kind in ("text", "date") or time.kind == "text":
        return False
    return bool((weight.values == 1).all()) or (weight.size < 4 and (time.kind == "date" or is_unix(time)))


def _has_classes(columns: list[Column], first: int, second: int) -> bool:
    """Whether the fourth and fifth columns are the classes of the two nodes."""
    if len(columns) != 5 or {columns[3].kind, columns[4].kind} & {"real", "date"}:
        return False
    nodes, classes = columns[first].cells + columns[second].cells, columns[3].cells + columns[4].cells
    pairs = len(set(zip(nodes, classes, strict=True)))
    if columns[3].kind == columns[4].kind == "text":
        return True
    return pairs == len(set(nodes)) and (len(set(classes)) < pairs or "text" in (columns[3].kind, columns[4].kind))


def _end_or_duration(table: Table, start: Column, last: Column) -> str:
    if "date" in (start.kind, last.kind):
        return "end" if start.kind == last.kind and len(last.cells[0]) >= len(start.cells[0]) - 4 else "duration"
    rising = _share_rising(start, last)
    rows = len(start.cells)
    varied = rows >= 5 and np.ptp(start.values) and np.ptp(last.values)
    together = varied and pd.Series(start.values).rank().corr(pd.Series(last.values).rank()) > 0.8
    if rising >= 0.95 or (rising > 0.5 and (together or (1 - rising) * rows < 2.5)):
        return "end"
    if rising <= 0.3 and (last.values >= 0).mean() > 0.9 and not (together and last.size > start.size - 0.3):
        return "duration"
    raise _unclear(
        table,
        f"the fourth column is at least the third in {rising:.0%} of rows, so it may be an end or a duration",
        _INTERVALS,
        "first,second,start,duration",
    )
