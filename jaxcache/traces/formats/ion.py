"""`a contact +start +end first second rate` among ION's other commands, and PONS's `a fixed first second rate`."""

import re

from jaxcache.traces.reader.layouts import read_fixed
from jaxcache.traces.reader.source import APART, INDENT, Rows, Source

_COMMAND = rf"\S(?:{APART}|$)"  # each command of ionadmin is one character
_PLACEHOLDER = rb"(?im)^[ \t]*a[ \t]+contact[ \t]+0[ \t]+0(?:[ \t]+\S+){2}[ \t]+0(?!\S).*"

HOLDS = "contacts"
SIGN = rf"a{APART}(?:contact{APART}(?:[+\d]|.*\+\d)|(?:range|fixed)(?:{APART}[\w.+/:-]+){{5}})"


def read(source: Source) -> Rows:
    reading, fixed = source.reading, 0
    if isinstance(source.content, bytes):
        if re.search(rf"(?im)^{INDENT}[cd]{APART}contact\b".encode(), source.text):
            reading.doubt("its commands that change or delete a contact were not applied; fold them in")
        text, placeholders = re.subn(_PLACEHOLDER, b"", source.text)
        reading.drop("contacts with no time and no rate", placeholders)
        # A fixed link becomes a contact from 0 to -1, as it does in PONS.
        link = rf"(?im)^({INDENT}a{APART})fixed({APART})".encode()
        source.content, fixed = re.subn(link, rb"\1contact\g<2>0\2-1\2", text)
    table = source.table_of(rf"a{APART}contact\b", _COMMAND, 6, "a contact +0 +60 1 2 1000")
    rows = read_fixed(table, "_,_,start,end,first,second")
    if fixed and rows["end"].max() <= 0:
        raise reading.error("has only fixed links, and so no length; write 'contact 0 SECONDS' for one 'fixed'")
    permanent = (rows["start"] == 0) & (rows["end"] < 0) & bool(fixed)
    return rows.assign(end=rows["end"].mask(permanent, rows["end"].max()))
