"""BonnMotion's movements: a line for each node, of `time x y` over and over, or under `#3D` of `time x y z`."""

import re
from collections.abc import Iterator

from jaxcache.traces.reader.lines import COMMENT, first_lines
from jaxcache.traces.reader.source import INDENT, Rows, Source

HOLDS = "waypoints"
SIGN = r"#3D\s*$"

_NUMBER = re.compile(r"-?\d+(\.\d*)?([eE]-?\d+)?")


def recognises(source: Source) -> bool:
    """Lines of triples whose times rise. Short ones may be a table's, unless all start at 0 and have fractions."""
    nodes = [line.split() for line in first_lines(source.head.encode(), 20)]
    if not nodes or not all(_NUMBER.fullmatch(cell) for cells in nodes for cell in cells[:-1]):  # the last may be cut
        return False
    times, longest = [[float(time) for time in cells[:-1:3]] for cells in nodes], max(map(len, nodes))
    if any(len(cells) % 3 for cells in nodes[:-1]) or any(not own or own != sorted(own) for own in times):
        return False
    fractions = all(len(cells) % 3 == 0 and "." in cells[1] and "." in cells[2] for cells in nodes)
    fractions = fractions and any(re.search(r"\.0*[1-9]", cells[2]) for cells in nodes)  # not ids saved as floats
    return longest >= 15 or (not any(own[0] for own in times) and (fractions or longest >= 9))


def read(source: Source) -> Rows:
    columns = "id,time,x,y,z" if re.search(f"(?im)^{INDENT}{SIGN}", source.head) else "id,time,x,y"
    return source.rows(_waypoints(source, columns.count(",")), columns, "waypoint")


def _waypoints(source: Source, size: int) -> Iterator[tuple]:
    lines = ((number, line.split()) for number, line in source.lines(ends=b"\n \t") if not COMMENT.match(line))
    for node, (number, cells) in enumerate(lines):
        if len(cells) % size:
            source.reading.broken(f"line {number}", f"has {len(cells)} numbers, and a waypoint has {size}")
        else:
            yield from ((number, str(node), *cells[at : at + size]) for at in range(0, len(cells), size))
