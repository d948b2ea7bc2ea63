"""What both kinds of trace use to describe themselves."""

import hashlib
import json

import numpy as np
from numpy.typing import NDArray

from jaxcache.errors import InputError


def digest(description: object, *arrays: NDArray) -> str:
    """SHA-256 of a JSON-ready description and of arrays, the same on any machine."""
    hashed = hashlib.sha256(json.dumps([description, [len(array) for array in arrays]]).encode())
    for array in arrays:
        hashed.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return hashed.hexdigest()


def spread(values: NDArray) -> dict[str, float] | None:
    """The mean and some quantiles, or None if there are no values."""
    if not len(values):
        return None
    median, p90, most = np.quantile(values, [0.5, 0.9, 1]).tolist()
    return {"mean": float(np.mean(values)), "median": median, "p90": p90, "max": most}


def rates(counts: NDArray, duration: float) -> NDArray[np.float64]:
    if duration <= 0:
        raise InputError("the trace lasts no time, so it has no rates; set start and end to the time it covers")
    return counts / duration
