"""The role of a column, such as "time" or "first", from its heading or from the `columns` option."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

Roles = dict[str, int]  # the column of each role, from 0

_NODE = "(node|id|user|person|device|host|peer|agent|participant|vertex|tag|badge|ind|individual|mac|n|u|p|v)(id)?"
_CLASS = "(class|role|group|department|dept|status|type|category|c|s)"
_WHEN = "(time|timestamp|ts|t|date|datetime|at)?"
_TIME = "t|ts|(unix|epoch|contact|request|gps|sim|event|utc)?(time|timestamp|datetime)(utc)?|epoch|unix|when|timestep"

# Each role has patterns for its heading, best first, matched without case, spaces, punctuation or a unit.
_SHARED = {"time": (_TIME, "seconds?|secs?|zeit|temps|tiempo|relativeunix"), "date": ("date",)}
CONTACT_NAMES = {
    "start": (f"{_WHEN}(contact)?(start|begin|onset|firstseen)(ed|ing)?{_WHEN}|(time|t)(up|from|1|0)|uptime",),
    "end": (f"{_WHEN}(contact)?(end|stop|finish|terminus|lastseen)(ed|ing)?{_WHEN}|(time|t)(down|to|2)|downtime",),
    "duration": ("(contact)?(duration|dur|length)",),
    **_SHARED,
    "first": (
        f"{_NODE}([1ai]|1id)|(source|src|from|first|sender|observer)({_NODE})?|{_NODE}(from|source)",
        "i|a|u|ego|tail|reporter|scanner|caller",
        "first",
    ),
    "second": (
        f"{_NODE}([2bj]|2id)|(target|dst|dest|destination|to|receiver|seen|observed|other)({_NODE})?|{_NODE}(to|target)",
        f"j|b|v|alter|head|peer(id)?|partner|callee|recipient|neighbou?r|second({_NODE})?",
    ),
    "first_class": (f"{_CLASS}[1ai]|(first|source|from|[iau]|{_NODE}[1ai]){_CLASS}",),
    "second_class": (f"{_CLASS}[2bj]|(second|target|to|[jbv]|{_NODE}[2bj]){_CLASS}",),
    "latitude": ("(gps)?lat(itude)?",),
    "longitude": ("(gps)?(lon|lng|long|longitude)",),
    "x": ("(pos|position|coord)?x(pos|position|coord)?|easting",),
    "y": ("(pos|position|coord)?y(pos|position|coord)?|northing",),
    "id": (f"{_NODE}|(cab|taxi|vehicle|car|bus|phone)(id|name|no)?", "name"),
    "class": ("class|role|group|department",),
    "state": ("state|status|event|action|updown",),
}
REQUEST_NAMES = {
    **_SHARED,
    "client": ("(client|user|requester|customer|device|node|subscriber)(id|ip|name)?", "(remote)?(host|ip|addr)|cip"),
    "item": (
        "(item|object|obj|content|file|video|movie|page|document|resource)(id|name)?",
        "ur[li]|path|key|request|hashed(host)?pathquery",
    ),
    "size": ("(item|object|obj|content|file|response)?(size|bytes|length)",),
}
_UNITS = {
    "ns": "ns|nanos|nanoseconds",
    "us": "us|\u03bcs|micros|microseconds",
    "ms": "ms|msec|millis|milliseconds",
    "s": "s|secs?|seconds",
    "min": "mins?|minutes",
    "h": "h|hrs?|hours",
    "d": "days",
}


def heading(name: str) -> tuple[str, str | None]:
    """A column's name in plain form, and the unit of time that it ends with."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", name))
    words = re.findall(r"[^\W_]+", spaced.casefold())
    unit = next((unit for unit, names in _UNITS.items() if words and re.fullmatch(names, words[-1])), None)
    if len(words) > 1 and (unit or words[-1] in ("m", "deg", "degrees", "bytes", "utc")):
        words = words[:-2] if len(words) > 2 and words[-2] == "in" else words[:-1]
    return "".join(words), unit


def from_header(header: Iterable[str], names: Mapping[str, tuple[str, ...]]) -> Roles:
    """The roles that the header names. Each column takes one at most."""
    plain = [heading(name)[0] for name in header]
    roles: Roles = {}
    for rank in range(max(map(len, names.values()))):
        for role, patterns in names.items():
            if role in roles or rank >= len(patterns):
                continue
            # "second" is a node beside "first" before it is a time.
            free = [at for at, name in enumerate(plain) if at not in roles.values()]
            free = [at for at in free if not (role == "time" and plain[at] == "second" and "first" in plain)]
            if found := [at for at in free if re.fullmatch(patterns[rank], plain[at])]:
                roles[role] = found[0]
    if "date" in roles and not roles.keys() & {"time", "start"}:
        roles["time"] = roles.pop("date")
    return roles


def is_header(cells: list[str]) -> bool:
    """Whether a line names the columns of a trace."""
    if any(re.fullmatch(r"[-+\d.,:]+", cell) for cell in cells):
        return False
    return len(cells) < 200 and any(len(from_header(cells, names)) >= 3 for names in (CONTACT_NAMES, REQUEST_NAMES))


def roles_in(columns: str) -> Roles:
    return {role: at for at, role in enumerate(columns.split(",")) if role not in ("", "_")}


def written(roles: Roles) -> str:
    """The `columns` option that gives these roles."""
    by_column = {at: role for role, at in roles.items()}
    return ",".join(by_column.get(at, "_") for at in range(max(by_column) + 1))


def named_roles(columns: str | list[str] | Mapping[str, str | int]) -> list[tuple[str, str | int]]:
    """The `columns` option as pairs of a role and a column's heading or number."""
    if isinstance(columns, Mapping):
        return list(columns.items())
    if isinstance(columns, str):
        columns = columns.split("," if "," in columns or "=" in columns else None)
    entries = [[part.strip() for part in entry.partition("=")] for entry in columns]
    named = [(role, column if equals else number) for number, (role, equals, column) in enumerate(entries, 1)]
    return [(role, column) for role, column in named if role not in ("", "_", "-")]
