"""From a log, table or DataFrame to a `RequestLog`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcache.traces import formats
from jaxcache.traces.arrays import SECOND, Codes, Floats, Ints, order_by
from jaxcache.traces.nodes import busiest
from jaxcache.traces.options import RequestOptions
from jaxcache.traces.reader.labels import as_labels, doubt_case, doubt_odd_ids, numbered
from jaxcache.traces.reader.rows import Rows
from jaxcache.traces.reading import Reading
from jaxcache.traces.request_log import RequestLog
from jaxcache.traces.window import clock, find_window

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

    window = find_window(time, time, reading)
    keep = (window[0] <= time) & (time < window[1])
    if not keep.any():
        raise reading.error("no request is left; widen start or end")
    # A client stays though it asks for none of the items kept, or is dealt no request, so that their number holds.
    counts = np.bincount(client[keep], minlength=len(clients))
    kept_clients = np.sort(busiest(counts, (counts > 0) | bool(options.clients), "top_clients", reading))
    client = pd.Index(kept_clients).get_indexer(client).astype(np.int32)  # -1 for the others
    counts = np.bincount(item[keep & (client >= 0)], minlength=len(items))
    ranked = busiest(counts, counts > 0, "top_items", reading)
    sizes = _item_sizes(item, rows["size"].to_numpy(), ranked, reading) if "size" in rows else None
    item = pd.Index(ranked).get_indexer(item).astype(np.int32)
    keep &= (client >= 0) & (item >= 0)
    if not keep.all():
        reading.facts["left_out"] = {"requests": int(np.sum(~keep))}
        time, client, item = time[keep], client[keep], item[keep]

    order = order_by(time, client, item)
    origin, duration = clock(time, time, window, reading)
    clients, items = tuple(clients[at] for at in kept_clients), tuple(items[at] for at in ranked)
    return RequestLog(
        time=(time[order] - origin) / SECOND,
        client=client[order],
        item=item[order],
        clients=clients,
        items=items,
        sizes=sizes,
        origin=origin / SECOND,
        duration=duration,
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
    client[order_by(time, item)] = np.random.default_rng(seed).integers(count, size=len(time))
    return client, tuple(map(str, range(1, count + 1)))


def _item_sizes(item: Codes, size: Floats, kept: Ints, reading: Reading) -> Floats | None:
    """The largest transfer of each item, since others were cut short. An item never sent gets the median."""
    largest = np.zeros(item.max() + 1)
    np.fmax.at(largest, item, size)
    sizes = largest[kept]
    if not sizes.any():
        return None
    if not sizes.all():
        reading.facts["items_given_the_median_size"] = int(np.sum(sizes == 0))
    return np.where(sizes > 0, sizes, np.ceil(np.median(sizes[sizes > 0])))
