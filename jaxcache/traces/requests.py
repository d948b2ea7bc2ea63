"""From a log, table or DataFrame to a `RequestLog`."""

import os
from typing import Any

import numpy as np
import pandas as pd

from jaxcache.traces import logs, roles
from jaxcache.traces.buffers import Data
from jaxcache.traces.cells import SECOND, Floats
from jaxcache.traces.files import only_file, read_files
from jaxcache.traces.guess import Column, describe, is_unix, konect_kind
from jaxcache.traces.labels import Codes, numbered, odd_ids
from jaxcache.traces.logs import Requests
from jaxcache.traces.nodes import busiest
from jaxcache.traces.options import RequestOptions
from jaxcache.traces.reading import Reading, validate
from jaxcache.traces.request_log import RequestLog
from jaxcache.traces.roles import REQUEST_NAMES, Roles
from jaxcache.traces.rows import Rows
from jaxcache.traces.table import FrameTable, Table, TextTable
from jaxcache.traces.window import find_window

_NEEDED = {"client", "item", "time"}


def read_requests(
    source: str | os.PathLike[str] | pd.DataFrame, *, progress: bool = False, **options: Any
) -> RequestLog:
    """Read a log or table of requests. The options are the fields of `RequestOptions`.

    >>> log = read_requests(pd.DataFrame({"client": ["u", "v", "u"], "item": ["a", "b", "b"], "time": [5, 6, 9]}))
    >>> log.items, log.item.tolist(), log.time.tolist()
    (('b', 'a'), [1, 0, 0], [0.0, 1.0, 4.0])
    """
    settings = validate(RequestOptions, options)
    reading = Reading.of(source, settings, progress)
    return requests_in(source if isinstance(source, pd.DataFrame) else read_files(source, reading), settings, reading)


def holds_requests(files: dict[str, Data], reading: Reading) -> bool:
    """Whether a source is plainly requests and not contacts."""
    data = next(iter(files.values()))
    if len(files) > 1:
        return False
    if logs.log_format(data):
        return True
    table = TextTable(data, Reading(reading.name, reading.options), roles.is_header)
    if table.header:
        return "item" in roles.from_header(table.header, REQUEST_NAMES) and not (
            roles.from_header(table.header, roles.CONTACT_NAMES).keys() & {"second", "y", "latitude"}
        )
    return konect_kind(table) == "bip" or sum(map(_like_addresses, table.sample)) == 1


def requests_in(content: dict[str, Data] | pd.DataFrame, options: RequestOptions, reading: Reading) -> RequestLog:
    found = _find(content, options, reading)
    if not len(found.time):
        raise reading.error("has no requests; check format, columns and successful_only")
    client, clients = numbered(found.client)
    item, items = numbered(found.item)
    for kind, labels in (("clients", clients), ("items", items)):
        if odd := odd_ids(labels):
            reading.doubts.append(f"{kind} are numbers but for {odd}, kept too; if those rows are faults, remove them")
    reading.facts["rows"] = len(found.time)

    start, end = find_window(int(found.time.min()), int(found.time.max()), reading)
    keep = (found.time >= (-np.inf if start is None else start)) & (found.time < (np.inf if end is None else end))
    if not keep.any():
        raise reading.error("no request is left; widen start or end")
    for option, codes in (("top_clients", client), ("top_items", item)):
        counts, top = np.bincount(codes[keep], minlength=codes.max() + 1), getattr(options, option)
        if top is not None and top > np.count_nonzero(counts):
            raise reading.error(f"{option} = {top}, but there are only {np.count_nonzero(counts)}; lower it")
        chosen = counts > 0 if top is None else busiest(counts, top)
        keep &= chosen[codes]
        if codes is client:  # a client stays though it asks for none of the items kept, so that their number holds
            kept_clients = np.flatnonzero(chosen)
    counts = np.bincount(item[keep])
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    sizes = _item_sizes(item, found.size, ranked, reading)
    if not keep.all():
        reading.facts["left_out"] = {"requests": int(np.sum(~keep))}

    time, client, item = found.time[keep], _renumber(client[keep], kept_clients), _renumber(item[keep], ranked)
    order = np.lexsort((item, client, time))
    origin = int(time.min()) if start is None else start
    clients, items = tuple(clients[at] for at in kept_clients), tuple(items[at] for at in ranked)
    return RequestLog(
        time=(time[order] - origin) / SECOND,
        client=client[order],
        item=item[order],
        clients=clients,
        items=items,
        sizes=sizes,
        origin=origin / SECOND,
        duration=((int(time.max()) if end is None else end) - origin) / SECOND,
        reading=reading.finish(clients + items),
    )


def _renumber(codes: Codes, kept: np.ndarray) -> Codes:
    numbers = np.zeros(kept.max() + 1, np.int32)
    numbers[kept] = np.arange(len(kept))
    return numbers[codes]


def _item_sizes(item: Codes, size: Floats | None, kept: np.ndarray, reading: Reading) -> Floats | None:
    """The largest transfer of each item, since others were cut short. An item never sent gets the median."""
    if size is None:
        return None
    largest = np.zeros(item.max() + 1)
    np.fmax.at(largest, item, size)
    sizes = largest[kept]
    if not sizes.any():
        return None
    if not sizes.all():
        reading.facts["items_given_the_median_size"] = int(np.sum(sizes == 0))
    return np.where(sizes > 0, sizes, np.ceil(np.median(sizes[sizes > 0])))


def _find(content: dict[str, Data] | pd.DataFrame, options: RequestOptions, reading: Reading) -> Requests:
    table: Table
    if isinstance(content, pd.DataFrame):
        table = FrameTable(content, reading)
    else:
        data = only_file(content, reading)
        form = options.format or (logs.log_format(data) if options.columns is None else None)
        if form in ("clf", "squid"):
            return logs.read_log(data, form, options.successful_only, reading)
        table = TextTable(data, reading, roles.is_header)
    if options.successful_only:
        raise reading.error("successful_only applies to a server's log, and this is a table; remove it")
    reading.facts["format"] = "requests"
    rows = Rows(table, _columns(table))
    return Requests(rows.microseconds("time"), rows.text["client"], rows.text["item"], rows.number.get("size"))


def _columns(table: Table) -> Roles:
    given = roles.from_option(table, REQUEST_NAMES)
    header = [name if at not in given.values() else "" for at, name in enumerate(table.header or ())]
    found = roles.from_header(header, REQUEST_NAMES) | given
    if not given and not found and table.width in (3, 4):
        found = _guess(describe(table), table.reading)
    if missing := sorted(_NEEDED - found.keys()):
        raise table.reading.error(
            f"cannot tell which column holds the {' and the '.join(missing)}; "
            "set columns, such as 'client,item,time,size' or 'time=1,client=2,item=NAME'"
        )
    return found


def _like_addresses(cells: list[str]) -> bool:
    return 2 * sum(cell.startswith(("/", "http://", "https://")) for cell in cells) > len(cells)


def _like_ratings(column: Column) -> bool:
    return column.kind != "text" and bool(np.abs(column.values).max() <= 10)


def _guess(columns: list[Column], reading: Reading) -> Roles:
    """A time, a client and an item in any order, and perhaps a size; or a client, an item, a rating and a time."""
    timed = [column.kind == "date" or is_unix(column) for column in columns]
    if timed == [False, False, False, True] and _like_ratings(columns[2]):
        reading.doubts.append("the columns were taken for 'client,item,_,time'; set columns to confirm")
        return {"client": 0, "item": 1, "time": 3}
    tests = (lambda column: column.kind == "date", is_unix, lambda column: column.kind == "real")
    for test in (*tests, lambda column: column.kind != "text"):
        if times := [at for at, column in enumerate(columns[:3]) if test(column)]:
            break
    if len(times) != 1 or any(column.kind != "whole" or is_unix(column) for column in columns[3:]):
        return {}
    client, item = (at for at in range(3) if at != times[0])
    if _like_addresses(columns[client].cells):
        client, item = item, client
    elif not _like_addresses(columns[item].cells):
        reading.doubts.append(f"column {client + 1} was taken for the client and {item + 1} for the item; set columns")
    return {"time": times[0], "client": client, "item": item} | ({"size": 3} if len(columns) == 4 else {})
