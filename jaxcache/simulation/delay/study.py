"""A study of delay: requests wait until their node meets a holder of the item or reaches the infrastructure."""

import copy
import dataclasses

import jax
import numpy as np
from jax import Array

from jaxcache.engine.machine import Machine
from jaxcache.engine.random import CONTACTS, REQUESTS, VISITS, Key
from jaxcache.errors import InputError
from jaxcache.model.network import Network, node_classes
from jaxcache.model.precision import double
from jaxcache.model.welfare import item_welfare
from jaxcache.simulation.delay.caches import InitialCaches
from jaxcache.simulation.delay.state import DelaySimulation
from jaxcache.simulation.policy import DelayPolicy
from jaxcache.simulation.sources import PoissonContacts, PoissonRequests, PoissonVisits, Replay, Slotted, Source
from jaxcache.simulation.state import Results, Setup, Timeline

_SAMPLES = 32  # moments at which `expected_welfare` looks at the caches
_PATIENCE = 50  # past the horizon, wait for this many meetings of the rarest pair: all but e^-50 are served by then
_HOOKS = ("start", "on_request", "on_served", "before_contact", "after_contact", "on_visit")


@dataclasses.dataclass(frozen=True)
class DelayStudy:
    """A network and its events. Those that are not replayed are Poisson, at the network's rates."""

    network: Network
    timeline: Timeline
    contacts: Replay | None = None
    requests: Replay | None = None
    cooldown: float = 0.0
    """Requests made this close to the horizon do not count."""

    def sources(self) -> dict[int, Source]:
        network = self.network
        contact_rate, infrastructure_rate = double(Network.rates)(network)
        sources: dict[int, Source] = {CONTACTS: self.contacts or PoissonContacts(network.nodes, contact_rate)}
        if network.infrastructure_rate.any():
            sources[VISITS] = PoissonVisits(network.nodes, infrastructure_rate)
        sources[REQUESTS] = self.requests or PoissonRequests(network.nodes, network.demand[None], np.empty(0))
        if network.slot is None:
            return sources
        return {kind: Slotted(source, network.slot, float(kind != REQUESTS)) for kind, source in sources.items()}

    def meetings(self) -> np.ndarray:
        """Whether each two classes ever meet."""
        network = self.network
        if self.contacts is None:
            return network.contact_rate > 0
        member = node_classes(network.nodes)
        a, b = self.contacts.columns(len(member), len(member))
        if np.any(a == b):
            raise InputError(f"a replayed contact has node {a[a == b][0]} meet itself; leave it out")
        met = np.zeros(network.contact_rate.shape, bool)
        met[member[a], member[b]] = True
        return met | met.T

    def overtime(self, moving: bool = True) -> float:
        """How long events may go on past the horizon, for the sake of the requests that still wait."""
        network, contacts, horizon = self.network, self.contacts, self.timeline.horizon
        rates = np.append(network.infrastructure_rate, network.contact_rate if contacts is None else [])
        slowest = _PATIENCE / rates[rates > 0].min(initial=np.inf) + (network.slot or 0)
        if contacts is not None and contacts.period is None:
            return slowest + max(1.001 * contacts.time[:-1].max(initial=0) - horizon, 0)
        turns = _PATIENCE if moving else 2  # caches that never change offer in one turn all that they ever will
        return max(slowest, horizon, 0 if contacts is None else turns * (contacts.period or 0))

    def setup(self, policy: DelayPolicy) -> "DelaySetup":
        return DelaySetup(self, policy)


class DelaySetup(Setup):
    def __init__(self, study: DelayStudy, policy: DelayPolicy) -> None:
        network, timeline = study.network, study.timeline
        self.initial = InitialCaches(network, policy.initial(network))
        policy = copy.copy(policy).prepare(network)
        super().__init__(policy, network.nodes, network.items, timeline)
        if study.requests is not None:
            study.requests.columns(self.nodes, self.items)
        self.network, self.sources, self.until = network, study.sources(), self.horizon - study.cooldown
        moving = policy.overrides(*_HOOKS)
        samples = _SAMPLES if moving else 1
        self.sampled, self.recorded, self.last, _ = self._place_marks(
            self.warmup + (np.arange(samples) + 0.5) * (self.until - self.warmup) / samples,
            timeline.recorded_at,
            np.array([self.horizon]),
            self.horizon + study.overtime(moving) * np.array([1 / 64, 1 / 8, 1]),
        )
        self.answers = None if network.cache.all() else (network.cache > 0)[self.node_class].astype(np.int32)
        # A request that nothing can ever serve is scored at once, or such requests would pile up without bound.
        holders = self.initial.copies[:, :-1] if not moving and self.initial.pools is None else network.cache[:, None]
        hope = (network.infrastructure_rate[:, None] > 0) | (study.meetings() @ (holders > 0))
        self.hope = None if network.classes == 1 and hope.any() else hope

    def simulate(self, machine: Machine, key: Key, replicate: Array, room: int) -> Results:
        return DelaySimulation(self, machine, key, replicate, room).run()

    def finish(self, raw: Results) -> Results:
        def expected(copies: Array) -> Array:
            return item_welfare(self.network, copies / self.network.nodes[:, None]).sum()

        raw = dict(raw)
        copies = raw.pop("held")[:, :, :-1]
        raw["welfare"] /= raw["requests"]
        raw["expected_welfare"] = jax.vmap(expected)(copies[self.sampled]).mean()
        if "welfare" in self.record:
            raw["welfare_series"] = raw["welfare_series"][:, 0] / raw["welfare_series"][:, 1]
            raw["expected_welfare_series"] = jax.lax.map(expected, copies[self.recorded])
        if "copies" in self.record:
            raw["copies"] = copies[self.recorded].sum(axis=1)
        return raw
