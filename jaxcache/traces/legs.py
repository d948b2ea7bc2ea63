"""Fixes to the straight moves between them, less the fixes that are wild and the gaps that are too long."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcache.traces.arrays import SECOND, Bools, Codes, Floats, Ints, order_by
from jaxcache.traces.reader.rows import Rows
from jaxcache.traces.reading import Reading
from jaxcache.traces.window import Window, find_window

EARTH_RADIUS = 6_371_008.8  # metres, the mean
RADIUS = 200.0
MAX_GAP = 300.0
MAX_SPEED = 55.0
LEAP = 1e5  # m/s; a simulator's node that moves faster was set down elsewhere
WILD_RUN = 3  # the most fixes in a row that a jump away and a jump back mark as wild


@dataclass
class Fixes:
    node: Codes
    time: Ints
    place: Floats  # metres, a row for each axis

    def keep(self, chosen: Ints) -> None:
        for name in ("node", "time", "place"):  # one at a time, to spare memory
            setattr(self, name, getattr(self, name).take(chosen, axis=-1))

    def steps(self) -> tuple[Floats, Floats]:
        """The seconds and the speed from each fix to the next: infinity and 0 where that is another node's."""
        seconds = np.where(self.node[1:] == self.node[:-1], np.diff(self.time) / SECOND, np.inf)
        return seconds, np.sqrt(sum(np.diff(axis) ** 2 for axis in self.place)) / seconds


class Legs(NamedTuple):
    """A leg runs from a fix of `first`, which are in order of time, to the next fix if it goes `onward`."""

    fixes: Fixes
    first: Ints
    onward: Bools  # for each fix
    window: Window


def find_legs(node: Codes, rows: Rows, reading: Reading) -> Legs:
    """Empties `rows`."""
    unit = "degrees" if "latitude" in rows else reading.options.coordinates or "metres"
    axes = ("longitude", "latitude") if "latitude" in rows else ("x", "y", "z")
    fixes = Fixes(node, rows.pop("time").to_numpy(), np.stack([rows.pop(axis) for axis in axes if axis in rows]))
    if unit == "degrees":
        _lay_on_the_globe(fixes, reading)
    if not len(fixes.time):
        raise reading.error("has no usable position")
    window = find_window(fixes.time, fixes.time, reading)
    reading.facts |= {"fixes": len(fixes.time), "coordinates": unit, "radius": reading.options.radius or RADIUS}
    _sort(fixes, reading)
    if unit == "metres" and reading.options.coordinates is None:
        _doubt_metres(fixes, reading)
    if reading.holds == "waypoints":  # a node stays at its last for as long as any other moves
        last = np.flatnonzero(np.append(np.diff(fixes.node) > 0, True) & (fixes.time < fixes.time.max()))
        fixes.keep(np.insert(np.arange(len(fixes.time)), last, last))
        fixes.time[last + np.arange(len(last)) + 1] = fixes.time.max()
    onward = np.append(_followed(fixes, reading), False)[: len(fixes.time)]
    first = np.flatnonzero(onward | ~np.roll(onward, 1))  # a fix on its own is a leg of no length
    first = first[(fixes.time[first + onward[first]] >= window[0]) & (fixes.time[first] <= window[1])]
    return Legs(fixes, first[np.argsort(fixes.time[first], kind="stable")], onward, window)


def _lay_on_the_globe(fixes: Fixes, reading: Reading) -> None:
    """Degrees to three dimensions, where short straight distances are right at any latitude and over the date line."""
    east, north = fixes.place[:2]
    outside = (np.abs(north) > 90) | (np.abs(east) > 360)
    if 2 * outside.sum() > len(outside):
        mend = "remove coordinates" if reading.options.coordinates else "set columns to swap them, or to x and y"
        raise reading.error(f"most latitudes or longitudes are not degrees; {mend}")
    unset = (north == 0) & (east == 0)  # what a receiver reports with no fix, unless the trace is near there
    unset &= np.abs(north[~unset]).min(initial=90) + np.abs(east[~unset]).min(initial=180) > 1
    reading.drop("fixes off the globe or at 0, 0", np.sum(outside | unset))
    fixes.keep(np.flatnonzero(~outside & ~unset))
    east, north = np.radians(fixes.place[:2], out=fixes.place[:2])
    fixes.place = np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])
    fixes.place *= EARTH_RADIUS


def _sort(fixes: Fixes, reading: Reading) -> None:
    """By node and time, with one fix for each. Of several, the one kept does not depend on the order of the rows."""
    fixes.keep(order_by(fixes.node, fixes.time, *fixes.place[::-1]))
    again = np.append(False, (np.diff(fixes.node) == 0) & (np.diff(fixes.time) == 0))
    moved = (fixes.place[:, again] != fixes.place[:, np.roll(again, -1)]).any(axis=0)
    reading.drop("fixes that put a node in a second place at one time", moved.sum())
    fixes.keep(np.flatnonzero(~again))


def _doubt_metres(fixes: Fixes, reading: Reading) -> None:
    """Degrees, taken for metres, crawl about within the bounds of the globe."""
    if np.abs(fixes.place).max() > 180 or not (fixes.place % 1).any():
        return
    speed, extent = fixes.steps()[1], np.linalg.norm(np.ptp(fixes.place, axis=1))
    if np.median(speed[speed > 0]) < 0.005 if speed.any() else extent < 1:
        message = "x and y look like longitude and latitude; set coordinates to 'degrees' or 'metres'"
        if extent < reading.facts["radius"]:  # as metres, all nodes would always be in range
            raise reading.error(message)
        reading.doubt(f"was read in metres, but {message}")


def _followed(fixes: Fixes, reading: Reading) -> Bools:
    """Drop the wild fixes, and say which of the steps left are followed."""
    options, measured = reading.options, reading.holds == "positions"
    max_gap, max_speed = _usual_limits(fixes, reading) if measured else (1e300, options.max_speed or LEAP)
    max_gap = max_gap if options.max_gap is None else options.max_gap
    if measured or options.max_speed:
        wild = _wild(fixes, max_gap, max_speed)
        reading.drop(f"wild fixes (over {max_speed:.0f} m/s)", wild.sum())
        reading.facts["max_speed"] = max_speed
        fixes.keep(np.flatnonzero(~wild))
    seconds, speed = fixes.steps()
    too_long, too_fast = np.isfinite(seconds) & (seconds > max_gap), (seconds <= max_gap) & (speed > max_speed)
    cut = {"max_gap": float(seconds[too_long].sum()), "max_speed": float(seconds[too_fast].sum())}
    reading.facts["max_gap"] = max_gap if measured else options.max_gap
    reading.facts |= {"gaps": int(np.sum(too_long | too_fast)), "time_cut": cut}
    if too_long.any() and options.max_gap is None:
        share, longest = cut["max_gap"] / seconds[np.isfinite(seconds)].sum(), np.ceil(seconds[too_long].max())
        reading.doubt(
            f"max_gap cut {cut['max_gap']:,.0f} s, {share:.1%} of the nodes' time; "
            f"set it to {max_gap:g} to confirm that, or up to {longest:.0f} to bridge the gaps"
        )
    return (seconds <= max_gap) & ~too_fast


def _usual_limits(fixes: Fixes, reading: Reading) -> tuple[float, float]:
    """The defaults suit cars fixed every minute; they stretch where fixes are rarer or nodes faster."""
    (seconds, speed), options = fixes.steps(), reading.options
    same = np.isfinite(seconds)
    usual_gap, usual_speed = (float(np.median(values[same])) if same.any() else 0.0 for values in (seconds, speed))
    max_gap, max_speed = max(MAX_GAP, 3 * usual_gap), max(MAX_SPEED, 3 * usual_speed if same.sum() >= 20 else 0)
    if options.max_gap is None and max_gap > MAX_GAP:
        reading.doubt(f"fixes are {usual_gap:g} s apart, so gaps up to {max_gap:g} s were bridged; set max_gap")
    if options.max_speed is None and max_speed > MAX_SPEED:
        reading.doubt(f"nodes move fast, so speeds up to {max_speed:.0f} m/s were believed; set max_speed")
    return max_gap, options.max_speed or max_speed


def _wild(fixes: Fixes, max_gap: float, max_speed: float) -> Bools:
    seconds, speed = fixes.steps()
    jump = np.r_[False, speed > max_speed, False]
    edges = np.flatnonzero(jump | np.r_[True, seconds > max_gap, True])
    length, jumps = np.diff(edges), jump[edges[:-1]].astype(int) + jump[edges[1:]]
    return np.repeat(((length == 1) & (jumps > 0)) | ((length <= WILD_RUN) & (jumps == 2)), length)
