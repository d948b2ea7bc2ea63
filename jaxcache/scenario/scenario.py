"""A scenario: its tables from a file or from Python, overrides, and the checked keys at each point of its sweep."""

import contextlib
import dataclasses
import json
import os
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxcache import traces
from jaxcache.errors import InputError
from jaxcache.model.utility import Utility
from jaxcache.scenario import keys, schema, utilities
from jaxcache.scenario.describe import describe, digest
from jaxcache.scenario.sweep import Settings, Sweep, flatten
from jaxcache.simulation.policy import Policy
from jaxcache.traces.options import ContactOptions, RequestOptions
from jaxcache.traces.text import read_text

Source = str | os.PathLike[str] | Mapping[str, Any] | None
_BUILT_IN = Path(__file__).with_name("built-in.toml")
_PATHS = (("network", "trace"), ("network", "class_file"), ("demand", "trace"))
EXTENDABLE = {"replicates", "precision", "max_replicates"}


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
        return {str(key): entry if key == "own" else _plain(entry) for key, entry in value.items()}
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


class Scenario:
    def __init__(
        self, source: Source = None, overrides: Mapping[str, Any] | None = None, reserved: Collection[str] = ()
    ) -> None:
        if isinstance(source, Mapping):
            self.name, self.folder, self.data = "", Path(), _plain(source)
        else:
            path = _BUILT_IN if source is None else Path(source)
            self.name = "the built-in scenario" if source is None else str(path)
            self.folder, self.data = path.parent, _parse(path)
        self._traces: dict[str, Any] = {}
        with self.blamed():
            for key, value in (overrides or {}).items():
                self._override(keys.split(key), _plain(value))
            self.sweep = Sweep(self.data.get("sweep", {}), reserved)
        self.settings, self.points = list(self.sweep), []
        base = {name: value for name, value in self.data.items() if name != "sweep"}
        for settings in self.settings:
            with self.blamed(settings):
                data = base
                for place, value in settings.items():
                    data = keys.assign(data, place, value)
                self.points.append(schema.validate(data))
                if list(self.points[-1].policies) != list(self.points[0].policies):
                    raise InputError("every point of the sweep must have the same policies")
                if (self.points[-1].pricing is None) != (self.points[0].pricing is None):
                    raise InputError("a sweep cannot mix studies of delay and of cost")

    def _override(self, path: keys.Path, value: Any) -> None:
        """Set a key. One that is set is no longer swept."""
        if path in _PATHS and isinstance(value, str | os.PathLike) and os.path.exists(value):
            value = os.path.abspath(value)  # typed where the user stands, not where the file lies
        sweep = self.data.get("sweep", {})
        if path == ("sweep",) or not isinstance(sweep, dict):
            self.data = keys.assign(self.data, path, value)
            return
        swept = flatten(sweep)
        if path[0] == "sweep":
            swept[keys.split(path[1]) if len(path) == 2 else path[1:]] = value
        else:
            self.data = keys.assign(self.data, path, value)
            swept = {place: values for place, values in swept.items() if place[: len(path)] != path}
        self.data["sweep"] = {keys.join(place): values for place, values in swept.items()}

    @contextlib.contextmanager
    def blamed(self, settings: Settings | None = None, within: str = "") -> Iterator[None]:
        """Add the file, and the point of the sweep if the message concerns it, to bad input found in the block."""
        try:
            yield
        except InputError as error:
            later = settings and self.settings[0] is not settings
            point = ", ".join(f"{keys.join(key)} = {describe(value)}" for key, value in (settings or {}).items())
            where = [self.name, f"at {point}" if later else "", within if within not in str(error) else ""]
            raise InputError(": ".join([*filter(None, where), str(error)])) from None

    def each(self) -> Iterator[tuple[schema.Spec, Settings]]:
        return zip(self.points, self.settings, strict=True)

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
        is_path = isinstance(source, str | os.PathLike)
        name = json.dumps([key, str(source) if is_path else id(source), describe(chosen)])
        if name not in self._traces:
            if chosen.get("class_file"):
                chosen["class_file"] = self.folder / chosen["class_file"].expanduser()
            if is_path and not (source := self.folder / Path(source).expanduser()).exists():
                raise InputError(f"{key}: there is no {source}; paths are relative to the scenario file")
            if hasattr(source, "digest") and chosen:
                raise InputError(f"{key} has been read already; pass {min(chosen)} to {reader} instead")
            self._traces[name] = source if hasattr(source, "digest") else getattr(traces, reader)(source, **chosen)
        return self._traces[name]

    def trace_digests(self) -> dict[str, list[str]]:
        """The digests of the traces read so far, by their key."""
        digests: dict[str, list[str]] = {}
        for name, trace in self._traces.items():
            digests.setdefault(json.loads(name)[0], []).append(trace.digest)
        return digests

    def identity(self) -> str:
        """Equal for scenarios whose cells are equal, however they are written and wherever their traces lie."""
        apart: Any = dict.fromkeys(EXTENDABLE, True) | {"network": {"trace", "class_file"}, "demand": {"trace"}}
        points = [
            json.dumps(describe(spec.model_dump(exclude=apart, exclude_defaults=True)), sort_keys=True)
            for spec in self.points
        ]
        labels = {name: np.asarray(values).tolist() for name, (_, values, _) in self.sweep.coordinates.items()}
        return digest(points, list(self.points[0].policies), describe(labels), self.trace_digests())
