"""Stochastic gradient ascent over fractional placements: towards a good placement, and towards a bound on all.

The welfare is linear in each node's row, so ascent on it ends near a whole placement.

For the bound, note that a circle lacks an item with a chance of at least 0 and at least `1 - sum x`. So any multipliers
`u` between 0 and the weights give a plane above the welfare, `top - sum_cw u_cw (1 - sum_{m in c} x_mw)`, and no
placement is higher than the plane's best corner. Ascent on the concave relaxation `min(1, sum x)` has such multipliers
for its slopes. Their mean over whole passes through the circles tends to the best ones, and needs no memory for them.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcache.model.precision import double
from jaxcache.theory.feasible import Feasible
from jaxcache.theory.trace.coverage import Coverage
from jaxcache.theory.trace.limits import NodeLimits

_BATCH = 1024
_STEPS = 400
_MOMENTUM, _MEMORY = 0.8, 0.98  # Adam's two rates of decay
_RAMP = 0.1  # a multiplier falls from the weight to 0 while a circle's copies rise from 1 - this to 1 + this
_ROUNDING = 1e-4  # of a sum of one batch in single precision, at worst


def _batches(coverage: Coverage, generator: np.random.Generator) -> tuple[int, Iterator[Coverage]]:
    """The batches in one pass, and pass after pass of them. A heavy circle is split, so that batches are alike."""
    if len(coverage) <= _BATCH:
        return 1, itertools.repeat(coverage)
    sizes = coverage.sizes()
    pieces = np.maximum(np.round(sizes / sizes.mean()), 1).astype(int)
    divided = dataclasses.replace(coverage, stake=coverage.stake / pieces[:, None])
    circles = np.repeat(np.arange(len(pieces)), pieces)
    count = -(-len(circles) // _BATCH)
    passes = (np.array_split(generator.permutation(circles), count) for _ in itertools.count())
    return count, (divided.take(np.sort(batch)) for batch in itertools.chain.from_iterable(passes))


@jax.jit
def _step(feasible: Feasible, min_copies: Array, state: tuple[Array, ...], slopes: Array, stride: Array) -> tuple:
    """One step of Adam, projected in its own metric. An item with too few copies gets a subsidy until it has enough."""
    shares, mean, square, subsidy, seen = state
    movable = feasible.movable()
    slopes = jnp.where(movable, slopes, 0).astype(float)
    price = jnp.sum(slopes * shares) / jnp.maximum(jnp.sum(movable * shares), 1)
    short = jnp.clip(min_copies - shares.sum(axis=0), -1, 1)
    subsidy = jnp.maximum(subsidy + 0.05 * price * short, 0)
    slopes += jnp.maximum(subsidy + price * short, 0) * movable
    mean, square = _MOMENTUM * mean + (1 - _MOMENTUM) * slopes, _MEMORY * square + (1 - _MEMORY) * slopes**2
    seen = _MEMORY * seen + 1 - _MEMORY
    scale = jnp.sqrt(square / seen)
    give = stride / (scale + 1e-3 * scale.max(axis=1, keepdims=True) + 1e-6 * scale.max() + 1e-100)
    return feasible.project(shares + give * mean, give)[0], mean, square, subsidy, seen


class _Climber:
    """Shares that start near even, and move up the slopes that they are given."""

    def __init__(self, limits: NodeLimits, generator: np.random.Generator) -> None:
        required, allowed = limits.required * 1.0, limits.allowed * 1.0
        self._feasible = Feasible(jnp.asarray(required), jnp.asarray(allowed), jnp.asarray(limits.slots[:, None] * 1.0))
        self._min_copies = jnp.asarray(limits.min_copies)
        even = (limits.slots - required.sum(axis=1)) / np.maximum((allowed - required).sum(axis=1), 1)
        shares = np.clip(even[:, None] * generator.uniform(0.9, 1.1, allowed.shape), required, allowed)
        self._state = shares, 0 * shares, 0 * shares, 0 * shares[0], np.zeros(())

    @property
    def shares(self) -> np.ndarray:
        return np.asarray(self._state[0]).astype(np.float32)

    def climb(self, slopes: np.ndarray, stride: float) -> None:
        self._state = _step(self._feasible, self._min_copies, self._state, slopes, stride)


@double
def ascend(coverage: Coverage, limits: NodeLimits, generator: np.random.Generator) -> np.ndarray:
    """A whole placement near where ascent on the welfare ends."""
    climber = _Climber(limits, generator)
    for batch in itertools.islice(_batches(coverage, generator)[1], _STEPS):
        lacks = np.maximum(1 - climber.shares, 1e-4)
        lacking = np.exp(np.maximum(batch.gather(np.log(lacks)), -40))  # smaller numbers are slow
        climber.climb(batch.scatter(batch.weights(np.float32) * lacking) / lacks, 0.1)
    return limits.corner(climber.shares.astype(float))


@double
def upper_bound(coverage: Coverage, limits: NodeLimits, generator: np.random.Generator) -> float:
    """A welfare that no placement within the limits exceeds."""
    climber = _Climber(limits, generator)

    def plane(batch: Coverage, stride: float) -> tuple[float, np.ndarray]:
        multipliers = batch.weights(np.float32) * np.clip(0.5 + (1 - batch.gather(climber.shares)) / (2 * _RAMP), 0, 1)
        slopes = batch.scatter(multipliers)
        climber.climb(slopes, stride)
        return multipliers.sum(dtype=float), slopes

    for stride, batch in zip(np.geomspace(0.1, 0.02, _STEPS // 2), _batches(coverage, generator)[1], strict=False):
        plane(batch, float(stride))
    count, batches = _batches(coverage, generator)
    passes, depth, slopes = -(-_STEPS // count), 0.0, np.zeros(limits.allowed.shape)
    for batch in itertools.islice(batches, passes * count):
        more_depth, more_slopes = plane(batch, 0.02)
        depth, slopes = depth + more_depth / passes, slopes + more_slopes / passes
    rise = slopes[limits.corner(slopes)].sum()
    return float(coverage.top - depth + rise + _ROUNDING * abs(rise))
