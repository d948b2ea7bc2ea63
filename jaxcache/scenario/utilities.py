"""The `[utility]` table of a scenario, to and from a `Utility`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcache.errors import InputError, suggest
from jaxcache.model.pytree import is_traced
from jaxcache.model.utility import Custom, Exponential, Log, Mixed, Power, Step, Table, Utility
from jaxcache.scenario import keys
from jaxcache.scenario.schema import unknown_key

_KINDS: dict[str, tuple[type[Utility], tuple[str, ...]]] = {
    "step": (Step, ("tau",)),
    "exponential": (Exponential, ("nu",)),
    "power": (Power, ("alpha",)),
    "log": (Log, ()),
    "table": (Table, ("times", "values")),
    "mixed": (Mixed, ("parts", "choice")),
}
_KEYS = ["kind", *(key for _, needed in _KINDS.values() for key in needed)]


def as_table(utility: Utility) -> dict[str, Any]:
    if type(utility) is Custom:
        return {"function": utility.function, **utility.parameters}
    for name, (kind, needed) in _KINDS.items():
        if type(utility) is kind:
            return {"kind": name, **{key: getattr(utility, key) for key in needed}}
    return {"own": utility}


def _numeric(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_numeric, value))
    return type(value) in (int, float) or is_traced(value)


def from_table(table: Any, shaped: Callable[[np.ndarray, str], Any]) -> Utility:
    """The utility that a table describes. Keys of other kinds may stay, so that `kind` can be swept.

    `shaped(value, key)` gives a parameter that differs by class or item its place among (classes, items).
    """
    if not isinstance(table, dict):
        raise InputError('each of utility.parts must be a table, like {kind = "step", tau = 10}')
    if isinstance(table.get("own"), Utility):
        return table["own"]
    if callable(table.get("function")):
        return Custom(**table)
    for key in table.keys() - _KEYS:
        raise unknown_key("utility", key, _KEYS)
    name = table.get("kind")
    if not isinstance(name, str) or name not in _KINDS:
        raise InputError(f"utility.kind is {'missing' if name is None else repr(name)}; {suggest(str(name), _KINDS)}")
    kind, needed = _KINDS[name]
    arguments = {}
    for key in needed:
        value = table.get(key)
        if value is None:
            raise InputError(f"utility.{key} is missing; the kind {name!r} needs it")
        if key == "parts":
            arguments[key] = [from_table(part, shaped) for part in (value if isinstance(value, list) else [None])]
        elif not _numeric(value):
            raise InputError(f"utility.{key} is {value!r}; it should be a number, or a list of numbers")
        else:
            arguments[key] = value if kind is Table else shaped(value, f"utility.{key}")
    return kind(**arguments)


def has_function(table: Any) -> bool:
    """Whether a checked table holds a function of the user's."""
    if table is None or "own" in table:
        return False
    return "function" in table or (table["kind"] == "mixed" and any(map(has_function, table["parts"])))


def following(table: dict[str, Any], same: Any) -> dict[str, Any]:
    """A table with tracers, in which a user's function keeps what `same`, the utility of their values, found of it."""
    if not has_function(table):
        return table
    if "function" in table:
        return {"own": same.following({name: value for name, value in table.items() if name != "function"})}
    return table | {"parts": list(map(following, table["parts"], same.parts))}


def parameters(table: dict[str, Any], above: keys.Path = ("utility",)) -> dict[keys.Path, Any]:
    """The continuous keys in force in a checked table, as it writes them."""
    if "own" in table:
        return {}
    if callable(table.get("function")):
        return {(*above, name): value for name, value in table.items() if name != "function"}
    if table["kind"] == "mixed":
        parts = (parameters(part, (*above, "parts", str(k))) for k, part in enumerate(table["parts"]))
        return {path: value for part in parts for path, value in part.items()}
    return {(*above, name): table[name] for name in _KINDS[table["kind"]][0].varying}
