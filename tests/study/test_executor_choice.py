import logging

import numpy as np
import pytest
import xarray as xr

import jaxcache as jc
from jaxcache.engine import executors
from jaxcache.study import trial


@pytest.fixture
def ran(monkeypatch):
    """As on a machine with an accelerator. It lists the executor and the last pause of each job."""
    jobs, run = [], executors.Executor.run

    def noting(executor, job, *rest):
        jobs.append((executor.name, round(job.setups.first.pauses.times[-1])))
        return run(executor, job, *rest)

    monkeypatch.setattr(executors, "has_accelerator", lambda: True)
    monkeypatch.setattr(executors.Executor, "run", noting)
    return jobs


def test_a_short_run_stays_on_the_cpu(cost, ran, caplog):
    with caplog.at_level(logging.INFO, "jaxcache"):
        jc.run(cost | {"policies": {"lru": {}}})
    assert {name for name, _ in ran} == {"loop"} and "The executor is loop: the run is too short" in caplog.text


@pytest.mark.parametrize("slow", ["loop", "vmap"])
def test_a_long_run_takes_the_executor_that_wins_a_trial(cost, ran, monkeypatch, capsys, slow):
    cost["policies"] = {"lru": {}}
    monkeypatch.setattr(trial, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(trial, "_TRIAL_EVENTS", 400)
    seconds = trial._seconds
    monkeypatch.setattr(trial, "_seconds", lambda own, *rest: 0 * seconds(own, *rest) + (3 if own.name == slow else 1))
    results, fast = jc.run(cost, progress=True), "vmap" if slow == "loop" else "loop"
    assert ran[:2] == [("loop", 50), ("vmap", 50)] and set(ran[2:]) == {(fast, 200)}
    assert f"The executor is {fast}: in a trial it was 3.0 times as fast as {slow}" in capsys.readouterr().err
    xr.testing.assert_allclose(results, jc.run(cost, executor=slow))


def test_a_batch_fits_the_devices_memory_with_its_pools_and_has_no_other_limit():
    class Device:
        def memory_stats(self):
            return {"bytes_limit": 80e9}

    executor = executors.Vmap(0, [Device()], 1)
    for pool_size in (2**10, 2**18):
        each = 273_000 + 20 * pool_size
        assert executor.networks_at_once(273_000, pool_size) == np.floor(80e9 / 3 / each)
    assert executor.networks_at_once(273_000) > 2**16
