"""`time CONN first second up`, or `down`, among the other events of the ONE simulator."""

from jaxcache.traces.reader.layouts import read_fixed
from jaxcache.traces.reader.source import APART, Rows, Source

_NUMBER = rf"[-+\d.,eE]+{APART}"
_TIME = rf"[^\s#%/]+{APART}"  # a clock too, or a broken time

HOLDS = "contacts"
SIGN = rf"{_NUMBER}(?:CONN{APART}|C{APART}[A-Z]+\d+(?:{APART}[a-z]*\d+){{3}})|{_TIME}CONN{APART}.*\b(?:up|down)\b"


def read(source: Source) -> Rows:
    table = source.table_of(rf"{_TIME}CONN{APART}", rf"{_TIME}(?:C|S|DE|A|DR|R){APART}", 5, "10 CONN 1 2 up")
    return read_fixed(table, "time,_,first,second,state")
