"""A scenario as a store describes it, in a form that does not depend on how it was written."""

import dataclasses
import json
import re
from typing import Any

from pydantic import BaseModel

from jaxcache.policies import COST_KINDS, DELAY_KINDS
from jaxcache.scenario import keys, schema
from jaxcache.scenario.describe import CODE, describe
from jaxcache.scenario.sweep import Settings, flatten

_EXTENDABLE = ("replicates", "precision", "max_replicates")
_FILES = (("network", "trace"), ("network", "class_file"), ("demand", "trace"))  # known by what is read from them
_KINDS_IN_FORMAT_1 = {  # it describes a built-in class by the digest of its source
    "8dea06135cbf46f1": "qcr",
    "6182bd1376ec11b9": "psephos",
    "e46939ea35b624e9": "optimal",
    "56431bc1b7840e12": "uniform",
    "6933659f04f945f6": "sqrt",
    "348537a2aaea393e": "proportional",
    "ae903c98209e9fc3": "dominant",
    "339e0d9371382bf8": "split",
    "ad34929331ba0291": "benefit",
    "159ce72fe0b097b2": "lru",
    "329d784e9f774414": "lfu",
    "b64959b4770ef9ae": "random",
}
_NAMED_CODE = re.compile(r'"code [^"]+"')


def _section_defaults(section: type[BaseModel], above: keys.Path) -> Settings:
    found: Settings = {}
    for name, field in section.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, BaseModel):
            found |= _section_defaults(field.annotation, (*above, name))
        elif not field.is_required():
            found[(*above, name)] = field.get_default(call_default_factory=True)
    return found


def defaults() -> dict[str, Any]:
    """The default of every key that decides a number. Those of a built-in policy are under `kinds`."""
    found = _section_defaults(schema.Spec, ())
    for name, kind in (*DELAY_KINDS.items(), *COST_KINDS.items()):
        for field in dataclasses.fields(kind):  # type: ignore[arg-type]
            value = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            found["kinds", name, field.name] = None if value is dataclasses.MISSING else value
    return {keys.join(path): describe(value) for path, value in found.items() if path[0] not in _EXTENDABLE}


def text_of(value: Any) -> str:
    return json.dumps(value, sort_keys=True)


class Outline:
    """From a store's attribute `scenario`. A user's function or class is known by its source only if `by_source`.

    `fixed` has every key that is set or has a default, `grid` what is given for each key of the grid, `listed` the
    list of points and `sample` the table of that name.
    """

    def __init__(self, described: str, defaults: dict[str, Any], by_source: bool = False) -> None:
        def plain(code: re.Match[str]) -> str:
            own = f"code {code[1]} {code[2]}" if by_source else f"code {code[1]}"
            return f'"{_KINDS_IN_FORMAT_1.get(code[2], own)}"'

        data = json.loads(CODE.sub(plain, described))
        sweep = data.pop("sweep", {})
        self.grid = flatten({"points": sweep} if isinstance(sweep, list) else sweep)
        self.listed = [flatten(point) for point in self.grid.pop(("points",), [])]
        self.sample = flatten(data.pop("sample", {}))
        if not by_source:  # what is not swept may be renamed too
            data = json.loads(_NAMED_CODE.sub('"code"', json.dumps(data)))
        self._defaults = {keys.split(key): value for key, value in defaults.items()}
        self._given = {path: value for path, value in keys.leaves(data) if path[0] not in _EXTENDABLE}
        self._given |= {path: "a file" for path in _FILES if self._given.get(path) is not None}
        self.fixed = self._with_defaults()

    def _with_defaults(self) -> Settings:
        found = {path: value for path, value in self._defaults.items() if path[0] != "kinds"}
        paths = [*self._given, *self.grid, *self.sample, *(path for point in self.listed[:1] for path in point)]
        for label in {path[1] for path in paths if path[0] == "policies" and len(path) > 1}:
            kind = found["policies", label, "kind"] = self._given.get(("policies", label, "kind"), label)
            own = (path for path in self._defaults if path[:2] == ("kinds", kind))
            found |= {("policies", label, path[2]): self._defaults[path] for path in own}
        return {path: value for path, value in (found | self._given).items() if value is not None and value != {}}

    def has_code(self, *section: str) -> bool:
        """Whether a table holds a user's function or class at some point."""
        for settings in (self.fixed, self.grid, *self.listed):
            for path, value in settings.items():
                if path[: len(section)] == section and '"code' in json.dumps(value):
                    return True
        return False
