"""`time CONN first second up`, or `down`, among the other events of the ONE simulator."""

from jaxcache.traces.reader.layouts import read_fixed
from jaxcache.traces.reader.source import APART, Rows, Source

_TIME = rf"""[ \t"]*[-+\d.,eE]+{APART}"""
_LINK = rf"""[ \t"]*[^\s#%/]+{APART}CONN{APART}"""

HOLDS = "contacts"
SIGN = rf"{_TIME}CONN{APART}|{_LINK}.*\b(?:up|down)\b|{_TIME}C{APART}[A-Z]+\d+(?:{APART}[a-z]*\d+){{3}}"


def read(source: Source) -> Rows:
    table = source.table_of(_LINK, rf"{_TIME}(?:C|S|DE|A|DR|R){APART}", 5, "10 CONN 1 2 up")
    return read_fixed(table, "time,_,first,second,state")
