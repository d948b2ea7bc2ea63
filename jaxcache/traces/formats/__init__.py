"""One file for each format, named as the `format` option names it, and mentioned nowhere else. It has:

- `HOLDS`: "contacts", "requests", "positions", "simulated positions", or "waypoints" if nodes also stay at their last;
- `SIGN`, a pattern that a line near the top starts with, or `recognises(source)`, if the format shows itself;
- `COLUMNS`, if it is a table with those; or `read(source)`; or neither, if its columns may come in any order.
"""

import os
import re
from importlib import import_module
from typing import Any, TypeAlias

import pandas as pd

from jaxcache.traces.options import FORMATS, ContactOptions, FileOptions, RequestOptions
from jaxcache.traces.reader.files import read_files
from jaxcache.traces.reader.guess import sign_of_requests
from jaxcache.traces.reader.headings import named_roles
from jaxcache.traces.reader.layouts import read_fixed, read_loose
from jaxcache.traces.reader.rows import Rows
from jaxcache.traces.reader.source import INDENT, Source
from jaxcache.traces.reading import Reading, validate

Origin: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_MODULES = {name: import_module(f"{__name__}.{name.replace('-', '_')}") for name in FORMATS}


def read(path: Origin, model: type[FileOptions], options: dict[str, Any], progress: bool) -> tuple[Rows, Reading]:
    """The rows at `path`. The `model` of the options says whether contacts are wanted, or requests, or either."""
    called = "the DataFrame" if isinstance(path, pd.DataFrame) else os.fspath(path)
    reading = Reading(called, validate(model, options), progress)
    source = Source({"": path} if isinstance(path, pd.DataFrame) else read_files(path, reading), reading)
    name = reading.facts["format"] = reading.options.format or _recognised(source, model)
    module = _MODULES[name] if name else None
    reading.holds = module.HOLDS if module else "positions"  # only a table with positions asks
    suited = RequestOptions if reading.holds == "requests" else ContactOptions
    if not issubclass(model, suited):
        mend = "read it as demand" if reading.holds == "requests" else "give it to the network"
        raise reading.error(f"the format {name!r} holds {reading.holds}; {mend}, or set another format")
    for option in options.keys() - suited.model_fields.keys():
        mend = "use --top-clients or --top-items" if option == "top" else "leave it out"
        raise reading.error(f"--{option.replace('_', '-')} does not apply to this format; {mend}")
    if module and hasattr(module, "read"):
        return module.read(source), reading
    table, columns = source.table, getattr(module, "COLUMNS", None)
    del source  # its text is as large as the table
    return read_fixed(table, columns) if columns else read_loose(table), reading


def _recognised(source: Source, model: type[FileOptions]) -> str | None:
    """None is a plain table of contacts or positions."""
    options = source.reading.options
    names = [name for name in FORMATS if model is not RequestOptions or _MODULES[name].HOLDS == "requests"]
    if not options.columns or len(source.files) > 1:
        for name in names:
            if (sign := getattr(_MODULES[name], "SIGN", None)) and re.search(f"(?im)^{INDENT}(?:{sign})", source.head):
                return name
        for name in names:
            if hasattr(_MODULES[name], "recognises") and _MODULES[name].recognises(source):
                return name
    if model in (RequestOptions, ContactOptions):
        return "requests" if model is RequestOptions else None
    roles = {role for role, _ in named_roles(options.columns or {})}
    told = roles & {"client", "item"} or options.model_fields_set - ContactOptions.model_fields.keys()
    return "requests" if told or (not roles & {"first", "second", "id"} and sign_of_requests(source.table)) else None
