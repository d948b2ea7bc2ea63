"""The stretch of time to keep."""

import math
import re
from datetime import UTC, datetime
from typing import NamedTuple

from jaxcache.traces.reader.cells import SECOND, UNITS
from jaxcache.traces.reading import Reading


class Window(NamedTuple):
    """From `start` up to but not including `end`, in microseconds. None is the trace's own edge."""

    start: int | None
    end: int | None


def find_window(first: int, last: int, reading: Reading) -> Window:
    """The window that the options name, in a file that runs from `first` to `last`."""
    start, end = (_moment(key, first, reading) for key in ("start", "end"))
    low, high = first if start is None else start, last if end is None else end
    runs = f"the file runs from {first / SECOND:.15g} to {last / SECOND:.15g} s"
    if start is not None and end is not None and end <= start:
        raise reading.error("end is not after start; give a later end")
    if low > last or (end is not None and end <= first):
        raise reading.error(f"{runs}, outside the window; set start and end on that clock, or like '+2h' into the file")
    if high - low > 2 * (min(high, last) - max(low, first)):
        reading.doubt(f"{runs}, under half of the window, which lowers every rate; check start and end")
    return Window(start, end)


def _moment(key: str, first: int, reading: Reading) -> int | None:
    given = getattr(reading.options, key)
    if given is None:
        return None
    text = str(given).strip()
    try:
        if offset := re.fullmatch(rf"\+\s*([\d.]+)\s*({'|'.join(UNITS)})?", text):
            moment = float(offset[1]) * UNITS[offset[2] or "s"] + first
        elif re.match(r"\d{4}-\d\d-\d\d", text):
            date = datetime.fromisoformat(text)
            moment = date.replace(tzinfo=date.tzinfo or UTC).timestamp() * SECOND
        else:
            moment = float(text) * SECOND
    except ValueError:
        moment = math.nan
    if not abs(moment) < 2**61:
        raise reading.error(f"{key} = {given!r} is not a time; give seconds, a date like '2008-05-27 08:00', or '+2h'")
    return round(moment)
