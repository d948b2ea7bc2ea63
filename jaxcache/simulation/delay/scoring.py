"""One simulation of caches that ignore the utility, scored for many utilities at once."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxcache.engine import xla
from jaxcache.engine.batch import Batch, distinct
from jaxcache.engine.machine import Machine
from jaxcache.engine.random import Key
from jaxcache.engine.runnable import Results, Runnable
from jaxcache.simulation.delay.setup import DelaySetup

MOST_SCORINGS = 1024


class Rescored(Runnable):
    """`setup`, with each result for several utilities. `utilities` has a row of each leaf of theirs that differs.

    Under `vmap`, only what follows from the utility and from `until` gets an axis, and the events are handled once.
    So neither may steer the event loop, and neither may reach a table that is written at an index.
    """

    def __init__(self, setup: DelaySetup, utilities: dict[int, Any], untils: Any) -> None:
        self.setup, self.utilities, self.untils = setup, utilities, untils

    def _scored(self, changed: dict[int, Array], until: Array) -> DelaySetup:
        leaves, structure = jax.tree.flatten(self.setup.network.utility)
        utility = jax.tree.unflatten(structure, [changed.get(place, leaf) for place, leaf in enumerate(leaves)])
        return self.setup.replace(network=self.setup.network.replace(utility=utility), until=until)

    def simulate(self, machine: Machine, key: Key, replicate: Array, pool_size: int) -> Results:
        def one(changed: dict[int, Array], until: Array | None) -> Results:
            until = self.setup.until if until is None else until
            return self._scored(changed, until).simulate(machine, key, replicate, pool_size)

        return jax.vmap(one)(self.utilities, self.untils)

    def finish(self, raw: Results) -> Results:
        def one(row: tuple[dict[int, Array], Results]) -> Results:
            setup, own = xla.unhoisted((self._scored(row[0], self.setup.until), row[1]))
            return setup.finish(own)

        return jax.lax.map(one, (self.utilities, raw))

    def least_pool_size(self) -> int:
        return self.setup.least_pool_size()

    def has_large_results(self) -> bool:
        return self.setup.has_large_results()

    def state_bytes(self) -> int:
        return self.setup.state_bytes()

    def overflowed(self, pool_size: int) -> Exception:
        return self.setup.overflowed(pool_size)

    def events(self) -> float:
        return self.setup.events()


def rescored(setups: Batch[DelaySetup], groups: np.ndarray) -> tuple[Batch[Rescored], np.ndarray, np.ndarray]:
    """Merge the setups of each group, which differ in their utility and its cooldown alone.

    Returns the merged setups, and for each of the given ones its row among them and its place in that row's results.
    """
    untils = np.broadcast_to(setups.tree.until, len(groups))
    if setups.first.follows_until():
        groups = distinct([groups, untils], len(groups))[1]
    order = np.argsort(groups, kind="stable")
    places = np.empty(len(groups), int)
    places[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    width = next(width for width in (4, 16, 64, 256, MOST_SCORINGS) if width > places.max() or width == MOST_SCORINGS)
    turns, places = np.divmod(places, width)
    _, firsts, rows = np.unique(groups * (turns.max() + 1) + turns, return_index=True, return_inverse=True)
    members = np.repeat(firsts[:, None], width, axis=1)
    members[rows, places] = np.arange(len(groups))

    untils = untils[members]
    latest = members[np.arange(len(members)), untils.argmax(axis=1)]  # its requests keep the simulation going longest
    simulated = setups.rows(latest)
    utilities = setups.apply(lambda setup: setup.network.utility)
    columns = {place: column[members] for place, column in utilities.columns.items()}
    own_untils = untils if np.ptp(untils, axis=1).any() else None
    scorings = columns, own_untils
    first = Rescored(simulated.first, *jax.tree.map(lambda rows: rows[0], scorings))
    return Batch.of(first, Rescored(simulated.tree, *scorings), len(members)), rows, places
