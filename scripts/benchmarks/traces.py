"""Reading contacts, beside `pandas.read_csv` on the same file."""

import bz2
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import Row, fastest

from jaxcache.errors import InputError
from jaxcache.traces import read_contacts

NODES = 500

# The peak of a new process: `ru_maxrss` would start from the size of this one.
PEAK = """
import re, sys
from jaxcache.traces import read_contacts
read_contacts(sys.argv[1])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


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
            baseline = fastest(partial(pd.read_csv, path, sep=" ", header=None))
            measured = fastest(partial(read_contacts, path))
            note = f"against pandas.read_csv; {measured / rows * 1e9:.0f} ns a row"
            note += f"; {measured / fastest(partial(read_serially, path)):.1f} times read_csv on one thread"
            yield Row(f"read {rows:,} rows of {layout}", measured, baseline, "s", note)
        if sys.platform == "linux":
            peak = subprocess.run([sys.executable, "-c", PEAK, path], capture_output=True, text=True, check=True)
            yield Row(f"peak memory for {most:,} rows of intervals", int(peak.stdout) * 1024 / 1e9, None, "GB")

        path.write_bytes(bz2.compress(b"20 1 2\n" * 100_000) * 15_000)
        yield Row("refuse a bomb of 10 GB", fastest(partial(refuse, path)), None, "s")
        path.write_bytes(b"1" * 20_000_000)
        yield Row("refuse an endless line", fastest(partial(refuse, path)), None, "s")
