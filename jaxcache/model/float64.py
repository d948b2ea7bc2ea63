"""A JAX primitive that runs a function in float64 inside a program that has x64 off.

`jax.enable_x64` alone will not do: JAX differentiates, batches and lowers a trace later, outside the context, and then
truncates types. Here every such rule enters the context again, and only 32-bit values cross the boundary.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Flat = Callable[..., Sequence[Any]]

_call = Primitive("in_float64")
_call.multiple_results = True


def _is_float(value: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(value), jnp.floating)


def widen(value: Any) -> Any:
    """A float array as float64, with x64 on; any other array as it is."""
    return jnp.asarray(value, jnp.float64) if _is_float(value) else value


def _narrow(value: Any) -> Any:
    value = jnp.asarray(value)
    return value.astype({"float64": "float32", "int64": "int32"}.get(value.dtype.name, value.dtype))


def _run(*arrays: Any, function: Flat) -> list[Any]:
    return [_narrow(result) for result in function(*map(widen, arrays))]


def _with(arrays: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, values, strict=True))
    return [changes.get(place, array) for place, array in enumerate(arrays)]


def _evaluate(*arrays: Any, function: Flat) -> list[Any]:
    with jax.enable_x64(True):
        return _run(*arrays, function=function)


def _shapes(*arrays: Any, function: Flat) -> list[Any]:
    with jax.enable_x64(True):
        shapes = (jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
        results = jax.eval_shape(functools.partial(_run, function=function), *shapes)
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in results]


def _lower(context: Any, *arrays: Any, function: Flat) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(functools.partial(_run, function=function), multiple_results=True)(context, *arrays)


def _batch(arrays: Sequence[Any], axes: Sequence[Any], *, function: Flat) -> tuple[Any, list[int]]:
    results = _call.bind(*arrays, function=jax.vmap(function, tuple(axes)))
    return results, [0] * len(results)


def _push(arrays: Sequence[Any], tangents: Sequence[Any], *, function: Flat) -> tuple[Any, list[Any]]:
    results = _call.bind(*arrays, function=function)
    moving = [place for place, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    smooth = [place for place, result in enumerate(results) if _is_float(result)]
    count = len(arrays)

    def linear(*values: Any) -> list[Any]:
        def restricted(*moved: Any) -> list[Any]:
            outputs = function(*_with(values[:count], moving, moved))
            return [widen(outputs[place]) for place in smooth]

        return jax.jvp(restricted, [values[place] for place in moving], list(values[count:]))[1]

    pushed = _call.bind(*arrays, *(tangents[place] for place in moving), function=linear)
    still = [ad.Zero(jax.core.ShapedArray(result.shape, jax.dtypes.float0)) for result in results]
    return results, _with(still, smooth, pushed)


def _pull(cotangents: Sequence[Any], *arrays: Any, function: Flat) -> list[Any]:
    linear = [place for place, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    used = [place for place, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    zeros = [np.zeros(arrays[place].aval.shape, arrays[place].aval.dtype) for place in linear]
    count = len(arrays)

    def transposed(*values: Any) -> Sequence[Any]:
        def restricted(*moved: Any) -> list[Any]:
            outputs = function(*_with(values[:count], linear, moved))
            return [outputs[place] for place in used]

        return jax.vjp(restricted, *(values[place] for place in linear))[1](list(values[count:]))

    pulled = _call.bind(*_with(arrays, linear, zeros), *(cotangents[place] for place in used), function=transposed)
    return _with([None] * count, linear, pulled)


_call.def_impl(_evaluate)
_call.def_abstract_eval(_shapes)
mlir.register_lowering(_call, _lower)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _push
ad.primitive_transposes[_call] = _pull


def in_float64(function: Callable[[Any], Any], arguments: Any) -> Any:
    """`function(arguments)` in float64. Leaves that are not being traced reach it with all their digits."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = [place for place, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    fixed = _with(leaves, traced, [None] * len(traced))
    returned: list[Any] = []

    def flat(*arrays: Any) -> list[Any]:
        results, layout = jax.tree.flatten(function(jax.tree.unflatten(structure, _with(fixed, traced, arrays))))
        returned[:] = [layout]
        return results

    arrays = [leaves[place] for place in traced]
    wide = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    results = flat(*map(widen, arrays)) if wide else _call.bind(*arrays, function=flat)
    return jax.tree.unflatten(returned[0], results)
