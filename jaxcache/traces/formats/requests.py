"""A table of `time` and `item`, and perhaps `client` and `size`; or MovieLens's `client item rating time`."""

from jaxcache.traces.reader.columns import describe
from jaxcache.traces.reader.guess import confirm, like_sizes
from jaxcache.traces.reader.headings import REQUEST_NAMES, roles_in, written
from jaxcache.traces.reader.rows import read_rows
from jaxcache.traces.reader.source import Rows, Source
from jaxcache.traces.reader.table import Table

HOLDS = "requests"


def read(source: Source) -> Rows:
    table = source.table
    given = table.given_roles(REQUEST_NAMES)
    roles = table.headed_roles(REQUEST_NAMES, given.values()) | given or roles_in(_guess(table))
    if missing := " and the ".join(sorted({"item", "time"} - roles.keys())):
        mend = "set columns, such as 'client,item,time,size', 'time,item,size' or 'time=1,client=2,item=NAME'"
        raise table.reading.error(f"cannot tell which column holds the {missing}; {mend}")
    if "client" not in roles and len(roles) < table.width and not (given or table.reading.options.clients):
        confirm(table, written(roles), "no heading names the client, so all requests are one client's")
    return read_rows(table, roles)


def _guess(table: Table) -> str:
    """Ratings; or a time, an item and its size; or a time, an item and perhaps a client in any order, then a size."""
    columns = describe(table)
    kinds = ["unix" if column.is_unix else column.kind for column in columns]
    timed_last = [column.is_dated for column in columns] == [False, False, False, True]
    if timed_last and columns[2].is_number and all(abs(columns[2].values) <= 10):
        return confirm(table, "client,item,_,time")
    if table.width == 3 and kinds[0] != "text" and like_sizes(*columns[1:]):
        return confirm(table, "time,item,size", "they may be 'time,client,item'")
    timed = next((kind for kind in ("date", "unix", "real", "whole") if kind in kinds[:3]), "none")
    if table.width < 2 or kinds[:3].count(timed) != 1 or kinds[3:] not in ([], ["whole"]):
        return ""
    others = [at for at, kind in enumerate(kinds[:3]) if kind != timed]
    *client, item = sorted(others, key=lambda at: columns[at].like_addresses)
    roles = {kinds.index(timed): "time", item: "item", 3: "size"}
    layout = ",".join(roles.get(at, "client") for at in range(table.width))
    doubts = [f"column {at + 1} was taken for the client, but may be the item" for at in client]
    return layout if columns[item].like_addresses else confirm(table, layout, *doubts)
