"""A mistake that shows while a protocol is traced gets a short message, with the user's line and the mend."""

import dataclasses
import traceback

import jax.numpy as jnp
import numpy as np
import pytest

import jaxcache as jc


class Tables(jc.DelayPolicy):
    def start(self, sim):
        self.used, self.count = sim.table(jnp.zeros((sim.nodes, sim.items))), sim.table(jnp.zeros(sim.nodes, int))
        self.plain = 0


class PythonIf(Tables):
    def on_served(self, sim, request):
        if request.delay > 1:
            sim.store(request.node, request.item)


@dataclasses.dataclass
class PythonLoop(Tables):
    times: int = 2

    def on_served(self, sim, request):
        for _ in range(self.times):
            sim.store(request.node, request.item)


class NumPy(Tables):
    def on_request(self, sim, node, item):
        np.zeros(sim.nodes)[node] += 1


class WrongShape(Tables):
    def on_request(self, sim, node, item):
        self.used[node] = jnp.zeros(3)


class WritesHolds(Tables):
    def on_request(self, sim, node, item):
        sim.holds[node, item] = True


class NoSuchItem(Tables):
    def on_request(self, sim, node, item):
        sim.store(node, -1)


class NoSuchNode(Tables):
    def on_request(self, sim, node, item):
        sim.store(sim.nodes, item)


class OtherStudy(Tables):
    def on_request(self, sim, node, item):
        sim.caches.plan(node, item, self.used[node])


class Misspelt(Tables):
    def on_request(self, sim, node, item):
        sim.stor(node, item)


class TooFewArguments(Tables):
    def on_request(self, sim, node): ...


class NoReturn(Tables):
    def prepare(self, network): ...


class InBuiltIn(jc.QCR):
    def share(self, a, b, item, in_a, in_b):
        return 1.0 if in_a else 0.0


class StrayHook(Tables):
    def on_contact(self, sim, a, b): ...


class PlainState(Tables):
    def on_request(self, sim, node, item):
        self.plain += 1


class Fraction(Tables):
    def on_request(self, sim, node, item):
        self.count[node] += 0.5


class AddedFraction(Tables):
    def on_request(self, sim, node, item):
        self.count.add(node, sim.now)


class SetAsMask(Tables):
    def on_request(self, sim, node, item):
        @sim.when(item > 0)
        def _():
            self.used[node] = jnp.where(sim.holds[node], self.used[node], 0)


class SetAsWeights(Tables):
    def on_request(self, sim, node, item):
        self.used[node] = sim.holds[node] * self.used[node]


ERRORS = [
    (PythonIf, "@sim.when", "if request.delay > 1:"),
    (PythonLoop, "@sim.repeat", "for _ in range(self.times):"),
    (NumPy, "use jax.numpy", "np.zeros(sim.nodes)[node] += 1"),
    (WrongShape, "of shape (10,); give", "self.used[node] = jnp.zeros(3)"),
    (WritesHolds, "sim.store(node, item, evict=other)", "sim.holds[node, item] = True"),
    (NoSuchItem, "from 0 to 9", "sim.store(node, -1)"),
    (NoSuchNode, "no node 10", "sim.store(sim.nodes, item)"),
    (OtherStudy, "evict=other", "sim.caches.plan(node, item, self.used[node])"),
    (Misspelt, "did you mean 'store'?", "sim.stor(node, item)"),
    (TooFewArguments, "takes 3 positional arguments", "def on_request(self, sim, node): ..."),
    (NoReturn, "return self", "def prepare(self, network): ..."),
    (InBuiltIn, "jnp.where", "return 1.0 if in_a else 0.0"),
]
WARNINGS = [
    (StrayHook, "after_contact", "def on_contact(self, sim, a, b): ..."),
    (PlainState, "self.plain = sim.table(...)", "self.plain += 1"),
    (Fraction, "make it of floats", "self.count[node] += 0.5"),
    (AddedFraction, "make it of floats", "self.count.add(node, sim.now)"),
    (SetAsMask, "sim.as_booleans", "self.used[node] = jnp.where(sim.holds[node], self.used[node], 0)"),
    (SetAsWeights, "sim.as_booleans", "self.used[node] = sim.holds[node] * self.used[node]"),
]


@pytest.mark.parametrize(("kind", "mend", "line"), ERRORS + WARNINGS, ids=lambda value: getattr(value, "__name__", ""))
def test_a_mistake_is_told_before_a_store_is_made(delay, tmp_path, kind, mend, line):
    """The tests raise warnings as errors."""
    with pytest.raises(jc.InputError if (kind, mend, line) in ERRORS else jc.JaxcacheWarning) as caught:
        jc.run(delay | {"policies": {"mine": kind()}}, tmp_path / "out.zarr")
    message, place, quoted = str(caught.value).splitlines()
    assert mend in message
    assert __file__ in place
    assert quoted.strip() == line
    assert caught.type is jc.JaxcacheWarning or len(traceback.format_exception(caught.value)) < 12
    assert not list(tmp_path.iterdir())


def test_a_users_own_error_stays_as_it_is(delay):
    class Refusing(Tables):
        def on_request(self, sim, node, item):
            raise ValueError("not today")

    with pytest.raises(ValueError, match="not today") as caught:
        jc.run(delay | {"policies": {"mine": Refusing()}})
    assert caught.type is ValueError


def test_a_key_of_a_class_that_is_no_dataclass_names_the_decorator(delay):
    class Bare(jc.DelayPolicy):
        times: int = 3

    with pytest.raises(jc.InputError, match="@dataclass"):
        jc.run(delay | {"policies": {"mine": {"kind": Bare, "times": 4}}})
