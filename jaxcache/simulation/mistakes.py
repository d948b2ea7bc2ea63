"""The usual mistakes in a user's protocol, told in a few words with the user's own line.

What might be meant, or what a working program might do, gets a warning. The rest is an error.
"""

import difflib
import functools
import inspect
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from jaxcache.engine import bits, blame
from jaxcache.engine.blame import Line
from jaxcache.engine.machine import Machine, Table
from jaxcache.errors import InputError, JaxcacheWarning, suggest
from jaxcache.simulation.policy import Policy, is_built_in

_LIKENESS = 0.85  # of a method's name to a hook's, from which it is taken for a slip of the pen
_MENDS = {
    jax.errors.TracerBoolConversionError: (
        "Python's `if`, `while`, `and`, `or` and `not` cannot test a value of the simulation; put the branch in a "
        "function under @sim.when(condition), choose with jnp.where, and combine conditions with &, | and ~"
    ),
    jax.errors.TracerIntegerConversionError: (
        "Python cannot count or index with a value of the simulation, and a policy's numbers are such values; loop in "
        "a function under @sim.repeat(count), and index a jnp.array or a table"
    ),
    jax.errors.TracerArrayConversionError: (
        "NumPy cannot take a value of the simulation; use jax.numpy, and keep what changes in a sim.table"
    ),
    jax.errors.ConcretizationTypeError: (
        "a value of the simulation, such as one of the policy's numbers, is no plain number; compute with jax.numpy, "
        "and take shapes from sim.nodes, sim.items or an array made in `prepare`"
    ),
    jax.errors.UnexpectedTracerError: (
        "this uses a value from a hook or a decorated function that has ended; pass it on through a sim.table. To read "
        "tables under jax.vmap or jax.lax, put that call within sim.look(lambda: ...)"
    ),
}


def _warn(line: Line, message: str) -> None:
    warnings.warn(line.says(message), JaxcacheWarning, stacklevel=2)


def _base(kind: type) -> type:
    """`DelayPolicy` or `CostPolicy`."""
    return next(base for base in kind.__mro__ if Policy in base.__bases__)


def _hooks(kind: type) -> list[str]:
    """The names of the methods that a simulation calls with itself."""
    methods = inspect.getmembers(_base(kind), inspect.isfunction)
    return [name for name, method in methods if "sim" in inspect.signature(method).parameters]


def warn_of_stray_hooks(kind: type) -> None:
    """Warn of methods that look like hooks, but that nothing will call as such."""
    known = [name for name, _ in inspect.getmembers(_base(kind), inspect.isfunction)]
    inherited = {name for base in kind.__mro__ if is_built_in(base) for name in vars(base)}
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if name.startswith("_") or name in inherited:
            continue
        if name.startswith(("on_", "before_", "after_")) or difflib.get_close_matches(name, known, cutoff=_LIKENESS):
            _warn(
                blame.definition(method),
                f"{kind.__name__}.{name} is no hook, so the simulator never calls it; rename it to one of "
                f"{', '.join(_hooks(kind))}, or begin its name with _ if it is a helper",
            )


def _explanation(error: Exception) -> str | None:
    """What is wrong and how to mend it; None for an error that speaks for itself."""
    if mend := next((mend for kind, mend in _MENDS.items() if isinstance(error, kind)), None):
        return mend
    if isinstance(error, AttributeError):
        if not is_built_in(type(error.obj)) or isinstance(error.obj, Policy):
            return None
        offered = [name for name in dir(error.obj) if not name.startswith("_")]
        if error.name in ("plan", "keep"):
            return f"{error.name} is for a study of cost; in one of delay, use sim.store(node, item, evict=other)"
        return f"there is no {error.name!r} here; {suggest(str(error.name), offered)}"
    if not isinstance(error, TypeError | ValueError | IndexError):
        return None
    said = str(error).partition("\n")[0].rstrip(".")
    return f"{said}; read a table as t[index], or all of it as t[...]" if "Table" in said else said


def _explained(error: Exception, hook: Callable[..., Any]) -> InputError | None:
    lines = [Line(frame.f_code.co_filename, number) for frame, number in traceback.walk_tb(error.__traceback__)]
    line, explanation = blame.first_of_user(reversed(lines)), _explanation(error)
    if explanation is None or (line is not None and line.text.startswith("raise ")):
        return None
    return InputError((line or blame.definition(hook)).says(explanation))


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        if equation.primitive.name in ("while", "cond", "scan") or equation.params.get("name") == "<lambda>":
            for inner in jaxprs_in_params(equation.params):
                yield from _equations(inner)


def _takes_set_for_booleans(equation: JaxprEqn) -> bool:
    """Whether an operation treats the packed words of a set as a mask, as numbers to weigh with, or as flags to add."""
    if not equation.invars or not equation.outvars:
        return False
    given: Any = equation.invars[0].aval
    result: Any = equation.outvars[0].aval
    if getattr(given, "dtype", None) != bits.U64 or given.ndim != 1:
        return False
    if equation.params.get("name") == "_where":
        return result.shape != given.shape
    weighs = equation.primitive.name == "convert_element_type" and jnp.issubdtype(result.dtype, jnp.floating)
    return weighs or equation.primitive.name == "argmax"


def _warn_of_sets_as_booleans(jaxpr: Jaxpr) -> None:
    for equation in filter(_takes_set_for_booleans, _equations(jaxpr)):
        frames = getattr(equation.source_info.traceback, "frames", ())
        if line := blame.first_of_user(Line(frame.file_name, frame.line_num) for frame in frames):
            _warn(line, "a set is packed bits, not a boolean for each item; use sim.as_booleans(set) or sim.best")


class _Guard:
    """Stands between a simulation and the hooks of one policy."""

    def __init__(self, machine: Machine) -> None:
        self._machine, self._rehearsed = machine, {"start"}
        self._running: str | None = None

    def assign(self, policy: Policy, name: str, value: Any) -> None:
        line = blame.first_of_user(blame.stack())
        if line and self._running not in (None, "start") and not isinstance(value, Table | bits.Sets):
            _warn(
                line,
                f"self.{name} does not last from one event to the next, since a hook is traced and not run at each; "
                f"make it a table in `start`, self.{name} = sim.table(...), and assign to self.{name}[...]",
            )
        object.__setattr__(policy, name, value)

    def _rehearse(self, policy: Policy, call: Callable[[], Any]) -> None:
        """Trace a hook on its own, to look at its operations."""
        attributes = dict(vars(policy))
        _warn_of_sets_as_booleans(self._machine.rehearse(call))
        vars(policy).clear()
        vars(policy).update(attributes)

    def around(self, name: str, hook: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(hook)
        def guarded(policy: Policy, *arguments: Any, **keywords: Any) -> Any:
            call = functools.partial(hook, policy, *arguments, **keywords)
            if self._running is not None:
                return call()
            self._running = name
            try:
                if name not in self._rehearsed and not self._machine.lockstep:
                    self._rehearsed.add(name)
                    self._rehearse(policy, call)
                return call()
            except Exception as error:
                if (explained := _explained(error, hook)) is None:
                    raise
            finally:
                self._running = None
            raise explained

        return guarded


def guard(policy: Policy, machine: Machine) -> None:
    """Make a user's policy tell of its mistakes while its hooks are traced."""
    kind, between = type(policy), _Guard(machine)
    own = [name for name in _hooks(kind) if getattr(kind, name) is not getattr(_base(kind), name)]
    members: dict[str, Any] = {name: between.around(name, getattr(kind, name)) for name in own}
    members |= {"__module__": kind.__module__, "__setattr__": lambda *arguments: between.assign(*arguments)}
    object.__setattr__(policy, "__class__", type(kind.__name__, (kind,), members))
