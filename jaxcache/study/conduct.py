"""Carrying out a plan: on which workers, into which store, and until when."""

import contextlib
import json
import math
import warnings
from typing import Any, NamedTuple

import xarray as xr
from tqdm import tqdm

from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.results.store import Location, Store, Writer
from jaxcache.scenario.describe import digest
from jaxcache.study import devices
from jaxcache.study.cluster import Cluster, connected
from jaxcache.study.outline import Outline
from jaxcache.study.plan import Plan
from jaxcache.study.resuming import Resumption
from jaxcache.study.user_code import UserCode
from jaxcache.study.workers import Threads

_SMALL_CHUNKS = 4  # a store that grows is cut anew if chunks this many times larger would suit it


class Options(NamedTuple):
    """The arguments of that name of `run`, `solve` and `fluid`."""

    workers: int | None
    scheduler: str | None
    client: Any
    chunk_size: int | None
    progress: bool

    def checked(self) -> "Options":
        """Call this before the plan is made, which starts JAX."""
        if sum(way is not None for way in (self.workers, self.scheduler, self.client)) > 1:
            raise InputError("give only one of workers, scheduler and client")
        if any(count is not None and count < 1 for count in (self.workers, self.chunk_size)):
            raise InputError("workers and chunk_size must be at least 1")
        if any(way is not None for way in (self.workers, self.scheduler, self.client)):
            devices.share_gpus()
        return self


def _team(options: Options, stack: contextlib.ExitStack) -> Threads | Cluster:
    if options.workers is not None or options.scheduler is not None:
        return Cluster(stack.enter_context(connected(options.workers, options.scheduler)))
    return Threads() if options.client is None else Cluster(options.client)


def _chunks(plan: Plan, store: Store, resumption: Resumption | None, suited: dict[str, int]) -> dict[str, int]:
    """A store keeps its chunks, unless it is to be written anew, or has outgrown them."""
    flag = plan.counted[0]
    if resumption is None or resumption.moves or store.held is None or flag not in store.held.arrays:
        return suited
    held = store.held.arrays[flag]
    grows = math.prod(plan.layout.shape(flag)) > math.prod(held.shape)
    outgrown = grows and math.prod(suited.values()) > _SMALL_CHUNKS * math.prod(held.chunks)
    chunks = dict(zip(held.dimensions, held.chunks, strict=True))
    has_one_writer = chunks.get("policy", 1) == 1  # not so in a copy that xarray has cut otherwise
    return chunks if has_one_writer and not outgrown else suited


def _fill(plan: Plan, store: Store, writer: Writer, team: Threads | Cluster, progress: bool) -> None:
    (flag, unit), tasks = plan.counted, plan.tasks(store)
    missing = sum(task.size for task in tasks if task.flag == flag)
    bar = tqdm(total=plan.total(), initial=plan.total() - missing, unit=unit, disable=not progress)
    with bar, contextlib.closing(team.do(plan, tasks, writer)) as finished:
        for task in finished:
            bar.update(task.size if task.flag == flag else 0)


def _add_to(plan: Plan, store: Store, resumption: Resumption | None, options: Options) -> None:
    layout = plan.layout
    origins, omitted = (resumption.all_origins(), resumption.omitted()) if resumption else ({}, set())
    damage = store.state.report() if resumption else ""
    with contextlib.ExitStack() as stack:
        team = _team(options, stack)
        stack.enter_context(store.claimed())
        if damage:
            warnings.warn(f"{store.name} is damaged: {damage}. Just that is done again", JaxcacheWarning, stacklevel=4)
        suited, layout.attributes["device"] = team.survey(plan, options.chunk_size)
        layout.chunks = _chunks(plan, store, resumption, suited)
        if resumption:
            layout.attributes = resumption.attributes()
        while True:
            _fill(plan, store, store.lay_out(layout, origins, omitted), team, options.progress)
            if not plan.goes_on(store):
                return
            origins = {}


def conduct(plan: Plan, output: Location | None, options: Options) -> xr.Dataset:
    """Do what the store lacks of a plan, and return all its results."""
    plan.check_size(in_memory=output is None)
    store, attributes = Store(output), plan.layout.attributes
    code = UserCode(plan, Outline(attributes["scenario"], {}))
    resumption = Resumption(plan, store, store.held, code) if store.held else None
    finished = False
    while resumption and not finished and resumption.is_finished():
        finished = not plan.goes_on(store)
    if not finished:
        if resumption:
            resumption.check_additions()
        if output is not None and code.subjects:
            attributes["code"] = json.dumps(code.record())
            attributes["identity"] = digest(attributes["identity"], attributes["code"])
        _add_to(plan, store, resumption, options)
    if resumption:
        resumption.warn_of_corrections()
    return store.dataset()
