"""What a store says of the study that it holds: all that decides its numbers."""

import functools
import json
from importlib.metadata import version
from typing import Any

import jaxcache
from jaxcache.results.contents import FORMAT_VERSION
from jaxcache.results.layout import Layout
from jaxcache.results.variables import RESERVED
from jaxcache.scenario.describe import describe, digest
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.corrections import NUMBERS
from jaxcache.study.outline import Outline, defaults, text_of

_DRAWS = 4


@functools.cache
def _libraries() -> dict[str, str]:
    return {name: version(name) for name in ("jax", "jaxlib", "numpy", "xarray", "zarr")}


def _trace_digests(scenario: Scenario) -> dict[str, list[str]]:
    digests: dict[str, list[str]] = {}
    for read in scenario.traces_read:
        digests.setdefault(read.key, []).append(read.trace.digest)
    return digests


def _inputs(scenario: Scenario) -> dict[str, list[str]]:
    """By key, digests of what the scenario only names: each trace as it was read, and the first draws of a sample."""
    swept = {path for axis in scenario.sweep.axes for path in axis.columns}
    on_two_clocks = len({read.key for read in scenario.traces_read}) > 1
    inputs: dict[str, list[str]] = {}
    for read in scenario.traces_read:
        section = read.key.partition(".")[0]
        files = {"trace": read.source, "class_file": read.options.get("class_file")}
        settings = {name: value for name, value in read.options.items() if name not in files}
        settings |= {name: value for name, value in files.items() if swept & {(section,), (section, name)}}
        origin = read.trace.origin if on_two_clocks else None
        inputs.setdefault(read.key, []).append(digest(text_of(describe([settings, origin])), read.trace.digest))
    if sampled := scenario.sweep.sampled:
        columns = [scenario.sweep.coordinates[name][1][:_DRAWS] for name in sampled]
        inputs["sample"] = [digest([f"{value:.9g}" for value in draw]) for draw in zip(*columns, strict=True)]
    return inputs


def layout_of(scenario: Scenario, command: str, reserved: set[str]) -> Layout:
    """The attributes and the swept coordinates. The scenario's traces must have been read."""
    scenario.sweep.name_dimensions(RESERVED | reserved)
    described, inputs = json.dumps(describe(scenario.data)), _inputs(scenario)
    outline = Outline(described, defaults())
    attributes: dict[str, Any] = {
        "format": "jaxcache",
        "format_version": FORMAT_VERSION,
        "command": command,
        "scenario": described,
        "identity": digest(
            sorted(outline.fixed.items()), outline.grid, outline.listed, outline.sample, inputs, NUMBERS
        ),
        "numbers": NUMBERS,
        "defaults": json.dumps(defaults()),
        "inputs": json.dumps(inputs),
        "versions": {"jaxcache": jaxcache.__version__, **_libraries()},
        "trace_digests": _trace_digests(scenario),
    }
    if scenario.sweep.sampled:
        attributes["sampled"] = " ".join(scenario.sweep.sampled)
    layout = Layout(attributes, scenario.sweep.dimensions)
    for name, (dimension, labels, key) in scenario.sweep.coordinates.items():
        layout.label(name, labels, key, dimension)
    return layout
