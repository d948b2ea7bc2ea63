import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import jaxcache as jc
from jaxcache.cli import main
from jaxcache.policies import LRU
from jaxcache.results import variables
from jaxcache.scenario.families import Families
from jaxcache.scenario.scenario import Scenario
from jaxcache.study.corrections import CORRECTIONS

VERBS = {"cost": jc.run, "delay": jc.run, "solve": jc.solve, "fluid": jc.fluid}
SWEPT = {"cost": ("pricing.rebate", [0.3, 0.5, 0.7])} | dict.fromkeys(list(VERBS)[1:], ("utility.tau", [1, 2, 3]))


def assert_same_numbers(results, other):
    """In the variables of `results`."""
    names = [name for name in results if name not in ("solved", "gap")]
    xr.testing.assert_allclose(results[names], other[names], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", ["first", "solve-cost", *VERBS])
def test_a_finished_store_opens_whole_and_is_returned_untouched(released, archives, output, files, work, name):
    scenario, before = released(name), files(output)
    plain = xr.open_zarr(output, chunks=None)
    for results in (jc.load(archives / f"{name}.zip"), getattr(jc, plain.attrs["command"])(scenario, output)):
        xr.testing.assert_identical(results, plain)
    assert plain.attrs["format_version"] == 1 and files(output) == before and work() == {"done": 0, "solved": 0}


def test_show_reads_an_archive(archives):
    shown = CliRunner().invoke(main, ["show", str(archives / "cost.zip")])
    assert shown.exit_code == 0 and "split" in shown.stdout


@pytest.mark.parametrize("name", ["cost", "delay"])
def test_an_unfinished_store_is_finished_with_the_variables_it_has(released, archives, output, work, monkeypatch, name):
    later = {"gained_later": variables.Variable("a later release's measure", (*variables.CELL, "item"))}
    monkeypatch.setattr(variables, "COUNTS", variables.COUNTS | later)
    scenario, whole = released(f"{name}-unfinished"), jc.load(archives / f"{name}.zip")
    finished = jc.run(scenario, output)
    assert work() == {"done": 10, "solved": 0}
    assert finished.variables.keys() == {*whole.variables, "solved"} and finished.attrs["format_version"] == 2
    assert_same_numbers(whole, finished)
    assert jc.run(scenario, output, overrides={"replicates": 5}).variables.keys() == finished.variables.keys()
    with pytest.raises(jc.InputError, match="lacks it"):
        jc.run(scenario, output, overrides={"precision": {"gained_later": 0.1}})


@pytest.mark.parametrize("name", VERBS)
def test_a_store_grows_and_is_repaired(released, output, work, name):
    scenario, (key, values), old = released(name), SWEPT[name], jc.load(output)
    scenario["sweep"] = {key: values}
    grown = VERBS[name](scenario, output, chunk_size=1)
    assert work() == {"done": 8 * ("done" in old), "solved": 1}
    xr.testing.assert_equal(grown[list(old)].isel({key.partition(".")[2]: [0, 2]}), old)
    assert_same_numbers(grown, VERBS[name](scenario))
    variable = {"cost": "optimal_cost", "fluid": "fluid_welfare"}.get(name, "optimal_welfare")
    next(path for path in (output / variable).rglob("*") if path.is_file() and path.name.isdigit()).unlink()
    work()
    with pytest.warns(jc.JaxcacheWarning, match=f"{variable}/.* is missing"):
        assert_same_numbers(grown, VERBS[name](scenario, output))
    assert work() == {"done": 0, "solved": 1}


@pytest.mark.parametrize("harm", [os.remove, lambda path: os.truncate(path, 9)])
@pytest.mark.parametrize(
    "name, key, cells, points",
    [
        ("cost", "requests/c/1/0/1", 2, 0),
        ("solve", "allocation/c/0/0/0", 0, 2),
        ("fluid", "fluid_welfare/c/0/0/0", 0, 2),
    ],
)
def test_a_lost_or_truncated_chunk_is_named_and_done_again(released, output, work, harm, name, key, cells, points):
    scenario, old = released(name), jc.load(output)
    harm(output / key)
    for verb in (jc.load, lambda output: VERBS[name](scenario, output)):
        with pytest.warns(jc.JaxcacheWarning, match=key):
            verb(output)
    assert work() == {"done": cells, "solved": points}
    assert_same_numbers(old, jc.load(output))


def test_another_scenario_is_refused(released, output):
    with pytest.raises(jc.InputError, match="horizon was 200 and is 300"):
        jc.run(released("cost"), output, overrides={"horizon": 300})


def test_a_policy_given_as_an_object_is_known_though_its_source_has_changed(released, output, edit_root):
    scenario = released("cost")
    described = scenario | {"policies": {"lru": {"kind": "LRU 159ce72fe0b097b2"}, "split": {}}}
    edit_root(output, scenario=json.dumps(described))
    assert jc.run(scenario, output, overrides={"policies.lru": LRU()})["done"].all()


def test_corrected_results_come_with_a_warning_and_are_not_mixed(released, output, files):
    scenario, old, before = released("classes"), jc.load(output), files(output)
    with pytest.warns(jc.JaxcacheWarning, match="since been corrected .several-classes"):
        xr.testing.assert_identical(jc.run(scenario, output), old)
    for more in ({"replicates": 5}, {"sweep.utility.tau": [3, 4]}, {"policies.best.kind": "optimal"}):
        with pytest.raises(jc.InputError, match=r"would be mixed.*several-classes"):
            jc.run(scenario, output, overrides=more)
    assert files(output) == before
    for _ in range(2):  # another policy mixes nothing, and the optimum is still the old one
        with pytest.warns(jc.JaxcacheWarning, match="several-classes"):
            grown = jc.run(scenario, output, overrides={"policies.even.kind": "uniform"})
    assert grown["done"].all() and grown.attrs["uncorrected"] == "several-classes"


def test_an_unfinished_store_is_refused_only_if_what_it_lacks_has_been_corrected(released, output):
    scenario = released("classes-unfinished")
    assert jc.load(output)["done"].sel(policy="optimal").all()
    (output / "done/c/1/1").rename(output.with_name("flag"))
    with pytest.raises(jc.InputError, match="would be mixed"):
        jc.run(scenario, output)
    output.with_name("flag").rename(output / "done/c/1/1")
    with pytest.warns(jc.JaxcacheWarning, match="several-classes"):
        assert jc.run(scenario, output)["done"].all()


def test_a_store_knows_its_trace_wherever_that_lies(released, archives, output, tmp_path):
    scenario = released("trace")
    with pytest.warns(jc.JaxcacheWarning, match="replayed-trace"):
        jc.run(scenario, output, overrides={"network.trace": archives / "contacts.csv"})
    (tmp_path / "other.csv").write_text((archives / "contacts.csv").read_text().replace("7,9,", "7,10,"))
    with pytest.raises(jc.InputError, match="its trace differs"):
        jc.run(scenario, output, overrides={"network.trace": tmp_path / "other.csv"})


def test_each_correction_concerns_its_own_studies(delay, cost, archives, tmp_path):
    def concerned(scenario, **changes):
        (family,) = Families(Scenario(scenario, {key.replace("__", "."): value for key, value in changes.items()}))
        return {correction.name for correction in CORRECTIONS if correction.concerns(family)}

    several = {"several-classes", "fluid-optimum"}
    traced = delay | {"network": {"trace": str(archives / "contacts.csv"), "cache": 1}}
    for client in ("n", "c"):
        rows = "".join(f"{time},{client}{time % 4},item{time % 3}\n" for time in range(0, 300, 5))
        (tmp_path / f"{client}.csv").write_text("time,client,item\n" + rows)
    bounded, unbounded = jc.Custom(lambda t: 1 / (1 + t)), jc.Custom(lambda t: -t)
    assert concerned(delay) == concerned(cost, network__nodes=[4, 4]) == set()
    assert concerned(delay, network__nodes=[4, 6], network__cache=[2, 0], slot=1.0) == set()
    assert concerned(delay, network__nodes=[4, 6], utility__tau=[1, 2]) == several
    assert concerned(delay, network__nodes=[4, 6], utility__tau=[1, 2], demand__shuffle=2) - several == {
        "sensitivity-labels"
    }
    assert concerned(traced) - several == {"replayed-trace"}
    assert concerned(traced, network__memoryless=True) == several
    assert concerned(traced, network__by_class=True) == {"replayed-trace", "by-class"}
    assert "joined-traces" in concerned(traced, demand={"trace": str(tmp_path / "n.csv")})
    assert "joined-traces" not in concerned(traced, demand={"trace": str(tmp_path / "c.csv"), "join": "position"})
    assert concerned(delay, network__infrastructure_rate=0.1) == concerned(delay, policies__qcr={}) == set()
    assert concerned(delay, network__infrastructure_rate=0.1, policies__qcr={}) == {"fluid-infrastructure"}
    assert concerned(delay, utility=bounded) == {"custom-derivatives"}
    assert "custom-values" in concerned(delay, utility=bounded, slot=1.0) & concerned(delay, utility=unbounded)
    assert concerned(delay, slot=np.ldexp(200, -32)) == {"many-slots"}


def test_the_manual_lists_every_correction():
    page = (Path(jc.__file__).parents[1] / "docs/stores.md").read_text()
    assert re.findall(r"^\| `([a-z]+-[a-z]+)` \|", page, re.M) == [correction.name for correction in CORRECTIONS]
