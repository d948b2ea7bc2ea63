"""The readers' options. Each is a keyword argument, a scenario key and a flag of `jaxcache trace`."""

import pkgutil
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from jaxcache.errors import suggest

_FILES = pkgutil.iter_modules([str(Path(__file__).with_name("formats"))])  # listed, not imported: they need pandas
FORMATS = [file.name.replace("_", "-") for file in _FILES if not file.name.startswith("_")]


def _plain(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value.isoformat() if isinstance(value, date) else value


def _known_format(name: str) -> str:
    if name not in FORMATS:
        raise ValueError(f"is unknown; {suggest(name, FORMATS)}")
    return name


def _help(text: str, default: Any = None) -> Any:
    return Field(default=default, description=text)


Positive = Annotated[float, Field(gt=0, le=1e12), BeforeValidator(_plain)]
Span = Annotated[float, Field(ge=0, le=1e12), BeforeValidator(_plain)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_plain)]
Moment = Annotated[float | str, BeforeValidator(_plain)]
Names = str | int | list[str | int]


class FileOptions(BaseModel):
    """How any trace is read. Whatever is left out is worked out from the file."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    format: Annotated[str, AfterValidator(_known_format)] | None = _help(f"The file's layout: {', '.join(FORMATS)}.")
    columns: str | list[str] | dict[str, str | int] | None = _help(
        "What each column holds: in order, as 'time,first,_,second', or by heading or number, as 'time=when,first=2'."
    )
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = _help("The unit of the file's numeric times.")
    date_format: str | None = _help("How the file writes dates, such as '%d/%m/%Y %H:%M'.")
    start: Moment | None = _help("Keep what happens from here: seconds on the file's clock, a date, or '+2h' into it.")
    end: Moment | None = _help("Keep what happens before here; written like start.")
    delimiter: str | None = _help("What separates columns: one character, 'tab' or 'space'.")
    decimal: Literal[".", ","] | None = _help("The decimal mark.")
    encoding: str | None = _help("The text's encoding, such as 'cp1251'.")
    member: str | None = _help("The file to read from an archive or folder that holds several.")
    skip_broken: bool = _help("Drop and count broken lines instead of stopping at the first.", False)
    size_limit: Positive | None = _help("The most megabytes to unpack (2000). It lifts the limit on the ratio too.")


class ContactOptions(FileOptions):
    """How contacts are read and chosen."""

    ids: Names | None = _help("The nodes to keep, such as '21-98' or '3,7,a9'.")
    top: Annotated[Count, Field(ge=2)] | None = _help("Keep this many nodes: those with the most contacts.")
    class_file: Path | None = _help("A table of node id and class.")
    class_column: Names | None = _help("The column of classes in class_file, or else the columns in the trace.")
    step: Span | None = _help("Snapshots of a pair at most this many seconds apart are one contact (20).")
    repeat_every: Positive | None = _help("A pair meets again after each this many seconds of a long contact.")
    radius: Positive | None = _help("Positions within this many metres are in contact (200).")
    coordinates: Literal["metres", "degrees"] | None = _help("Whether x and y are in 'metres' or 'degrees'.")
    max_gap: Span | None = _help("A node is nowhere between fixes more than this many seconds apart (300).")
    max_speed: Positive | None = _help("A move faster than this, in m/s, is a wild fix (55).")


class RequestOptions(FileOptions):
    """How requests are read and chosen."""

    clients: Annotated[Count, Field(le=10**6)] | None = _help("Deal a log without clients at random to this many.")
    clients_seed: Annotated[int, Field(ge=0)] | None = _help("The seed of that deal (0).")
    top_clients: Count | None = _help("Keep this many clients: those with the most requests.")
    top_items: Count | None = _help("Keep this many items: those that the kept clients ask for most.")
    successful_only: bool = _help("Keep only a log's GET requests answered with 2xx or 304.", False)


class Options(RequestOptions, ContactOptions):
    """All of them, for the code that reads a file before it knows what the file holds."""
