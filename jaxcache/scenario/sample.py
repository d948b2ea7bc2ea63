"""The points of `[sample]`: a Sobol sequence over ranges of keys, arranged for the shares of variance."""

import math
import warnings
from typing import Any

import numpy as np

from jaxcache.errors import InputError
from jaxcache.scenario import keys, limits


def _check_range(key: str, given: Any) -> None:
    is_range = isinstance(given, dict) and {"from", "to"} <= given.keys() <= {"from", "to", "log"}
    if not is_range or not all(type(given[end]) in (int, float) for end in ("from", "to")):
        raise InputError(f"sample: {key} is {given!r}; give a range like {{from = 1, to = 10, log = true}}")
    if type(given.get("log", False)) is not bool:
        raise InputError(f"sample: log is {given['log']!r} for {key}; it should be true or false")
    least = 0 if given.get("log") else -math.inf
    if not least < given["from"] < given["to"] < math.inf:
        raise InputError(f"sample: the range of {key} needs finite ends that rise, and positive ones with log = true")


def _design(count: int, dimensions: int, seed: int) -> np.ndarray:
    """Points in the unit cube. More points begin with the same ones.

    With several dimensions they come in Saltelli's blocks of `dimensions + 2`: two points A and B, and then A with
    each coordinate in turn taken from B.
    """
    from scipy.stats import qmc

    block = dimensions + 2 if dimensions > 1 else 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # a power of two is best, but any number will do
        pairs = qmc.Sobol(2 * dimensions, bits=40, seed=seed).random(-(-count // block))
    from_b = np.vstack([np.zeros(dimensions), np.ones(dimensions), np.eye(dimensions)])[:block] > 0
    points = np.where(from_b, pairs[:, None, dimensions:], pairs[:, None, :dimensions])
    return points.reshape(-1, dimensions)[:count]


def draw(table: dict[keys.Path, Any], seed: Any) -> dict[keys.Path, np.ndarray]:
    """The value of each key at each point."""
    ranges = dict(table)
    count = ranges.pop(("points",), None)
    if type(count) is not int or count < 1:
        raise InputError(f"sample.points is {'missing' if count is None else repr(count)}; give how many to draw")
    if not ranges:
        raise InputError('sample has no key to draw; add a range like "utility.tau" = {from = 1, to = 10}')
    if type(seed) is not int or seed < 0:
        raise InputError(f"seed is {seed!r}; it should be a whole number, 0 or more")
    limits.check("points in the sweep", count)
    for path, given in ranges.items():
        _check_range(keys.join(path), given)
    columns = {}
    for (path, given), shares in zip(ranges.items(), _design(count, len(ranges), seed).T, strict=True):
        low, high = given["from"], given["to"]
        columns[path] = low * (high / low) ** shares if given.get("log") else low + (high - low) * shares
    return columns
