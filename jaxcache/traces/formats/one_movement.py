"""The ONE simulator's external movement: a line of bounds, then `time id x y`."""

from jaxcache.traces.reader.guess import BOUNDS
from jaxcache.traces.reader.source import Source

HOLDS = "waypoints"
COLUMNS = "time,id,x,y"


def recognises(source: Source) -> bool:
    return len(source.files) == 1 and bool(BOUNDS.search(source.head)) and bool(BOUNDS.search(source.table.preamble))
