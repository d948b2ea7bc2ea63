"""After an edit to a policy, a run in the same process has the new numbers. Unchanged code compiles once."""

import numpy as np

import jaxcache as jc
from jaxcache.engine.executors import Executor

KEEPS = True


class ByGlobal(jc.DelayPolicy):
    def on_served(self, sim, request):
        sim.store(request.node, request.item, condition=KEEPS)


class Base(jc.DelayPolicy):
    def on_served(self, sim, request):
        sim.store(request.node, request.item, condition=self.keeps())


class Derived(Base):
    pass


def helper():
    return True


class ByHelper(Base):
    def keeps(self):
        return helper()


def test_every_kind_of_edit_gives_the_new_numbers_and_each_program_compiles_once(delay, monkeypatch):
    """Each edit switches between the same two programs: one keeps what it is served, and one keeps nothing."""
    closed_over = None

    class ByClosure(Base):
        def keeps(self):
            return closed_over

    def by_global(keeps):
        monkeypatch.setitem(globals(), "KEEPS", keeps)
        return ByGlobal

    def by_closure(keeps):
        nonlocal closed_over
        closed_over = keeps
        return ByClosure

    def by_helper(keeps):
        monkeypatch.setitem(globals(), "helper", lambda: keeps)
        return ByHelper

    def by_base_class(keeps):
        monkeypatch.setattr(Base, "keeps", lambda self: keeps, raising=False)
        return Derived

    def by_new_definition(keeps):
        cell = {"Base": Base, "__name__": "__main__"}
        exec(f"class Mine(Base):\n    def keeps(self): return {keeps}", cell)
        return cell["Mine"]

    def welfare(policy):
        return jc.run(delay | {"policies": {"mine": policy}})["welfare"].values

    expected = {True: welfare(by_global(True)()), False: welfare(jc.Uniform())}
    assert not np.array_equal(expected[True], expected[False])
    before = Executor.compilations
    np.testing.assert_array_equal(welfare(by_global(False)()), expected[False])
    assert Executor.compilations == before + 1
    for edit in by_closure, by_helper, by_base_class, by_new_definition:
        for keeps in True, False:
            np.testing.assert_array_equal(welfare(edit(keeps)()), expected[keeps], edit.__name__)
    assert Executor.compilations == before + 1
