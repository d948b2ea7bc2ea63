"""Keeping a process that only hands out work off the GPUs. JAX reads these settings when it starts."""

import contextlib
import os
from collections.abc import Iterator

_PLATFORMS = "JAX_PLATFORMS"
_for_workers: dict[str, str] = {}


@contextlib.contextmanager
def leaving_gpus_to_workers() -> Iterator[None]:
    """For a command, whose process does nothing else: JAX sees the CPU alone."""
    _for_workers[_PLATFORMS] = os.environ.get(_PLATFORMS, "")
    os.environ[_PLATFORMS] = "cpu"
    try:
        yield
    finally:
        del os.environ[_PLATFORMS]
        if before := _for_workers.pop(_PLATFORMS):
            os.environ[_PLATFORMS] = before


def share_gpus() -> None:
    """For a program, which may want its GPU later: JAX takes memory as it needs it, and not most of it at once."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def worker_environment() -> dict[str, str]:
    """What the workers that this process starts must not inherit from it."""
    return dict(_for_workers)
