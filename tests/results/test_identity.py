import json
import subprocess
import sys
import warnings

import pytest
import xarray as xr

import jaxcache as jc
from jaxcache.policies import LRU
from jaxcache.scenario.describe import describe
from jaxcache.study.corrections import NUMBERS

# Run as a notebook runs a cell: there is no source file, and the names replace those of the last run.
CELL = """
import dataclasses, jax.numpy as jnp, jaxcache as jc
SETTINGS = {"age": 1.0, "bonus": 2.0}
prepared = []

def worth(sim):
    return sim.now * SETTINGS["age"]  # a comment

class Base(jc.CostPolicy):
    def start(self, sim):
        self.stored_at = sim.table(jnp.zeros((sim.nodes, sim.caches.width)))

def with_head_start(seconds):
    @dataclasses.dataclass
    class Fifo(Base):
        def prepare(self, study):
            prepared.append(study)
            self.bonus = SETTINGS["bonus"] if study.partition.rebate > 0.5 else 0.0
            return self

        def on_request(self, sim, search):
            plan = sim.caches.plan(search.node, search.item, self.stored_at[search.node])

            @sim.when(~search.local & (plan.loss < jnp.inf))
            def _():
                slot = sim.caches.keep(search.node, search.item, plan)
                self.stored_at[search.node, slot] = worth(sim) + seconds + self.bonus * search.remote
    return Fifo

policy = with_head_start(3.0)()
"""
EDITS = {
    "a global": ('"age": 1.0', '"age": 2.0'),
    "a helper": ("sim.now *", "sim.now +"),
    "a closure": ("start(3.0)", "start(4.0)"),
    "a base class": ("jnp.zeros", "jnp.ones"),
    "what is prepared at the last point": ('"bonus": 2.0', '"bonus": 5.0'),
}


def executed(cell):
    names = {"__name__": __name__}
    exec(cell, names)
    return names


def with_policy(study, cell=CELL):
    return study | {"policies": {"own": executed(cell)["policy"]}}


def test_an_edited_policy_is_refused_and_the_same_one_resumes(study, output, files, tmp_path):
    jc.run(with_policy(study), output)
    before = files(output)
    for edit in EDITS.values():
        with pytest.raises(jc.InputError, match=r"policies\.own now computes something else"):
            jc.run(with_policy(study, CELL.replace(*edit)), output)
    assert files(output) == before
    study |= {"replicates": 5, "sweep": {"pricing.rebate": [0.7, 0.1, 0.3]}}
    reworded = CELL.replace("a comment", "other words").replace("Fifo", "Queue").replace("worth", "value")
    script = f"{reworded}\njc.run({study!r} | {{'policies': {{'own': policy}}}}, {str(output)!r})"
    (tmp_path / "script.py").write_text(script)
    subprocess.run([sys.executable, tmp_path / "script.py"], check=True)
    xr.testing.assert_equal(jc.load(output), jc.run(with_policy(study)))
    assert jc.run(with_policy(study), output)["done"].all()


def test_a_large_sweep_looks_at_the_code_at_a_few_points(study, output, monkeypatch):
    monkeypatch.setattr("jaxcache.study.conduct._fill", lambda *_: None)
    names = executed(CELL)
    axes = {key: {"from": 0.1, "to": 0.9, "steps": 300} for key in ("pricing.rebate", "demand.zipf")}
    study |= {"replicates": 1, "sweep": axes}
    points = json.loads(jc.run(study | {"policies": {"own": names["policy"]}}, output).attrs["code"])["points"]
    assert len(points) == 256 and {0, 300**2 - 1} < set(points) and len(names["prepared"]) < 256 + 10
    with pytest.raises(jc.InputError, match="something else"):
        jc.run(with_policy(study, CELL.replace('"bonus": 2.0', '"bonus": 5.0')), output)


@pytest.mark.parametrize(
    "verb, subject", [("run", "utility"), ("solve", "utility"), ("run", "policies.qcr"), ("fluid", "policies.qcr")]
)
def test_an_edited_utility_or_reaction_is_refused(delay, output, monkeypatch, verb, subject):
    monkeypatch.setattr("jaxcache.study.conduct._fill", lambda *_: None)  # the store is laid out, and left unfinished
    settings = {"scale": 2.0}

    def resume():
        own = {"utility": jc.Custom(lambda t: 1 / (1 + t / settings["scale"]))} if subject == "utility" else {}
        own = own or {"policies": {"qcr": {"reaction": lambda y: y / settings["scale"]}}}
        getattr(jc, verb)(delay | own, output)

    with pytest.warns() if verb == "solve" else warnings.catch_warnings():
        resume()
        resume()
    settings["scale"] = 3.0
    with pytest.raises(jc.InputError, match=f"{subject} now computes something else"):
        resume()


def test_a_scenario_is_known_by_its_meaning_and_not_its_spelling(study, output, work):
    first = jc.run(study, output)
    work()
    same = {"horizon": 200.0, "demand.rate": 1, "policies.lru": LRU(), "max_replicates": 9}
    xr.testing.assert_identical(jc.run(study, output, overrides=same), first)
    assert work() == {"done": 0, "solved": 0}
    assert jc.run(study, overrides=same).attrs["identity"] == first.attrs["identity"]
    assert jc.run(study, overrides={"seed": 4}).attrs["identity"] != first.attrs["identity"]


def test_a_changed_default_is_refused_and_a_new_key_is_not(study, output, edit_root):
    defaults = json.loads(jc.run(study, output).attrs["defaults"])
    for key, message in {
        "demand.rate": "demand.rate was 2 and is 1",
        "kinds.split.duplicate_share": "split.duplicate_share was 2",
    }.items():
        edit_root(output, defaults=json.dumps(defaults | {key: 2}))
        with pytest.raises(jc.InputError, match=message):
            jc.run(study, output)
    del defaults["network.search_loss"]
    edit_root(output, defaults=json.dumps(defaults))
    with pytest.raises(jc.InputError, match="search_loss was 0"):
        jc.run(study, output, overrides={"network.search_loss": 0.1})
    assert jc.run(study, output, overrides={"replicates": 5})["done"].all()


def test_results_of_a_later_revision_are_returned_and_not_added_to(study, output):
    first = jc.run(study, output)
    for name in ("zarr.json", "solved/root.json"):
        (output / name).write_text((output / name).read_text().replace(f'"numbers": {NUMBERS}', '"numbers": 99'))
    xr.testing.assert_equal(jc.run(study, output), first)
    with pytest.raises(jc.InputError, match="a later jaxcache, which gives other numbers"):
        jc.run(study, output, overrides={"replicates": 5})


def test_a_changed_trace_is_refused_and_a_moved_one_is_not(study, archives, output, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxcache.study.conduct._fill", lambda *_: None)
    contacts = (archives / "contacts.csv").read_text()
    for name, text in {"first": contacts, "moved": contacts, "changed": contacts.replace("7,9,", "7,10,")}.items():
        (tmp_path / f"{name}.csv").write_text(text)
    for name in ("first", "moved"):
        jc.run(study | {"network": {"trace": tmp_path / f"{name}.csv", "cache": 5}}, output)
    with pytest.raises(jc.InputError, match="its trace differs"):
        jc.run(study | {"network": {"trace": tmp_path / "changed.csv", "cache": 5}}, output)


def test_a_long_list_is_described_as_a_short_one_is():
    values = [0.5, 3.0, -2, 1e-300] * 300
    assert json.dumps(describe(values)) == json.dumps(describe(values[:4]) * 300)
    assert describe([*values, float("inf")])[-1] == "inf"
