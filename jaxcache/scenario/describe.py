"""Any part of a scenario as plain JSON data, Python objects included, to store it and to tell scenarios apart."""

import contextlib
import datetime
import functools
import hashlib
import inspect
import math
import os
from typing import Any

import numpy as np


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


def describe(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): describe(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [describe(entry) for entry in value]
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(value, float | os.PathLike | datetime.date):
        return str(value)
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    if inspect.isroutine(value) or inspect.isclass(value) or hasattr(value, "__wrapped__"):
        return _code(inspect.unwrap(value))
    if hasattr(value, "tolist"):
        return describe(value.tolist())
    if hasattr(value, "digest") or hasattr(value, "columns"):  # a trace or a table: its content is digested apart
        return type(value).__name__
    return {"class": _code(type(value)), **describe(getattr(value, "__dict__", {}))}
