"""The columns of a table of contacts or positions: from the options, else its header, else its format."""

from jaxcache.traces.reader.guess import guess_layout
from jaxcache.traces.reader.headings import CONTACT_NAMES, Roles, heading, roles_in, written
from jaxcache.traces.reader.rows import TIMES, Rows, read_rows
from jaxcache.traces.reader.table import Table

# The sets of columns that make a trace, in order of preference.
_COMPLETE = (
    ("intervals", ("first", "second", "start", "end")),
    ("durations", ("first", "second", "start", "duration")),
    ("one", ("first", "second", "time", "state")),
    ("snapshots", ("first", "second", "time")),
    ("positions", ("id", "time", "latitude", "longitude")),
    ("positions", ("id", "time", "x", "y")),
)


def read_fixed(table: Table, columns: str) -> Rows:
    """The rows of a format with these `columns`, unless the option of that name says otherwise."""
    if table.reading.holds == "requests":
        return read_rows(table, roles_in(columns))
    return read_rows(table, _with_classes(table, _given(table, None) or roles_in(columns)))


def read_loose(table: Table) -> Rows:
    """The rows of a table whose columns come in any order."""
    layout, facts = table.reading.options.format, table.reading.facts
    roles = (
        _given(table, layout)
        or complete(from_header(table, {}), layout)
        or _agreed(table, roles_in(guess_layout(table)))
    )
    found = next(kind for kind, needed in _COMPLETE if roles.keys() >= set(needed))
    found = "konect" if not table.header and written(roles) == "first,second,_,time" else found
    facts["format"] = facts["format"] or found
    return read_rows(table, _with_classes(table, roles))


def from_header(table: Table, given: Roles) -> Roles:
    """`given`, and the roles that the header gives the other columns."""
    roles = table.headed_roles(CONTACT_NAMES, given.values())
    if "id" in roles and not _recurs(table.sample[roles["id"]]):  # the number of a row, if another id recurs
        others = table.headed_roles(CONTACT_NAMES, [*given.values(), roles["id"]])
        roles = others if "id" in others and _recurs(table.sample[others["id"]]) else roles
    if "state" in roles and not {cell.lower() for cell in table.sample[roles["state"]]} & {"up", "down"}:
        del roles["state"]
    plain = [heading(name)[0] if at not in given.values() else "" for at, name in enumerate(table.header)]
    if {"observer", "first", "last"} <= set(plain):  # Haggle's own headings
        roles |= {"first": plain.index("observer"), "start": plain.index("first"), "end": plain.index("last")}
    if "second" in roles and "first" not in roles and "id" in roles:
        roles["first"] = roles.pop("id")
    return roles | given


def complete(roles: Roles, layout: str | None) -> Roles | None:
    """The first full set of columns among `roles`, with any classes and dates beside it."""
    roles = {same: roles[role] for role, same in (("time", "start"), ("start", "time")) if role in roles} | roles
    for kind, needed in _COMPLETE:
        if roles.keys() >= set(needed) and layout in (None, kind):
            extra = ("date", "class") if kind == "positions" else ("date", "first_class", "second_class")
            return {role: roles[role] for role in (*needed, *extra) if role in roles}
    return None


def _recurs(cells: list[str]) -> bool:
    return len(set(cells)) < len(cells)


def _given(table: Table, layout: str | None) -> Roles | None:
    if table.reading.options.columns is None:
        return None
    given = table.given_roles(CONTACT_NAMES)
    if roles := complete(given, layout) or complete(from_header(table, given), layout):
        return roles
    wanted = "; ".join(",".join(needed) for kind, needed in _COMPLETE if layout in (None, kind))
    raise table.reading.error(f"columns gives only {','.join(given)}; name one of these sets: {wanted}")


def _agreed(table: Table, roles: Roles) -> Roles:
    """Guessed roles, if they have the times where the header has."""
    named = table.headed_roles(CONTACT_NAMES)
    if not {named[role] for role in TIMES if role in named} <= {roles.get(role) for role in TIMES}:
        mend = "set columns, such as 'first=NAME,second=NAME'"
        raise table.reading.error(f"the header ({', '.join(table.header)}) does not name the two nodes; {mend}")
    return roles


def _with_classes(table: Table, roles: Roles) -> Roles:
    """`roles`, with the columns of classes that the options ask for."""
    option, plain = table.reading.options.class_column, {role: at for role, at in roles.items() if "class" not in role}
    if table.reading.options.class_file is not None:
        return plain
    if option is None:
        return roles
    given = option.split(",") if isinstance(option, str) else [option] if isinstance(option, int) else option
    wanted = ["class"] if "id" in roles else ["first_class", "second_class"]
    if len(given) == 1 and len(wanted) == 2 and isinstance(given[0], str):  # "role" for role_i and role_j
        both = [name for name in table.header if heading(given[0])[0] in heading(name)[0]]
        given = list(both) if len(both) == 2 else given
    columns = [table.find_column(column, "class_column") for column in given]
    if len(columns) == 1 and columns[0] in (roles.get("first_class"), roles.get("second_class")):
        return roles
    if not 1 <= len(columns) <= len(wanted) or len({*columns, *plain.values()}) < len(columns) + len(plain):
        raise table.reading.error("class_column: give one column for each node of a row, apart from its ids and times")
    return plain | dict(zip(wanted, columns, strict=False))
