"""YouTube requests at UMass: `time server client GETVIDEO video server`."""

from jaxcache.traces.reader.labels import as_labels
from jaxcache.traces.reader.layouts import read_fixed
from jaxcache.traces.reader.source import APART, Rows, Source

HOLDS = "requests"
SIGN = rf'[ "]*[\d.,]+(?:{APART}[\d.]+){{2}}{APART}GETVIDEO\b'


def read(source: Source) -> Rows:
    rows = read_fixed(source.table, "time,_,client,_,item")
    return rows.assign(item=as_labels(rows["item"], lambda video: video.partition("&")[0]))  # some keep more of the URL
