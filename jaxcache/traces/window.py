"""The stretch of time to keep."""

import math
import re
from datetime import UTC, datetime

import numpy as np

from jaxcache.traces.arrays import LARGEST, SECOND, UNITS, Ints, spaced
from jaxcache.traces.reading import Reading

Window = tuple[int, int]  # from the first up to but not including the second, in microseconds


def find_window(starts: Ints, ends: Ints, reading: Reading) -> Window:
    """The window that the options name in a file of these times. An edge that they leave open is the file's own."""
    first, last, options = int(starts.min()), int(ends.max()), reading.options
    low = first if options.start is None else _moment("start", first, reading)
    high = last + 1 if options.end is None else _moment("end", first, reading)
    runs = f"the file runs from {first / SECOND:.15g} to {last / SECOND:.15g} s"
    if high <= low and None not in (options.start, options.end):
        raise reading.error("end is not after start; give a later end")
    if low > last or high <= first:
        raise reading.error(f"{runs}, outside the window; set start and end on that clock, or like '+2h' into the file")
    if high - low > 2 * (min(high, last + 1) - max(low, first)):
        reading.doubt(f"{runs}, under half of the window, which lowers every rate; check start and end")
    return low, high


def clock(starts: Ints, ends: Ints, window: Window, reading: Reading) -> tuple[int, float]:
    """The origin of what was kept, and its duration in seconds."""
    options = reading.options
    origin = int(starts.min()) if options.start is None else window[0]
    last = int(ends.max()) if options.end is None else window[1]
    low, high = np.quantile(starts[spaced(starts)], 0.01), np.quantile(ends[spaced(ends)], 0.99)
    if last - origin > 10 * (high - low) and None in (options.start, options.end):
        reading.doubt(
            f"lasts {(last - origin) / SECOND:,.0f} s, but nearly all is from {low // SECOND:.0f} to "
            f"{high // SECOND:.0f}, and a stray time lowers every rate; set start and end to say what it covers"
        )
    return origin, (last - origin) / SECOND


def _moment(key: str, first: int, reading: Reading) -> int:
    given = getattr(reading.options, key)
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
    if not abs(moment) < LARGEST:
        raise reading.error(f"{key} = {given!r} is not a time; give seconds, a date like '2008-05-27 08:00', or '+2h'")
    return round(moment)
