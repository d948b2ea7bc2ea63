"""Schedulers and workers as processes of their own, on 127.0.0.1."""

import contextlib
import importlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from click.testing import CliRunner
from distributed import Client

import jaxcache as jc
from jaxcache.cli import main

SCHEDULER = """
import asyncio, sys
sys.modules["jaxcache"] = sys.modules["jax"] = None  # neither can be imported
from distributed import Scheduler

async def serve():
    async with Scheduler(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0") as scheduler:
        print(scheduler.address, flush=True)
        await scheduler.finished()

asyncio.run(serve())
"""
WORKER = """
import asyncio, sys
from distributed import Worker

async def serve():
    async with Worker(sys.argv[1], host="127.0.0.1", nthreads=1, dashboard_address="127.0.0.1:0") as worker:
        await worker.finished()

asyncio.run(serve())
"""
MODULE = """
from __future__ import annotations
import dataclasses
from typing import Literal
from jaxcache.policies import LRU

@dataclasses.dataclass
class Mine(LRU):
    mood: Literal["calm", "cross"] = "calm"

    def prepare(self, study):
        from distributed import get_worker
        if self.mood == "cross" and study.timeline.horizon == HORIZON and on_a_worker(get_worker):
            raise ZeroDivisionError("a mistake of mine")
        return super().prepare(study)

HORIZON = 200

def on_a_worker(get_worker):
    try:
        return bool(get_worker())
    except ValueError:
        return False
"""


class Processes(contextlib.ExitStack):
    def start(self, program, *arguments):
        line = [sys.executable, "-c", program, *arguments]
        process = self.enter_context(
            subprocess.Popen(line, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        )
        self.callback(process.kill)
        return process

    def start_scheduler(self):
        self.scheduler = self.start(SCHEDULER)
        self.address = self.scheduler.stdout.readline().strip()

    def start_worker(self):
        self.worker = self.start(WORKER, self.address)


@pytest.fixture(scope="module")
def cluster(s3_server):
    with Processes() as processes:
        processes.start_scheduler()
        processes.start_worker()
        processes.client = processes.enter_context(Client(processes.address, set_as_default=False))
        processes.client.wait_for_workers(1)
        yield processes


def test_a_scheduler_needs_neither_jaxcache_nor_jax(cluster, study, bucket):
    fresh = jc.run(study)
    xr.testing.assert_identical(jc.run(study, scheduler=cluster.address), fresh)
    xr.testing.assert_identical(jc.run(study, f"{bucket}/out.zarr", client=cluster.client), fresh)
    loaded = cluster.client.run_on_scheduler(eval, "[__import__('sys').modules[name] for name in ('jax', 'jaxcache')]")
    assert loaded == [None, None]


def test_workers_grow_a_store_of_format_1(cluster, released, output, work):
    scenario = released("solve") | {"sweep": {"utility.tau": [1, 2, 3]}}
    grown = jc.solve(scenario, output, client=cluster.client)
    assert work()["solved"] == 0
    xr.testing.assert_equal(grown.sel(tau=2), jc.solve(scenario)[list(grown)].sel(tau=2))


def test_a_policy_from_a_module_beside_the_script_reaches_the_workers(cluster, study, tmp_path, monkeypatch):
    (tmp_path / "beside_the_script.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    mine = importlib.import_module("beside_the_script").Mine
    count = "__import__('jaxcache.engine.executors').engine.executors.Executor.compilations"
    (before,) = cluster.client.run(eval, count).values()
    results = jc.run(study | {"policies": {"lru": mine()}}, client=cluster.client, chunk_size=2)
    assert list(cluster.client.run(eval, count).values()) == [before + 1]
    xr.testing.assert_equal(results, jc.run(study | {"policies": {"lru": {}}}))
    with pytest.raises(ZeroDivisionError, match="a mistake of mine"):
        jc.run(study | {"policies": {"lru": mine("cross")}}, client=cluster.client)


def test_a_worker_with_other_code_is_refused(cluster, study, output):
    swap = "from jaxcache.study import parcels; parcels.release, parcels.other = parcels.other, parcels.release"
    cluster.client.run(exec, "from jaxcache.study import parcels; parcels.other = lambda: 'jaxcache 0.3.0'; " + swap)
    try:
        with pytest.raises(jc.InputError, match=r"a worker has jaxcache 0\.3\.0, and could give other numbers"):
            jc.run(study, output, client=cluster.client)
    finally:
        cluster.client.run(exec, swap)
    assert not output.exists()


def test_a_run_waits_for_lost_workers_and_goes_on(cluster, study, output, wait_for, caplog):
    study |= {"replicates": 12}
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(jc.run, study, output, client=cluster.client, chunk_size=1)
        wait_for(lambda: (output / "done/c").exists() or running.done())
        cluster.worker.kill()
        try:
            wait_for(
                lambda: (
                    f"Waiting for workers, of which the Dask scheduler at {cluster.address}" in caplog.text
                    or running.done()
                )
            )
            assert not running.done() and not jc.load(output)["done"].all()
        finally:
            cluster.start_worker()
        xr.testing.assert_identical(running.result(), jc.run(study))
    assert "the run goes on" in caplog.text


def test_a_lost_scheduler_ends_the_run_in_a_line(released, output, wait_for, tmp_path, caplog, capfd):
    scenario = released("cost-unfinished")
    (tmp_path / "study.toml").write_text("".join(f"{key} = {toml(value)}\n" for key, value in scenario.items()))
    with Processes() as processes, ThreadPoolExecutor(1) as pool:
        processes.start_scheduler()
        killed = pool.submit(
            lambda: wait_for(lambda: "Waiting for workers" in caplog.text) or processes.scheduler.kill()
        )
        flags = ["-o", str(output), "-q", "--scheduler", processes.address]
        ended = CliRunner().invoke(main, ["run", str(tmp_path / "study.toml"), *flags])
        killed.result()
    assert (
        ended.exit_code == 1 and f"scheduler at {processes.address} was lost. What was finished is kept" in ended.stderr
    )
    assert "Traceback" not in ended.stderr + capfd.readouterr().err
    assert jc.load(output)["done"].sum() == 6 and jc.run(scenario, output)["done"].all()


def toml(value):
    is_table = isinstance(value, dict)
    return (
        "{" + ", ".join(f'"{key}" = {toml(entry)}' for key, entry in value.items()) + "}" if is_table else repr(value)
    )


WATCHER = """
import os, sys, jaxcache.cli

if __name__ == "__mp_main__":  # a worker
    import threading, time

    def watch():
        while "jaxcache.study.parcels" not in sys.modules:
            time.sleep(0.05)
        import jax
        os.write(2, f"worker: {jax.config.jax_platforms or 'any'}\\n".encode())

    threading.Thread(target=watch, daemon=True).start()
if __name__ == "__main__":
    jaxcache.cli.main(standalone_mode=False)
    import jax
    print("caller:", jax.config.jax_platforms, file=sys.stderr)
"""


def test_with_workers_the_command_leaves_the_gpus_to_them(study, output, tmp_path):
    (tmp_path / "study.toml").write_text("".join(f"{key} = {toml(value)}\n" for key, value in study.items()))
    (tmp_path / "watcher.py").write_text(WATCHER)
    line = [sys.executable, "watcher.py", "run", "study.toml", "-o", output, "-q", "--workers=1"]
    environment = {name: value for name, value in os.environ.items() if name != "JAX_PLATFORMS"}
    ended = subprocess.run(line, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert ended.stderr == "worker: any\ncaller: cpu\n"
    xr.testing.assert_identical(jc.load(output), jc.run(study))


def test_a_program_with_workers_does_not_reserve_a_gpus_memory(cluster, study, monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    monkeypatch.setattr("jax.local_devices", None)  # a worker is asked for its devices
    assert jc.run(study, client=cluster.client).attrs["device"] == "cpu"
    assert os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"
