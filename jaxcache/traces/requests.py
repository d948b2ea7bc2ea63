"""From a log, table or DataFrame to a `RequestLog`."""

from typing import Any

import numpy as np

from jaxcache.traces import formats
from jaxcache.traces.nodes import busiest
from jaxcache.traces.options import RequestOptions
from jaxcache.traces.reader.cells import SECOND, Bools, Codes, Floats, Ints
from jaxcache.traces.reader.labels import as_labels, doubt_case, doubt_odd_ids, numbered
from jaxcache.traces.reader.rows import Rows
from jaxcache.traces.reading import Reading
from jaxcache.traces.request_log import RequestLog
from jaxcache.traces.window import find_window

_SENT = ["", *map(str, range(200, 300))]  # statuses; a log may leave them out


def read_requests(source: formats.Origin, *, progress: bool = False, **options: Any) -> RequestLog:
    """Read a log or table of requests. The options are the fields of `RequestOptions`.

    >>> import pandas as pd
    >>> log = read_requests(pd.DataFrame({"client": ["u", "v", "u"], "item": ["a", "b", "b"], "time": [5, 6, 9]}))
    >>> log.items, log.item.tolist(), log.time.tolist()
    (('b', 'a'), [1, 0, 0], [0.0, 1.0, 4.0])
    """
    return requests_in(*formats.read(source, RequestOptions, options, progress))


def requests_in(rows: Rows, reading: Reading) -> RequestLog:
    options = reading.options
    if "status" in rows:  # any answer but 2xx carries a notice, whose length is not the item's
        rows["size"] = rows["size"].where(rows["status"].isin(_SENT))
    if options.successful_only:
        if "method" not in rows:
            raise reading.error("successful_only applies to a server's log, and this is a table; remove it")
        answered = rows["status"].isin([*_SENT, "304"]) if "status" in rows else rows["size"] > 0
        rows = rows[answered & as_labels(rows["method"], str.upper).isin(["GET", "GETS"])]
    if rows.empty:
        raise reading.error("has no requests; check format, columns and successful_only")
    reading.facts["rows"] = len(rows)
    time = rows["time"].to_numpy()
    (item,), items = numbered(rows["item"])
    client, clients = _named_clients(rows, reading) if "client" in rows else _dealt_clients(time, item, reading)
    doubt_odd_ids("items", items, "if those rows are faults, remove them", reading)

    start, end = find_window(int(time.min()), int(time.max()), reading)
    keep = (time >= (-np.inf if start is None else start)) & (time < (np.inf if end is None else end))
    if not keep.any():
        raise reading.error("no request is left; widen start or end")
    chosen = _busiest(client[keep], len(clients), "top_clients", reading)
    # A client stays though it asks for none of the items kept, or is dealt no request, so that their number holds.
    kept_clients = np.flatnonzero(chosen | bool(options.clients and not options.top_clients))
    keep &= chosen[client]
    keep &= _busiest(item[keep], len(items), "top_items", reading)[item]
    counts = np.bincount(item[keep])
    ranked = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]
    sizes = _item_sizes(item, rows["size"].to_numpy(), ranked, reading) if "size" in rows else None
    if not keep.all():
        reading.facts["left_out"] = {"requests": int(np.sum(~keep))}

    time, client, item = time[keep], _renumber(client[keep], kept_clients), _renumber(item[keep], ranked)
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


def _named_clients(rows: Rows, reading: Reading) -> tuple[Codes, tuple[str, ...]]:
    if reading.options.clients or reading.options.clients_seed:
        raise reading.error("clients applies to a log that names none; remove it, and choose with top_clients")
    (client,), clients = numbered(rows["client"])
    doubt_odd_ids("clients", clients, "if those rows are faults, remove them", reading)
    doubt_case(clients, reading)
    return client, clients


def _dealt_clients(time: Ints, item: Codes, reading: Reading) -> tuple[Codes, tuple[str, ...]]:
    """Each request goes to a client drawn at random, the same one whatever the order of the rows."""
    count, seed = reading.options.clients or 1, reading.options.clients_seed or 0
    reading.facts["clients"] = f"none named: dealt at random to {count}" if count > 1 else "none named: all are one's"
    client = np.empty(len(time), np.int32)
    client[np.lexsort((item, time))] = np.random.default_rng(seed).integers(count, size=len(time))
    return client, tuple(map(str, range(1, count + 1)))


def _busiest(codes: Codes, count: int, option: str, reading: Reading) -> Bools:
    counts, top = np.bincount(codes, minlength=count), getattr(reading.options, option)
    if top is not None and top > np.count_nonzero(counts):
        raise reading.error(f"{option} = {top}, but there are only {np.count_nonzero(counts)}; lower it")
    return counts > 0 if top is None else busiest(counts, top)


def _renumber(codes: Codes, kept: np.ndarray) -> Codes:
    numbers = np.zeros(kept.max() + 1, np.int32)
    numbers[kept] = np.arange(len(kept))
    return numbers[codes]


def _item_sizes(item: Codes, size: Floats, kept: np.ndarray, reading: Reading) -> Floats | None:
    """The largest transfer of each item, since others were cut short. An item never sent gets the median."""
    largest = np.zeros(item.max() + 1)
    np.fmax.at(largest, item, size)
    sizes = largest[kept]
    if not sizes.any():
        return None
    if not sizes.all():
        reading.facts["items_given_the_median_size"] = int(np.sum(sizes == 0))
    return np.where(sizes > 0, sizes, np.ceil(np.median(sizes[sizes > 0])))
