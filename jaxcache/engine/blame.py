"""Finding the line of a user's code that a message should quote."""

import contextlib
import functools
import inspect
import linecache
import os
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import jax
import numpy as np

_ENGINE = str(Path(__file__).parent) + os.sep
_LIBRARIES = (
    str(Path(__file__).parents[1]) + os.sep,
    *(str(Path(module.__file__ or "").parent) + os.sep for module in (jax, np)),
    *(contextlib.__file__, functools.__file__, "<frozen"),
)


class Line(NamedTuple):
    file: str
    number: int

    @property
    def text(self) -> str:
        return linecache.getline(self.file, self.number).strip()

    def says(self, message: str) -> str:
        """The message, followed by the line as a traceback would show it."""
        return f'{message}\n  File "{self.file}", line {self.number}\n    {self.text}'.rstrip()


def first_of_user(lines: Iterable[Line]) -> Line | None:
    return next((line for line in lines if not line.file.startswith(_LIBRARIES)), None)


def stack() -> Iterator[Line]:
    """The lines that are running, from the innermost outwards."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        yield Line(frame.f_code.co_filename, frame.f_lineno)
        frame = frame.f_back


def direct_caller() -> Line | None:
    """The user's line that has called the engine; None if the package itself has."""
    return first_of_user([next(line for line in stack() if not line.file.startswith(_ENGINE))])


def definition(function: Any) -> Line:
    code = inspect.unwrap(function).__code__
    return Line(code.co_filename, code.co_firstlineno)
