"""The roles of columns that no header names, from their values. A close call is an error, and any other is told."""

import re
from collections.abc import Iterator

import numpy as np

from jaxcache.errors import InputError
from jaxcache.traces.reader.columns import Column, describe
from jaxcache.traces.reader.headings import CONTACT_NAMES, REQUEST_NAMES, Roles, roles_in, written
from jaxcache.traces.reader.table import Table

BOUNDS = re.compile(r'(?m)^[ \t"]*(?:-?\d[\d.eE]*+(?:,\d+)??(?:["\t ,;|]+|$)){6,8}(?:#.*)?$')  # above the ONE's
INTERVALS = "first,second,start,end"
_AS_DEMAND = "read it as demand, with format 'requests'"


def guess_layout(table: Table, layout: str | None) -> Roles:
    """Contacts or positions. `layout` is the format that the user named, if any."""
    error, named = table.reading.error, table.headed_roles(CONTACT_NAMES).keys()
    placed = bool(named & {"latitude", "longitude"}) or named >= {"x", "y"}
    if layout in (None, "positions") and not placed and (roles := guess_degrees(table)):
        return roles
    if layout in (None, "positions") and BOUNDS.search(table.preamble):
        return roles_in("time,id,x,y")
    if layout == "positions" or placed:
        raise error("positions need an id, a time and two coordinates; set columns, such as 'time,id,x,y'")
    if table.width < 3:
        raise error(f"has {table.width} column(s), but a contact needs two nodes and a time; check delimiter")
    columns = describe(table)
    if layout:
        return _snapshots(table, columns) if layout == "snapshots" else _spans(table, columns, layout)
    if _konect_kind(table) == "bip" or table.headed_roles(REQUEST_NAMES).keys() >= {"client", "item"}:
        raise error(f"holds requests, not contacts: {sign_of_requests(table)}; read it as demand, or set columns")
    if _konect_kind(table) and table.width == 3 and not (columns[2].is_dated or columns[2].on_grid):
        raise error("has no fourth column of times; if KONECT's weights are times, set columns to 'first,second,time'")
    if like_a_cab(table):
        raise error("looks like the positions of one cab; give the folder that holds a file for each")
    roles = _contacts(table, columns)
    return confirm(table, roles, *doubts) if (doubts := list(_doubts(table, columns, roles))) else roles


def confirm(table: Table, roles: Roles, *doubts: str) -> Roles:
    taken = f"the columns were taken for {written(roles)!r}"
    table.reading.doubt("; ".join([taken, *doubts, "set columns to settle it"]))
    return roles


def _doubts(table: Table, columns: list[Column], roles: Roles) -> Iterator[str]:
    """The other readings that fit, and what this one leaves unexplained."""
    first, second, last = columns[roles["first"]], columns[roles["second"]], max(roles.values()) + 1
    if sign := sign_of_requests(table):
        yield f"{sign}, so if it is a log, {_AS_DEMAND}"
    elif table.width == 3 and not first.overlap(second) and min(len({*first.cells}), len({*second.cells})) > 40:
        yield f"no node is in both columns, so if it is a log, {_AS_DEMAND}"
    if "duration" in roles and "duration" not in table.headed_roles(CONTACT_NAMES):
        yield "the fourth was taken for a duration"
    elif roles.get("time") == 3 and np.ptp(columns[2].values) and not _konect_kind(table):
        yield f"the third was skipped as a weight, but if it rates items, {_AS_DEMAND}"
    elif roles.get("time") in (0, 2) and min(votes := _votes(*columns[:3])) < 0 < max(votes):
        yield f"column {3 - roles['time']} may be the time instead"
    if table.width > last and not like_haggle(table, roles):
        yield f"what follows column {last} was not read"


def _contacts(table: Table, columns: list[Column]) -> Roles:
    if table.width == 3:
        return _snapshots(table, columns)
    if table.width == 4 and _like_positions(*columns):
        choices = "id,time,latitude,longitude", "id,time,longitude,latitude", "time,id,x,y"
        raise _unclear(table, "the last two columns look like positions", *choices)
    if _times_lead(*columns[:4]) and (table.width != 5 or columns[0].is_dated == columns[1].is_dated):
        return _spans(table, columns, "intervals")
    lead = sum(_votes(*columns[:3]))
    if not (lead > 0 or _has_weights(table, *columns[2:4]) or columns[3].kind == "text" or _has_classes(columns, 0)):
        ending = _end_or_duration(table, *columns[2:4])
        if lead < 0 or ending == "end":
            return roles_in(f"first,second,start,{ending}")
    roles = _snapshots(table, columns)
    if 3 not in roles.values() and np.ptp(columns[3].values):
        choices = "start,first,second,duration", "time,id,x,y", "time,first,second"
        raise _unclear(table, "the fourth column may be a duration, a position or something to skip", *choices)
    return roles


def _spans(table: Table, columns: list[Column], layout: str) -> Roles:
    """Two nodes, before or after a start and an end or duration."""
    ending = "end" if layout == "intervals" else "duration"
    if table.width < 4 or not _times_lead(*columns[:4]):
        return roles_in(f"first,second,start,{ending}")
    if columns[0].kind == "whole" and columns[2].share_below(columns[3]) >= 0.9 and not columns[0].is_unix:
        raise _unclear(table, "either pair of columns may be the times", "start,end,first,second", INTERVALS)
    return roles_in(f"start,{ending},first,second")


def _snapshots(table: Table, columns: list[Column]) -> Roles:
    """Two nodes, before or after a time, and perhaps a weight, their classes or the link's state."""
    lead = sum(_votes(*columns[:3]))
    if table.width >= 4 and lead <= 0 and _has_weights(table, *columns[2:4]):
        return roles_in("first,second,_,time")
    if not lead:
        raise _unclear(table, "it is not clear which column is the time", "time,first,second", "first,second,time")
    roles = roles_in("time,first,second" if lead > 0 else "first,second,time")
    if _has_classes(columns, roles["first"]):
        return roles | {"first_class": 3, "second_class": 4}
    return roles | {"state": 3} if columns[3:] and {"up", "down"} >= set(map(str.lower, columns[3].cells)) else roles


def guess_degrees(table: Table) -> Roles | None:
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
        return confirm(table, roles_in("id,time,longitude,latitude" if one > 90 else "id,time,latitude,longitude"))
    return None


def sign_of_requests(table: Table) -> str | None:
    """Why a table of no named format seems to hold requests, if it does."""
    if table.header:
        of_nodes = table.headed_roles(CONTACT_NAMES).keys() & {"second", "y", "latitude"}
        return "a heading names items" if "item" in table.headed_roles(REQUEST_NAMES) and not of_nodes else None
    if _konect_kind(table) == "bip":
        return "it is a bipartite network of KONECT, where one id may name two nodes"
    columns = describe(table)
    if sum(column.like_addresses for column in columns) == 1:
        return "one column has addresses"
    return "the last is like the sizes of items" if table.width == 3 and columns[2].like_sizes_of(columns[1]) else None


def like_a_cab(table: Table) -> bool:
    if table.width != 4:
        return False
    latitude, longitude, occupied, time = describe(table)
    degrees = np.abs(latitude.values).max() <= 90 and "real" in (latitude.kind, longitude.kind)
    return bool(degrees and set(occupied.cells) <= {"0", "1"} and time.kind != "text")


def like_haggle(table: Table, roles: Roles) -> bool:
    return not table.header and table.width == 6 and written(roles) == INTERVALS


def _konect_kind(table: Table) -> str | None:
    """What KONECT's first comment calls the network: "sym", "asym", or "bip" for links between two sets."""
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
    if left.kind != right.kind or left.kind in ("text", "date"):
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


def _times_lead(start: Column, end: Column, first: Column, second: Column) -> bool:
    if "text" in (start.kind, end.kind) or {first.kind, second.kind} & {"real", "date"}:
        return False
    if start.kind == end.kind == "date" or first.kind == second.kind == "text":
        return True
    if start.is_unix and end.is_unix and not second.is_unix:
        return True
    varied = len({*start.cells, *end.cells}) > len({*first.cells, *second.cells})
    larger = min(start.size, end.size) > max(first.size, second.size) + 0.45
    return varied and larger and start.share_below(end) >= 0.9 and abs(start.size - end.size) < 1


def _like_positions(one: Column, other: Column, x: Column, y: Column) -> bool:
    """Whether these may be a node and a time, in either order, and then coordinates."""
    if {x.kind, y.kind} - {"whole", "real"} or one.kind == other.kind == "text":
        return False
    rows = len(one.cells)
    if len(set(zip(one.cells, other.cells, strict=True))) < 0.95 * rows:  # a node is in one place at a time
        return False
    distinct = len(set(one.cells)), len(set(other.cells))
    if min(distinct) > 1 and rows >= 6 and rows == distinct[0] * distinct[1] and x.share_below(y) < 1:
        return True
    unlike = one.kind != other.kind or (abs(one.size - other.size) > 1 and one.overlap(other) < 0.25)
    return unlike and x.kind == y.kind == "real"


def _has_weights(table: Table, weight: Column, time: Column) -> bool:
    """Whether the table is KONECT's `first second weight time`."""
    if weight.kind in ("text", "date") or time.kind == "text":
        return False
    return bool(_konect_kind(table) or (weight.values == 1).all() or (weight.size < 4 and time.is_dated))


def _has_classes(columns: list[Column], first: int) -> bool:
    """Whether the fourth and fifth columns are the classes of the nodes in column `first` and the next."""
    kinds = {column.kind for column in columns[3:]}
    if len(columns) != 5 or kinds & {"real", "date"}:
        return False
    nodes, classes = columns[first].cells + columns[first + 1].cells, columns[3].cells + columns[4].cells
    pairs = len(set(zip(nodes, classes, strict=True)))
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
