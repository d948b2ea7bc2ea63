"""Any part of a scenario as plain JSON data, Python objects included, to store it and to tell scenarios apart."""

import contextlib
import datetime
import functools
import hashlib
import inspect
import math
import os
import re
from typing import Any

import numpy as np

from jaxcache.policies import KINDS

_LONG_LIST = 1000
CODE = re.compile(r'"([^"]+) ([0-9a-f]{16})"')
"""A function or a class in the JSON text of a description: its name, and a digest of its source."""


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _code(value: Any) -> str:
    """The name of a function or class, with a digest of its source and of the plain values that it refers to."""
    source, used = "", {}
    with contextlib.suppress(OSError, TypeError):
        source = inspect.getsource(value)
    if inspect.isfunction(value):
        scope = inspect.getclosurevars(value)
        used = {**scope.globals, **scope.nonlocals, "defaults": value.__defaults__}
        used = {name: describe(v) for name, v in used.items() if isinstance(v, int | float | str | tuple | np.ndarray)}
    return f"{getattr(value, '__qualname__', type(value).__name__)} {digest(source, used)}"


def _numbers(values: list[Any] | tuple[Any, ...]) -> list[Any] | None:
    """The description of a long list of ordinary numbers, as a sweep may have, with no pass over it in Python."""
    if len(values) < _LONG_LIST or not set(map(type, values)) <= {int, float}:
        return None
    numbers = np.array(values, float)
    if not np.all(np.abs(numbers) < 2**53):
        return None
    return np.where(numbers % 1 == 0, numbers.astype(np.int64).astype(object), numbers.astype(object)).tolist()


def describe(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): describe(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return _numbers(value) or [describe(entry) for entry in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, float | os.PathLike | datetime.date):
        return str(value)
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    for name in (name for name, kind in KINDS.items() if kind is value):
        return name
    if inspect.isroutine(value) or inspect.isclass(value) or hasattr(value, "__wrapped__"):
        return _code(inspect.unwrap(value))
    if hasattr(value, "tolist"):
        return describe(value.tolist())
    if hasattr(value, "digest") or hasattr(value, "columns"):  # a trace or a table: its content is digested apart
        return type(value).__name__
    return {"class": _code(type(value)), **describe(getattr(value, "__dict__", {}))}
