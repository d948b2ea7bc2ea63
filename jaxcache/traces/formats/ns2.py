"""Movement in an ns-2 script: `$node_(0) set X_ 5`, and `$ns_ at 2.5 "$node_(0) setdest x y speed"`."""

import re
from collections import defaultdict

from jaxcache.traces.arrays import SECOND
from jaxcache.traces.reader.source import Rows, Source

HOLDS = "waypoints"
SIGN = r"[^#\n$]*(?:\$\w+\s+at\s+\S+\s+\W*)?\$\w+\(\S+\)\s+(?:set\s+[XY]_|setdest)"

_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_COMMAND = re.compile(
    rf"""(?:\$\w+\s+at\s+{_NUMBER}\s+\W*)?\$\w+\((\w+)\)\s+"""
    rf"""(?:set\s+([XY])_\s+{_NUMBER}|setdest\s+{_NUMBER}\s+{_NUMBER}\s+{_NUMBER})\s*["}}]?\s*(?:[;#].*)?"""
)
_INSTANT = 1e-6  # seconds


def read(source: Source) -> Rows:
    commands: dict[str, list[tuple]] = defaultdict(list)
    for number, line in source.lines():
        if found := _COMMAND.fullmatch(line):
            time, node, *command = found.groups()
            commands[node].append((time is not None, float(time or 0), number, *command))
        elif re.match(SIGN, line):
            source.reading.broken(f"line {number}", "moves a node, but not by plain numbers, and Tcl is not run")
    times = [0, *(time for own in commands.values() for _, time, *_ in own)]
    start = min(times)
    if unplaced := [node for node, own in commands.items() if not any(axis for _, _, _, axis, *_ in own)]:
        source.reading.doubt(f"node {unplaced[0]} is given no place, so it starts at 0, 0; add its X_ and Y_")
    paths = ((node, _path(sorted(own), start)) for node, own in commands.items())
    records = ((line, node, *map(repr, (time, at.real, at.imag))) for node, path in paths for time, at, line in path)
    rows = source.rows(records, "id,time,x,y", "line like '$node_(0) set X_ 5'")
    arrival = rows["time"].max() / SECOND
    if source.reading.options.end is None and arrival > 1.2 * max(times) > 0 and len(set(times)) > 2 * len(commands):
        source.reading.doubt(f"commands end at {max(times):g} s, and moves at {arrival:g}; set end to the run's length")
    return rows


def _path(commands: list[tuple], start: float) -> list[tuple[float, complex, int]]:
    """Waypoints of a time, x + iy and a line. A node heads for its destination until a later command stops it."""
    path = [(start, 0j, commands[0][2])]
    for timed, time, line, axis, value, x, y, speed in commands:
        time, (until, place, _) = time if timed else start, path[-1]
        if time < until:
            path.pop()
            place += (path[-1][1] - place) * (until - time) / (until - path[-1][0])
        if time > path[-1][0]:
            path.append((time - _INSTANT if axis else time, place, line))
        if axis:
            if path[-1][0] == time:
                path.pop()
            place = complex(float(value), place.imag) if axis == "X" else complex(place.real, float(value))
            path.append((time, place, line))
        elif float(speed) > 0 and (seconds := abs(complex(float(x), float(y)) - place) / float(speed)) >= _INSTANT:
            path.append((time + seconds, complex(float(x), float(y)), line))
    return path
