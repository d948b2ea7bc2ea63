"""The readers' options. Each is a keyword argument, a scenario key and a flag of `jaxcache trace`."""

from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("expected a number, not true or false")
    return value


def _date_as_text(value: Any) -> Any:
    return value.isoformat() if isinstance(value, date | datetime) else _not_a_flag(value)


Positive = Annotated[float, Field(gt=0, le=1e12), BeforeValidator(_not_a_flag)]
Span = Annotated[float, Field(ge=0, le=1e12), BeforeValidator(_not_a_flag)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_not_a_flag)]
Moment = Annotated[float | str, BeforeValidator(_date_as_text)]

ContactFormat = Literal[
    "snapshots", "konect", "intervals", "durations", "haggle", "one", "ion", "positions", "cabspotting", "one-movement"
]
RequestFormat = Literal["clf", "squid", "requests"]


class FileOptions(BaseModel):
    """How any trace is read. Whatever is left out is worked out from the file."""

    model_config = ConfigDict(extra="forbid", defer_build=True)

    columns: str | list[str] | dict[str, str | int] | None = Field(
        default=None,
        description="What each column holds: in order, as 'time,first,second' with _ for one to skip, "
        "or by name or number from 1, as 'time=when,first=2,second=3'.",
    )
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = Field(
        default=None, description="The unit of the file's numeric times. Results are always in seconds."
    )
    date_format: str | None = Field(default=None, description="How the file writes dates, such as '%d/%m/%Y %H:%M'.")
    start: Moment | None = Field(
        default=None,
        description="Keep what happens from here: seconds on the file's clock, a date, or '+2h' into the file.",
    )
    end: Moment | None = Field(default=None, description="Keep what happens before here; written like start.")
    delimiter: str | None = Field(default=None, description="What separates columns: one character, 'tab' or 'space'.")
    decimal: Literal[".", ","] | None = Field(default=None, description="The decimal mark.")
    encoding: str | None = Field(default=None, description="The text's encoding, such as 'cp1251'.")
    member: str | None = Field(
        default=None, description="The file to read from an archive or folder that holds several."
    )
    skip_broken: bool = Field(
        default=False, description="Drop and count broken lines instead of stopping at the first."
    )
    size_limit: Positive | None = Field(
        default=None,
        description="The most megabytes to read once unpacked (2000). Setting it lifts the limit on the ratio.",
    )


class ContactOptions(FileOptions):
    """How contacts are read and chosen."""

    format: ContactFormat | None = Field(default=None, description="The file's layout.")
    ids: str | int | list[str | int] | None = Field(
        default=None, description="The nodes to keep, such as '21-98' or '3,7,a9'."
    )
    top: Annotated[Count, Field(ge=2)] | None = Field(
        default=None, description="Keep this many nodes: those with the most contacts."
    )
    class_file: Path | None = Field(default=None, description="A table of node id and class.")
    class_column: str | int | list[str | int] | None = Field(
        default=None,
        description="The column of classes, by name or number from 1: in class_file if given, else in the trace, "
        "where contacts take two.",
    )
    step: Span | None = Field(
        default=None, description="Snapshots of a pair at most this many seconds apart are one contact (20)."
    )
    repeat_every: Positive | None = Field(
        default=None, description="A pair meets again after each this many seconds of a long contact."
    )
    radius: Positive | None = Field(default=None, description="Positions within this many metres are in contact (200).")
    max_gap: Span | None = Field(
        default=None, description="A node's position is unknown between fixes more than this many seconds apart (300)."
    )
    max_speed: Positive | None = Field(default=None, description="A move faster than this, in m/s, is a wild fix (55).")


class RequestOptions(FileOptions):
    """How requests are read and chosen."""

    format: RequestFormat | None = Field(default=None, description="The file's layout.")
    top_clients: Count | None = Field(default=None, description="Keep this many clients: those with the most requests.")
    top_items: Count | None = Field(
        default=None, description="Keep this many items: those that the kept clients ask for most."
    )
    successful_only: bool = Field(default=False, description="Keep only a log's GET requests answered with 2xx or 304.")
