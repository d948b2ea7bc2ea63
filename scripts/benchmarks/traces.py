"""Reading contacts, positions and requests, beside `pandas.read_csv` on the same files."""

import bz2
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from common import Row, in_new_process, middle, middle_row, peak_megabytes
from pyarrow import csv

from jaxcache.errors import InputError
from jaxcache.traces import read_contacts, read_requests

NODES = 500


def save(path: Path, *columns: np.ndarray) -> None:
    table = pa.table({str(at): column for at, column in enumerate(columns)})
    csv.write_csv(table, path, csv.WriteOptions(include_header=False, delimiter=" ", quoting_style="none"))


def write_contacts(path: Path, layout: str, rows: int) -> None:
    """Pairs drawn at random, so that hardly any rows join: the most work for the reader."""
    generator = np.random.default_rng(0)
    first = generator.integers(NODES, size=rows)
    second = (first + generator.integers(1, NODES, size=rows)) % NODES
    start = 1_200_000_000 + 20 * np.sort(generator.integers(rows // 100, size=rows))
    end = start + generator.integers(300, size=rows)
    if layout == "snapshots":
        save(path, start, first, second)
    elif layout == "intervals":
        save(path, first, second, start, end)
    else:  # every other contact comes up and goes down
        clock = np.concatenate([start[::2], end[::2]])
        order = np.argsort(clock, kind="stable")
        contact, state = 2 * (order % (rows // 2)), np.where(order < rows // 2, "up", "down")
        save(path, clock[order], np.full(rows, "CONN"), first[contact], second[contact], state)


def write_requests(path: Path, layout: str, rows: int) -> None:
    """Requests for 100,000 items, which are popular as in Zipf's law."""
    generator = np.random.default_rng(0)
    clock = 1_200_000_000 + np.sort(generator.integers(rows // 10, size=rows))
    client, item = generator.integers(NODES, size=rows), (100_000 ** generator.random(rows)).astype(int)
    if layout == "table":
        save(path, clock, client, item)
        path.write_bytes(b"time client item\n" + path.read_bytes())
    else:
        dates = pd.to_datetime(clock, unit="s").strftime("%d/%b/%Y:%H:%M:%S")
        lines = map('host{} - - [{} +0000] "GET /{}.html HTTP/1.0" 200 999\n'.format, client, dates, item)
        path.write_text("".join(lines))


def write_cabs(folder: Path, fixes: int) -> None:
    """Cabs fixed about once a minute, as in Cabspotting, that drive at 6 m/s between random places 10 km across."""
    generator, count = np.random.default_rng(0), fixes // NODES
    folder.mkdir()
    for cab in range(NODES):
        clock = np.cumsum(generator.integers(50, 71, size=count))
        stops = generator.uniform(0, 10_000, (2, count))
        arrivals = np.cumsum(np.hypot(*np.diff(stops, prepend=stops[:, :1]))) / 6
        north, east = (np.interp(clock, arrivals, axis) for axis in stops)
        latitude, longitude = (37.7 + north / 111_200).round(5), (-122.5 + east / 88_000).round(5)
        save(
            folder / f"new_{cab}.txt",
            latitude[::-1],
            longitude[::-1],
            np.zeros(count, int),
            1_211_000_000 + clock[::-1],
        )


def parse(path: Path, header: int | None) -> None:
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        pd.read_csv(file, sep=" ", header=header)


def count_contacts(path: Path) -> str:
    with warnings.catch_warnings(action="ignore"):
        return f"{len(read_contacts(path).start):,} contacts"


def count_items(path: Path) -> str:
    return f"{len(read_requests(path).items):,} items"


def first_call(read: Callable[..., object], *arguments: object) -> tuple[float, float, object]:
    """Seconds, peak gigabytes and the result."""
    start = time.perf_counter()
    result = read(*arguments)
    return time.perf_counter() - start, peak_megabytes() / 1000, result


def compare(case: str, count: Callable[[Path], str], path: Path, repeats: int, header: int | None = None) -> Row:
    """Each call has a new process, as a user's has, with fresh memory and a peak of its own."""

    def once() -> Row:
        seconds, memory, found = in_new_process(first_call, count, path)
        note = f"against pandas.read_csv; {found}; peak memory {memory:.2f} GB"
        return Row(case, seconds, in_new_process(first_call, parse, path, header)[0], "s", note)

    return middle_row(once() for _ in range(repeats))


def refuse(path: Path) -> None:
    try:
        read_contacts(path)
    except InputError:
        return
    raise AssertionError(f"{path.name} was read")


def run(quick: bool) -> Iterator[Row]:
    rows, repeats = (100_000, 1) if quick else (10_000_000, 3)
    with tempfile.TemporaryDirectory() as folder:
        path, cabs = Path(folder) / "contacts.txt", Path(folder) / "cabs"
        for layout in ("snapshots", "intervals", "events"):
            write_contacts(path, layout, rows)
            yield compare(f"read {rows:,} rows of {layout}", count_contacts, path, repeats)
        write_cabs(cabs, rows)
        yield compare(f"read {rows:,} fixes of {NODES} moving nodes", count_contacts, cabs, repeats)
        write_requests(path, "table", rows)
        yield compare(f"read {rows:,} requests from a table", count_items, path, repeats, header=0)
        write_requests(path, "log", rows // 10)
        yield compare(f"read {rows // 10:,} requests from a web server's log", count_items, path, repeats)

        path.write_bytes(bz2.compress(b"20 1 2\n" * 100_000) * 15_000)
        yield Row("refuse a bomb of 10 GB", middle(partial(refuse, path)), None, "s")
        path.write_bytes(b"1" * 20_000_000)
        yield Row("refuse an endless line", middle(partial(refuse, path)), None, "s")
