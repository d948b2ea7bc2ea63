"""What the logs of web servers and proxies share."""

import re
from collections.abc import Callable, Iterator

from jaxcache.traces.reader.source import Rows, Source

Entry = tuple[str, str, str, str, str, str]  # time, client, method, item, status, size

_LIKE_AN_ENTRY = re.compile(r"\[\d|\d{9}|/\d{3}|\d:\d\d:\d\d\s.*/")  # such a line is broken, and no title


def read_log(source: Source, parse: Callable[[str], Entry | None], example: str) -> Rows:
    """`parse` sees every line, comments too, and gives None for one that is not an entry."""
    return source.rows(_entries(source, parse, example), "time,client,method,item,status,size", f"line like {example}")


def _entries(source: Source, parse: Callable[[str], Entry | None], example: str) -> Iterator[tuple]:
    reading, started, nameless, broken = source.reading, False, 0, []
    unfinished = source.text.count(b"\n") + 1  # a log is often copied while it is being written
    for number, line in source.lines():
        if line[0] == line[-1] == '"' and not re.match(r'"[^"\s]*"\s', line):  # saved as a cell of a CSV file
            line = line[1:-1] if '"' in line[1:-1].replace('""', "") else line[1:-1].replace('""', '"')
        entry = parse(line)
        if not line or line.startswith(("#", "%", "//")):
            continue
        if entry and entry[3] and not entry[3].startswith(("error:", "HTTP/")):
            started = True
            yield number, *entry
        elif entry:
            nameless += 1
        elif not started and not _LIKE_AN_ENTRY.search(line):
            reading.facts["titles"] = [*reading.facts.get("titles", []), line[:80]][:5]
        elif started and number == unfinished:
            reading.drop(f"unfinished last line (line {number})", 1)
        else:
            broken.append(number)
    reading.drop("requests that name no item", nameless)
    if broken and started:
        reading.broken(f"line {broken[0]}", f"is not like {example}", len(broken))
