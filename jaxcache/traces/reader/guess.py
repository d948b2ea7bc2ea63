"""The layout of a table that no header explains, from its values. A close call is an error, and any other is told."""

import re

import numpy as np

from jaxcache.errors import InputError
from jaxcache.traces.reader.columns import Column, describe, distinct_rows
from jaxcache.traces.reader.headings import CONTACT_NAMES, REQUEST_NAMES
from jaxcache.traces.reader.table import Table

BOUNDS = re.compile(r'(?m)^[ \t"]*(?:-?\d[\d.eE]*+(?:,\d+)??(?:["\t ,;|]+|$)){6,8}(?:#.*)?$')  # above the ONE's
INTERVALS = "first,second,start,end"
_AS_DEMAND = "read it as demand, with format 'requests'"


def guess_layout(table: Table) -> str:
    """Contacts or positions."""
    form, error, named = table.reading.options.format, table.reading.error, table.headed_roles(CONTACT_NAMES).keys()
    placed = named & {"latitude", "longitude"} or named >= {"x", "y"}
    if form in (None, "positions") and not placed and (layout := guess_degrees(table)):
        return layout
    if form == "positions" and BOUNDS.search(table.preamble):
        return "time,id,x,y"
    if form == "positions" or placed:
        raise error("positions need an id, a time and two coordinates; set columns, such as 'time,id,x,y'")
    if form:
        return guess_contacts(table, None)
    last = describe(table)[-1]
    if _network(table) == "bip" or table.headed_roles(REQUEST_NAMES).keys() >= {"client", "item"}:
        raise error(f"holds requests, not contacts: {sign_of_requests(table)}; read it as demand, or set columns")
    if _network(table) and table.width == 3 and not (last.is_dated or last.on_grid):
        raise error("has no fourth column of times; if KONECT's weights are times, set columns to 'first,second,time'")
    if like_a_cab(table):
        raise error("looks like the positions of one cab; give the folder that holds a file for each")
    return guess_contacts(table, sign_of_requests(table))


def guess_contacts(table: Table, like_a_log: str | None) -> str:
    """The likeliest layout. Unless a format is named, the user is told what else fits and what is left unread."""
    if table.width < 3:
        raise table.reading.error(f"has {table.width} column(s); a contact needs two nodes and a time; check delimiter")
    layout, doubt = likeliest(table)
    doubts, roles = [doubt] if doubt else [], layout.split(",")
    first, second = (describe(table)[roles.index(role)] for role in ("first", "second"))
    if table.width == 3 and not first.overlap(second) and min(len(first.distinct), len(second.distinct)) > 40:
        like_a_log = like_a_log or "no node is in both columns"
    if like_a_log:
        doubts.append(f"{like_a_log}, so if it is a log, {_AS_DEMAND}")
    if table.width == 6 and layout == INTERVALS and not (table.header or table.reading.options.format):
        table.reading.facts["format"] = "haggle"  # whose last two columns are a count and a gap
    elif table.width > len(roles):
        doubts.append(f"what follows column {len(roles)} was not read")
    return confirm(table, layout, *doubts) if doubts and not table.reading.options.format else layout


def confirm(table: Table, layout: str, *doubts: str) -> str:
    table.reading.doubt("; ".join([f"the columns were taken for {layout!r}", *doubts, "set columns to settle it"]))
    return layout


def likeliest(table: Table) -> tuple[str, str | None]:
    """The first of the layouts below that fits, and any doubt about it."""
    form, columns, wide = table.reading.options.format, describe(table), table.width > 3
    headed = next((role for role in table.headed_roles(CONTACT_NAMES) if role in ("end", "duration")), None)
    ending = headed or ("duration" if form == "durations" else "end")
    votes = _votes(*columns[:3])
    lead = sum(votes)  # above 0 if a time leads the row, below 0 if two nodes do

    may_be_times = wide and columns[2].kind != "date" and columns[3].kind != "text"
    if may_be_times and form in (None, "snapshots") and _network(table):
        return "first,second,_,time", None

    if table.width == 4 and not form and _like_positions(*columns):
        choices = "id,time,latitude,longitude", "id,time,longitude,latitude", "time,id,x,y"
        raise _unclear(table, "the last two columns look like positions", *choices)

    # A date, a numbered node, a named one and two classes would pass for two times and two nodes.
    classed = table.width == 5 and not (form or headed) and columns[0].is_dated != columns[1].is_dated
    if wide and form != "snapshots" and not classed and _times_lead(*columns[:4]):
        if columns[0].kind == "whole" and not columns[0].is_unix and columns[2].share_below(columns[3]) >= 0.9:
            raise _unclear(table, "either pair of columns may be the times", "start,end,first,second", INTERVALS)
        return f"start,{ending},first,second", None

    if form in ("intervals", "durations"):
        return f"first,second,start,{ending}", None

    if wide and lead <= 0 and _has_weights(*columns[2:4]):
        doubt = f"the third was skipped as a weight, but if it rates items, {_AS_DEMAND}"
        return "first,second,_,time", doubt if np.ptp(columns[2].values) else None

    if wide and lead <= 0 and not form and columns[3].kind != "text" and not _has_classes(columns, 0):
        ending = _end_or_duration(table, *columns[2:4])
        if lead or ending == "end":
            doubt = "the fourth was taken for a duration"
            return f"first,second,start,{headed or ending}", doubt if ending == "duration" and not headed else None

    if not lead:
        raise _unclear(table, "it is not clear which column is the time", "time,first,second", "first,second,time")
    layout = "time,first,second" if lead > 0 else "first,second,time"
    if _has_classes(columns, 1 if lead > 0 else 0):
        layout += ",first_class,second_class"
    elif wide and {"up", "down"} >= set(map(str.lower, columns[3].distinct)):
        layout += ",state"
    elif wide and not form and np.ptp(columns[3].values):
        choices = "start,first,second,duration", "time,id,x,y", "time,first,second"
        raise _unclear(table, "the fourth column may be a duration, a position or something to skip", *choices)
    return layout, f"column {3 if lead > 0 else 1} may be the time instead" if min(votes) < 0 < max(votes) else None


def guess_degrees(table: Table) -> str | None:
    """An id, a date or Unix time, and degrees within one region, if it is plain which of those is the longitude."""
    if table.width != 4:
        return None
    node, time, *place = describe(table)
    regional = all(side.kind == "real" and np.ptp(np.quantile(side.values, [0.25, 0.75])) <= 2 for side in place)
    one, other = (abs(np.median(side.values)) for side in place)
    if node.kind in ("real", "date") or not time.is_dated or not regional or min(one, other) > 90:
        return None
    # POINT should have its longitude first, but the Rome taxis' file, known by its semicolons, has it second.
    if 90 < max(one, other) <= 180 or (max(one, other) <= 90 and table.has_points and table.delimiter == ";"):
        return confirm(table, "id,time,longitude,latitude" if one > 90 else "id,time,latitude,longitude")
    return None


def sign_of_requests(table: Table) -> str | None:
    """Why a table of no named format seems to hold requests, if it does."""
    if table.header:
        of_nodes = table.headed_roles(CONTACT_NAMES).keys() & {"second", "y", "latitude"}
        return "a heading names items" if "item" in table.headed_roles(REQUEST_NAMES) and not of_nodes else None
    if _network(table) == "bip":
        return "it is a bipartite network"
    columns = describe(table)
    if sum(column.like_addresses for column in columns) == 1:
        return "one column has addresses"
    return "the last is like the sizes of items" if table.width == 3 and like_sizes(*columns[1:]) else None


def like_sizes(items: Column, sizes: Column) -> bool:
    """Whether items recur, each always with the same number, and those numbers are seldom items."""
    rows = len(items.cells)
    fixed = distinct_rows(items.cells, sizes.cells) == len(items.distinct) <= rows - max(4, rows / 50)
    return sizes.kind == "whole" and fixed and len(sizes.distinct) >= 3 and sizes.overlap(items) < 0.15


def like_a_cab(table: Table) -> bool:
    if table.width != 4:
        return False
    latitude, longitude, occupied, time = describe(table)
    degrees = all(abs(latitude.values) <= 90) and "real" in (latitude.kind, longitude.kind)
    return degrees and occupied.distinct <= {"0", "1"} and time.kind != "text"


def _network(table: Table) -> str | None:
    """What the first comment calls the network: "sym", "asym", or "bip" for links between two sets."""
    return kind[1] if (kind := re.search(r"(?m)^\W*%\s*(sym|asym|bip)\b", table.preamble)) else None


def _unclear(table: Table, why: str, *choices: str) -> InputError:
    header = f"the header ({', '.join(table.header)}) is not known" if table.header else "there is no header"
    mend = f"set columns, such as {' or '.join(map(repr, choices))}"
    return table.reading.error(f"the layout is ambiguous: {header}, and {why}; {mend}")


def _votes(left: Column, middle: Column, right: Column) -> list[int]:
    """The middle column holds nodes either way, so the time is the neighbour less like it. Above 0 is for the left."""
    rank = ["text", "whole", "real", "date"].index
    if middle.kind == "date" or (middle.is_unix and left.kind != "date" != right.kind):
        return [0]
    if left.kind != right.kind or not left.is_number:
        return [rank(left.kind) - rank(right.kind)]
    votes = [2 * (left.is_unix - right.is_unix), right.is_padded - left.is_padded]
    if not middle.on_grid:
        votes.append(left.on_grid - right.on_grid)
    apart = abs(left.size - middle.size) - abs(right.size - middle.size)
    if middle.kind != "text" and abs(apart) > 0.45:
        votes.append(1 if apart > 0 else -1)
    shared = left.overlap(middle), right.overlap(middle)
    if max(shared) >= 0.25 and max(shared) > 2 * min(shared):
        votes.append(1 if shared[1] > shared[0] else -1)
    return votes


def _like_positions(one: Column, other: Column, x: Column, y: Column) -> bool:
    """Whether these may be a node and a time, in either order, and then coordinates."""
    rows, counts = len(one.cells), (len(one.distinct), len(other.distinct))
    in_two_places = distinct_rows(one.cells, other.cells) < 0.95 * rows
    if in_two_places or not (x.is_number and y.is_number) or one.kind == other.kind == "text":
        return False
    all_at_each_time = min(counts) > 1 and 6 <= rows == counts[0] * counts[1]
    unlike = one.kind != other.kind or (abs(one.size - other.size) > 1 and one.overlap(other) < 0.25)
    return (all_at_each_time and x.share_below(y) < 1) or (unlike and x.kind == y.kind == "real")


def _times_lead(start: Column, end: Column, first: Column, second: Column) -> bool:
    if "text" in (start.kind, end.kind) or {first.kind, second.kind} & {"real", "date"}:
        return False
    if start.kind == end.kind == "date" or first.kind == second.kind == "text":
        return True
    if start.is_unix and end.is_unix and not second.is_unix:
        return True
    varied = len(start.distinct | end.distinct) > len(first.distinct | second.distinct)
    larger = min(start.size, end.size) > max(first.size, second.size) + 0.45
    return varied and larger and start.share_below(end) >= 0.9 and abs(start.size - end.size) < 1


def _has_weights(weight: Column, time: Column) -> bool:
    return weight.is_number and time.kind != "text" and (all(weight.values == 1) or (weight.size < 4 and time.is_dated))


def _has_classes(columns: list[Column], first: int) -> bool:
    """Whether the fourth and fifth columns are the classes of the nodes in column `first` and the next."""
    kinds = {column.kind for column in columns[3:]}
    if len(columns) != 5 or kinds & {"real", "date"}:
        return False
    nodes, classes = columns[first].cells + columns[first + 1].cells, columns[3].cells + columns[4].cells
    pairs = distinct_rows(nodes, classes)
    return kinds == {"text"} or (pairs == len(set(nodes)) and (len(set(classes)) < pairs or "text" in kinds))


def _end_or_duration(table: Table, start: Column, last: Column) -> str:
    if "date" in (start.kind, last.kind):
        return "end" if start.kind == last.kind and len(last.cells[0]) >= len(start.cells[0]) - 4 else "duration"
    rising, together = start.share_below(last), last.rises_with(start)
    if rising >= 0.95 or (rising > 0.5 and (together or (1 - rising) * len(start.cells) < 2.5)):
        return "end"
    if rising <= 0.3 and (last.values >= 0).mean() > 0.9 and not (together and last.size > start.size - 0.3):
        return "duration"
    why = f"the fourth column is at least the third in {rising:.0%} of rows, so it may be an end or a duration"
    raise _unclear(table, why, INTERVALS, "first,second,start,duration")
