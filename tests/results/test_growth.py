import itertools
import shutil
import threading

import numpy as np
import pytest
import xarray as xr

import jaxcache as jc
from jaxcache.results.files import Folder

REBATES = "sweep.pricing.rebate"
SAMPLE = {"sweep": {}, "sample": {"points": 3, "demand.zipf": {"from": 0.5, "to": 1}}}
LISTED = [{"demand.zipf": 0.5}, {"pricing.rebate": 0.2}]
GROWTH = {  # the scenario at first, its changes, and the cells and points that are new
    "a value at the end": ({}, {REBATES: [0.3, 0.7, 0.9]}, 8, 1),
    "values among the others": ({}, {REBATES: [0, 0.7, 0.5, 0.3]}, 16, 2),
    "a finer range": ({}, {REBATES: {"from": 0.3, "to": 0.7, "steps": 3}}, 8, 1),
    "another order": ({}, {REBATES: [0.7, 0.3], "policies": {"split": {}, "lru": {}}}, 0, 0),
    "a policy": ({}, {"policies.half": {"kind": "split", "duplicate_share": 0.5}}, 8, 0),
    "a policy with a sweep": (
        {},
        {"policies.half.kind": "split", "sweep.policies.half.duplicate_share": [0.2, 0.5]},
        16,
        0,
    ),
    "replicates": ({}, {"replicates": 7}, 12, 0),
    "a key that was fixed": ({}, {"sweep.demand.zipf": [0.5, 0.8]}, 16, 2),
    "a first sweep": ({"sweep": {}}, {REBATES: [0.1, 0.5]}, 8, 1),
    "sample points": (SAMPLE, {"sample.points": 5}, 16, 2),
    "listed points": ({"sweep": LISTED}, {"sweep": [LISTED[1], {"seed": 4}, LISTED[0]]}, 8, 1),
    "all at once": ({}, {REBATES: [0.1, 0.3, 0.7], "replicates": 5, "policies.again.kind": "lru"}, 29, 1),
}


@pytest.mark.parametrize("case", GROWTH)
def test_a_grown_store_equals_a_fresh_one_and_only_the_new_is_worked_out(study, output, work, case):
    first, changes, cells, points = GROWTH[case]
    jc.run(study | first, output, chunk_size=3)
    work()
    jc.run(study | first, output, overrides=changes)
    assert work() == {"done": cells, "solved": points}
    xr.testing.assert_identical(jc.load(output), jc.run(study | first, overrides=changes))


def test_a_new_policy_brings_its_variables_and_a_new_point_its_items(study, output):
    study |= {"record": ["copies"], "record_times": 2, "policies": {"split": {}}, "sweep": {"demand.items": [100]}}
    jc.run(study, output)
    changes = {"policies.selfish": {"kind": "split", "selfish": 2}}
    xr.testing.assert_identical(jc.run(study, output, overrides=changes), jc.run(study, overrides=changes))
    study |= {"policies": {}, "sweep": {"demand.items": [50]}}
    jc.solve(study, output.with_name("solved"))
    changes = {"sweep.demand.items": [50, 100]}
    grown = jc.solve(study, output.with_name("solved"), overrides=changes)
    xr.testing.assert_identical(grown, jc.solve(study, overrides=changes))
    assert grown["allocation"].isnull().sum() == 50


def test_a_point_that_would_move_the_grid_of_delays_is_refused(delay, output):
    delay |= {"record": ["delay"], "policies": {"uniform": {}}, "sweep": {"network.contact_rate": [0.1, 0.2]}}
    jc.run(delay, output)
    with pytest.raises(jc.InputError, match="list `delays`"):
        jc.run(delay, output, overrides={"sweep.network.contact_rate": [0.1, 0.2, 2]})
    within = {"sweep.network.contact_rate": [0.1, 0.2, 0.15]}
    xr.testing.assert_identical(jc.run(delay, output, overrides=within), jc.run(delay, overrides=within))


def test_appending_leaves_the_chunks_where_they_are(study, output, files):
    jc.run(study, output, chunk_size=4)
    before = {path: path.stat().st_ino for path in files(output / "cost/c")}
    jc.run(study, output, overrides={REBATES: [0.3, 0.7, 0.9], "replicates": 8}, chunk_size=4)
    assert len(before) == 4 and before == {path: path.stat().st_ino for path in before}


def test_a_store_that_has_outgrown_its_chunks_is_cut_anew(study, output, files):
    jc.run(study, output, overrides={"replicates": 1}, chunk_size=1)
    jc.run(study, output, overrides={"replicates": 40})
    assert len(files(output / "cost")) <= 1 + 4


def test_fewer_replicates_keep_the_store_and_fewer_points_are_refused(study, output, work, files):
    whole = jc.run(study, output)
    before = files(output)
    work()
    xr.testing.assert_identical(jc.run(study, output, overrides={"replicates": 2}), whole)
    for changes, message in [
        ({REBATES: [0.3, 0.5]}, "pricing.rebate = 0.7, which this scenario leaves out"),
        ({"pricing.rebate": 0.3}, "a sweep of pricing.rebate"),
        ({"policies": {"lru": {}}}, "the policy split"),
        ({"policies.split.duplicate_share": 0.5}, "policies.split.duplicate_share was"),
        ({"sweep.demand.zipf": [0.5, 0.6]}, "demand.zipf = 0.8"),
        ({"sample": SAMPLE["sample"]}, "sample was not set"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jc.run(study, output, overrides=changes)
    assert files(output) == before and work() == {"done": 0, "solved": 0}
    wider = jc.run(study, output, overrides={"replicates": 2, REBATES: [0.1, 0.3, 0.7]})
    xr.testing.assert_equal(wider.isel(rebate=[1, 2]), whole)
    assert wider["done"].sel(rebate=0.1).sum() == 4


def test_a_sample_keeps_its_ranges(study, output):
    jc.run(study | SAMPLE, output)
    for changes, message in {"sample.points": (2, "has fewer"), "seed": (4, "seed was 3")}.items():
        with pytest.raises(jc.InputError, match=message[1]):
            jc.run(study | SAMPLE, output, overrides={changes: message[0]})
    with pytest.raises(jc.InputError, match=r"sample\.demand\.zipf was"):
        jc.run(study | SAMPLE, output, overrides={"sample.demand.zipf": {"from": 0.5, "to": 2}})


@pytest.mark.parametrize(
    "format_1, rebates", [(False, [0.3, 0.7, 0.9]), (False, [0.1, 0.3, 0.7]), (True, [0.1, 0.3, 0.7])]
)
def test_a_store_is_whole_at_every_moment_of_its_growth(study, output, released, files, monkeypatch, format_1, rebates):
    """A copy taken before a change to the files is what a kill would leave."""
    old = (released("cost") and jc.load(output)) if format_1 else jc.run(study, output, chunk_size=4)
    moments, lock, write, remove = [], threading.Lock(), Folder.write, Folder.remove

    def watched(change, key, *arguments):
        with lock:
            moments.append((key, files(output)))
            change(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Folder, "write", lambda self, key, content: watched(write, key, self, key, content))
        patch.setattr(Folder, "remove", lambda self, keys: [watched(remove, key, self, [key]) for key in keys])
        grown = jc.run(study, output, overrides={REBATES: rebates}, chunk_size=4)
    turns = [
        place + step
        for place, (key, _) in enumerate(moments)
        if key in ("zarr.json", "solved/root.json")
        for step in (0, 1)
    ]
    assert len(turns) == 4
    for place in {*turns, *np.linspace(2, len(moments) - 2, 4, dtype=int)[1:-1]}:
        shutil.rmtree(output)
        for path, content in moments[place][1].items():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
        xr.testing.assert_equal(jc.load(output)[list(old)].sel(rebate=[0.3, 0.7]), old)
        jc.run(study, output, overrides={REBATES: rebates}, chunk_size=4)
        xr.testing.assert_identical(jc.load(output), grown)
        assert len(files(output)) == len(moments[-1][1])


def test_any_order_of_growth_gives_the_same_store(study, output):
    random = np.random.default_rng(5)
    axes = {"pricing.rebate": [0.1, 0.3, 0.7], "demand.zipf": [0.5, 0.8, 1.0]}
    study |= {"replicates": 2, "policies": {"lru": {}}}
    for sizes, chunk_size in zip([(1, 1), (2, 1), (2, 3), (3, 3)], itertools.cycle([3, 8]), strict=False):
        sweep = [
            (key, random.permutation(values[:size])) for (key, values), size in zip(axes.items(), sizes, strict=True)
        ]
        study["sweep"] = dict(sweep[:: (-1) ** sizes[0]])
        grown = jc.run(study, output, chunk_size=chunk_size)
    xr.testing.assert_identical(grown, jc.run(study))
