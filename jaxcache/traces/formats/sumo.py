"""SUMO's floating car data: the vehicles and persons of each time step, as XML or as a table."""

import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from jaxcache.traces.formats._xml import elements
from jaxcache.traces.reader.headings import heading
from jaxcache.traces.reader.labels import as_labels
from jaxcache.traces.reader.layouts import read_fixed
from jaxcache.traces.reader.source import Rows, Source
from jaxcache.traces.reader.table import Table, text_frame

HOLDS = "simulated positions"
SIGN = r"(?:.*>[ \t]*)?<fcd-export[\s>]|(?=.*\btimestep[_ ]time\b).*\b(?:vehicle|person)[_ ]x\b"
SIGN += r"|time\W+id\W+x\W+y\W+(?:z\W+)?angle\W+type\W+speed\b"  # under --output.column-header plain

_ATTRIBUTES = ["id", "x", "y", "type"]


def read(source: Source) -> Rows:
    if source.head.lstrip().startswith("<"):
        table = Table(text_frame(_records(source), 6), source.reading, decimal=".")
        vehicles, persons = (table.frame[table.frame[5] == kind].drop(columns=5) for kind in ("vehicle", "person"))
    else:
        table = source.table
        vehicles, persons = _of_kind(table, "vehicle"), _of_kind(table, "person")
    if vehicles.empty and persons.empty:
        raise source.reading.error("has no vehicle or person; check format")
    if persons[1].isin(vehicles[1].unique()).any():  # SUMO numbers the two apart
        persons[1] = as_labels(persons[1], lambda name: f"person {name}")
    frame = pd.concat([part for part in (vehicles, persons) if len(part)])
    in_degrees = re.search(r'<fcd-output\.geo value="(true|1)"', source.head)  # among the settings of the run
    columns = "time,id,longitude,latitude" if in_degrees else "time,id,x,y"
    return read_fixed(replace(table, frame=frame, header=["time", *_ATTRIBUTES]), columns)


def _records(source: Source) -> Iterator[tuple]:
    for (*outer, (kind, attributes, line)), _ in elements(source):
        if kind in ("vehicle", "person"):  # a passenger may stand inside its vehicle
            time = next((step.get("time") for name, step, _ in outer if name == "timestep"), None)
            yield line, time, *map(attributes.get, _ATTRIBUTES), kind


def _of_kind(table: Table, kind: str) -> pd.DataFrame:
    """A row with no id is of the other kind, or of a step with nobody in it."""
    places = {heading(name)[0]: at for at, name in enumerate(table.header)}
    places |= {"timestep" + name if name == "time" else "vehicle" + name: at for name, at in places.items()}  # if plain
    columns = [places.get(name, -1) for name in ("timesteptime", *(kind + name for name in _ATTRIBUTES))]
    frame = table.frame.reindex(columns=columns).set_axis(range(5), axis=1)
    return frame[as_labels(frame[1]) != ""]
