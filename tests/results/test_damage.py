import os
import shutil
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.results import store
from jaxcache.results.layout import Layout
from jaxcache.results.variables import Variable


def flip(path, place=-6):
    content = bytearray(path.read_bytes())
    content[place] ^= 16
    path.write_bytes(content)


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def zero(path):
    path.write_bytes(bytes(path.stat().st_size))


@pytest.mark.parametrize(
    "harm, name",
    [
        *((flip, "cost"), (truncate, "cost"), (os.remove, "cost"), (zero, "requests")),
        *((os.remove, "unserved"), (lambda path: os.truncate(path, 0), "requests"), (flip, "done")),
    ],
)
def test_a_damaged_chunk_is_named_and_just_its_cells_are_done_again(study, output, work, harm, name):
    fresh = jc.run(study, output, chunk_size=4)
    harm(output / name / "c/1/0/0")
    named = rf"{name}/c/1/0/0 \(rebate 0.7, policy lru, replicate 0 to 3\) is (missing|corrupt)"
    with pytest.warns(jc.JaxcacheWarning, match=named):
        damaged = jc.load(output)
    assert damaged["done"].sum("replicate").values.tolist() == [[4, 4], [0, 4]]
    assert jc.summarize(damaged)["count"].values.tolist() == [[4, 4], [0, 4]]
    xr.testing.assert_equal(damaged.sel(policy="split"), fresh.sel(policy="split"))
    work()
    with pytest.warns(jc.JaxcacheWarning, match=named):
        jc.run(study, output)
    assert work() == {"done": 4, "solved": 0}
    xr.testing.assert_identical(jc.load(output), fresh)


def test_any_flipped_bit_is_noticed(study, output):
    jc.run(study, output, chunk_size=8)
    chunks = [path for path in output.glob("*/c/**/*") if path.is_file()]
    random = np.random.default_rng(1)
    assert len(chunks) > 15
    for path in chunks:
        whole = path.read_bytes()
        flip(path, random.integers(len(whole)))
        assert path.relative_to(output).as_posix() in store.Store(output).state.report()
        path.write_bytes(whole)


def test_show_names_the_damage(study, output):
    jc.run(study, output, chunk_size=4)
    truncate(output / "cost/c/0/1/0")
    shown = CliRunner().invoke(main, ["show", str(output)])
    assert (
        shown.exit_code == 0 and "cost/c/0/1/0 (rebate 0.3, policy split, replicate 0 to 3) is corrupt" in shown.stderr
    )
    assert "4 of 16 cells" in shown.stderr


@pytest.mark.parametrize("harm, name", [(os.remove, "rebate"), (flip, "policy"), (os.remove, "replicate")])
def test_damaged_labels_are_refused_and_restored(study, output, work, harm, name):
    fresh = jc.run(study, output)
    harm(output / name / "c/0")
    with pytest.raises(jc.InputError, match=f"{name}/c/0 is"):
        jc.load(output)
    work()
    with pytest.warns(jc.JaxcacheWarning, match="damaged"):
        jc.run(study, output)
    assert work() == {"done": 0, "solved": 0}
    xr.testing.assert_identical(jc.load(output), fresh)


@pytest.mark.parametrize("harm", [os.remove, truncate])
def test_a_damaged_root_is_restored(study, output, files, harm):
    fresh = jc.run(study, output)
    before = files(output)
    harm(output / "zarr.json")
    for verb in (jc.load, lambda output: jc.run(study, output)):
        with pytest.warns(jc.JaxcacheWarning, match="zarr.json is unreadable"):
            xr.testing.assert_identical(verb(output), fresh)
    assert files(output) == before


def test_a_lost_variable_and_a_lost_optimum_are_restored_while_the_store_grows(study, output, work):
    jc.run(study, output, chunk_size=4)
    shutil.rmtree(output / "cost/c/0")
    flip(output / "optimal_cost/c/1")
    more = {"sweep.pricing.rebate": [0.7, 0.5, 0.3]}
    work()
    with pytest.warns(jc.JaxcacheWarning, match="8 of 16 cells count as unfinished; 1 of 2 points"):
        mended = jc.run(study, output, overrides=more)
    assert work() == {"done": 16, "solved": 2}
    xr.testing.assert_identical(mended, jc.run(study, overrides=more))


def test_a_large_store_is_checked_a_chunk_at_a_time(output, monkeypatch):
    layout = Layout({"format": "jaxcache", "format_version": 2}, ("point",), chunks={"point": 1})
    layout.label("point", np.arange(32), "point")
    layout.label("item", np.arange(2**16, dtype=np.int32))
    layout.add("solved", Variable("solved", dtype="bool"))
    layout.add("allocation", Variable("allocation", ("item",)))
    values = np.random.default_rng(0).random(layout.shape("allocation"))
    large = store.Store(output)
    with large.claimed():
        large.lay_out(layout, {}).write("solved", (slice(0, 32),), {"allocation": values}, np.ones(32, bool))
    monkeypatch.setattr(store, "_LOADED_BYTES", values.nbytes // 2)
    jc.load(output)  # which imports what it needs
    flip(output / "allocation/c/31/0")
    tracemalloc.start()
    with pytest.warns(jc.JaxcacheWarning, match="point 31"):
        results = jc.load(output)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 4
    assert np.array_equal(results["allocation"][:31], values[:31]) and results["allocation"][31].isnull().all()
