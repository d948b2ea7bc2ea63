"""W3C extended logs, as from IIS and CloudFront: a `#Fields:` line names the columns, and may come again."""

from collections import defaultdict

from jaxcache.traces.formats._logs import Entry, read_log
from jaxcache.traces.reader.lines import split
from jaxcache.traces.reader.source import Rows, Source

HOLDS = "requests"
SIGN = r"#Fields:.*\bcs-uri"


def read(source: Source) -> Rows:
    names: list[str] = []

    def parse(line: str) -> Entry | None:
        if line.lower().startswith("#fields:"):
            names[:] = line[8:].lower().replace("-local", "").split()
        cells = split(line, "\t" if line.count("\t") == len(names) - 1 else " ")
        if line.endswith('""'):  # `split` leaves out the empty cells at the end
            cells += [""] * (len(names) - len(cells))
        if len(cells) != len(names):
            return None
        field = defaultdict(str, ((name, cell) for name, cell in zip(names, cells, strict=True) if cell != "-"))
        item, query = field["cs-uri-stem"] or field["cs-uri"], field["cs-uri-query"].removeprefix("?")
        if item and query and "?" not in item:
            item += f"?{query}"
        time, client = f"{field['date']} {field['time']}", field["c-ip"] or field["c-dns"] or "-"
        return time, client, field["cs-method"] or "GET", item, field["sc-status"], field["sc-bytes"]

    rows = read_log(source, parse, "the one that starts '#Fields:', with a time and a cs-uri-stem or cs-uri")
    return rows.drop(columns="client") if (rows["client"] == "-").all() else rows
