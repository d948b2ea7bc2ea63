"""What a study of delay adds up while it runs, and the measures that follow from it."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcache.engine.machine import Machine, take
from jaxcache.engine.runnable import Results
from jaxcache.simulation.delay.distribution import Distribution, distribution_measures
from jaxcache.simulation.setup import Setup
from jaxcache.simulation.tally import Breakdowns, Entry, by_group, common_measures, named, ratio

_COUNTS = ("requests", "unserved", "local", "infrastructure", "copies")


def _names(setup: Setup) -> tuple[str, ...]:
    """Requests that a peer served are the rest, which spares the busiest handler a sum."""
    return (*_COUNTS, "worth", "delay", *(() if setup.sizes is None else ("bytes", "bytes_hit")))


class Scores:
    """Each total is a table of one number, so that it can follow many utilities at once: see `scoring.py`.

    Requests count up to the time `until`. With `delays`, the distribution of delay is kept too.
    """

    def __init__(self, machine: Machine, setup: Setup, until: Any, delays: Any) -> None:
        self._setup, self._until, names = setup, until, _names(setup)
        self._totals = {name: machine.table(jnp.int64(0) if name in _COUNTS else 0.0) for name in names}
        self._breakdowns = Breakdowns(machine, setup, names)
        rows = self._breakdowns.rows
        self._distribution = None if delays is None else Distribution(machine, rows, delays, setup.horizon)

    def _entry(self, time: Array, node: Array, item: Array, done: Any = True) -> Entry:
        done &= time < self._until
        return Entry(time, node, item, done & (time >= self._setup.warmup), done)

    def _add(self, entry: Entry, also: Any = None, **amounts: Any) -> None:
        for name, amount in amounts.items():
            self._totals[name].add(..., jnp.where(entry.counted, amount, 0))
        self._breakdowns.add(entry, amounts, also)

    def _request(self, entry: Entry, hit: Any, also: Any = None, **amounts: Any) -> None:
        if self._setup.sizes is not None:
            size = take(self._setup.sizes, entry.item)
            amounts |= {"bytes": size, "bytes_hit": size * hit}
        self._add(entry, also, requests=1, **amounts)

    def asked(self, time: Array, node: Array, item: Array, worth: Array, held: Array, done: Array, slot: Any) -> None:
        """A new request. If it is `done`, it is either `held` in the own cache or can never be served."""
        also = self._distribution and self._distribution.adding(jnp.zeros(()) if slot is None else slot, held)
        delay = {} if slot is None else {"delay": slot * held}
        self._request(self._entry(time, node, item, done), held, also, worth=worth, local=held, unserved=~held, **delay)

    def served(self, time: Array, node: Array, item: Array, worth: Array, delay: Array, by_peer: bool) -> None:
        """A request made at `time` has been served by a peer, or else by the infrastructure."""
        also = self._distribution and self._distribution.adding(delay)
        source = {} if by_peer else {"infrastructure": 1}
        self._request(self._entry(time, node, item), by_peer, also, worth=worth, delay=delay, **source)

    def given_up(self, time: Array, node: Array, item: Array, worth: Array) -> None:
        self._request(self._entry(time, node, item), False, worth=worth, unserved=1)

    def copied(self, time: Array, node: Array, item: Array) -> None:
        self._add(self._entry(time, node, item), copies=1)

    def read(self) -> Results:
        return {
            "totals": {name: table[...] for name, table in self._totals.items()},
            "breakdowns": self._breakdowns.read(),
            "distribution": self._distribution and self._distribution.read(),
        }


def _measures(sums: dict[str, Array]) -> Results:
    requests = sums["requests"]
    served = requests - sums["unserved"]
    return common_measures(sums | {"remote": served - sums["local"] - sums["infrastructure"]}) | {
        "welfare": ratio(sums["worth"], requests),
        "infrastructure_hit_rate": ratio(sums["infrastructure"], requests),
        "mean_delay": ratio(sums["delay"], served),
    }


def measures_of(setup: Setup, scores: Results) -> Results:
    """The named results, from what `Scores.read` gave."""
    results = {}
    if setup.groups:
        measures = _measures(named(scores["breakdowns"], _names(setup)))
        if scores["distribution"] is not None:
            between, bins = scores["distribution"]
            measures |= distribution_measures(between, bins, measures["requests"])
        results = by_group(setup, measures)
    return results | _measures(scores["totals"]) | {"unserved": scores["totals"]["unserved"]}
