import errno
import json
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import jaxcache as jc
from jaxcache.engine.executors import Executor
from jaxcache.results import store
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.simulating import RunPlan

SCENARIO = """
seed = 3
replicates = 120
horizon = 2000
[network]
nodes = 8
cache = 5
[demand]
items = 100
zipf = 0.8
[pricing]
rebate = 0.5
[policies.lru]
"""


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def wait_for(condition, process=None):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline and (process is None or process.poll() is None)
        time.sleep(0.001)


def chunks_done(output):
    return sum(path.name.isdigit() for path in output.glob("done/c/0/*"))


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    path = tmp_path_factory.mktemp("study") / "study.toml"
    path.write_text(SCENARIO)
    return path


@pytest.fixture(scope="module")
def undisturbed(scenario):
    return jc.run(scenario)


@pytest.fixture
def simulated(monkeypatch):
    """The cells of each task done in this process."""
    cells, perform = [], RunPlan.perform

    def counting(plan, task, thread):
        cells.append(task.size * (task.flag == "done"))
        return perform(plan, task, thread)

    monkeypatch.setattr(RunPlan, "perform", counting)
    return cells


def test_a_run_killed_at_several_moments_ends_as_an_undisturbed_one(
    scenario, undisturbed, command, tmp_path, simulated
):
    output = tmp_path / "out.zarr"
    moments = [
        (signal.SIGKILL, lambda: (output / "zarr.json").exists()),
        (signal.SIGKILL, lambda: chunks_done(output) >= 1),
        (signal.SIGINT, lambda: chunks_done(output) >= 30),
        (signal.SIGKILL, lambda: chunks_done(output) >= 60),
    ]
    for how, moment in moments:
        with command("run", scenario, "-o", output, "-q", "--chunk-size", 1) as process:
            wait_for(moment, process)
            process.send_signal(how)
            errors = process.communicate()[1]
        assert process.returncode == (130 if how == signal.SIGINT else -9) and "Traceback" not in errors
    part = jc.load(output)
    missing = int((~part["done"]).sum())
    assert 0 < missing == jc.summarize(part)["missing"].sum()
    xr.testing.assert_identical(jc.run(scenario, output), undisturbed)
    assert sum(simulated) == missing


@pytest.mark.parametrize("writes", [0, 3, 9, 14, 24])
def test_a_full_disk_loses_nothing(cost, tmp_path, monkeypatch, writes):
    write, left = zarr.storage.LocalStore.set, iter(range(writes))

    async def filling(self, *arguments, **options):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        await write(self, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", filling)
        with pytest.raises(OSError, match="No space"):
            jc.run(cost, tmp_path / "out.zarr", chunk_size=2)
    xr.testing.assert_identical(jc.run(cost, tmp_path / "out.zarr"), jc.run(cost))


@pytest.mark.parametrize("place", ["{}/out.zarr", "memory://{}/out.zarr", "file://{}/out.zarr"])
def test_more_replicates_extend_a_store_and_fewer_keep_it(cost, tmp_path, simulated, place):
    output = place.format(tmp_path)
    jc.run(cost, output, chunk_size=4)
    simulated.clear()
    longer = jc.run(cost, output, overrides={"replicates": 11})
    assert sum(simulated) == 2 * 5
    xr.testing.assert_equal(jc.run(cost, output, overrides={"replicates": 2}), longer)
    assert sum(simulated) == 2 * 5
    xr.testing.assert_equal(longer, jc.run(cost, overrides={"replicates": 11}))


def test_an_extension_cut_short_is_finished(cost, tmp_path):
    output = tmp_path / "out.zarr"
    jc.run(cost, output)
    zarr.open_array(output / "cost", mode="r+").resize((2, 9))
    assert jc.load(output).sizes["replicate"] == 6
    xr.testing.assert_equal(
        jc.run(cost, output, overrides={"replicates": 9}), jc.run(cost, overrides={"replicates": 9})
    )


def test_what_is_not_this_study_is_refused_and_left_alone(cost, tmp_path):
    jc.run(cost, tmp_path / "other.zarr", overrides={"pricing.rebate": 0.7})
    jc.solve(cost, tmp_path / "solved.zarr")
    shutil.copytree(tmp_path / "other.zarr", tmp_path / "newer.zarr")
    root = json.loads((tmp_path / "newer.zarr/zarr.json").read_text())
    root["attributes"]["format_version"] += 1
    (tmp_path / "newer.zarr/zarr.json").write_text(json.dumps(root))
    zarr.create_group(tmp_path / "foreign.zarr")
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/notes.txt").write_text("mine")
    before = files(tmp_path)
    for name, message in {
        "other.zarr": "pricing.rebate was 0.7 and is 0.5",
        "solved.zarr": "results of `solve`",
        "newer.zarr": "upgrade",
        "foreign.zarr": "not a jaxcache store",
        "thesis": "not a jaxcache store",
        "thesis/notes.txt": "not a jaxcache store",
    }.items():
        with pytest.raises(jc.InputError, match=message):
            jc.run(cost, tmp_path / name)
    assert files(tmp_path) == before


def test_a_second_run_is_turned_away_or_takes_over(cost, tmp_path):
    layout = RunPlan(Scenario(cost)).layout
    with store.Store(tmp_path / "out.zarr").claimed(layout), pytest.raises(jc.InputError, match="another run"):
        jc.run(cost, tmp_path / "out.zarr")
    first = store.Store(f"memory://{tmp_path}/out.zarr")
    with first.claimed(layout):
        assert jc.run(cost, first.name)["done"].all()
        with pytest.raises(jc.InputError, match="no longer owns"):
            first.write("done", (slice(0, 1), slice(0, 1)), {"cost": np.zeros((1, 1))}, np.ones((1, 1), bool))


def test_a_cluster_that_loses_a_worker_gives_the_same_store(scenario, undisturbed, tmp_path):
    import os
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Client, LocalCluster

    output = tmp_path / "out.zarr"
    where = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor(1) as pool,
    ):
        victim = min(client.run(os.getpid).values())
        running = pool.submit(jc.run, scenario, output, client=client, chunk_size=1)
        wait_for(lambda: chunks_done(output) >= 10 or running.done())
        os.kill(victim, signal.SIGKILL)
        assert chunks_done(output) < 120
        xr.testing.assert_identical(running.result(), undisturbed)
        xr.testing.assert_identical(jc.run(scenario, scheduler=cluster.scheduler_address), undisturbed)


def test_a_users_function_is_compiled_once_on_a_worker(delay):
    from distributed import Client

    delay["utility"] = jc.Custom(lambda t: 1 / (1 + t))
    before, where = (
        Executor.compilations,
        {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}},
    )
    with Client(
        processes=False, protocol="tcp", n_workers=1, threads_per_worker=2, host="127.0.0.1", **where
    ) as client:
        results = jc.run(delay, client=client, chunk_size=2)
    assert results["done"].all() and Executor.compilations == before + 1


def test_workers_from_the_command_line(scenario, undisturbed, command, tmp_path):
    assert command("run", scenario, "-o", tmp_path / "out.zarr", "--workers", 2, "-q").communicate()[1] == ""
    xr.testing.assert_identical(jc.load(tmp_path / "out.zarr"), undisturbed)


def test_four_devices_give_the_same_as_one(scenario, command, tmp_path):
    short = {"replicates": 16, "horizon": 30}
    flags = [part for key, value in short.items() for part in ("--set", f"{key}={value}")]
    devices = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    assert (
        command(
            "run", scenario, "-o", tmp_path / "out.zarr", "--executor", "vmap", "-q", *flags, env=devices
        ).communicate()[1]
        == ""
    )
    assert chunks_done(tmp_path / "out.zarr") == 4
    xr.testing.assert_identical(jc.load(tmp_path / "out.zarr"), jc.run(scenario, overrides=short, executor="vmap"))


def test_a_store_of_format_1_opens_whole(tmp_path):
    """The archive was written by the first release from the scenario in its attributes. Never write it anew."""
    shutil.unpack_archive(Path(__file__).parent / "format-1/first.zip", tmp_path)
    old = jc.load(tmp_path)
    assert old.attrs["format_version"] == 1 and old["done"].all()
    assert dict(old["cost"].sizes) == {"rebate": 2, "policy": 2, "replicate": 3}
    extended = jc.run(json.loads(old.attrs["scenario"]), tmp_path, overrides={"replicates": 4})
    xr.testing.assert_equal(extended.isel(replicate=slice(3)), old)
