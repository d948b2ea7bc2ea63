"""What a node of the protocol `marginal` learns from its own requests, visits and meetings."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.simulation.delay.interface import DelaySimulation

LONG_MEMORY = 300  # meetings, visits, or gaps between meetings
_OWN_MEMORY, _LEAST_COMMON_MEMORY = 100, 20  # requests
_VOTE_MEMORY = 40  # talks
_PRIOR_REQUESTS, _PRIOR_MEETINGS = 2, 5  # what the even guesses at time 0 count for
_LEAST_DEMAND = 0.1  # of the common popularity
# The squared differences from the usual popularity at which they start to count and count in full, as multiples of
# what chance gives a node's own popularity. The common one rests on many nodes' requests, so chance gives it less.
_TASTE_BEYOND_CHANCE, _TREND_BEYOND_CHANCE = (2, 3), (0.25, 0.75)
# The gap of a Poisson process that a given moment falls in has this geometric mean, in mean gaps.
_SAMPLED_GAP = math.exp(1 - np.euler_gamma)


def _towards(average: Array, sample: Any, weight: Any) -> Array:
    return average + weight * (sample - average)


def _ratio(amount: Any, time: Array) -> Array:
    """A rate, which is 0 until some time has passed."""
    return jnp.where(time > 0, amount / time, 0)


def _trusted(difference: Array, by_chance: Array, span: tuple[float, float]) -> Array:
    """As much of a difference as is beyond chance."""
    (none, full), size = span, jnp.sum(difference**2) / by_chance
    return difference * jnp.clip((size - none) / (full - none), 0, 1)


class Pace:
    """How often something happens to each node: one over the mean of its last `memory` gaps."""

    def __init__(self, sim: DelaySimulation, memory: int) -> None:
        self._sim, self._memory = sim, memory
        self.count, self._last, self._gap = (sim.table(jnp.zeros(sim.nodes)) for _ in range(3))

    def note(self, node: Array) -> None:
        count, gap = self.count[node] + 1, self._sim.now - self._last[node]
        self._gap[node] = _towards(self._gap[node], gap, 1 / jnp.minimum(count, self._memory))
        self.count[node], self._last[node] = count, self._sim.now

    def rate(self, node: Array) -> Array:
        return _ratio(1, self._gap[node])


class Meetings:
    """The rate of meetings that a node's requests find, from the geometric mean of the gaps that they fall in.

    A burst of meetings then counts for little, and an absence in which the node asks for nothing does not count.
    """

    def __init__(self, sim: DelaySimulation) -> None:
        self._sim = sim
        self.count, self._last = (sim.table(jnp.zeros(sim.nodes)) for _ in range(2))
        self._asked, self._samples, self._log_gap = (sim.table(jnp.zeros(sim.nodes)) for _ in range(3))

    def note_request(self, node: Array) -> None:
        self._asked.add(node, 1)

    def note(self, node: Array) -> None:
        self.count.add(node, 1)
        self._sim.when(self._asked[node] > 0)(lambda: self._sample_gap(node))
        self._last[node] = self._sim.now

    def _sample_gap(self, node: Array) -> None:
        """Count the gap that ends now once for each request made in it."""
        sim, asked = self._sim, self._asked[node]
        gap, samples = sim.now - self._last[node], self._samples[node] + asked
        if sim.slot is not None:  # no gap looks shorter than a slot, however many meetings that holds
            gap += jnp.minimum(_SAMPLED_GAP * sim.now / self.count[node] - sim.slot, 0)
        weight = jnp.minimum(asked / jnp.minimum(samples, LONG_MEMORY), 1)
        self._log_gap[node] = _towards(self._log_gap[node], jnp.log(jnp.maximum(gap, 1e-12)), weight)
        self._asked[node], self._samples[node] = 0, samples

    def rate(self, node: Array) -> Array:
        """Until the node has asked for something, its mean rate so far."""
        found = _SAMPLED_GAP * jnp.exp(-self._log_gap[node])
        return jnp.where(self._samples[node] > 0, found, _ratio(self.count[node], self._sim.now))

    def memory(self, node: Array) -> Array:
        """How many meetings the node's picture of its peers rests on."""
        return jnp.minimum(self.count[node] + _PRIOR_MEETINGS, LONG_MEMORY)


class Peers:
    """The `share` of a node's peers that hold each item, and their `votes`: the mean of their `reports`."""

    def __init__(self, sim: DelaySimulation, meetings: Meetings) -> None:
        self._sim, self._meetings = sim, meetings
        self.share, self.votes, self.reports = (sim.table(jnp.zeros((sim.nodes, sim.items))) for _ in range(3))
        self._heard = sim.table(jnp.zeros(sim.nodes))

        @sim.repeat(sim.nodes)
        def _(node: Array) -> None:
            self.share[node] = sim.caches.capacity(node).astype(float) / sim.items

    def note_holdings(self, node: Array, peer: Array) -> None:
        holds, weight = self._sim.holds[peer], 1 / self._meetings.memory(node)
        self.share.update(node, lambda share: _towards(share, self._sim.as_booleans(holds), weight))

    def hear_report(self, node: Array, peer: Array) -> None:
        self._heard[node] = heard = self._heard[node] + 1
        report, weight = self.reports[peer], 1 / jnp.minimum(heard, _VOTE_MEMORY)
        self.votes.update(node, lambda votes: _towards(votes, report, weight))


class Demand:
    """A node's rate of requests for each item.

    The `common` popularity, which nodes average when they talk, follows a change quickly but is noisy. Its long
    average, the `usual` one, is precise but slow. Neither knows the node's tastes, as its `own` popularity does. So the
    node starts from the usual popularity, and adds as much of the other two's differences as chance cannot explain.
    """

    def __init__(self, sim: DelaySimulation, meetings: Meetings) -> None:
        self._sim, self._meetings = sim, meetings
        self.requests = Pace(sim, _OWN_MEMORY)
        even = jnp.full((sim.nodes, sim.items), 1 / sim.items)
        self._own, self.common = sim.table(even), sim.table(even)
        self._usual = sim.table(even)  # `common`, averaged over the same requests as `own`
        self._noise = sim.table(jnp.zeros(sim.nodes))  # the sum of the squared weights of the requests in `own`

    def note(self, node: Array, item: Array) -> None:
        self.requests.note(node)
        requests = self.requests.count[node]
        slow = 1 / jnp.minimum(requests + _PRIOR_REQUESTS, _OWN_MEMORY)
        fast = 1 / jnp.minimum(requests + _PRIOR_REQUESTS, self._common_memory(node))
        asked = jnp.arange(self._sim.items) == item
        self._own.update(node, lambda own: _towards(own, asked, slow))
        self.common[node] = common = _towards(self.common[node], asked, fast)
        self._usual.update(node, lambda usual: _towards(usual, common, slow))
        self._noise[node] = (1 - slow) ** 2 * self._noise[node] + slow**2

    def _common_memory(self, node: Array) -> Array:
        """The more meetings there are to a request, the sooner they average its noise away."""
        requests_a_meeting = self.requests.count[node] / (self._meetings.count[node] + 1)
        return jnp.clip(LONG_MEMORY * requests_a_meeting, _LEAST_COMMON_MEMORY, _OWN_MEMORY)

    def gossip(self, a: Array, b: Array) -> None:
        self.common[a] = self.common[b] = self._sim.look(lambda: (self.common[a] + self.common[b]) / 2)

    def rates(self, node: Array) -> Array:
        usual = self._usual[node]
        by_chance = jnp.maximum(self._noise[node] * (1 - jnp.sum(usual**2)), 1e-12)
        current = usual + _trusted(self.common[node] - usual, by_chance, _TREND_BEYOND_CHANCE)
        own = current + _trusted(self._own[node] - usual, by_chance, _TASTE_BEYOND_CHANCE)
        return self.requests.rate(node) * jnp.maximum(own, _LEAST_DEMAND * current)
