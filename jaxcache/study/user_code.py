"""Knowing a user's policies and utility by what they compute, at a few points of a sweep."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxcache.engine.code import content_digest, has_edition, traced_digest
from jaxcache.engine.runnable import trace_once
from jaxcache.model import fingerprint
from jaxcache.model.utility import Custom, Mixed, Utility
from jaxcache.policies import QCR
from jaxcache.scenario.describe import digest
from jaxcache.simulation.policy import is_built_in
from jaxcache.study.outline import Outline

_MOST_FAMILIES = 32
_BITS = 32  # of a prepared number; two processors may round its last bits differently


def _rounded(leaf: Any) -> np.ndarray:
    numbers = np.asarray(leaf)
    if numbers.dtype.kind != "f":
        return numbers
    mantissa, exponent = np.frexp(numbers.astype(float))
    return np.ldexp(np.round(mantissa * 2**_BITS), exponent - _BITS)


def _of_utility(utility: Utility) -> Any:
    if type(utility) is Custom:
        return utility.fingerprint
    if type(utility) is Mixed:
        return [_of_utility(part) for part in utility.parts]
    if is_built_in(type(utility)):
        return None
    return fingerprint.of_function(lambda x: (utility(x), utility.mean(x), utility.at_zero(), utility.limit()), 1.0)


def _of_setup(setup: Any) -> Any:
    setup = getattr(setup, "setup", setup)  # which utilities share a simulation depends on the other points
    prepared = jax.tree.map(_rounded, (setup.policy, getattr(setup, "initial", None)))
    return content_digest(prepared), has_edition(setup.policy) and traced_digest(trace_once, setup)


def _of_fluid_policy(policy: Any) -> Any:
    if not isinstance(policy, QCR):
        return policy.reshuffle, policy.vote_gain
    reaction = policy.given_reaction()
    return policy.peak(), reaction and fingerprint.of_function(reaction, np.ones(2))


class UserCode:
    """`subjects` are the tables of a plan's scenario that hold a user's code: `utility`, and `policies.` some label."""

    def __init__(self, plan: Any, outline: Outline) -> None:
        self._plan = plan
        tables = [("utility",), *(("policies", label) for label in plan.layout.values.get("policy", ()))]
        self.subjects = [".".join(table) for table in tables if outline.has_code(*table)]
        self._known: dict[tuple[str, int], str] = {}

    def _points(self) -> list[int]:
        """Those at which the plan has tried the code, and one of each family while they are few."""
        plan = self._plan
        points = np.union1d(plan.tried_points(), plan.examples[:_MOST_FAMILIES])
        if plan.command == "run":  # fewer, if so many are too large to be prepared together
            fitting = math.prod(plan.block(plan.scenario.sweep.size).values())
            points = points[:: -(-len(points) // fitting)]
        return points.tolist()

    def _of_cells(self, points: np.ndarray, label: str) -> Iterator[tuple[int, Any]]:
        stand_ins = self._plan.stand_ins(points, label)
        distinct = np.unique(stand_ins)
        for places, _, ready in self._plan.prepared(distinct, label):
            found = {row: _of_setup(ready.setups[row]) for row in set(ready.rows)}
            for place, row in zip(places, ready.rows, strict=True):
                yield from ((point, found[row]) for point in points[stand_ins == distinct[place]])

    def _look(self, subject: str, points: np.ndarray) -> Iterator[tuple[int, Any]]:
        label = subject.partition(".")[2]
        if label and self._plan.command == "run":
            yield from self._of_cells(points, label)
            return
        for _, family in self._plan.families.among(points):
            if label:
                policies = map(family.policies(label).make, range(len(family)))
                yield from zip(family.points, map(_of_fluid_policy, policies), strict=True)
            else:
                found = _of_utility(family.builder.utility())
                yield from ((point, found) for point in family.points)

    def digests(self, subject: str, points: list[int]) -> list[str]:
        unknown = np.unique([point for point in points if (subject, point) not in self._known])
        tried = np.isin(unknown, self._plan.tried_points())  # the plan remembers these as one lot
        for lot in filter(len, (unknown[tried], unknown[~tried])):
            self._known |= {(subject, int(point)): digest(found) for point, found in self._look(subject, lot)}
        return [self._known[subject, point] for point in points]

    def record(self) -> dict[str, Any]:
        points = self._points()
        return {"points": points, "digests": {subject: self.digests(subject, points) for subject in self.subjects}}
