"""A scenario: its tables from a file or from Python, overrides, and the checked keys at each point of its sweep."""

import contextlib
import dataclasses
import os
import threading
import tomllib
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxcache import traces
from jaxcache.engine.code import Edition
from jaxcache.errors import InputError
from jaxcache.model.utility import Utility
from jaxcache.scenario import keys, schema, utilities
from jaxcache.scenario.describe import describe
from jaxcache.scenario.sweep import Settings, Sweep, flatten
from jaxcache.simulation.policy import Policy
from jaxcache.text import read_text
from jaxcache.traces.options import ContactOptions, RequestOptions

Source = str | os.PathLike[str] | Mapping[str, Any] | None
_BUILT_IN = Path(__file__).with_name("built-in.toml")
_PATHS = (("network", "trace"), ("network", "class_file"), ("demand", "trace"))


def _is_own_utility(key: Any, entry: Any) -> bool:
    return key == "own" and isinstance(entry, Utility)


def _plain(value: Any) -> Any:
    """Python's own forms of a value, such as arrays and policy objects, as the tables and lists that a file gives."""
    if isinstance(value, Utility):
        value = utilities.as_table(value)
    elif isinstance(value, Policy):
        fields: Any = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
        if not fields and vars(value):
            raise InputError(f"{type(value).__name__} has attributes but is not a dataclass; add @dataclass to it")
        value = {"kind": type(value), **{field.name: getattr(value, field.name) for field in fields}}
    if isinstance(value, Mapping):
        return {str(key): entry if _is_own_utility(key, entry) else _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(entry) for entry in value]
    return value.tolist() if hasattr(value, "tolist") and not isinstance(value, type) else value


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    with contextlib.suppress(tomllib.TOMLDecodeError, RecursionError):
        return tomllib.loads(text)
    try:
        return tomllib.loads(text.replace("\N{NO-BREAK SPACE}", " "))  # as pasted from a web page
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = "; write a Windows path with / or in single quotes" if "\\" in text else ""
        raise InputError(f"{path}: this is not valid TOML: {error}{hint}") from None


def _joined(table: Settings) -> dict[str, Any]:
    return {keys.join(path): value for path, value in table.items()}


def _written(settings: Settings) -> str:
    return ", ".join(f"{key} = {describe(value)}" for key, value in _joined(settings).items())


class _Read(NamedTuple):
    key: str
    source: Any
    options: dict[str, Any]
    trace: Any


class Point(NamedTuple):
    """What a point of the sweep sets, and all its keys, checked."""

    settings: Settings
    spec: schema.Spec


class Scenario:
    """`data` has the tables with their overrides, and `first` the keys at the first point of the sweep."""

    def __init__(
        self, source: Source = None, overrides: Mapping[str, Any] | None = None, progress: bool = False
    ) -> None:
        if isinstance(source, Mapping):
            self.name, self.folder, self.data = "", Path(), _plain(source)
        else:
            path = _BUILT_IN if source is None else Path(source)
            self.name = "the built-in scenario" if source is None else str(path)
            self.folder, self.data = path.parent, _parse(path)
        self.traces_read: list[_Read] = []
        self._progress = progress
        self._reading = threading.Lock()
        self.edition = Edition(uuid.uuid4().hex)
        with self.blamed():
            for key, value in (overrides or {}).items():
                self._override(keys.split(key), _plain(value))
            self.sweep = Sweep(self.data)
        with self.blamed(self.sweep.settings(0)):
            self.first = self._validated(self.sweep.settings(0))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_reading": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _reading=threading.Lock())

    def _validated(self, settings: Settings) -> schema.Spec:
        data = {name: value for name, value in self.data.items() if name not in ("sweep", "sample")}
        for path, value in settings.items():
            data = keys.assign(data, path, value)
        return schema.validate(data)

    def at(self, settings: Settings) -> Point:
        with self.blamed(settings):
            spec = self._validated(settings)
            if list(spec.policies) != list(self.first.policies):
                raise InputError("every point of the sweep must have the same policies")
            if (spec.pricing is None) != (self.first.pricing is None):
                raise InputError("a sweep cannot mix studies of delay and of cost")
        return Point(settings, spec)

    def point(self, number: int) -> Point:
        return self.at(self.sweep.settings(number))

    def _override(self, path: keys.Path, value: Any) -> None:
        """Set a key. One that is set is no longer swept."""
        if path in _PATHS and isinstance(value, str | os.PathLike) and os.path.exists(value):
            value = os.path.abspath(value)  # typed where the user stands, not where the file lies
        table = self.data.get(path[0], {})
        if path[0] in ("sweep", "sample") and len(path) > 1 and isinstance(table, dict):
            place = keys.split(path[1]) if len(path) == 2 else path[1:]
            self.data[path[0]] = _joined(flatten(table) | {place: value})
            return
        self.data = keys.assign(self.data, path, value)
        for name in ("sweep", "sample"):
            if isinstance(self.data.get(name), dict) and path[0] not in ("sweep", "sample"):
                varied = flatten(self.data[name])
                self.data[name] = _joined({place: to for place, to in varied.items() if place[: len(path)] != path})

    @contextlib.contextmanager
    def blamed(self, settings: Settings | None = None, within: str = "") -> Iterator[None]:
        """Add the file, and the point of the sweep if the message concerns it, to bad input found in the block."""
        try:
            yield
        except InputError as error:
            point = _written(settings or {})
            later = point and point != _written(self.sweep.settings(0))
            where = [self.name, f"at {point}" if later else "", within if within not in str(error) else ""]
            raise InputError(": ".join([*filter(None, where), str(error)])) from None

    def contacts(self, spec: schema.Spec) -> "traces.ContactTrace | None":
        return self._trace(spec.network, ContactOptions, "read_contacts", "network.trace")

    def requests(self, spec: schema.Spec) -> "traces.RequestLog | None":
        return self._trace(spec.demand, RequestOptions, "read_requests", "demand.trace")

    def _trace(self, section: Any, options: Any, reader: str, key: str) -> Any:
        """A section's trace, read once for each set of options."""
        source = section.trace
        if source is None:
            return None
        chosen = section.model_dump(include=set(options.model_fields), exclude_defaults=True)
        with self._reading:
            for read in self.traces_read:
                same = read.source is source or (
                    isinstance(source, str | os.PathLike) and str(read.source) == str(source)
                )
                if same and read.key == key and read.options == chosen:
                    return read.trace
            self.traces_read.append(_Read(key, source, chosen, self._read(source, dict(chosen), reader, key)))
            return self.traces_read[-1].trace

    def _read(self, source: Any, options: dict[str, Any], reader: str, key: str) -> Any:
        if hasattr(source, "digest"):
            if options:
                raise InputError(f"{key} has been read already; pass {min(options)} to {reader} instead")
            return source
        if options.get("class_file"):
            options["class_file"] = self.folder / options["class_file"].expanduser()
        if isinstance(source, str | os.PathLike) and not (source := self.folder / Path(source).expanduser()).exists():
            raise InputError(f"{key}: there is no {source}; paths are relative to the scenario file")
        return getattr(traces, reader)(source, progress=self._progress, **options)
