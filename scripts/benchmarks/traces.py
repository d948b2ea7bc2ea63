"""Reading contacts and positions, beside `pandas.read_csv` on the same files."""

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
from jaxcache.traces import read_contacts

NODES = 500


def save(path: Path, *columns: np.ndarray) -> None:
    table = pa.table({str(at): column for at, column in enumerate(columns)})
    csv.write_csv(table, path, csv.WriteOptions(include_header=False, delimiter=" "))


def write_contacts(path: Path, layout: str, rows: int) -> None:
    """Pairs drawn at random, so that hardly any rows join: the most work for the reader."""
    generator = np.random.default_rng(0)
    first = generator.integers(NODES, size=rows)
    second = (first + generator.integers(1, NODES, size=rows)) % NODES
    start = 1_200_000_000 + 20 * np.sort(generator.integers(rows // 100, size=rows))
    if layout == "intervals":
        save(path, first, second, start, start + generator.integers(300, size=rows))
    else:
        save(path, start, first, second)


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


def parse(path: Path) -> None:
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        pd.read_csv(file, sep=" ", header=None)


def count_contacts(path: Path) -> int:
    with warnings.catch_warnings(action="ignore"):
        return len(read_contacts(path).start)


def first_call(read: Callable[[Path], int | None], path: Path) -> tuple[float, float, int | None]:
    """Seconds, peak gigabytes and the result."""
    start = time.perf_counter()
    result = read(path)
    return time.perf_counter() - start, peak_megabytes() / 1000, result


def compare(case: str, path: Path, repeats: int) -> Row:
    """Each call has a new process, as a user's has, with fresh memory and a peak of its own."""

    def once() -> Row:
        seconds, memory, contacts = in_new_process(first_call, count_contacts, path)
        note = f"against pandas.read_csv; {contacts:,} contacts; peak memory {memory:.2f} GB"
        return Row(case, seconds, in_new_process(first_call, parse, path)[0], "s", note)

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
        for layout in ("snapshots", "intervals"):
            write_contacts(path, layout, rows)
            yield compare(f"read {rows:,} rows of {layout}", path, repeats)
        write_cabs(cabs, rows)
        yield compare(f"read {rows:,} fixes of {NODES} moving nodes", cabs, repeats)

        path.write_bytes(bz2.compress(b"20 1 2\n" * 100_000) * 15_000)
        yield Row("refuse a bomb of 10 GB", middle(partial(refuse, path)), None, "s")
        path.write_bytes(b"1" * 20_000_000)
        yield Row("refuse an endless line", middle(partial(refuse, path)), None, "s")
