"""The waits and circles of all nodes, in blocks of equal size for JAX. A trace that is too large is sampled."""

import collections
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcache.errors import InputError
from jaxcache.model.network import Network, node_classes, whole_nodes
from jaxcache.model.pytree import Pytree, is_traced
from jaxcache.theory.trace.replay import Meetings, Requests, TraceReplay, split
from jaxcache.theory.trace.waits import EVERYONE, Circles, Waits, waits_of
from jaxcache.theory.trace.worth import item_kinds, patience

GRAIN = 16  # blocks come in multiples of this
_SAMPLES = 16  # independent samples of a trace, whose spread gives the error
_MOST_CELLS = 25_000_000  # spans of request times, times partners
_MOST_WORK = 250_000_000  # waits, times the numbers that each one takes
_KIND_WORK = 8  # a wait's worth under one utility costs as much as this many numbers


class _Part(NamedTuple):
    """One node's waits and circles in one sample."""

    node: int
    sample: int
    waits: Waits
    circles: Circles


class _Outline(NamedTuple):
    """All that a layout takes from a network."""

    node_class: tuple[int, ...]
    item_kind: tuple[int, ...]
    patience: float
    slot: float | None


class WaitBlocks(NamedTuple):
    """Each block has waits of one class of nodes, to be valued under its utility for each of the block's `items`."""

    node_class: Any
    items: Any
    waits: Waits


class CircleBlocks(NamedTuple):
    """Each block has circles of one `node` in one `sample`. Waits number the circles through all the blocks."""

    node: Any
    sample: Any
    circles: Circles


class Layout(Pytree):
    """A replay, made ready for the welfare of any placement.

    It serves any network with the classes, items and slot of the one that it was made for, whose utility has the same
    form and no later deadline. `samples` is 1 if it is exact. `column` says which of a block's `items` has the utility
    of each item, and `stand_in` is a delay longer than that of any request that a meeting serves.
    """

    static = ("samples", "logged")

    def __init__(self, parts: Sequence[_Part], outline: _Outline, samples: int, logged: bool) -> None:
        self.samples, self.logged = samples, logged
        self.node_class = np.array(outline.node_class)
        _, examples, kind = np.unique(outline.item_kind, return_index=True, return_inverse=True)
        self.column = np.zeros(1, int) if logged else kind
        self.circle_blocks, offsets = _circle_blocks(parts)
        groups: dict[tuple[int, tuple[int, ...]], list[Waits]] = collections.defaultdict(list)
        for part, offset in zip(parts, offsets, strict=True):
            node_class, waits = outline.node_class[part.node], _renumbered(part.waits, offset, outline.slot, logged)
            if not logged:
                groups[node_class, tuple(examples)].append(waits)
                continue
            kinds, which = np.unique(kind[part.circles.item[part.waits.before]], return_inverse=True)
            for own, places in zip(kinds, split(which, len(kinds)), strict=True):
                groups[node_class, (examples[own],)].append(Waits(*(field[places] for field in waits)))
        self.wait_blocks = _wait_blocks(groups)
        delays = self.wait_blocks.waits.longest
        self.stand_in = 2 * np.max(delays, where=np.isfinite(delays), initial=outline.slot or 1.0)


def _renumbered(waits: Waits, offset: int, slot: float | None, logged: bool) -> Waits:
    """A node's waits with the circles' numbers among all nodes, and with delays as times."""
    unit = slot or 1.0
    spread = (waits.longest > 0) & np.isfinite(waits.longest) & (not logged)
    weight = np.where(spread, waits.weight / unit, waits.weight)
    after = np.where(waits.after == EVERYONE, EVERYONE, waits.after + offset)
    return Waits(waits.shortest * unit, waits.longest * unit, weight, waits.before + offset, after)


def _arrange(lengths: Sequence[int]) -> tuple[int, np.ndarray, np.ndarray]:
    """A size of block for groups of these lengths, the group of each block, and where each group starts.

    Sizes are round numbers, so that similar traces share compiled code. Blocks to spare go to the last group.
    """
    mean = np.mean(lengths)
    size = 512 if mean > 256 else 64 if mean > 32 or len(lengths) <= 128 else 16
    blocks = -(-np.array(lengths) // size)
    grain = max(GRAIN, 2 ** int(np.log2(blocks.sum()) - 2))
    blocks[-1] += -blocks.sum() % grain
    return size, np.repeat(np.arange(len(blocks)), blocks), (np.cumsum(blocks) - blocks) * size


def _pack(arrays: Sequence[np.ndarray], starts: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Blocks of this shape that hold each array from its start on, and zeros elsewhere."""
    packed = np.zeros((shape[0] * shape[1], *shape[2:]), arrays[0].dtype)
    for array, start in zip(arrays, starts, strict=True):
        packed[(slice(start, start + len(array)), *map(slice, array.shape[1:]))] = array
    return packed.reshape(shape)


def _circle_blocks(parts: Sequence[_Part]) -> tuple[CircleBlocks, np.ndarray]:
    nodes, samples, _, circles = zip(*parts, strict=True)
    partners, members, items, stranded = zip(*circles, strict=True)
    size, group, starts = _arrange([len(item) for item in items])
    shape, width = (len(group), size), -(-max(map(len, partners)) // 8) * 8
    packed = Circles(
        np.array([np.pad(row, (0, width - len(row))) for row in partners])[group],
        _pack(members, starts, (*shape, width)),
        _pack(items, starts, shape),
        _pack(stranded, starts, shape),
    )
    return CircleBlocks(np.array(nodes)[group], np.array(samples)[group], packed), starts


def _wait_blocks(groups: dict[tuple[int, tuple[int, ...]], list[Waits]]) -> WaitBlocks:
    """Blocks of the waits of each class and items."""
    classes, items = zip(*groups, strict=True)
    waits = [Waits(*map(np.concatenate, zip(*group, strict=True))) for group in groups.values()]
    size, group, starts = _arrange([len(own.weight) for own in waits])
    packed = Waits(*(_pack(field, starts, (len(group), size)) for field in zip(*waits, strict=True)))
    return WaitBlocks(np.array(classes)[group], np.array(items)[group], packed)


def _exact(events: Sequence[tuple[int, Meetings, Requests]], limit: float, most_waits: float) -> list[_Part] | None:
    """Every node's waits, or None if they are too many."""
    parts, count = [], 0
    for node, meetings, requests in events:
        parts.append(_Part(node, 0, *waits_of(node, meetings, requests, limit)))
        count += len(parts[-1].waits.weight)
        if count > most_waits:
            return None
    return parts


def _sampled(events: Sequence[tuple[int, Meetings, Requests]], limit: float, times: int, seed: int) -> Iterator[_Part]:
    """The waits at about `times` request times in all, shared among the samples and, by their mass, the nodes."""
    generator = np.random.default_rng(seed)
    total = sum(requests.mass.sum() for *_, requests in events)
    for node, meetings, requests in events:
        count = int(np.ceil(times / _SAMPLES * requests.mass.sum() / total))
        for sample in range(_SAMPLES):
            drawn = requests.sample(count, generator)
            yield _Part(node, sample, *waits_of(node, meetings, drawn._replace(mass=drawn.mass / _SAMPLES), limit))


@functools.lru_cache(maxsize=2)
def _layout(replay: TraceReplay, outline: _Outline, sample: int | None, seed: int) -> Layout:
    nodes, items, logged = len(outline.node_class), len(outline.item_kind), replay.log is not None
    replay.check(nodes, items)
    if reason := replay.obstacle(outline.slot):
        raise InputError(f"{reason}; change the span in which requests count")
    events = [(node, *own) for node, own in enumerate(replay.by_node(nodes, outline.slot)) if len(own[1].mass)]
    limit = outline.patience / (outline.slot or 1)
    if sample is None:
        partners = np.array([len(np.unique(meetings.partner)) + 2 for _, meetings, _ in events])
        cells = partners @ [len(requests.mass) for *_, requests in events]
        most_waits = _MOST_WORK / (nodes + (_KIND_WORK if logged else items + _KIND_WORK * len(set(outline.item_kind))))
        if cells <= _MOST_CELLS and (parts := _exact(events, limit, most_waits)):
            return Layout(parts, outline, 1, logged)
        sample = int(most_waits / partners.mean() / 2)
    return Layout(list(_sampled(events, limit, sample, seed)), outline, _SAMPLES, logged)


def _slot(network: Network) -> float | None:
    if is_traced(network.slot):
        raise InputError("on a trace, the slot decides which meetings fall together; give it as a plain number")
    return None if network.slot is None else float(network.slot)


def uncovered(network: Network, replay: TraceReplay) -> str | None:
    """Why there is no welfare on the trace for this combination, or None if there is."""
    return replay.obstacle(_slot(network))


def lay_out(network: Network, replay: TraceReplay, sample: int | None = None, seed: int = 0) -> Layout:
    """The layout of a replay: exact unless that is too large, or `sample` says how many request times to draw."""
    if is_traced(network.nodes):
        raise InputError("on a trace, network.nodes must be plain numbers; build the network inside your function")
    if sample is not None and not (sample >= 1 and float(sample).is_integer()):
        raise InputError(f"sample is {sample}; give a whole number of request times, or leave it out")
    node_class = node_classes(whole_nodes(network.nodes))
    kinds = item_kinds(network.utility, network.items)
    outline = _Outline(tuple(node_class.tolist()), tuple(kinds.tolist()), patience(network.utility), _slot(network))
    return _layout(replay, outline, sample, seed)
