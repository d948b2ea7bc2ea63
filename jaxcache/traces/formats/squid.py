"""Squid's native access log."""

import re

from jaxcache.traces.formats._logs import Entry, read_log
from jaxcache.traces.reader.source import Rows, Source

HOLDS = "requests"
SIGN = r"(\d{1,19}(?:[.,]\d+)?)\s+-?\d+\s+(\S+)\s+[A-Z_]+/(\d{1,3}|-)\s+(\d{1,18}|-)\s+(\S+)\s+(\S+)"


def read(source: Source) -> Rows:
    return read_log(source, _parse, "'804571201.250 40 host TCP_MISS/200 6245 GET http://site/page'")


def _parse(line: str) -> Entry | None:
    if not (found := re.match(SIGN, line)):
        return None
    time, client, status, size, method, item = found.groups()
    return time.replace(",", "."), client, method, item if re.fullmatch("[A-Za-z_]+", method) else "", status, size
