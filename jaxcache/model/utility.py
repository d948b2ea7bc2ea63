"""Utilities: what a request is worth after a delay.

A parameter is a number, a list with an entry for each item, or a matrix of shape (classes, items) or (classes, 1).
"""

import functools
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Literal
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.model.precision import double, floats
from jaxcache.model.pytree import Pytree, is_traced
from jaxcache.model.quadrature import EDGES, SUMMED_SLOTS, over_slots, over_time
from jaxcache.model.snapshot import Elementwise
from jaxcache.model.survey import MOST_ERROR, TRACED_PANELS, checked_points, faults, plain_curve, survey

_SLOT_SLACK = 1e-9  # so that a deadline of 0.3 is three slots of 0.1
_FLOAT32_SLACK = 4e-7  # the same, for times that have been through float32


def _aligned(time: Any, slot: Any) -> Any:
    """`time`, or the whole number of slots that it misses only by the rounding of float32."""
    numbers: Any = jnp if is_traced(time, slot) else np
    shift = numbers.round(time / slot) * slot - time
    rounded = (abs(shift) > _SLOT_SLACK * time / 2) & (abs(shift) < numbers.minimum(_FLOAT32_SLACK * time, slot / 20))
    shift = numbers.where(rounded, shift, 0)
    return time + (shift if numbers is np else jax.lax.stop_gradient(shift))


def _parameter(value: ArrayLike, name: str, valid: Callable[[Any], Any], rule: str) -> Any:
    array = floats(value, f"utility.{name}")
    if not is_traced(array) and not np.all(np.isfinite(array) & valid(array)):
        raise InputError(f"utility.{name} is {value}; it must be {rule}")
    return array


def _is_positive(parameter: Any) -> Any:
    return parameter > 0


def _is_exponent(alpha: Any) -> Any:
    return (alpha < 2) & (alpha != 1)


def pick(parameter: Any, node_class: Array, item: Array) -> Array:
    """The entry for one class and item of an array that broadcasts to (classes, items)."""
    table = jnp.atleast_2d(parameter)
    start = [index if size > 1 else 0 * index for index, size in zip((node_class, item), table.shape, strict=True)]
    return jax.lax.dynamic_slice(table, start, (1, 1), allow_negative_indices=False).reshape(())


def _column(parameter: Any, item: Array) -> Array:
    table = jnp.atleast_2d(parameter)
    return table if table.shape[1] == 1 else jax.lax.dynamic_slice_in_dim(table, item, 1, axis=1)


def _log(value: Any) -> Array:
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), -jnp.inf)


@jax.custom_jvp
def _saturate(exposure: Any) -> Array:
    """`1 - exp(-exposure)`. JAX would find its slope as one minus the value, which rounds to 0 from 37 up."""
    return -jnp.expm1(-exposure)


_saturate.defjvps(lambda tangent, _, exposure: tangent * jnp.exp(-exposure))


class Utility(Pytree):
    """A non-increasing function `h` of the delay."""

    varying: ClassVar[tuple[str, ...]] = ()
    """The parameters that may differ by class and item."""

    def __call__(self, delay: Any) -> Array:
        """`h(delay)`."""
        raise NotImplementedError

    def mean(self, rate: Any) -> Array:
        """`H(rate)`: the mean of `h` over an exponential delay, for a positive rate."""
        raise NotImplementedError

    def at_zero(self) -> Array:
        """The worth of a request served at once."""
        return self(0.0)

    def limit(self) -> Array:
        """The worth of a request that is never served."""
        return self(jnp.inf)

    def jumps(self, delay: Any) -> Array | None:
        """The sum of time times drop over the jumps of `h` before `delay`; None for a kind without jumps."""
        return None

    def slotted_mean(self, rate: Any, slot: Any) -> Array:
        """The mean of `h` over an exponential delay rounded up to whole slots, which is a geometric one."""

        def term(count: Any) -> Array:
            return self(count * slot) * jnp.exp(-rate * slot * (count - 1)) * -jnp.expm1(-rate * slot)

        # The first slots are summed. The rest is their Euler-Maclaurin integral, by the trapezoid rule in ln t.
        edge = SUMMED_SLOTS + 0.5
        head = jax.vmap(term)(jnp.arange(1.0, edge)).sum(axis=0)
        beyond = jnp.exp(jnp.arange(-16.0, 28.0, 0.25))
        tail = 0.25 * jax.vmap(lambda extra: term(edge + extra) * extra)(beyond).sum(axis=0)
        return head + tail + (term(edge + 0.5) - term(edge - 0.5)) / 24

    def is_valid(self) -> Any:
        """Whether the parameters keep the rules that the constructor cannot check while they are traced."""
        return True

    def aligned(self, slot: Any) -> Self:
        """This utility, with any time that is meant as a whole number of slots made exactly that."""
        return self

    def delayed(self, rate: Any, slot: Any) -> Array:
        """`H(rate)` in slots of this length, or in continuous time for None."""
        return self.mean(rate) if slot is None else self.aligned(slot).slotted_mean(rate, slot)

    def immediate(self, slot: Any) -> Array:
        """The worth of a hit in the node's own cache, which in slotted time takes one slot."""
        return self.at_zero() if slot is None else self.aligned(slot)(slot)

    def log_slope(self, rate: Any, slot: Any) -> Array:
        """`ln H'(rate)`."""
        _, slope = jax.jvp(lambda rate: self.delayed(rate, slot), (rate,), (jnp.ones_like(rate),))
        return _log(slope)

    def log_shortfall(self, rate: Any, slot: Any) -> Array:
        """`ln(h(0) - H(rate))`, or minus infinity if `h(0)` is infinite."""
        best = self.immediate(slot)
        return _log(jnp.where(jnp.isfinite(best), best - self.delayed(rate, slot), 0))

    def for_item(self, item: Array) -> Self:
        """The utility of every class for one item, with parameters that broadcast to (classes, 1)."""
        return self.replace(**{name: _column(getattr(self, name), item) for name in self.varying})

    def at(self, node_class: Array, item: Array) -> Self:
        """The utility of one class for one item."""
        return self.replace(**{name: pick(getattr(self, name), node_class, item) for name in self.varying})

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter that must broadcast to (classes, items)."""
        return {name: np.shape(getattr(self, name)) for name in self.varying}


class Step(Utility):
    """Worth 1 up to the deadline `tau`, then nothing: `H = 1 - exp(-rate tau)`."""

    varying = ("tau",)

    def __init__(self, tau: ArrayLike) -> None:
        self.tau = _parameter(tau, "tau", _is_positive, "a positive time")

    def __call__(self, delay: Any) -> Array:
        return jnp.where(delay <= self.tau * (1 + _SLOT_SLACK), 1.0, 0.0)

    def mean(self, rate: Any) -> Array:
        return _saturate(rate * self.tau)

    def jumps(self, delay: Any) -> Array:
        return self.tau * (1 - self(delay))

    def slotted_mean(self, rate: Any, slot: Any) -> Array:
        return _saturate(rate * self._deadline(slot))

    def _deadline(self, slot: Any) -> Array:
        if slot is None:
            return self.tau
        return slot * jnp.floor(_aligned(self.tau, slot) / slot * (1 + _SLOT_SLACK))

    def is_valid(self) -> Any:
        return jnp.all(_is_positive(self.tau))

    def aligned(self, slot: Any) -> Self:
        return self.replace(tau=_aligned(self.tau, slot))

    # In closed form, since a long deadline takes both below the smallest float.
    def log_slope(self, rate: Any, slot: Any) -> Array:
        return _log(self._deadline(slot)) - rate * self._deadline(slot)

    def log_shortfall(self, rate: Any, slot: Any) -> Array:
        return _log(self.immediate(slot)) - rate * self._deadline(slot)


class Exponential(Utility):
    """`h = exp(-nu t)`: `H = rate / (rate + nu)`."""

    varying = ("nu",)

    def __init__(self, nu: ArrayLike) -> None:
        self.nu = _parameter(nu, "nu", _is_positive, "a positive rate")

    def __call__(self, delay: Any) -> Array:
        return jnp.exp(-self.nu * delay)

    def mean(self, rate: Any) -> Array:
        return rate / (rate + self.nu)

    def limit(self) -> Array:
        return jnp.zeros_like(self.nu)

    def is_valid(self) -> Any:
        return jnp.all(_is_positive(self.nu))

    def slotted_mean(self, rate: Any, slot: Any) -> Array:
        return jnp.exp(-self.nu * slot) * jnp.expm1(-rate * slot) / jnp.expm1(-(rate + self.nu) * slot)


class Power(Utility):
    """`h = t^(1 - alpha) / (alpha - 1)`: `H = Gamma(2 - alpha) rate^(alpha - 1) / (alpha - 1)`."""

    varying = ("alpha",)

    def __init__(self, alpha: ArrayLike) -> None:
        rule = 'below 2 and not 1 (for 1, use kind = "log")'
        self.alpha = _parameter(alpha, "alpha", _is_exponent, rule)

    def __call__(self, delay: Any) -> Array:
        return jnp.power(delay, 1 - self.alpha) / (self.alpha - 1)

    def mean(self, rate: Any) -> Array:
        return jnp.exp(jax.lax.lgamma(2 - self.alpha) + (self.alpha - 1) * jnp.log(rate)) / (self.alpha - 1)

    def at_zero(self) -> Array:
        return jnp.where(self.alpha < 1, 0.0, jnp.inf)

    def limit(self) -> Array:
        return jnp.where(self.alpha < 1, -jnp.inf, 0.0)

    def is_valid(self) -> Any:
        return jnp.all(_is_exponent(self.alpha))


class Log(Utility):
    """`h = -ln t`: `H = ln rate + 0.5772...`."""

    def __call__(self, delay: Any) -> Array:
        return -jnp.log(delay)

    def mean(self, rate: Any) -> Array:
        return jnp.log(rate) + np.euler_gamma


class Table(Utility):
    """Straight lines through points, level before the first and after the last. A time given twice is a jump."""

    static = ("has_jumps",)

    def __init__(self, times: Sequence[float], values: Sequence[float]) -> None:
        self.times = _parameter(np.ravel(times), "times", lambda t: np.diff(t, prepend=0) >= 0, "rising from 0 or more")
        self.values = floats(values, "utility.values")
        if self.values.shape != self.times.shape or len(self.times) < 2:
            raise InputError("utility.times and utility.values must be lists of the same length, 2 or more")
        _parameter(self.values, "values", lambda values: np.all(np.diff(values) <= 0), "finite and never rising")
        self.has_jumps = bool(np.any(np.diff(self.times) == 0))

    def _segments(self) -> tuple[Array, Array, Array]:
        return self.times[:-1], self.times[1:] - self.times[:-1], self.values[:-1] - self.values[1:]

    def __call__(self, delay: Any) -> Array:
        start, width, drop = self._segments()
        past = jnp.asarray(delay)[..., None] - start
        ramp = jnp.where(past < width, jnp.where(past > 0, past, 0) / jnp.where(width > 0, width, 1), 1)
        begun = past > jnp.where(width > 0, 0, start * _SLOT_SLACK)
        return self.values[0] - jnp.sum(drop * jnp.where(begun, ramp, 0), axis=-1)

    def mean(self, rate: Any) -> Array:
        start, width, drop = self._segments()
        rate = jnp.asarray(rate)[..., None]
        span = rate * width
        wide = jnp.where(span > 1e-6, span, 1)
        spread = jnp.where(span > 1e-6, -jnp.expm1(-wide) / wide, 1 - span / 2 + span**2 / 6)
        return self.values[0] - jnp.sum(drop * jnp.exp(-rate * start) * spread, axis=-1)

    def limit(self) -> Array:
        return self.values[-1]

    def is_valid(self) -> Any:
        start, width, drop = self._segments()
        return jnp.all((start >= 0) & (width >= 0) & (drop >= 0))

    def aligned(self, slot: Any) -> Self:
        return self.replace(times=_aligned(self.times, slot))

    def jumps(self, delay: Any) -> Array | None:
        if not self.has_jumps:
            return None
        start, width, drop = self._segments()
        return jnp.sum(jnp.where((width == 0) & (jnp.asarray(delay)[..., None] > start), start * drop, 0), axis=-1)

    def slotted_mean(self, rate: Any, slot: Any) -> Array:
        # Summed by parts: each slot's drop counts if the request outlives that slot. A segment spreads its drop
        # evenly over its whole slots, a geometric series, and over the two that its ends cut.
        start, width, drop = self._segments()
        decay = jnp.asarray(rate * slot)[..., None]
        begin, end = (jnp.maximum(time / slot, 1) * (1 + _SLOT_SLACK) for time in (start, start + width))
        first, last = jnp.floor(begin), jnp.floor(end)
        whole = jnp.exp(-decay * first) * jnp.expm1(-decay * (last - first)) / jnp.expm1(-decay)
        covered = whole - (begin - first) * jnp.exp(-decay * first) + (end - last) * jnp.exp(-decay * last)
        sudden = jnp.where(start * (1 + _SLOT_SLACK) >= slot, jnp.exp(-decay * first), 0)
        share = jnp.where(width > 0, covered * slot / jnp.where(width > 0, width, 1), sudden)
        return self(slot) - jnp.sum(drop * share, axis=-1)


def _known(value: Any) -> Any:
    """The numbers in `value` if they can be had, as they can under `grad` alone; or else `value`."""
    concrete = value.to_concrete_value() if is_traced(value) else value
    return value if concrete is None else np.asarray(concrete, np.float64)


def _compiled(method: Callable[..., Array]) -> Any:
    """Run a method in float64, and as one compiled call where it is not part of a larger program."""
    alone = jax.jit(method)

    @functools.wraps(method)
    def wrapper(*arguments: Any, **named: Any) -> Array:
        chosen = method if is_traced(arguments, named) else alone
        wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
        return (chosen if wide else double(chosen))(*arguments, **named)

    return wrapper


class Custom(Utility):
    """Any non-increasing `function(delay, **parameters)` written with `jax.numpy`. `H` comes from quadrature.

    Parameters are numbers, which can be swept, traced and differentiated. Jumps and kinks are found and resolved, and a
    derivative sees them move. The function is kept as it is now: after an edit to it or its globals, make a new one.
    """

    static = ("function",)

    def __init__(self, function: Callable[..., Array], **parameters: float) -> None:
        self._set(function, parameters, TRACED_PANELS)

    def _set(self, function: Callable[..., Array], parameters: dict[str, Any], panels: int) -> None:
        self.parameters = {name: floats(value, f"utility.{name}") for name, value in parameters.items()}
        shapes = jax.tree.map(jnp.shape, self.parameters)
        if isinstance(function, Elementwise):
            kept = function if function.shapes[1] == shapes else Elementwise(function.__wrapped__, self.parameters)
        else:
            kept = Elementwise(function, self.parameters)
        if kept.captures_tracers:
            raise InputError("the utility's function reads a value that is being traced; pass it as a parameter")
        self.function = kept
        known = jax.tree.map(_known, self.parameters)
        self.survey = double(lambda known: survey(kept, known, panels))(known)
        if not is_traced(known):
            self._check(known)
        else:  # nothing can be raised here, so the mean becomes NaN
            resolved = self.survey.error <= MOST_ERROR
            self.survey = self.survey._replace(edges=jnp.where(resolved, self.survey.edges, jnp.nan))

    def _check(self, parameters: dict[str, Any]) -> None:
        if np.isinf(self.survey.error):
            points = checked_points(np, self.survey.edges)
            values = double(plain_curve(self.function, parameters))(points)
            with np.errstate(invalid="ignore"):
                first = np.argmax(faults(np, values))
            raise InputError(
                f"the utility is {values[first]:g} at a delay of {np.exp(points[first]):g}; "
                "give a function that is finite for positive delays and never rises"
            )
        if self.survey.error > MOST_ERROR:
            warnings.warn(
                f"the utility has too many jumps or kinks to resolve, so its mean may be off by a share of "
                f"{self.survey.error:.0e}; make it smooth at long delays",
                JaxcacheWarning,
                stacklevel=4,
            )

    @property
    def fingerprint(self) -> str:
        """A digest of what the function computes, without the values of its parameters."""
        return self.function.fingerprint

    @property
    def times(self) -> np.ndarray:
        """Delays at which the function shows its shape: within each panel, and on both sides of each jump."""
        return np.exp(checked_points(np, self.survey.edges))

    def replace(self, **changes: Any) -> Self:
        """A copy with other `parameters` or another `function`, which is surveyed and checked anew."""
        other = super().replace(**changes)
        if changes.keys() & {"function", "parameters"}:
            other._set(other.function, other.parameters, max(TRACED_PANELS, len(self.survey.edges) - 1))
        return other

    def following(self, parameters: dict[str, Any]) -> Self:
        """The same utility, from tracers of its own parameters' values. It needs no new survey."""
        return super().replace(parameters=parameters)

    def is_valid(self) -> Any:
        return jnp.isfinite(self.survey.edges[0])

    def aligned(self, slot: Any) -> Self:
        return super().replace(parameters={name: _aligned(value, slot) for name, value in self.parameters.items()})

    def _value(self, delay: Any) -> Array:
        return self.function(delay, **self.parameters)

    def _snapped(self, delay: Any, slack: float) -> Array:
        """A delay that misses a parameter or a constant of the function only by rounding becomes that number.

        Three slots of 0.1 then meet a deadline of 0.3, whether the function compares with `<` or with `<=`.
        """
        operands = (atom for equation in self.function.program().eqns for atom in equation.invars)
        constants = {float(atom.val) for atom in operands if isinstance(atom, Literal) and np.ndim(atom.val) == 0}
        marks = [*sorted(mark for mark in constants if mark > 0), *jax.tree.leaves(self.parameters)]
        snapped = delay = jnp.asarray(delay, float)
        for mark in (mark for mark in marks if np.ndim(mark) == 0):
            snapped = jnp.where(abs(delay - mark) < slack * mark, delay + jax.lax.stop_gradient(mark - delay), snapped)
        return snapped

    @_compiled
    def __call__(self, delay: Any) -> Array:
        return self._value(self._snapped(delay, _SLOT_SLACK))

    def immediate(self, slot: Any) -> Array:
        return self.at_zero() if slot is None else self._value(self._snapped(slot, _FLOAT32_SLACK))

    def _average(self, rate: Any, values: Array, chances: Array, shortest: Any) -> Array:
        """The mean of `values`, measured from the value at the mean delay so that a flat stretch adds no error."""
        usual_delay = jax.lax.stop_gradient(jnp.clip(1 / rate, shortest, np.exp(EDGES[-1])))
        usual = self._value(usual_delay)
        return usual[..., 0] + jnp.sum((values - usual) * chances, axis=-1)

    def mean(self, rate: Any) -> Array:
        edges, speeds = jax.lax.stop_gradient((self.survey.edges, self.survey.speeds))
        if self.parameters:  # a move of length 0, which carries the derivative of each jump's place
            flat, _ = ravel_pytree(self.parameters)
            edges += jnp.log1p(speeds @ (flat - jax.lax.stop_gradient(flat)) * jnp.exp(-edges))
        delays, weights = over_time(edges)
        rate = jnp.asarray(rate)[..., None]
        return self._average(rate, self._value(delays), weights * rate * jnp.exp(-rate * delays), np.exp(EDGES[0]))

    def slotted_mean(self, rate: Any, slot: Any) -> Array:
        counts, weights = over_slots(jax.lax.stop_gradient(self.survey.edges), slot)
        values = self._value(self._snapped(counts * slot, _FLOAT32_SLACK))
        rate = jnp.asarray(rate)[..., None]
        chances = weights * jnp.exp(-rate * slot * (counts - 1)) * -jnp.expm1(-rate * slot)
        return self._average(rate, values, chances, slot)

    @_compiled
    def at_zero(self) -> Array:
        return self._extreme(0.0, end=0, infinity=jnp.inf)

    @_compiled
    def limit(self) -> Array:
        return self._extreme(jnp.inf, end=1, infinity=-jnp.inf)

    def _extreme(self, delay: float, end: int, infinity: float) -> Array:
        """The value at 0 or infinity, where the function or its derivatives may be NaN."""
        frozen = jax.lax.stop_gradient(self)
        exact = frozen._value(delay)
        exact = jnp.where(jnp.isnan(exact) & (frozen.survey.unbounded[end] > 0), infinity, exact)
        close = self._value(jnp.where(jnp.isinf(exact), 1.0, frozen.survey.probes[end]))
        return jnp.where(jnp.isnan(exact), close, exact + (close - jax.lax.stop_gradient(close)))


class Mixed(Utility):
    """Utilities of different kinds: `choice` gives the index into `parts` for each item, or each class and item."""

    def __init__(self, parts: Sequence[Utility], choice: ArrayLike) -> None:
        self.parts = tuple(parts)
        rule = f"made of indices from 0 to {len(parts) - 1}"
        self.choice = _parameter(choice, "choice", lambda index: np.isin(index, range(len(parts))), rule).astype(int)

    def _choose(self, values: Iterable[Any]) -> Array:
        return sum((jnp.where(self.choice == k, value, 0) for k, value in enumerate(values)), jnp.zeros(()))

    def _apply(self, method: str, first: Any, *rest: Any) -> Array:
        # A part sees a harmless argument where it is not chosen, or its overflow would put NaN in the gradient.
        return self._choose(
            getattr(part, method)(jnp.where(self.choice == k, first, 1.0), *rest) for k, part in enumerate(self.parts)
        )

    def __call__(self, delay: Any) -> Array:
        return self._apply("__call__", delay)

    def mean(self, rate: Any) -> Array:
        return self._apply("mean", rate)

    def slotted_mean(self, rate: Any, slot: Any) -> Array:
        return self._apply("slotted_mean", rate, slot)

    def log_slope(self, rate: Any, slot: Any) -> Array:
        return self._apply("log_slope", rate, slot)

    def log_shortfall(self, rate: Any, slot: Any) -> Array:
        return self._apply("log_shortfall", rate, slot)

    def is_valid(self) -> Any:
        known = (self.choice >= 0) & (self.choice < len(self.parts))
        return jnp.all(known) & jnp.all(jnp.array([part.is_valid() for part in self.parts]))

    def aligned(self, slot: Any) -> Self:
        return self.replace(parts=tuple(part.aligned(slot) for part in self.parts))

    def for_item(self, item: Array) -> Self:
        return self.replace(parts=tuple(part.for_item(item) for part in self.parts), choice=_column(self.choice, item))

    def at_zero(self) -> Array:
        return self._choose(part.at_zero() for part in self.parts)

    def limit(self) -> Array:
        return self._choose(part.limit() for part in self.parts)

    def jumps(self, delay: Any) -> Array | None:
        sums = [part.jumps(delay) for part in self.parts]
        if all(value is None for value in sums):
            return None
        return self._choose(0.0 if value is None else value for value in sums)

    def at(self, node_class: Array, item: Array) -> Self:
        parts = tuple(part.at(node_class, item) for part in self.parts)
        return self.replace(parts=parts, choice=pick(self.choice, node_class, item))

    def shapes(self) -> dict[str, tuple[int, ...]]:
        inner = {f"parts.{k}.{key}": shape for k, part in enumerate(self.parts) for key, shape in part.shapes().items()}
        return {"choice": np.shape(self.choice), **inner}
