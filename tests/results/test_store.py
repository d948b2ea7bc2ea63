import errno
import itertools
import os
import shutil
import signal

import numpy as np
import pytest
import xarray as xr
import zarr

import jaxcache as jc
from jaxcache.results.files import Folder
from jaxcache.results.store import Store
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.simulating import RunPlan

SCENARIO = """
seed = 3
replicates = 40
horizon = 200
warmup = 100
[network]
nodes = 8
cache = 5
[demand]
items = 100
zipf = 0.8
[pricing]
rebate = 0.5
[policies.lru]
[sweep]
"demand.zipf" = [0.8]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "study.toml").write_text(SCENARIO)
    return tmp_path / "study.toml"


def test_a_run_killed_while_it_works_and_while_it_grows_loses_nothing(scenario, command, output, work, wait_for):
    def stop(how, moment, *flags):
        with command("run", scenario, "-o", output, "-q", "--chunk-size", 1, *flags) as process:
            wait_for(lambda: moment() or process.poll() is not None)
            process.send_signal(how)
            errors = process.communicate()[1]
        assert process.returncode == (130 if how == signal.SIGINT else -9) and "Traceback" not in errors
        return jc.load(output)

    part = stop(signal.SIGINT, lambda: (output / "done/c/0/0/10").exists())
    finished = int(part["done"].sum())
    assert 0 < finished == 40 - jc.summarize(part)["missing"].sum() < 40
    after = stop(signal.SIGKILL, lambda: (output / "cost/1").exists(), "--set", "sweep.demand.zipf=[0.5, 0.8]")
    assert after["done"].sel(zipf=0.8).sum() >= finished
    more = {"sweep.demand.zipf": [0.5, 0.8]}
    grown = jc.run(scenario, output, overrides=more)
    assert work()["done"] == 80 - after["done"].sum()
    xr.testing.assert_identical(grown, jc.run(scenario, overrides=more))


@pytest.mark.parametrize("writes", [1, 3, 12, 30])
def test_a_full_disk_loses_nothing(study, output, monkeypatch, writes):
    write, count = Folder.write, itertools.count()

    def filling(self, key, content):
        if next(count) >= writes:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, key, content)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "write", filling)
        with pytest.raises(OSError, match="No space"):
            jc.run(study, output, chunk_size=4)
    xr.testing.assert_identical(jc.run(study, output), jc.run(study))


@pytest.mark.skipif(os.name == "nt", reason="Windows cannot flush a folder")
def test_data_is_on_disk_before_its_flag(study, output, monkeypatch):
    """A file is durable once it was flushed before it got its name, and its folder after."""
    events, fsync, replace = [], os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda file: fsync(file) or events.append(os.fstat(file).st_ino))
    monkeypatch.setattr(os, "replace", lambda old, new: replace(old, new) or events.append(str(new)))
    results = jc.run(study, output, chunk_size=8)
    flags = list(output.glob("done/c/*/*/*"))
    assert len(flags) == 2
    for flag, name in itertools.product(flags, ("cost", "requests", "unserved")):
        chunk = output / name / flag.relative_to(output / "done")
        named, flagged = events.index(str(chunk)), events.index(str(flag))
        assert chunk.stat().st_ino in events[:named] and chunk.parent.stat().st_ino in events[named:flagged]
    assert not results["unserved"].any()  # so blank chunks are written too


def test_xarray_and_zarr_read_a_store_without_this_package(study, output):
    jc.run(study, output)
    grown = jc.run(study, output, overrides={"sweep.pricing.rebate": [0.1, 0.3, 0.7]})
    for consolidated in (True, False):
        xr.testing.assert_equal(xr.open_zarr(output, chunks=None, consolidated=consolidated), grown)
    assert grown.attrs["format_version"] == 2
    assert zarr.open_array(output / "cost").metadata.codecs[-1].to_dict() == {"name": "crc32c"}


def test_what_is_not_this_study_is_refused_and_left_alone(cost, tmp_path, files, edit_root):
    jc.run(cost, tmp_path / "other.zarr", overrides={"pricing.rebate": 0.7})
    for name, attributes in {"newer": {"format_version": 3}, "solved": {"command": "solve"}}.items():
        edit_root(shutil.copytree(tmp_path / "other.zarr", tmp_path / f"{name}.zarr"), **attributes)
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
    with pytest.raises(jc.InputError, match="there is no"):
        jc.load(tmp_path / "absent.zarr")


def test_a_second_run_is_turned_away_or_takes_over(cost, output):
    with Store(output).claimed(), pytest.raises(jc.InputError, match="another run"):
        jc.run(cost, output)
    first, layout = Store(f"memory://{output}"), RunPlan(Scenario(cost)).layout
    layout.attributes["device"] = "cpu"
    with first.claimed():
        writer = first.lay_out(layout, {})
        assert jc.run(cost, first.name)["done"].all()
        with pytest.raises(jc.InputError, match="no longer owns"):
            writer.write("done", (slice(0, 1), slice(0, 1)), {"cost": np.zeros((1, 1))}, np.ones((1, 1), bool))


@pytest.mark.parametrize("with_its_folder", [False, True])
def test_a_zipped_store_is_read_and_not_written(study, output, tmp_path, with_its_folder):
    results = jc.run(study, output)
    inside = (tmp_path, output.name) if with_its_folder else (output,)
    zipped = shutil.make_archive(tmp_path / "out", "zip", *inside)
    xr.testing.assert_identical(jc.load(zipped), results)
    xr.testing.assert_identical(jc.run(study, zipped), results)
    with pytest.raises(jc.InputError, match="unpack it"):
        jc.run(study, zipped, overrides={"replicates": 5})
    os.truncate(zipped, 1000)
    with pytest.raises(jc.InputError, match="not a whole zip archive"):
        jc.load(zipped)


def test_a_selection_saved_by_xarray_opens_but_is_not_resumed(study, output):
    selection = jc.run(study).isel(rebate=[1])
    with pytest.warns(UserWarning, match="Consolidated"):
        selection.drop_encoding().to_zarr(output)
    xr.testing.assert_equal(jc.load(output), selection)
    with pytest.raises(jc.InputError, match="a selection"):
        jc.run(study, output)


def test_four_devices_give_the_same_as_one(scenario, command, output):
    devices = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    flags = "--executor", "vmap", "-q", "--set", "replicates=8"
    assert command("run", scenario, "-o", output, *flags, env=devices).communicate()[1] == ""
    assert len(list(output.glob("done/c/0/0/*"))) == 4
    xr.testing.assert_allclose(jc.load(output), jc.run(scenario, overrides={"replicates": 8}), rtol=1e-12)
