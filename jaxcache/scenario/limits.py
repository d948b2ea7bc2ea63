"""The largest study that is accepted. Each limit is checked before anything of that size is built."""

from jaxcache.errors import InputError

LIMITS = {
    "points in the sweep": (10_000_000, "sweep fewer values"),
    "cells": (100_000_000, "lower replicates, or sweep fewer values"),
    "nodes": (1_000_000, "lower network.nodes"),
    "classes": (5_000, "use fewer; on a trace, set network.top or network.by_class"),
    "items": (10_000_000, "lower demand.items, or set demand.top_items"),
    "classes times items": (50_000_000, "use fewer classes or items"),
    "bytes for one network": (8 * 10**9, "use fewer nodes or items, or record less"),
    "events in one network": (4 * 10**9, "shorten horizon, or lower the rates"),
    "bytes of results in memory": (8 * 10**9, "give an output store, or record less"),
    "bytes in the store": (10**12, "record less, or lower record_times or replicates"),
}


def check(what: str, figure: float) -> None:
    limit, mend = LIMITS[what]
    if figure > limit:
        shown = f"{int(figure):,}" if figure < 1e18 else f"{float(min(figure, 1e308)):.3g}"
        raise InputError(f"{shown} {what} is past the limit of {limit:,}; {mend}")
