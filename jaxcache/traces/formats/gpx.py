"""GPX tracks. In one file each named track is a node; in a folder each file is."""

from collections.abc import Iterator

from jaxcache.traces.formats._xml import elements
from jaxcache.traces.reader.source import Rows, Source

HOLDS = "positions"
SIGN = r"(?:<[?!][^>]*>\s*)*<(?:\w+:)?gpx[\s>]"


def read(source: Source) -> Rows:
    if len(source.files) > 1:
        return source.tracks(lambda path: path.stem, read)
    return source.rows(_points(source), "id,time,latitude,longitude", "track point with a time")


def _points(source: Source) -> Iterator[tuple]:
    tracks, track, time = 1, "", ""
    for (*_, (parent, _, _), (name, attributes, line)), text in elements(source):
        if (parent, name) == ("trk", "name"):
            track = text
        elif (parent, name) == ("trkpt", "time"):
            time = text
        elif name == "trkpt":
            if time:
                yield line, track or f"track {tracks}", time, attributes.get("lat"), attributes.get("lon")
            source.reading.drop("points without a time", not time)
            time = ""
        elif name == "trk":
            tracks, track = tracks + 1, ""
