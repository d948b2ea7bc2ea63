"""Dotted keys, such as `policies.qcr.gain` or `network.cache[0]`, over the nested tables of a scenario."""

import re
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel

from jaxcache.errors import InputError

Path = tuple[str, ...]
_PART = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|\[(\d+)\]|([^."'\[\]]+?))\s*(?:\.(?!$)|$|(?=\[))""")


def split(key: str) -> Path:
    """The parts of a key. A part that holds a dot is written in quotes."""
    parts, at = [], 0
    while at < len(key) and (match := _PART.match(key, at)):
        parts.append(next(part for part in match.groups() if part is not None))
        at = match.end()
    if at < len(key) or not parts:
        raise InputError(f"{key!r} is not a key; write it like utility.tau")
    return tuple(parts)


def join(path: Path) -> str:
    return ".".join(f'"{part}"' if "." in part else part for part in path)


def assign(table: Any, path: Path, value: Any, above: Path = ()) -> Any:
    """A copy of `table`, plain or checked, with `value` at `path`. The value is not checked."""
    if not path:
        return value
    part, here = path[0], (*above, path[0])
    if isinstance(table, BaseModel):
        return table.model_copy(update={part: assign(getattr(table, part), path[1:], value, here)})
    if isinstance(table, dict):
        return table | {part: assign(table.get(part, {}), path[1:], value, here)}
    if isinstance(table, list) and part.isdigit() and int(part) < len(table):
        return [assign(entry, path[1:], value, here) if k == int(part) else entry for k, entry in enumerate(table)]
    raise InputError(f"there is no {join(here)} to set, as {join(above)} is {table!r}; set that as a whole")


def leaves(table: Any, above: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Every value that is not a table, or is an empty one, with its path."""
    if not (isinstance(table, dict) and table):
        yield above, table
        return
    for name, value in table.items():
        yield from leaves(value, (*above, name))
