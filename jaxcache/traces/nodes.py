"""Choosing nodes, and giving them classes."""

import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from jaxcache.errors import suggest
from jaxcache.traces.arrays import Bools, Codes, Ints
from jaxcache.traces.options import Options
from jaxcache.traces.reader.delimited import read_table
from jaxcache.traces.reader.files import read_files
from jaxcache.traces.reader.headings import CONTACT_NAMES, from_header
from jaxcache.traces.reader.labels import numbered
from jaxcache.traces.reader.rows import read_rows
from jaxcache.traces.reader.source import Source
from jaxcache.traces.reading import Reading

Classes = dict[str, set[str]]  # every class that a source gives each node

_ID = r"(\D*)(\d{1,30})"


def named_nodes(ids: str | int | list[str | int], labels: tuple[str, ...], reading: Reading) -> Bools:
    """Which nodes `ids` names. An entry is an id if the trace has it, and else a range such as 21-98 or n1-n9."""
    entries = ids if isinstance(ids, list) else str(ids).split(",")
    numbers = {label: number for number, label in enumerate(labels)}
    numbered_ids = [(at, found) for at, label in enumerate(labels) if (found := re.fullmatch(_ID, label))]
    chosen = np.zeros(len(labels), bool)
    for entry in (str(entry).strip() for entry in entries):
        inside = [numbers[entry]] if entry in numbers else []
        if not inside and (span := re.fullmatch(rf"{_ID}\s*(?:-|\u2013|\.\.)\s*\1?(\d{{1,30}})", entry)):
            prefix, low, high = span[1], int(span[2]), int(span[3])
            inside = [at for at, found in numbered_ids if found[1] == prefix and low <= int(found[2]) <= high]
        if not inside:
            mend = suggest(entry, labels) if len(labels) <= 12 else f"its ids run from {labels[0]} to {labels[-1]}"
            raise reading.error(f"ids: the trace has no node {entry!r}; {mend}")
        chosen[inside] = True
    return chosen


def busiest(counts: Ints, among: Bools, option: str, reading: Reading) -> Ints:
    """Those `among` the counted, from the busiest down, and as many as the option says. The earlier wins a tie."""
    top = getattr(reading.options, option)
    if top and top > among.sum():
        raise reading.error(f"{option} = {top}, but there are only {among.sum()} to choose from; lower it")
    return np.flatnonzero(among)[np.argsort(-counts[among], kind="stable")[:top]]


def column_classes(columns: Iterable[tuple[Codes, pd.Series]], labels: tuple[str, ...]) -> Classes:
    """The classes that stand beside nodes, from pairs of a column of nodes and a column of classes."""
    classes: Classes = {}
    for nodes, column in columns:
        names = column.cat.categories
        for pairing in pd.unique(nodes.astype(np.int64) * len(names) + column.array.codes):
            if name := names[pairing % len(names)]:
                classes.setdefault(labels[pairing // len(names)], set()).add(name)
    return classes


def file_classes(path: Path, labels: tuple[str, ...], trace: Reading) -> Classes:
    """The classes in a side file. Ids that the trace lacks are ignored."""
    options, known = trace.options, set(labels)
    own = Options(encoding=options.encoding, decimal=options.decimal)
    reading = replace(trace, name=str(path), options=own, facts={}, doubts=[])

    def is_header(cells: list[str]) -> bool:
        named = "id" in from_header(cells, CONTACT_NAMES) or str(options.class_column) in cells
        return named and len(cells) > 1 and not any(cell in known or cell.isdecimal() for cell in cells)

    source = Source(read_files(path, reading), reading)
    table = read_table(source.content, reading, is_header) if isinstance(source.content, bytes) else source.table
    if table.width < 2:
        raise reading.error("needs two columns: a node's id and its class")
    named = table.headed_roles(CONTACT_NAMES)
    node = named["id"] if "id" in named else max(range(table.width), key=lambda at: len(known & set(table.sample[at])))
    column = named.get("class", int(node == 0))
    if isinstance(options.class_column, list):
        raise reading.error("class_column: a class file has one column of classes; give one name or number")
    if options.class_column is not None:
        column = table.find_column(options.class_column, "class_column")
    if column == node:
        raise reading.error(f"class_column: column {column + 1} holds the ids; give the column of classes")
    rows = read_rows(table, {"id": node, "class": column})
    trace.facts["classes_from"] = f"column {column + 1} of {path}"
    (nodes,), ids = numbered(rows["id"])
    return column_classes([(nodes, rows["class"])], ids)


def one_class_each(classes: Classes, labels: tuple[str, ...], reading: Reading) -> tuple[str, ...] | None:
    """A class for each of `labels`. Classes that nobody asked for need not stop the work if they do not add up."""
    options = reading.options
    asked = options.class_file is not None or options.class_column is not None
    if not classes and not asked:
        return None
    if not classes and options.class_file is None:
        raise reading.error("class_column: no node has a class there; remove it, and set class_file")
    odd = [label for label in labels if len(classes.get(label, ())) != 1]
    if not odd:
        return tuple(next(iter(classes[label])) for label in labels)
    found = sorted(classes.get(odd[0], ()))
    problem = f"node {odd[0]!r} has " + (f"the classes {', '.join(found[:5])}" if found else "no class")
    problem += f" in {options.class_file}" if options.class_file else ""
    problem += f" ({len(odd) - 1} more like it)" if len(odd) > 1 else ""
    if asked:
        raise reading.error(f"{problem}; give each node one class, or leave it out with ids")
    reading.doubt(f"{problem}, so the trace was read without classes; set class_file to give them")
    return None
