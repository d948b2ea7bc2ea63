"""Reading contacts, beside `pandas.read_csv` on the same file."""

import bz2
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import Row, fastest, in_new_process, peak_megabytes

from jaxcache.errors import InputError
from jaxcache.traces import read_contacts

NODES = 500


def write(path: Path, layout: str, rows: int) -> None:
    """Pairs drawn at random, so that hardly any rows join: the most work for the reader."""
    generator = np.random.default_rng(0)
    first = generator.integers(NODES, size=rows)
    second = (first + generator.integers(1, NODES, size=rows)) % NODES
    time = 1_200_000_000 + 20 * np.sort(generator.integers(rows // 100, size=rows))
    columns = [time, first, second]
    if layout == "intervals":
        columns = [first, second, time, time + generator.integers(300, size=rows)]
    pd.DataFrame(np.column_stack(columns)).to_csv(path, sep=" ", header=False, index=False)


def read_serially(path: Path) -> None:
    """Given a path, pandas 3.1 reads on every core; given an open file, or in earlier releases, on one."""
    with path.open("rb") as file:
        pd.read_csv(file, sep=" ", header=None)


def first_call(read: Callable[[], object]) -> tuple[float, float]:
    """Seconds and peak gigabytes. In a new process all memory is fresh, and some code is yet to be imported."""
    return fastest(read, 1), peak_megabytes() / 1000


def refuse(path: Path) -> None:
    try:
        read_contacts(path)
    except InputError:
        return
    raise AssertionError(f"{path.name} was read")


def run(quick: bool) -> Iterator[Row]:
    most = 200_000 if quick else 10_000_000
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "contacts.txt"
        for layout, rows in [("snapshots", most // 4), ("snapshots", most), ("intervals", most)]:
            write(path, layout, rows)
            reads = partial(read_contacts, path), partial(pd.read_csv, path, sep=" ", header=None)
            measured, baseline = map(fastest, reads)
            note = f"against pandas.read_csv; {measured / rows * 1e9:.0f} ns a row"
            note += f"; {measured / fastest(partial(read_serially, path)):.1f} times read_csv on one thread"
            yield Row(f"read {rows:,} rows of {layout}", measured, baseline, "s", note)
            if rows == most:
                runs = [[in_new_process(first_call, read) for read in reads] for _ in range(1 if quick else 3)]
                (measured, memory), (baseline, _) = np.min(runs, axis=0)
                yield Row("  as the first call of a process", measured, baseline, "s", f"peak memory {memory:.2f} GB")

        path.write_bytes(bz2.compress(b"20 1 2\n" * 100_000) * 15_000)
        yield Row("refuse a bomb of 10 GB", fastest(partial(refuse, path)), None, "s")
        path.write_bytes(b"1" * 20_000_000)
        yield Row("refuse an endless line", fastest(partial(refuse, path)), None, "s")
