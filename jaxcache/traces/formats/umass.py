"""YouTube requests at UMass: `time server client GETVIDEO video server`, or with `LLNWD` for Limelight's servers."""

from jaxcache.traces.reader.labels import as_labels
from jaxcache.traces.reader.layouts import read_fixed
from jaxcache.traces.reader.source import APART, Rows, Source

HOLDS = "requests"
SIGN = rf"[\d.,]+(?:{APART}[\d.]+){{2}}{APART}(?:GETVIDEO|LLNWD)\b"


def read(source: Source) -> Rows:
    rows = read_fixed(source.table, "time,_,client,_,item")
    rows["item"] = as_labels(rows["item"], lambda video: video.partition("&")[0])  # some keep more of the URL
    hosts = rows["item"].str.endswith(".youtube.com")
    source.reading.drop("requests that name a server and no video", hosts.sum())
    return rows[~hosts]
