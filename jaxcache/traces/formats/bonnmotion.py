"""BonnMotion's movements: a line for each node, of `time x y` over and over, or under `#3D` of `time x y z`."""

import re
from collections.abc import Iterator

from jaxcache.traces.reader.lines import COMMENT, first_lines
from jaxcache.traces.reader.source import Rows, Source

HOLDS = "waypoints"
SIGN = r"#3D\s*$"


def recognises(source: Source) -> bool:
    """Every node starts at 0. So may a table, but not in lines this long, or with fractions where x and y would be."""
    lines = first_lines(source.head.encode(), 20)
    nodes = [line.split() for line in lines if re.fullmatch(r"\s*0(\.0+)?\s[-\d.eE\s]+", line)]
    if not nodes or len(nodes) < len(lines) or any(len(numbers) % 3 for numbers in nodes[:-1]):  # the last may be cut
        return False
    fractions = all(len(numbers) % 3 == 0 and "." in numbers[1] and "." in numbers[2] for numbers in nodes)
    fractions = fractions and any(re.search(r"\.0*[1-9]", numbers[2]) for numbers in nodes)  # not ids saved as floats
    return fractions or max(map(len, nodes)) >= 9


def read(source: Source) -> Rows:
    columns = "id,time,x,y,z" if re.search(f"(?im)^{SIGN}", source.head) else "id,time,x,y"
    return source.rows(_waypoints(source, columns.count(",")), columns, "waypoint")


def _waypoints(source: Source, size: int) -> Iterator[tuple]:
    lines = ((number, line.split()) for number, line in source.lines(ends=b"\n \t") if not COMMENT.match(line))
    for node, (number, cells) in enumerate(lines):
        if len(cells) % size:
            source.reading.broken(f"line {number}", f"has {len(cells)} numbers, and a waypoint has {size}")
        else:
            yield from ((number, str(node), *cells[at : at + size]) for at in range(0, len(cells), size))
