"""Everything that leans on how XLA compiles. Without it results are the same, and many times slower.

XLA:CPU dispatches each operation of a loop on its own, unless the loop sits in a call marked as small: `one_kernel`.
It also copies a whole array at an update unless it can prove that all earlier reads are over. So a read is `sealed`,
which keeps it from being fused into code that runs after the update, and the update's index is made to depend on the
read through `zero_after`. XLA's own cure, `xla_cpu_copy_insertion_use_region_analysis`, gives wrong results on nested
loops in JAX 0.10.2 and 0.12.1, and must stay off.
"""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxcache.errors import JaxcacheWarning

_OPTIONS = {
    # These would split reductions and large updates into windows, threads or library calls, which a kernel cannot hold.
    "xla_disable_hlo_passes": "tree_reduction_rewriter,cpu-parallel-task-assigner,dot-library-passes",
    "xla_cpu_prefer_vector_width": 512,
}
_OUTER_LOOPS = 3  # over networks, pauses and blocks of events: a copy outside the innermost is rare
_HARMLESS_COPY = 1000  # entries
_UNFIT = re.compile(
    r"scatter|sort|top_k|dot_general|conv_general|fft|callback|debug_|ffi_call|threefry|random_|rng_"
    r"|^(lu|qr|svd|eigh?|geqrf|geqp3|schur)$|cholesky|triangular_solve|tridiagonal|hessenberg|householder"
)

_copy = jax.jit(jnp.copy)


def _marked(results: Any, **attributes: str) -> Any:
    """Mark the call that gave `results`. Marking by context would also reach, and so seal, every call within it."""
    return jax.tree.map(lambda result: set_xla_metadata(result, inlineable="false", **attributes), results)


def sealed(jitted: Callable[..., Any], *arguments: Any) -> Any:
    """Call a jitted function so that XLA fuses nothing into or out of it. LLVM still inlines it."""
    return _marked(jitted(*arguments))


def kept(values: Array) -> Array:
    """The same values, computed once into memory. XLA would compute them again in each of their uses."""
    return sealed(_copy, values)


def zero_after(values: Iterable[Array]) -> Array:
    """0, once all `values` are computed. XLA cannot see that it is 0; LLVM can, so it costs nothing."""
    zero = jnp.int32(0)
    for value in map(jnp.asarray, values):
        first = jax.lax.reshape(jax.lax.slice(value, (0,) * value.ndim, (1,) * value.ndim), ()) if value.ndim else value
        zero = jax.lax.bitwise_or(zero, first.astype(bool).astype(jnp.int32))
    return jax.lax.shift_right_logical(zero, jnp.int32(1))


def read_first(value: Array, array: Array) -> tuple[Array, Array]:
    """The same two, such that a GPU reads `value` before it updates `array`, and so need not copy it.

    XLA:CPU drops this barrier too early. `zero_after` is no cure under `vmap`, where it takes minutes to compile.
    """
    return jax.lax.optimization_barrier((value, array))


def unhoisted(values: Any) -> Any:
    """The same values, such that no work on them moves out of a loop, where it would be fused and rounded otherwise."""
    return jax.lax.optimization_barrier(values)


def one_kernel(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)` as a single piece of machine code, loops and branches included."""

    def kernel(*same: Any) -> Any:
        return sealed(jax.jit(function), *same)

    # JAX 0.10.2 aborts on a kernel argument that nothing uses; the inner call uses them all.
    return _marked(jax.jit(kernel)(*arguments), xla_cpu_small_call="true")


def _primitives(jaxpr: Jaxpr, inside: bool = False) -> Iterator[str]:
    """The names of the operations within `one_kernel`."""
    for equation in jaxpr.eqns:
        if inside:
            yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner, inside or equation.params.get("name") == "kernel")


def _size(shape: str) -> int:
    return math.prod(map(int, re.findall(r"\d+", shape.partition("[")[2])))


def copies_in_loops(text: str, outer: int = 1) -> list[str]:
    """The copies of arrays that a compiled program makes in loops nested within `outer` others."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))
    found = []

    def visit(name: str, depth: int) -> None:
        for line in bodies[name].splitlines():
            copy = re.search(r"= (\w+\[([\d,]+)\])\S* copy\(", line)
            if copy and depth > outer and _size(copy[1]) > 1:
                found.append(copy[1])
            for callee in re.findall(r"%([\w.-]+)", line.partition("), ")[2]):
                if callee in bodies and " fusion(" not in line:
                    visit(callee, depth + (" while(" in line))

    visit(re.findall(r"^ENTRY %([\w.-]+)", text, re.M)[0], 0)
    return found


def compile_for_cpu(program: Callable[[Callable[..., Any]], Callable[..., Any]], *arguments: Any) -> Any:
    """Compile `program(one_kernel)`, or, with a warning, the same program with a plain call in its place."""
    traced = jax.jit(program(one_kernel)).trace(*arguments)
    if unfit := {name for name in _primitives(traced.jaxpr.jaxpr) if _UNFIT.search(name)}:
        reason = f"the policy or utility uses {', '.join(sorted(unfit))}, which XLA cannot put in one kernel"
    else:
        try:
            compiled = traced.lower().compile(_OPTIONS)
        except jax.errors.JaxRuntimeError as error:
            reason = f"JAX {jax.__version__} would not compile it as one kernel ({str(error)[:200]})"
        else:
            text = compiled.as_text()
            if not re.search(r" call\(.*xla_cpu_small_call", text):
                _warn(f"JAX {jax.__version__} did not keep it as one kernel")
            elif large := [shape for shape in copies_in_loops(text, _OUTER_LOOPS) if _size(shape) > _HARMLESS_COPY]:
                _warn(f"JAX {jax.__version__} copies a whole table, {large[0]}, within it")
            return compiled
    _warn(reason)
    return jax.jit(program(lambda function, *rest: function(*rest))).lower(*arguments).compile()


def _warn(reason: str) -> None:
    message = f"the event loop is off its fast path: {reason}. Results are right, but take many times longer"
    warnings.warn(message, JaxcacheWarning, stacklevel=2)
