"""From the studies and the policies at some points of a sweep to the distinct setups that they need."""

import copy
import dataclasses
import functools
import uuid
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcache.engine import blame
from jaxcache.engine.batch import Batch, distinct
from jaxcache.engine.code import Edition, signature
from jaxcache.engine.runnable import trace_once
from jaxcache.errors import InputError
from jaxcache.model import fingerprint
from jaxcache.model.pytree import Pytree
from jaxcache.simulation.cost.setup import CostSetup
from jaxcache.simulation.cost.state import CostSimulation
from jaxcache.simulation.cost.study import CostStudy
from jaxcache.simulation.delay.caches import InitialCaches, Start
from jaxcache.simulation.delay.hooks import moves_copies
from jaxcache.simulation.delay.scoring import rescored
from jaxcache.simulation.delay.setup import DelaySetup
from jaxcache.simulation.delay.state import RunningNetwork
from jaxcache.simulation.delay.study import DelayStudy
from jaxcache.simulation.mistakes import warn_of_stray_hooks
from jaxcache.simulation.policy import Packed, is_built_in
from jaxcache.simulation.watching import codes_by_attribute, once_each, was_read, watched

_tried: weakref.WeakSet[type] = weakref.WeakSet()


class Policies(NamedTuple):
    """A policy at each of some points: `make(point)` gives it, and `keys` has the values of the fields that differ."""

    make: Callable[[int], Any]
    keys: dict[str, np.ndarray]
    edition: Edition


class Prepared(NamedTuple):
    """The setups for some of the `points` that were asked for. `rows` gives the setup of each.

    Where a setup is scored for several utilities, `scorings` gives each point's place among them.
    """

    points: np.ndarray
    setups: Batch[Any]
    rows: np.ndarray
    scorings: np.ndarray | None


def examine(study: DelayStudy | CostStudy, policy: Any) -> bool:
    """Let a policy's plain Python check one point. Says whether one simulation serves every utility or rebate."""

    def prepared(_: int) -> Any:
        if isinstance(study, CostStudy):
            return _packed(policy, _watched_cost(study), None).unpack()
        if not _starts_in_batches(policy):
            _caches(study, policy.initial(watched(study.network, "model.")))
        return _packed(policy, watched(study.network, "model."), None).unpack()

    warn_of_stray_hooks(type(policy))
    (ready,), _, reads = once_each(prepared, {}, 1)
    _try_hooks(study, policy)
    if isinstance(study, CostStudy):
        return not was_read("model.rebate", reads)
    return _ignores_utility(policy, ready, reads, study.timeline.record)


def _try_hooks(study: DelayStudy | CostStudy, policy: Any) -> None:
    """Trace a user's class the first time that it is seen, so that its mistakes are told before any work starts."""
    if is_built_in(type(policy)) or type(policy) in _tried:
        return
    (ready,) = prepare(Batch(study), Policies(lambda _: policy, {}, Edition(uuid.uuid4().hex)))
    fingerprint.trace(trace_once, ready.setups.first)
    _tried.add(type(policy))


def _caches(study: DelayStudy, start: Any) -> InitialCaches:
    replayed = study.contacts is not None or study.requests is not None
    return InitialCaches(study.network, start, replayed)


def _starts_in_batches(policy: Any) -> bool:
    return policy.overrides("initial_batch") and not policy.overrides("initial")


def _ignores_utility(policy: Any, prepared: Any, reads: set[str], record: tuple[str, ...]) -> bool:
    """Whether one simulation can be scored for any utility."""
    placed_by_it = was_read("model.utility", reads) or _starts_in_batches(policy)
    may_look_at_it = moves_copies(prepared) or prepared.overrides("prepare_traced")
    return not (placed_by_it or may_look_at_it) and set(record) <= {"copies"}


def prepare(studies: Batch[Any], policies: Policies) -> list[Prepared]:
    """One entry for each form that the policy's plain Python gives its constants. As a rule there is just one."""
    prepare_kind = _for_cost if isinstance(studies.first, CostStudy) else _for_delay
    return list(prepare_kind(studies, policies))


def _by_form(*parts: tuple[list[Any], np.ndarray]) -> Iterator[tuple[np.ndarray, list[Batch[Any]]]]:
    """Group the points by the signatures of their results of `once_each`, and stack the results of each group."""
    forms: dict[Any, int] = {}
    codes = [np.array([forms.setdefault(signature(tree), len(forms)) for tree in trees])[at] for trees, at in parts]
    firsts, groups = distinct(codes, len(codes[0]))
    for group in range(len(firsts)):
        points, stacks = np.flatnonzero(groups == group), []
        for trees, numbers in parts:
            used, rows = np.unique(numbers[points], return_inverse=True)
            stacks.append(Batch.stack([trees[number] for number in used]).rows(rows))
        yield points, stacks


def _packed(policy: Any, model: Any, edition: Edition | None) -> Packed:
    prepared = copy.copy(policy).prepare(model)
    if prepared is None:
        message = f"{type(policy).__name__}.prepare returned nothing; end it with `return self`"
        raise InputError(blame.definition(policy.prepare).says(message))
    return Packed(prepared, edition)


def _watched_cost(study: CostStudy) -> CostStudy:
    return dataclasses.replace(study, partition=watched(study.partition, "model."))


def _for_cost(studies: Batch[CostStudy], policies: Policies) -> Iterator[Prepared]:
    def prepared(point: int) -> Packed:
        return _packed(policies.make(point), _watched_cost(studies[point]), policies.edition)

    codes = codes_by_attribute(studies.apply(lambda study: study.partition), "model.")
    unwatched = studies.apply(lambda study: (study.timeline, study.search_loss, study.changes)).columns.values()
    always = distinct([*unwatched, *policies.keys.values()], len(studies))[1]
    packs, numbers, _ = once_each(prepared, codes, len(studies), always)
    for points, (packed,) in _by_form((packs, numbers)):
        setups = studies.rows(points).apply(lambda study, policy: CostSetup(CostSimulation, study, policy), packed)
        firsts, rows = setups.distinct()
        yield Prepared(points, setups.rows(firsts), rows, None)


def _prepare_traced(both: tuple[Packed, Any]) -> Packed:
    packed, network = both
    return Packed(packed.unpack().prepare_traced(network), packed.edition)


class _Stackable(Pytree):
    """A `Start` in a form that stacks, so that those of many points are checked and converted at once."""

    static = ("shuffle", "shuffle_in_class")

    def __init__(self, start: Start) -> None:
        self.shuffle, self.shuffle_in_class = start.shuffle, start.shuffle_in_class
        self.slots = np.asarray(start.slots)
        self.locked = None if start.locked is None else np.asarray(start.locked)


def _starts(
    studies: Batch[DelayStudy], policies: Policies, codes: dict[str, np.ndarray]
) -> tuple[list[_Stackable], np.ndarray, set[str]]:
    """The result of `once_each` for a policy's `initial`, which mostly reads few of the policy's own keys."""
    size, kind = len(studies), type(policies.make(0))
    own_codes = {f"policy.{name}": distinct([column], size)[1] for name, column in policies.keys.items()}
    networks = studies.apply(lambda study: study.network)
    can_watch = bool(own_codes) and not hasattr(kind, "__post_init__")

    def initial(point: int) -> _Stackable:
        policy = watched(policies.make(point), "policy.") if can_watch else policies.make(point)
        return _Stackable(policy.initial(watched(networks[point], "model.")))

    always = None if can_watch else distinct(list(policies.keys.values()), size)[1]
    return once_each(initial, codes | own_codes, size, always)


def _for_delay(studies: Batch[DelayStudy], policies: Policies) -> Iterator[Prepared]:
    def prepared(point: int) -> Packed:
        return _packed(policies.make(point), watched(studies[point].network, "model."), policies.edition)

    codes = codes_by_attribute(studies.apply(lambda study: study.network), "model.")
    firsts, by_policy = distinct(list(policies.keys.values()), len(studies))
    packs, numbers, reads = once_each(prepared, codes, len(studies), by_policy)
    policy, record = policies.make(0), studies.first.timeline.record

    def setups(points: np.ndarray, packed: Batch[Packed], starts: Batch[Any]) -> Prepared:
        caches = starts.apply(lambda start: _caches(studies.first, start))
        shared = _ignores_utility(policy, packed.first.unpack(), reads, record)
        return Prepared(points, *_delay_setups(studies.rows(points), packed, caches, shared))

    if not _starts_in_batches(policy):
        given, start_numbers, more_reads = _starts(studies, policies, codes)
        reads |= more_reads
        for points, (packed, starts) in _by_form((packs, numbers), (given, start_numbers)):
            yield setups(points, packed, starts)
        return
    for number, first in enumerate(firsts):
        alike = np.flatnonzero(by_policy == number)
        for places, (packed,) in _by_form((packs, numbers[alike])):
            starts = policies.make(first).initial_batch(studies.rows(alike[places]))
            yield setups(alike[places], packed, starts)


def _without_utility(study: DelayStudy) -> DelayStudy:
    return dataclasses.replace(study, network=study.network.replace(utility=None), cooldown=None)


def _delay_setups(
    studies: Batch[DelayStudy], packed: Batch[Packed], caches: Batch[InitialCaches], ignores_utility: bool
) -> tuple[Batch[Any], np.ndarray, np.ndarray | None]:
    """The last three fields of `Prepared`."""
    policy = packed.first.unpack()
    moving = moves_copies(policy)
    if policy.overrides("prepare_traced"):
        packed = Batch.zip(packed, studies.apply(lambda study: study.network)).map(_prepare_traced)
    setups = studies.apply(functools.partial(DelaySetup, RunningNetwork, moving=moving), packed, caches)
    if ignores_utility and studies.apply(lambda study: study.network.utility).columns:
        firsts, groups = Batch.zip(studies.apply(_without_utility), packed, caches).distinct()
        if len(firsts) < len(studies):
            return rescored(setups, groups)
    firsts, rows = setups.distinct()
    return setups.rows(firsts), rows, None
