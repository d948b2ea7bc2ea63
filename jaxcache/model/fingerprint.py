"""Telling code apart by what it computes: a digest of its traced program, with every constant.

JAX knows a function by its identity, so it keeps an old trace after a global, a closure or a helper has changed.
"""

import contextlib
import dataclasses
import functools
import hashlib
import re
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxcache.model.float64 import widen

# Parameters of an operation that only label it, or that say how to differentiate it.
_IDLE_PARAMETERS = frozenset({"name", "debug_info", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule"})
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")

trace_epoch = jax.make_user_context(None)
"""JAX reuses a trace, or compiled code, only under the value of this context that it was made under."""


@contextlib.contextmanager
def afresh() -> Iterator[None]:
    """Reuse no earlier trace, not even of a helper under `jax.jit` or of the body of a `cond` or a loop."""
    with trace_epoch(object()):
        yield


def trace(function: Callable[..., Any], *example_arguments: Any) -> tuple[ClosedJaxpr, Any]:
    """The program of `function` as it is now, in float64, and the shapes of its results."""
    with afresh(), jax.enable_x64(True):
        return jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*example_arguments)


def of_function(function: Callable[..., Any], *example_arguments: Any) -> str:
    """The digest of what `function` now computes from arguments of these shapes and types."""
    return of_program(trace(function, *example_arguments)[0])


def of_program(program: ClosedJaxpr) -> str:
    """A digest that is the same in every process for the same operations on the same constants.

    Names and source locations do not count. A constant that is being traced counts by its shape and type.
    """
    return _Describer().describe(program)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _describe_type(abstract: Any) -> str:
    return f"{getattr(abstract, 'dtype', type(abstract).__name__)}{getattr(abstract, 'shape', '')}"


def _describe_array(array: Any) -> str:
    if isinstance(array, jax.Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return f"{array.dtype}{_describe_array(jax.random.key_data(array))}"
    numbers = np.asarray(array)
    content = repr(numbers.tolist()).encode() if numbers.dtype == object else numbers.tobytes()
    return _describe_type(numbers) + _digest(content)


class _Describer:
    """Turns a program, and whatever its operations hold, into text."""

    def __init__(self) -> None:
        self.known: dict[int, tuple[Any, str]] = {}  # each holds its object, so that no other can take its id

    def describe(self, value: Any) -> str:
        if id(value) not in self.known:
            self.known[id(value)] = value, "itself"
            self.known[id(value)] = value, self._first_description(value)
        return self.known[id(value)][1]

    def _first_description(self, value: Any) -> str:
        if isinstance(value, ClosedJaxpr):
            return self._program(value.jaxpr, value.consts)
        if isinstance(value, Jaxpr):
            return self._program(value, ())
        if isinstance(value, jax.core.Tracer):
            return _describe_type(value.aval)
        if hasattr(value, "__array__") and not isinstance(value, type):
            return _describe_array(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.describe, value))})"
        if isinstance(value, set | frozenset):
            return str(sorted(map(self.describe, value)))
        if isinstance(value, Mapping):
            return self.describe(list(value.items()))
        if isinstance(value, functools.partial):
            return self.describe((value.func, value.args, value.keywords))
        if isinstance(value, types.FunctionType):
            return self._python_function(value)
        if isinstance(value, types.CodeType):
            return self.describe((value.co_code, value.co_consts, value.co_names))
        if isinstance(value, types.ModuleType):
            return value.__name__
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return self.describe([getattr(value, field.name) for field in dataclasses.fields(value)])
        text = repr(value)
        return text if isinstance(value, str | bytes) else _ADDRESS.sub("", text)

    def _program(self, jaxpr: Jaxpr, constants: Any) -> str:
        numbers: dict[Any, int] = {}

        def variable(atom: Any) -> str:
            name = _describe_array(atom.val) if isinstance(atom, Literal) else numbers.setdefault(atom, len(numbers))
            return f"{name}:{_describe_type(atom.aval)}"

        def variables(atoms: Any) -> str:
            return " ".join(map(variable, atoms))

        lines = [self.describe(list(constants)), variables(jaxpr.constvars), variables(jaxpr.invars)]
        for equation in jaxpr.eqns:
            operation = f"{equation.primitive.name}{self._parameters(equation)}"
            lines.append(f"{operation} {variables(equation.invars)} -> {variables(equation.outvars)}")
        lines.append(variables(jaxpr.outvars))
        return _digest("\n".join(lines).encode())

    def _parameters(self, equation: Any) -> str:
        if equation.primitive.name == "in_float64":  # it holds a function that is traced only when it is compiled
            shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
            return of_function(lambda *arrays: equation.params["function"](*map(widen, arrays)), *shapes)
        names = sorted(equation.params.keys() - _IDLE_PARAMETERS)
        return self.describe([(name, equation.params[name]) for name in names])

    def _python_function(self, function: types.FunctionType) -> str:
        """A callback cannot be traced, so it is known by its bytecode and the values that it names."""
        closure = [cell.cell_contents for cell in function.__closure__ or ()]
        if (function.__module__ or "").partition(".")[0] in ("jax", "numpy", "scipy"):
            return function.__qualname__ + self.describe([value for value in closure if callable(value)])
        named = [function.__globals__.get(name) for name in function.__code__.co_names]
        return self.describe((function.__code__, function.__defaults__, function.__kwdefaults__, closure, named))
