"""The record of how one source was read."""

import io
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from pydantic import ValidationError
from tqdm import tqdm

from jaxcache.errors import InputError, JaxcacheWarning, suggest
from jaxcache.traces.options import FileOptions, Options

PATIENCE = 2  # seconds of a read before its progress is shown

Step = TypeVar("Step")


def validate(model: type[FileOptions], options: Mapping[str, Any]) -> Options:
    """The options, which must all be fields of `model`, or an error that names the first bad one."""
    for key in options:
        if key not in model.model_fields:
            raise InputError(f"unknown option {key!r}; {suggest(key, model.model_fields)}")
    try:
        return Options(**options)
    except ValidationError as error:
        problem = error.errors()[0]
        key, why = str(problem["loc"][0]), problem["msg"].removeprefix("Value error, ")
        raise InputError(f"{key} = {options[key]!r}: {why[0].lower()}{why[1:]}") from None


@dataclass
class Reading:
    """Collects every guess and everything dropped, for the summary and for warnings."""

    name: str
    options: Options
    progress: bool = False
    holds: str = ""  # as the format says
    facts: dict[str, Any] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    guessed_encodings: list[str] = field(default_factory=list)
    began: float = field(default_factory=time.monotonic)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.name}: {message}")

    def doubt(self, message: str) -> None:
        if message not in self.doubts:
            self.doubts.append(message)

    def drop(self, what: str, count: Any) -> None:
        if count:
            self.dropped[what] = self.dropped.get(what, 0) + int(count)

    def broken(self, where: str, why: str, count: int = 1) -> None:
        """Stop at broken lines, of which the first is `where`, unless they are to be skipped."""
        if not self.options.skip_broken:
            others = f" ({count - 1:,} more like it)" if count > 1 else ""
            raise self.error(f"{where}: {why}{others}; mend it, or set skip_broken to drop such lines")
        first = next((what for what in self.dropped if what.startswith("broken")), f"broken lines, from {where}")
        self.drop(first, count)

    @property
    def _bar(self) -> dict[str, Any]:
        return {"leave": False, "delay": max(self.began + PATIENCE - time.monotonic(), 0), "disable": not self.progress}

    def steps(self, steps: Iterable[Step], doing: str, unit: str) -> Iterable[Step]:
        """`steps`, with a bar on standard error if progress was asked for and the read takes a while."""
        return tqdm(steps, doing, unit=f" {unit}", **self._bar)

    def watched(self, data: bytes) -> Any:
        """`data` as a file to open, with such a bar."""
        return tqdm.wrapattr(io.BytesIO(data), "read", len(data), desc="reading", **self._bar)

    def finish(self, names: tuple[str, ...]) -> dict[str, Any]:
        """Warn of what a user must know, and return the record. `names` is the text that reached the result."""
        if self.guessed_encodings and not all(name.isascii() for name in names):
            self.doubt(f"is not UTF-8 and was read as {self.guessed_encodings[0]}; set encoding if that is wrong")
        messages = list(self.doubts)
        if self.dropped:
            messages.append("dropped " + "; ".join(f"{what}: {count:,}" for what, count in self.dropped.items()))
        for message in messages:
            warnings.warn(f"{self.name}: {message}", JaxcacheWarning, stacklevel=4)
        return {**self.facts, "dropped": self.dropped, "warnings": self.doubts}
