"""A folder with a file for each node, of `latitude longitude occupied time` or of the columns of `positions`."""

import re
from collections import Counter
from contextlib import suppress
from pathlib import PurePosixPath

from jaxcache.errors import InputError
from jaxcache.traces.reader.guess import guess_degrees, like_a_cab
from jaxcache.traces.reader.headings import CONTACT_NAMES, Roles, is_header, roles_in
from jaxcache.traces.reader.layouts import complete, from_header
from jaxcache.traces.reader.lines import first_lines
from jaxcache.traces.reader.rows import read_rows
from jaxcache.traces.reader.source import Rows, Source
from jaxcache.traces.reader.table import Table

HOLDS = "positions"


def recognises(source: Source) -> bool:
    with suppress(InputError):
        return len(source.files) > 1 and bool(like_a_cab(source.largest.table) or _usual_roles(source))
    return False


def read(source: Source) -> Rows:
    usual = _usual_roles(source) or roles_in("latitude,longitude,_,time")
    files = Counter(_node(PurePosixPath(name)) for name in source.files)
    if twice := [node for node in files if files[node] > 1]:
        raise source.reading.error(f"has a second file for node {twice[0]!r}; keep one of them")
    return source.tracks(_node, lambda file: _track(file, usual))


def _node(path: PurePosixPath) -> str:
    return path.stem.removeprefix("new_")


def _usual_roles(source: Source) -> Roles | None:
    """Those of the largest file, since a short one may not show its columns."""
    return _named_roles(source.largest.table) or roles_in(guess_degrees(source.largest.table) or "")


def _named_roles(table: Table) -> Roles | None:
    """The columns that the options or the header name. The file's name stands in for an id."""
    return complete({"id": -1} | from_header(table, table.given_roles(CONTACT_NAMES)), "positions")


def _track(file: Source, usual: Roles) -> Rows | None:
    lines = first_lines(file.content, 3) if isinstance(file.content, bytes) else ["rows"]
    if all(is_header(re.split(r"[\s,;]+", line)) for line in lines):
        file.reading.drop("empty files", 1)
        return None
    roles = _named_roles(file.table) or usual
    ids = Counter(file.table.sample[roles["id"]] if roles.get("id", -1) >= 0 else ())
    if sum(count > 1 for count in ids.values()) > 1 and 2 * len(ids) <= ids.total():  # else they number the rows
        raise file.reading.error("holds several nodes, and a folder has a file for each; join the files, or set member")
    return read_rows(file.table, {role: at for role, at in roles.items() if role not in ("id", "class")})
