"""From the command to the table of the built-in scenario, with and without compiled code on disk."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from common import Row, middle


def run(quick: bool) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}
        start = functools.partial(subprocess.run, env=environment, capture_output=True, check=True)
        command = [sys.executable, "-m", "jaxcache"]
        yield Row("jaxcache --help", middle(lambda: start([*command, "--help"])), None, "s")
        first, second = (middle(lambda: start([*command, "run"]), 1) for _ in range(2))
    yield Row("jaxcache run, first time", first, None, "s")
    yield Row("jaxcache run, second time", second, first, "s", "the baseline is the first")
