"""A user's function as it was at one moment, which is safe as a key to compiled code."""

import contextlib
from collections.abc import Callable
from typing import Any, Self

import cloudpickle
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxcache.errors import InputError
from jaxcache.model.fingerprint import of_function, of_program, trace
from jaxcache.model.pytree import is_traced


class Snapshot:
    """Calls the program that `function` had when it was traced, whatever has since become of its globals and helpers.

    Snapshots are equal if they compute the same. One takes float64 arguments of the shapes of its `examples`.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        self.__wrapped__ = function
        self.shapes = jax.tree.map(jnp.shape, examples)
        self._examples = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), "float64"), examples)
        self._traced: tuple[ClosedJaxpr, Any] | None = None
        self.fingerprint = self._trace()
        self.captures_tracers = is_traced(self.program().consts)
        # A program cannot be pickled, so another process traces the function again, as it is pickled now.
        self._pickled: bytes | None = None
        with contextlib.suppress(Exception):  # it matters only if the snapshot is pickled, which then raises this
            self._pickled = cloudpickle.dumps(function)

    def _run(self, *arguments: Any) -> Any:
        """How the function takes its arguments."""
        return self.__wrapped__(*arguments)

    def _trace(self) -> str:
        program, results = trace(self._run, *self._examples)
        self._traced = program, jax.tree.structure(results)
        digest = of_program(program)
        if "custom_jvp_call" not in str(program):
            return digest
        # The rule for a derivative is not part of the program.
        return of_function(lambda *arguments: jax.jvp(self.evaluate, arguments, arguments), *self._examples)

    def _current(self) -> tuple[ClosedJaxpr, Any]:
        if self._traced is None and self._trace() != self.fingerprint:
            self._traced = None
            raise InputError(
                f"the function {getattr(self.__wrapped__, '__name__', '')} computes something else here than where it "
                "was given; give it again after editing it, and pass values that change as parameters"
            )
        assert self._traced is not None
        return self._traced

    def program(self) -> ClosedJaxpr:
        return self._current()[0]

    def evaluate(self, *arguments: Any) -> Any:
        program, results = self._current()
        leaves = (jnp.asarray(leaf, "float64") for leaf in jax.tree.leaves(arguments))
        return results.unflatten(jaxpr_as_fun(program)(*leaves))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshot) or self.captures_tracers or other.captures_tracers:
            return self is other
        same_results = self._traced is None or other._traced is None or self._traced[1] == other._traced[1]
        return self.fingerprint == other.fingerprint and same_results

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        pickled = self._pickled or cloudpickle.dumps(self.__wrapped__)
        return vars(self) | {"__wrapped__": None, "_traced": None, "_pickled": pickled}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, __wrapped__=cloudpickle.loads(state["_pickled"]))


class Elementwise(Snapshot):
    """A snapshot of `function(number, **parameters)`, which applies it to each number of an array."""

    def __init__(self, function: Callable[..., Any], parameters: dict[str, Any]) -> None:
        super().__init__(function, 1.0, parameters)

    def _run(self, *arguments: Any) -> Any:
        number, parameters = arguments
        return jnp.asarray(self.__wrapped__(number, **parameters), "float64").reshape(())

    def __call__(self, numbers: Any, /, **parameters: Any) -> Any:
        def each(number: Any) -> Any:
            return self.evaluate(number, parameters)

        if jnp.ndim(numbers) == 0:
            return each(numbers)
        return jax.vmap(each)(jnp.ravel(numbers)).reshape(jnp.shape(numbers))
