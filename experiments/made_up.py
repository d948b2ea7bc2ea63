"""Small made-up traces, so that a quick run needs no data. They resemble no real one."""

from pathlib import Path

import numpy as np
import pandas as pd

PEOPLE, CLIENTS, ITEMS = 8, 28, 100


def contacts(path: Path) -> Path:
    """A day of meetings, most of them within one of two teams."""
    random, count = np.random.default_rng(1), 400
    first, start = random.integers(PEOPLE, size=count), random.integers(86400, size=count)
    second = (first + 2 * random.integers(1, PEOPLE // 2, size=count) + (random.random(count) < 0.2)) % PEOPLE
    columns = {"i": first, "j": second, "start": start, "end": start + random.integers(300, size=count)}
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def requests(path: Path) -> Path:
    """Every item is asked for, and some far more than others."""
    random = np.random.default_rng(2)
    item = np.concatenate([np.arange(ITEMS), random.zipf(1.3, 2000) % ITEMS])
    columns = {"client": random.integers(CLIENTS, size=len(item)), "item": item, "time": np.arange(len(item))}
    pd.DataFrame(columns).to_csv(path, index=False)
    return path
