"""Doing tasks on the threads of this process, and what a worker of a cluster does alike."""

import itertools
import queue
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from jaxcache.results.store import Writer
from jaxcache.study.plan import Plan, Values
from jaxcache.study.tasks import Task

T = TypeVar("T")
_WAKE_SECONDS = 1


def finished(
    submit: Callable[[T], Future[Any]], work: Sequence[T], window: Callable[[], int]
) -> Iterator[tuple[T, Any]]:
    """Each piece of work with its result. Few are handed out at a time, so that memory is flat and a stop is prompt."""
    waiting, running = iter(work), dict[Future[Any], T]()
    try:
        while True:
            running |= {submit(piece): piece for piece in itertools.islice(waiting, max(window() - len(running), 0))}
            if not running:
                return
            for future in wait(running, timeout=_WAKE_SECONDS, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def do_task(plan: Plan, task: Task, writer: Writer | None, thread: int) -> Values | None:
    """Do a task and write its region. Without a writer, return what is to be written."""
    values = plan.perform(task, thread)
    if writer is None:
        return values
    writer.write(task.flag, task.region, values, task.missing)
    return None


def survey(plan: Plan, threads: int, chunk_size: int | None) -> tuple[dict[str, int], str]:
    """The chunks that suit so many threads with the devices of this process, and the kind of those devices."""
    return plan.chunk_shape(threads, chunk_size), jax.local_devices()[0].device_kind


class Threads:
    """This process."""

    def survey(self, plan: Plan, chunk_size: int | None) -> tuple[dict[str, int], str]:
        return survey(plan, plan.threads(), chunk_size)

    def do(self, plan: Plan, tasks: Sequence[Task], writer: Writer) -> Generator[Task, None, None]:
        """Yields each task once it is in the store."""
        count = plan.threads()
        free: queue.SimpleQueue[int] = queue.SimpleQueue()
        for thread in range(count):
            free.put(thread)

        def work(task: Task) -> None:
            thread = free.get()  # it decides the device
            try:
                do_task(plan, task, writer, thread)
            finally:
                free.put(thread)

        with ThreadPoolExecutor(count) as pool:
            yield from (task for task, _ in finished(lambda task: pool.submit(work, task), tasks, lambda: 2 * count))
