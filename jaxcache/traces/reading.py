"""The record of how one source was read."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pydantic import ValidationError
from tqdm import tqdm

from jaxcache.errors import InputError, JaxcacheWarning, suggest
from jaxcache.traces.options import FileOptions

Options = TypeVar("Options", bound=FileOptions)
Step = TypeVar("Step")


def validate(model: type[Options], options: Mapping[str, Any]) -> Options:
    """The options as a model, or an error that names the first bad one."""
    for key in options:
        if key not in model.model_fields:
            raise InputError(f"unknown option {key!r}; {suggest(key, model.model_fields)}")
    try:
        return model(**options)
    except ValidationError as error:
        problem = error.errors()[0]
        key = str(problem["loc"][0])
        raise InputError(f"{key} = {options[key]!r}: {problem['msg'][0].lower()}{problem['msg'][1:]}") from None


@dataclass
class Reading:
    """Collects every guess and everything dropped, for the summary and for warnings."""

    name: str
    options: FileOptions
    facts: dict[str, Any] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    guessed_encoding: bool = False
    progress: bool = False

    @classmethod
    def of(cls, source: object, options: FileOptions, progress: bool) -> "Reading":
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the DataFrame"
        return cls(name, options, progress=progress)

    def steps(self, steps: Sequence[Step], doing: str) -> Iterable[Step]:
        """`steps`, with a bar on standard error if progress was asked for and they take a while."""
        return tqdm(steps, doing, leave=False, delay=2, disable=not self.progress)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.name}: {message}")

    def drop(self, what: str, count: Any) -> None:
        if count:
            self.dropped[what] = self.dropped.get(what, 0) + int(count)

    def broken(self, where: str, why: str, count: int = 1) -> None:
        """Stop at broken lines, of which the first is `where`, unless they are to be skipped."""
        if not self.options.skip_broken:
            others = f" ({count - 1:,} more like it)" if count > 1 else ""
            raise self.error(f"{where}: {why}{others}; mend it, or set skip_broken to drop such lines")
        self.drop(f"broken lines, from {where}", count)

    def finish(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Warn of what a user must know, and return the record. `names` is the text that reached the result."""
        if self.guessed_encoding and not all(name.isascii() for name in names):
            self.doubts.append(f"is not UTF-8 and was read as {self.facts['encoding']}; set encoding if that is wrong")
        messages = list(self.doubts)
        if self.dropped:
            messages.append("dropped " + "; ".join(f"{what}: {count:,}" for what, count in self.dropped.items()))
        for message in messages:
            warnings.warn(f"{self.name}: {message}", JaxcacheWarning, stacklevel=4)
        return {**self.facts, "dropped": self.dropped, "warnings": self.doubts}
