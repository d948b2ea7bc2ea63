"""GeoLife's `USER/Trajectory/*.plt`: six lines of preamble, then `latitude,longitude,0,feet,days,date,time`."""

from pathlib import PurePosixPath

from jaxcache.traces.reader.delimited import read_table
from jaxcache.traces.reader.layouts import read_fixed
from jaxcache.traces.reader.source import Rows, Source

HOLDS = "positions"
SIGN = r"0,2,255,.*\n0\n|\w+ Time\tEnd Time\tTransportation Mode"  # of a track, or of the labels beside the tracks


def read(source: Source) -> Rows:
    return source.tracks(_user, _track)


def _user(path: PurePosixPath) -> str:
    return (path.parent.parent if path.parent.name.lower() == "trajectory" else path.parent).name


def _track(file: Source) -> Rows | None:
    if not file.reading.name.lower().endswith(".plt"):
        return None
    if not (fixes := b"".join(file.text.split(b"\n", 6)[6:])).strip():
        file.reading.drop("empty files", 1)
        return None
    return read_fixed(read_table(b"\n" * 6 + fixes, file.reading, width=7), "latitude,longitude,_,_,_,date,time")
