"""The time for an event: `jaxcache.run` on every core, or on the GPU if there is one, beside C on one core."""

import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import studies
from common import Row, middle_row

import jaxcache as jc
from jaxcache.engine.executors import Executor

BASELINES = Path(__file__).parents[1] / "baselines"


def time_in_c(folder: str, name: str, *arguments: object) -> tuple[float, float]:
    """A baseline's result, and its nanoseconds for an event."""
    program = Path(folder, name)
    if not program.exists():
        source, flags = BASELINES / f"{name}.c", ["-ffast-math"] * (name == "marginal")
        subprocess.run(
            [os.environ.get("CC", "cc"), "-O3", "-march=native", *flags, source, "-o", program, "-lm"], check=True
        )
    words = subprocess.run([program, *map(str, arguments)], capture_output=True, text=True, check=True).stdout.split()
    return float(words[1]), float(words[-1])


def time_in_jax(scenario: studies.Scenario, networks: int, unit: str) -> tuple[float, float]:
    """The result, and the nanoseconds for an event apart from compilation."""
    scenario = scenario | {"replicates": networks}
    compiled, start = Executor.compile_seconds, time.perf_counter()
    results = jc.run(scenario)
    seconds = time.perf_counter() - start - (Executor.compile_seconds - compiled)
    events = int(results["contacts"].sum()) if unit == "contact" else jc.estimate(scenario).events
    return jc.summarize(results)["mean"].item(), 1e9 * seconds / events


def run(quick: bool) -> Iterator[Row]:
    horizon, networks, few, rounds = (200, 8, 2, 1) if quick else (10000, 400, 40, 3)
    with tempfile.TemporaryDirectory() as folder:
        replay, trace = studies.replay(horizon), Path(folder, "trace")
        np.rec.fromarrays(replay["network"]["trace"].meetings(), formats="f8,i4,i4").tofile(trace)
        cases = [
            ("QCR", studies.impatience("qcr", horizon), "contact", ("qcr", "step", 10, 0.25, horizon, few)),
            ("fixed placement", studies.impatience("uniform", horizon), "contact", ("variants", "fixed", horizon, few)),
            ("QCR on a trace", replay, "contact", ("variants", "replay", horizon, few, trace)),
            (
                "marginal",
                studies.impatience("marginal", horizon),
                "contact",
                ("marginal", "step", 10, horizon, few // 4 + 2),
            ),
            ("PSEPHOS", studies.communities(horizon), "event", ("psephos", 0.001, horizon, few // 2)),
            *(
                (name, studies.partition(kind, horizon), "request", ("partition", kind, 34, 0.8, 40 * horizon, few))
                for name, kind in (("Split Cache", "split"), ("LRU", "lru"))
            ),
        ]
        for name, scenario, unit, baseline in cases:
            own = max(networks // 10, 8) if name == "marginal" else networks  # its contact takes far longer
            before, rows = Executor.compile_seconds, []
            jc.run(scenario, overrides={"replicates": 1})
            for _ in range(rounds):
                in_c, per_event = time_in_c(folder, *baseline)
                result, nanoseconds = time_in_jax(scenario, own, unit)
                compilation = Executor.compile_seconds - before
                note = f"{own} networks; result {result:.4f}, in C {in_c:.4f}; compiled in {compilation:.1f} s"
                rows.append(Row(name, nanoseconds, per_event, f"ns/{unit}", note))
            yield middle_row(rows)
