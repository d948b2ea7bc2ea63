"""Where a user's utility jumps or bends, how its jumps move with its parameters, and where it tends at 0 and infinity.

Plain parameters are surveyed in NumPy, which compiles little and adds as many edges as it needs. Traced ones take the
same steps in JAX, with a fixed number of edges.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcache.model.pytree import is_traced, repeat
from jaxcache.model.quadrature import EDGES, FINE_FROM, POINTS
from jaxcache.model.snapshot import Elementwise

TRACED_PANELS = 128
MOST_ERROR = 1e-4
_MOST_PANELS = 2048
_ROUNDED_PANELS = 32  # empty panels round the size up, so that similar functions share compiled code
_TOLERANCE = 1e-7
_NOISE = 1e-12
_BESIDE = 1e-11  # how far from an edge, in ln t, the values on its two sides are taken
_HALVINGS = 52
_NARROW = 1e-4  # roughness that stays within this width of ln t is a jump or a kink
_LEAST_JUMP = 1e-5  # as a share of the value
_NUDGE = 1e-7  # the share by which a parameter changes, to see a jump move
_BLOCK = 1024  # delays in one call, so that one program serves all
_LADDER = 10.0 ** np.arange(0, 31, 5)
_SETTLING = 0.75  # a function has a limit if it changes by less than this share of its change on the rung before

_SAMPLED = np.concatenate([POINTS, [-1, 1]])
# From a panel's samples to how far the polynomial through its inner ones misses those at its two ends.
_MISS = np.concatenate(
    [np.polynomial.legendre.legval([-1, 1], np.polynomial.legendre.legfit(POINTS, np.eye(8), 7)), -np.eye(2)]
)

Curve = Callable[[Any], Any]
"""The utility as a function of `ln t`."""


class Survey(NamedTuple):
    """What was found for one value of the parameters.

    Attributes:
        edges: the ends of panels within which the function is smooth, in `ln t`.
        speeds: the derivative of the delay at each edge in each entry of the parameters; 0 unless it is a jump.
        error: an estimate of the relative error that the panels leave; infinite for what is no utility.
        probes: the delays nearest to 0 and to infinity at which the function could be evaluated.
        unbounded: 1 where it has no limit there, or else 0.
    """

    edges: Any
    speeds: Any
    error: Any
    probes: Any
    unbounded: Any


def _miss(numbers: Any, curve: Curve, left: Any, right: Any) -> tuple[Any, Any]:
    """How far the function is from a polynomial in each panel, and how large it is at the panel's ends."""
    values = curve(left[..., None] + (right - left)[..., None] * (1 + _SAMPLED) / 2)
    miss = abs((values[..., None] * _MISS).sum(axis=-2)).max(axis=-1)
    return numbers.where(numbers.isfinite(miss), miss, 0), abs(values[..., -2:]).max(axis=-1)


def _errors(numbers: Any, curve: Curve, edges: Any, typical: Any) -> Any:
    """The error of each panel, relative to the function's size there or to a `typical` one; 0 if it is tolerable."""
    width = numbers.diff(edges)
    miss, size = _miss(numbers, curve, edges[:-1] + _BESIDE, edges[1:] - _BESIDE)
    errors = miss * width / numbers.maximum(size, typical)
    return numbers.where((errors > _TOLERANCE) & (edges[:-1] >= FINE_FROM) & (width > 1e-9), errors, 0)


def _cut(numbers: Any, curve: Curve, left: Any, right: Any) -> Any:
    """Where to cut each panel: at a jump or a kink, which is found by following the rougher half, or in the middle."""

    def halve(state: tuple[Any, Any, Any, Any]) -> tuple[Any, Any, Any, Any]:
        count, low, high, _ = state
        middle = (low + high) / 2
        (below, above), size = _miss(numbers, curve, numbers.stack([low, middle]), numbers.stack([middle, high]))
        rough = numbers.maximum(below, above) > _NOISE * size.max(axis=0)
        low = numbers.where(rough & (above > below), middle, low)
        high = numbers.where(rough & (above <= below), middle, high)
        return count + 1, low, high, rough.any()

    start = 0, left + _BESIDE, right - _BESIDE, np.True_
    _, low, high, _ = repeat(numbers, lambda state: (state[0] < _HALVINGS) & state[3], halve, start)
    is_break = (high - low < _NARROW) & (low > left + 1.1 * _BESIDE) & (high < right - 1.1 * _BESIDE)
    return numbers.where(is_break, low + high, left + right) / 2


def _padded(edges: np.ndarray, panels: int) -> np.ndarray:
    return np.pad(edges, (0, panels + 1 - len(edges)), mode="edge")


def _plain_edges(curve: Curve, typical: Any, fewest_panels: int) -> tuple[Any, Any]:
    edges = EDGES
    while (errors := _errors(np, curve, edges, typical)).any() and len(edges) < _MOST_PANELS:
        worst = errors > errors.max() / 100
        edges = np.sort(np.concatenate([edges, _cut(np, curve, edges[:-1][worst], edges[1:][worst])]))
    panels = math.ceil(len(errors) / _ROUNDED_PANELS) * _ROUNDED_PANELS
    return _padded(edges, max(panels, fewest_panels)), errors.sum()


def _traced_edges(curve: Curve, typical: Any, panels: int) -> tuple[Any, Any]:
    def has_work(state: tuple[Array, Array]) -> Array:
        edges, errors = state
        return errors.any() & (edges[-2] == edges[-1])

    def cut_worst(state: tuple[Array, Array]) -> tuple[Array, Array]:
        edges, errors = state
        worst, place = jnp.argmax(errors), jnp.arange(len(edges))
        cut = _cut(jnp, curve, edges[worst], edges[worst + 1])
        edges = jnp.where(place <= worst, edges, jnp.where(place == worst + 1, cut, jnp.roll(edges, 1)))
        return edges, _errors(jnp, curve, edges, typical)

    first = jnp.asarray(_padded(EDGES, panels))
    edges, errors = jax.lax.while_loop(has_work, cut_worst, (first, _errors(jnp, curve, first, typical)))
    return edges, errors.sum()


def _jumps(numbers: Any, curve: Curve, edges: Any) -> tuple[Any, Any]:
    """Whether the function jumps at each edge, and the level halfway down."""
    before, after = curve(numbers.stack([edges - _BESIDE, edges + _BESIDE]))
    return before - after > _LEAST_JUMP * numbers.maximum(abs(before), abs(after)) + _NOISE, (before + after) / 2


@functools.partial(jax.jit, static_argnames="function")
def _speeds(function: Elementwise, parameters: dict[str, Any], edges: Array, jumps: Array, levels: Array) -> Array:
    """A function that never rises passes the level halfway down a jump just once, so bisection finds it again."""
    flat, unravel = ravel_pytree(parameters)
    nudges = _NUDGE * jnp.maximum(jnp.abs(flat), 1e-3)

    def crossings(flat: Array) -> Array:
        def halve(count: Array, point: Array) -> Array:
            above = function(jnp.exp(point), **unravel(flat)) > levels
            return point + jnp.where(above, 0.5, -0.5) * 0.5**count

        return jnp.exp(jax.lax.fori_loop(0, jnp.where(jumps.any(), _HALVINGS, 0), halve, edges))

    later, earlier = jax.vmap(jax.vmap(crossings))(flat + jnp.stack([jnp.diag(nudges), -jnp.diag(nudges)]))
    return jnp.where(jumps[:, None], (later - earlier).T / (2 * nudges), 0)


def _ends(numbers: Any, curve: Curve) -> tuple[Any, Any]:
    """Step towards 0 and towards infinity until the function is NaN, or turns back because it has lost its digits."""
    ladders, rungs = np.stack([1 / _LADDER, _LADDER]), np.arange(1, len(_LADDER))
    values = curve(np.log(ladders)) * np.array([[1], [-1]])  # so that both grow
    growth, noise = numbers.diff(values), 1e-6 * abs(values[:, :-1])
    sound = numbers.cumsum(~(growth >= -noise), axis=1) == 0
    top = sound.sum(axis=1, keepdims=True)

    def at(rung: Any, table: Any) -> Any:
        return numbers.where(rungs == rung, table, 0).sum(axis=1)

    unbounded = (at(top, growth) > at(top, noise)) & (at(top, growth) >= _SETTLING * at(top - 1, growth))
    return numbers.where(top[:, 0] > 0, at(top, ladders[:, 1:]), 1), unbounded * 1.0


def checked_points(numbers: Any, edges: Any) -> Any:
    """Rising values of `ln t` at which a function is checked: inside each panel, and on both sides of each edge."""
    left, right = edges[:-1, None] + _BESIDE, edges[1:, None] - _BESIDE
    return (left + numbers.maximum(right - left, 0) * (1 + np.sort(_SAMPLED)) / 2).ravel()


def faults(numbers: Any, values: Any) -> Any:
    """Which of the values at rising delays cannot be those of a utility."""
    rises = numbers.diff(values, prepend=values[:1]) > _NOISE * (1 + abs(values))
    return ~numbers.isfinite(values) | rises


@functools.partial(jax.jit, static_argnames="function")
def _evaluate(function: Elementwise, parameters: dict[str, Any], points: Array) -> Array:
    return function(jnp.exp(points), **parameters)


def plain_curve(function: Elementwise, parameters: dict[str, Any]) -> Curve:
    def curve(points: np.ndarray) -> np.ndarray:
        blocks = np.resize(points, (math.ceil(points.size / _BLOCK), _BLOCK))
        values = np.concatenate([_evaluate(function, parameters, block) for block in blocks])
        return values[: points.size].reshape(points.shape)

    return curve


def _survey(function: Elementwise, parameters: dict[str, Any], panels: int) -> Survey:
    plain = not is_traced(parameters)
    numbers: Any = np if plain else jnp
    curve = plain_curve(function, parameters) if plain else functools.partial(_evaluate, function, parameters)
    typical = numbers.maximum(abs(curve(np.zeros(1))), _NOISE / _TOLERANCE)
    edges, error = (_plain_edges if plain else _traced_edges)(curve, typical, panels)
    error = numbers.where(faults(numbers, curve(checked_points(numbers, edges))).any(), np.inf, error)

    jumps, levels = _jumps(numbers, curve, edges)
    entries = sum(map(np.size, parameters.values()))
    may_move = entries > 0 and (not plain or jumps.any())
    speeds = _speeds(function, parameters, edges, jumps, levels) if may_move else np.zeros((len(edges), entries))
    return Survey(edges, speeds, error, *_ends(numbers, curve))


_traced_survey = jax.jit(_survey, static_argnames=("function", "panels"))


def survey(function: Elementwise, parameters: dict[str, Any], panels: int) -> Survey:
    """Survey the function, in float64. Traced parameters get `panels` panels, and plain ones at least as many."""
    if is_traced(parameters):
        return _traced_survey(function, jax.lax.stop_gradient(parameters), panels)
    with np.errstate(all="ignore"):
        return _survey(function, parameters, panels if parameters else 0)
