"""The checking mode: one network, slowly, with every event verified and returned."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcache.engine import random
from jaxcache.engine.code import tracing
from jaxcache.errors import InputError, suggest
from jaxcache.scenario.families import Families
from jaxcache.scenario.scenario import Scenario, Source
from jaxcache.simulation.checking import CAUSES, COLUMNS, EVENTS, SOURCES, Fault, run_checked
from jaxcache.simulation.cost.checking import CheckedPartition
from jaxcache.simulation.delay.checking import CheckedNetwork
from jaxcache.simulation.policy import Policy
from jaxcache.simulation.prepare import examine, prepare

_MOST_EVENTS = 10_000_000


class _Broken(InputError):
    """A protocol has broken a rule. `events` has those up to the first time."""

    events: pd.DataFrame


def _label(scenario: Scenario, wanted: str | None) -> str:
    labels = list(scenario.first.policies)
    if wanted is None and len(labels) != 1:
        raise InputError(f"say which policy to check, as an object or by its label: {', '.join(labels)}")
    if wanted is not None and wanted not in labels:
        raise InputError(f"the scenario has no policy {wanted!r}; {suggest(wanted, labels)}")
    return wanted or labels[0]


def _table(rows: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=COLUMNS)
    for name, kinds in ("event", EVENTS), ("source", SOURCES):
        table[name] = pd.Categorical.from_codes(table[name].fillna(-1).astype(int), pd.Index(kinds))
    return table.astype(dict.fromkeys(["node", "peer", "item"], "Int64"))


def _moment(so_far: pd.DataFrame) -> str:
    """The event that was being handled after these."""
    causes = so_far[so_far["event"].isin(CAUSES)]
    if causes.empty:
        return "at the start"
    cause = causes.iloc[-1]
    nodes = " and ".join(f"node {node}" for node in cause[["node", "peer"]].dropna())
    return f"at time {cause['time']:.6g}, at a {cause['event']} of {nodes or 'popularity'}"


def _error(faults: list[Fault], events: pd.DataFrame) -> _Broken:
    def told(fault: Fault) -> str:
        message = f"{_moment(events[: fault.rows])}: {fault.message}"
        return fault.line.says(message) if fault.line else message

    error = _Broken("\n".join(map(told, faults)))
    error.events = events[: faults[0].rows]
    return error


def check(
    scenario: Source = None,
    policy: str | Policy | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    replicate: int = 0,
) -> pd.DataFrame:
    """Run one network as `run` would, verify what its protocol does at each event, and return the events as a table.

    An index out of range, a cache over capacity, or an item stored that was not at hand raises `InputError`, which
    tells of the first time that each line did so. Its attribute `events` has the table up to the first of them.

    Args:
        scenario: as for `run`. Of a sweep, the first point is taken.
        policy: the label of one of its policies, or a policy object. A lone policy needs no naming.
        overrides: values by dotted key, which can also pick another point of a sweep.
        replicate: the network's number.
    """
    if isinstance(policy, Policy):
        label = type(policy).__name__
        overrides, policy = {"policies": {label: policy}, **(overrides or {})}, label
    if not (isinstance(replicate, int | np.integer) and replicate >= 0):
        raise InputError(f"replicate is {replicate!r}; it must be a whole number, 0 or more")
    if not isinstance(policy, str | None):
        raise InputError(f"policy is {policy!r}; give a label, or an object of a policy's class, like QCR()")
    whole = Scenario(scenario, overrides)
    label, point = _label(whole, policy), next(Families(whole).among(np.zeros(1, int)))[1]
    with whole.blamed(within=f"policies.{label}"):
        studies, policies = point.studies(), point.policies(label)
        examine(studies.first, policies.make(0))
        setup = prepare(studies, policies)[0].setups.first
        if setup.events() > _MOST_EVENTS:
            raise InputError(f"{setup.events():.3g} events are too many to check; shorten horizon")
        simulation = CheckedNetwork if whole.first.pricing is None else CheckedPartition
        with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]), tracing(setup):
            findings = run_checked(simulation, setup, random.root(whole.first.seed), replicate)
    events = _table(findings.rows())
    if faults := findings.faults():
        raise _error(faults, events)
    return events
