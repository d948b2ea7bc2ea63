"""What a store says of the study that it holds, and whether that is the study at hand."""

import json
from importlib.metadata import version
from typing import Any

import jax

import jaxcache
from jaxcache.results.layout import Layout
from jaxcache.results.store import FORMAT_VERSION
from jaxcache.results.variables import RESERVED
from jaxcache.scenario import keys
from jaxcache.scenario.describe import describe, digest
from jaxcache.scenario.scenario import Scenario

_EXTENDABLE = {"replicates", "precision", "max_replicates"}


def _trace_digests(scenario: Scenario) -> dict[str, list[str]]:
    """The digests of the traces read so far, by their key."""
    digests: dict[str, list[str]] = {}
    for read in scenario.traces_read:
        digests.setdefault(read.key, []).append(read.trace.digest)
    return digests


def _identity(scenario: Scenario) -> str:
    """Equal for scenarios whose cells are equal, however they are written and wherever their traces lie."""
    apart: Any = dict.fromkeys(_EXTENDABLE, True) | {"network": {"trace", "class_file"}, "demand": {"trace"}}
    first = json.dumps(describe(scenario.first.model_dump(exclude=apart, exclude_defaults=True)), sort_keys=True)
    swept = describe([scenario.data.get("sweep", {}), scenario.data.get("sample")])
    return digest(first, list(scenario.first.policies), swept, _trace_digests(scenario))


def _difference(held: dict[str, Any], wanted: dict[str, Any]) -> str:
    if held.get("trace_digests") != wanted["trace_digests"]:
        return "its trace differs"
    old, new = (dict(keys.leaves(json.loads(attributes["scenario"]))) for attributes in (held, wanted))
    changed = [path for path in old | new if old.get(path) != new.get(path) and path != ("replicates",)]
    if not changed:
        return "its policies or swept keys are in another order"
    return f"{keys.join(changed[0])} was {old.get(changed[0], 'not set')} and is {new.get(changed[0], 'not set')}"


def layout_of(scenario: Scenario, command: str, reserved: set[str]) -> Layout:
    """The attributes and the swept coordinates. The scenario's traces must have been read."""
    libraries = {name: version(name) for name in ("jax", "jaxlib", "numpy", "xarray", "zarr")}
    attributes = {
        "format": "jaxcache",
        "format_version": FORMAT_VERSION,
        "command": command,
        "scenario": json.dumps(describe(scenario.data)),
        "identity": _identity(scenario),
        "versions": {"jaxcache": jaxcache.__version__, **libraries},
        "device": jax.local_devices()[0].device_kind,
        "trace_digests": _trace_digests(scenario),
    }

    def conflict(held: dict[str, Any]) -> str | None:
        same = held.get("identity") == attributes["identity"]
        return None if same else f"another scenario ({_difference(held, attributes)})"

    scenario.sweep.name_dimensions(RESERVED | reserved)
    if scenario.sweep.sampled:
        attributes["sampled"] = " ".join(scenario.sweep.sampled)
    layout = Layout(attributes, scenario.sweep.dimensions, conflict)
    for name, (dimension, labels, key) in scenario.sweep.coordinates.items():
        layout.label(name, labels, key, dimension)
    return layout
