"""Random numbers as a pure function of a key and a counter, so that no batching or blocking can change them.

The function is SplitMix64 (Steele, Lea and Flood 2014), with a second key word mixed in halfway so that two streams
are never shifts of one sequence. It takes two multiplications where JAX's threefry takes twenty rounds, which alone
would cost as much as a whole contact does in C.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

U64 = np.uint64


class Key(NamedTuple):
    offset: Any
    salt: Any


def word(key: Key, counter: Any) -> Array:
    """The 64 random bits at position `counter` of a stream."""
    z = key.offset + jnp.asarray(counter).astype(U64) * U64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> U64(30))) * U64(0xBF58476D1CE4E5B9) ^ key.salt
    z = (z ^ (z >> U64(27))) * U64(0x94D049BB133111EB)
    return z ^ (z >> U64(31))


def root(seed: int) -> Key:
    return Key(*np.random.SeedSequence(seed).generate_state(2, U64))


def stream(key: Key, replicate: Any, purpose: int) -> Key:
    """The key of one of a replicate's independent streams, which `purpose` numbers from 0 to 63."""
    bank, place = divmod(purpose, 4)  # a replicate has eight words in each bank
    position = jnp.asarray(replicate).astype(U64) * U64(8) + U64((bank << 60) + 2 * place)
    return Key(word(key, position), word(key, position + U64(1)))


def uniform(bits: Array) -> Array:
    """A float64 in [0, 1)."""
    return (bits >> U64(11)).astype(jnp.int64) * 2.0**-53


def below(bits: Array, count: Any) -> Array:
    """An integer in [0, count), from the upper half of `bits`."""
    return (((bits >> U64(32)) * jnp.asarray(count).astype(U64)) >> U64(32)).astype(jnp.int32)


def exponential(bits: Array) -> Array:
    """An exponential variable of mean 1, in steps of 2^-20, so that float64 sums of it are exact in any order.

    The logarithm is taken in float32, which vectorises.
    """
    gap = -jnp.log(((bits >> U64(33)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31)
    return jnp.rint(gap * 2.0**20).astype(jnp.float64) * 2.0**-20
