"""The results that have changed for a fixed seed, and the studies that each change concerns.

A change that gives other numbers raises `NUMBERS`, and adds a row here and one to the table in docs/stores.md.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcache.model.utility import Custom
from jaxcache.policies import QCR, Optimal
from jaxcache.scenario import utilities
from jaxcache.scenario.families import Family

NUMBERS = 2
"""The revision of the numbers that this code gives. Stores of format 1 have revision 1."""


class Correction(NamedTuple):
    """Results of a revision below `since` are wrong, or may be, at the points that it `concerns`."""

    name: str
    since: int
    commands: tuple[str, ...]
    concerns: Callable[[Family], Any]
    what: str
    points: bool = True
    """Whether the variables without replicates are affected."""
    cells: type | None = object
    """The class of the policies whose cells are affected."""


def _several_classes_hold(family: Family) -> bool:
    return family.first.spec.pricing is None and int(np.count_nonzero(family.builder.model().cache)) > 1


def _replays_contacts(family: Family) -> bool:
    spec = family.first.spec
    return spec.pricing is None and spec.network.trace is not None and not spec.network.memoryless


def _traces_share_ids(family: Family) -> bool:
    contacts, log = family.builder.contacts, family.scenario.requests(family.first.spec)
    return contacts is not None and log is not None and not set(contacts.labels).isdisjoint(log.clients)


def _deals_by_class(family: Family) -> bool:
    return family.first.spec.network.by_class


def _has_qcr_and_infrastructure(family: Family) -> bool:
    spec = family.first.spec
    has_qcr = any(isinstance(family.policies(label).make(0), QCR) for label in spec.policies)
    return has_qcr and bool(np.any(spec.network.infrastructure_rate))


def _utility_by_class_on_nodes(family: Family) -> bool:
    table, builder = family.first.spec.utility, family.builder
    if table is None or len(builder.nodes) == builder.groups:
        return False
    return any(np.ndim(value) and len(value) == builder.groups > 1 for value in utilities.parameters(table).values())


def _customs(family: Family) -> list[Custom]:
    if family.first.spec.utility is None:
        return []
    parts = jax.tree.leaves(family.builder.utility(), is_leaf=lambda part: isinstance(part, Custom))
    return [part for part in parts if isinstance(part, Custom)]


def _custom_in_slots_or_unbounded(family: Family) -> bool:
    in_slots = family.first.spec.slot is not None
    return any(in_slots or not np.all(np.isfinite(custom(np.inf))) for custom in _customs(family))


def _has_many_slots(family: Family) -> bool:
    slot = family.numbers.get(("slot",), family.first.spec.slot)
    return slot is not None and bool(np.any(family.horizons() / slot >= 2**31))


CORRECTIONS = [
    Correction(
        "several-classes",
        2,
        ("run", "solve"),
        _several_classes_hold,
        "the policy `optimal`, optimal_welfare, optimal_copies and so every loss may fall short of the best placement",
        cells=Optimal,
    ),
    Correction(
        "replayed-trace",
        2,
        ("run", "solve"),
        _replays_contacts,
        "the policy `optimal`, optimal_welfare and all of a solve took the trace's contacts to be Poisson",
        cells=Optimal,
    ),
    Correction(
        "joined-traces",
        2,
        ("run", "solve", "fluid"),
        _traces_share_ids,
        "the log's clients were paired with nodes by position and not by id, each trace on its own clock",
    ),
    Correction(
        "by-class",
        2,
        ("run",),
        _deals_by_class,
        "with network.by_class the caches were not dealt anew in each replicate",
        points=False,
    ),
    Correction(
        "fluid-infrastructure",
        2,
        ("fluid",),
        _has_qcr_and_infrastructure,
        "the fluid model of QCR was wrong with an infrastructure",
    ),
    Correction(
        "sensitivity-labels",
        2,
        ("solve",),
        _utility_by_class_on_nodes,
        "sensitivity and elasticity in a utility's keys were by node, under the labels of classes",
    ),
    Correction(
        "custom-values",
        2,
        ("run", "solve", "fluid"),
        _custom_in_slots_or_unbounded,
        "means of a Custom utility were wrong if it jumps in slotted time, or has no limit",
    ),
    Correction(
        "custom-derivatives",
        2,
        ("solve",),
        _customs,
        "derivatives of a Custom utility were wrong if it has jumps or kinks",
    ),
    Correction(
        "many-slots",
        2,
        ("run",),
        _has_many_slots,
        "the count of slots overflowed past 2^31",
        points=False,
    ),
    Correction(
        "fluid-optimum",
        2,
        ("fluid",),
        _several_classes_hold,
        "relaxed_welfare could be below the welfare of the best whole copies",
    ),
]
