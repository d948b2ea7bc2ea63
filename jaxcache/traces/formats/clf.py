"""Common or Combined Log Format, perhaps after Apache's virtual host."""

import re

from jaxcache.traces.formats._logs import Entry, read_log
from jaxcache.traces.reader.source import Rows, Source

HOLDS = "requests"
SIGN = r'[^\[\n#]+\[[^\]]{10,40}\][ \t]+".*"[ \t]+(?:\d{3}|-)[ \t]+[-\d]'

_LINE = re.compile(
    r"(?:(?:\S+:\d+|[\w.-]*[A-Za-z](?=\s+[^\s-]\S*\s+-\s))\s+(?=\S+\s+\S+\s+\S+\s+\[))?"
    r"(?P<client>[^\s,]+),?\s[^\[]*\[(?P<time>[^\]]{10,40})\]\s+"
    r'"(?P<request>[^"]*(?:"[^"]*)*?)"\s+(?P<status>\d{3}|-)\s+(?P<size>\d{1,18}|-)(?:\s|$)'
)
_REQUEST = re.compile(r"\s*([A-Za-z_]+)\s+(\S+(?:\s+\S+)*?)(?:\s+HTTP/\S*)?\s*")


def read(source: Source) -> Rows:
    return read_log(source, _parse, """'host - - [01/Jul/1995:00:00:01 -0400] "GET /page HTTP/1.0" 200 6245'""")


def _parse(line: str) -> Entry | None:
    if not (found := _LINE.match(line)):
        return None
    client, time, request, status, size = found.groups()
    method, item = parts.groups() if (parts := _REQUEST.fullmatch(request)) else ("", "")
    return " ".join(time.split()), client, method, item, status, size
