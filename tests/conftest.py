import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def shared():
    """The folder of real traces and scenarios beside the checkout. A test that takes it skips without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("no ../shared beside this checkout")
    return folder


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="Also run the slow tests that tests/thorough.txt lists.")


def pytest_collection_modifyitems(config, items):
    lines = Path(__file__).with_name("thorough.txt").read_text().splitlines()
    thorough = tuple(line for line in lines if not line.startswith("#"))
    for item in items:
        if item.nodeid.startswith(thorough) and not config.getoption("--all"):
            item.add_marker(pytest.mark.skip(reason="slow; scripts/test --all runs it"))


def pytest_configure(config):
    """All processes of a run of the tests share compiled code, in a folder of their own and not in the user's home."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxcache-compiled-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


@pytest.fixture
def delay():
    """A small study of delay. Tests that keep its shapes share compiled code."""
    return {
        "seed": 3,
        "replicates": 6,
        "horizon": 200,
        "warmup": 50,
        "network": {"nodes": 10, "cache": 2, "contact_rate": 0.1},
        "demand": {"items": 10, "zipf": 1.0, "rate": 0.2},
        "utility": {"kind": "step", "tau": 3},
        "policies": {"uniform": {}, "optimal": {}},
    }


@pytest.fixture
def cost():
    return {
        "seed": 3,
        "replicates": 6,
        "horizon": 200,
        "warmup": 100,
        "network": {"nodes": 8, "cache": 5},
        "demand": {"items": 100, "zipf": 0.8},
        "pricing": {"rebate": 0.5},
        "policies": {"lru": {}, "split": {}},
    }


@pytest.fixture
def command():
    """Starts `jaxcache` as a process of its own."""

    def start(*arguments, env=None, **options):
        line = [sys.executable, "-m", "jaxcache", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(line, env=os.environ | (env or {}), **pipes, **options)

    return start


@pytest.fixture
def networks(monkeypatch):
    """How many networks each job in this process has simulated."""
    from jaxcache.engine.executors import Executor

    counts, run = [], Executor.run
    monkeypatch.setattr(Executor, "run", lambda self, job, *rest: counts.append(len(job.rows)) or run(self, job, *rest))
    return counts
