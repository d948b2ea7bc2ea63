"""Which executor is quicker for a run on a machine with an accelerator, found by trying both."""

import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcache.engine import executors
from jaxcache.engine.batch import Batch
from jaxcache.engine.executors import Executor, Job
from jaxcache.host import cores
from jaxcache.simulation.setup import Setup

_EVENT_SECONDS = 1e-8  # on a core, at best
_LEAST_SECONDS = 30.0  # a shorter run could not repay compiling for both
_TRIAL_EVENTS = 10_000
_LOOP_NETWORKS = 64


def _shortened(setup: Setup) -> Setup:
    """The same network, stopped early. That takes no new compilation."""
    share = min(_TRIAL_EVENTS / max(setup.events(), 1), 1)
    return setup.replace(pauses=setup.pauses.replace(times=setup.pauses.times * share))


def _seconds(executor: Executor, setup: Setup, networks: int) -> float:
    """What so many such networks would take, from one batch of them."""
    at_once = _LOOP_NETWORKS if executor.name == "loop" else executor.networks_at_once(setup.state_bytes())
    count = min(at_once, -(-networks // executor.threads))
    job: Any = Job(Batch(setup), np.zeros(count, int), np.arange(count))
    compiling, start = Executor.compile_seconds, time.perf_counter()
    executor.run(job)
    seconds = time.perf_counter() - start - (Executor.compile_seconds - compiling)
    return seconds * networks / count / executor.threads


def quicker(setups: Callable[[], Sequence[Setup]], networks: int, events: float) -> tuple[str, str]:
    """The executor for so many networks of each of the `setups`, with so many events in all, and why."""
    if events * _EVENT_SECONDS / cores() < _LEAST_SECONDS:
        return "loop", "the run is too short to gain from the accelerator"
    short = [_shortened(setup) for setup in setups()]
    seconds = {
        name: sum(_seconds(executors.choose(name, 0), one, networks) for one in short) for name in ("loop", "vmap")
    }
    best, other = sorted(seconds, key=seconds.__getitem__)
    return best, f"in a trial it was {seconds[other] / seconds[best]:.1f} times as fast as {other}"
