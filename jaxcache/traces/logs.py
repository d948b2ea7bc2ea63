"""The lines of web servers' and proxies' logs."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcache.traces import cells
from jaxcache.traces.buffers import Data, lines_of
from jaxcache.traces.cells import Floats, Ints
from jaxcache.traces.labels import Labelled
from jaxcache.traces.reading import Reading
from jaxcache.traces.rows import UNITS
from jaxcache.traces.table import sample_lines

_LINES = {
    # Combined Log Format adds fields after these, and Apache may put its virtual host before them.
    "clf": re.compile(
        r"(?:(?:\S+:\d+|[\w.-]*[A-Za-z](?=\s+[^\s-]\S*\s+-\s))\s+(?=\S+\s+\S+\s+\S+\s+\[))?"
        r"(?P<client>[^\s,]+),?\s[^\[]*\[(?P<time>[^\]]{10,40})\]\s+"
        r'"(?P<request>.*?)"\s+(?P<status>\d{3}|-)\s+(?P<size>\d{1,18}|-)(?:\s|$)'
    ),
    "squid": re.compile(
        r"(?P<time>\d{1,19}(?:[.,]\d+)?)\s+-?\d+\s+(?P<client>\S+)\s+[A-Z_]+/(?P<status>\d{1,3}|-)\s+"
        r"(?P<size>\d{1,18}|-)\s+(?P<request>\S+\s+\S+)"
    ),
}
_EXAMPLES = {
    "clf": 'host - - [01/Jul/1995:00:00:01 -0400] "GET /page HTTP/1.0" 200 6245',
    "squid": "804571201.250 40 host TCP_MISS/200 6245 GET http://site/page",
}
_REQUEST = re.compile(r"\s*([A-Za-z_]+)\s+(\S.*?)(?:\sHTTP/\S*)?$")


class Requests(NamedTuple):
    """Requests as a source gives them. Times are microseconds, and an unknown size is NaN."""

    time: Ints
    client: Labelled
    item: Labelled
    size: Floats | None


def _unquoted(line: str) -> str:
    """A line without its padding, or the quotes that it gets when saved as a cell of a CSV file."""
    line = line.strip()
    if not (line.startswith('"') and line.endswith('"')):
        return line
    inner = line[1:-1]
    return inner if '"' in inner.replace('""', "") else inner.replace('""', '"')


def log_format(data: Data) -> str | None:
    lines = [_unquoted(line) for line in sample_lines(data)[:200]]
    counts = {form: sum(1 for line in lines if pattern.match(line)) for form, pattern in _LINES.items()}
    best = max(counts, key=counts.__getitem__)
    return best if 4 * counts[best] >= max(len(lines), 1) else None


def read_log(data: Data, form: str, successful_only: bool, reading: Reading) -> Requests:
    reading.facts["format"] = form
    match = _LINES[form].match
    found, numbers, broken = [], [], []
    for number, raw in enumerate(lines_of(data), 1):
        line = _unquoted(raw.decode())
        if not line or line.startswith(("#", "%", "//")):
            continue
        if fields := match(line):
            found.append(fields.group("time", "client", "request", "status", "size"))
            numbers.append(number)
        elif not found and not re.search(r"\[\d|\d{9}|/\d{3}", line):
            reading.facts["titles"] = [*reading.facts.get("titles", []), line[:80]][:5]
        elif found and not raw.endswith(b"\n"):  # a log is often copied while it is being written
            reading.drop(f"unfinished last line (line {number})", 1)
        else:
            broken.append(number)
    if not found:
        raise reading.error(f"has no line like {_EXAMPLES[form]!r}; check format")
    if broken:
        reading.broken(f"line {broken[0]}", f"is not like {_EXAMPLES[form]!r}", len(broken))

    frame = pd.DataFrame(found, dtype=object)
    stamp, client, request, status, size = (Labelled.of(frame[at]) for at in frame)
    stamps = pd.Series(stamp.names, dtype=object)
    if form == "clf":
        time = cells.to_dates(stamps.str.replace(r"\s+", " ", regex=True), reading)[stamp.codes]
    else:
        time = (
            cells.to_numbers(stamps.str.replace(",", "."), ".")[stamp.codes] * UNITS[reading.options.time_unit or "s"]
        )
    reading.facts["time_unit"] = "dates" if form == "clf" else reading.options.time_unit or "s"
    keep = np.abs(time) < 2**61
    if not keep.all():
        row = int(np.argmin(keep))
        reading.broken(f"line {numbers[row]}", f"{found[row][0]!r} is not a time", int(np.sum(~keep)))

    parts = [_REQUEST.match(text) for text in request.names]
    items = [part[2].strip() if part and not part[2].startswith(("error:", "HTTP/")) else "" for part in parts]
    named = np.array([bool(item) for item in items])[request.codes]
    reading.drop("requests that name no item", np.sum(keep & ~named))
    keep &= named
    served = status.among(["304", *map(str, range(200, 300))])
    if successful_only:
        keep &= served & np.array([bool(part and part[1].upper() == "GET") for part in parts])[request.codes]
    # Any other answer carries a notice, whose length is not the item's.
    sizes = cells.to_numbers(pd.Series(size.names, dtype=object), ".")[size.codes]
    sizes[~served | status.among(["304"])] = np.nan
    return Requests(
        np.rint(time[keep]).astype(np.int64),
        Labelled(client.codes[keep], client.names),
        Labelled(request.codes[keep], items),
        sizes[keep],
    )
