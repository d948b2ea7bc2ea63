"""Who does the tasks: threads of this process, or the workers of a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import os
import queue
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle

from jaxcache.errors import InputError
from jaxcache.host import cores
from jaxcache.results.store import Store
from jaxcache.study.plan import Plan, Values
from jaxcache.study.tasks import Task

_CONNECT_SECONDS = 30


def _finished(
    submit: Callable[[Task], Any], tasks: Sequence[Task], window: Callable[[], int]
) -> Iterator[tuple[Task, Any]]:
    """Each task with its result. Few are handed out at a time, so that memory is flat and a stop is prompt."""
    waiting, running = iter(tasks), dict[Any, Task]()
    try:
        while True:
            running |= {submit(task): task for task in itertools.islice(waiting, max(window() - len(running), 0))}
            if not running:
                return
            for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def _do(plan: Plan, task: Task, store: Store | None, thread: int) -> Values | None:
    """Do a task and write its region. Without a store, return what is to be written."""
    values = plan.perform(task, thread)
    if store is None:
        return values
    store.write(task.flag, task.region, values, task.missing)
    return None


def on_threads(plan: Plan, tasks: Sequence[Task], store: Store) -> Generator[Task, None, None]:
    """Do tasks in this process, and yield each once it is in the store."""
    count = plan.threads()
    free: queue.SimpleQueue[int] = queue.SimpleQueue()
    for thread in range(count):
        free.put(thread)

    def work(task: Task) -> None:
        thread = free.get()  # it decides the device
        try:
            _do(plan, task, store, thread)
        finally:
            free.put(thread)

    with ThreadPoolExecutor(count) as pool:
        yield from (task for task, _ in _finished(lambda task: pool.submit(work, task), tasks, lambda: 2 * count))


_turn = itertools.count()
_unpickled = functools.lru_cache(maxsize=2)(cloudpickle.loads)


def _on_worker(plan: bytes, task: Task, store: Store | None) -> Values | None:
    return _do(_unpickled(plan), task, store, next(_turn))


def on_dask(plan: Plan, tasks: Sequence[Task], store: Store, client: Any) -> Generator[Task, None, None]:
    """Dask runs a lost worker's task again, which is safe: a chunk's values never depend on who wrote them."""
    pool, pickled = client.get_executor(pure=False), cloudpickle.dumps(plan)

    def submit(task: Task) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a trace travels with its tasks
            return pool.submit(_on_worker, pickled, task, store if store.shared else None)

    for task, values in _finished(submit, tasks, lambda: 2 * max(sum(client.nthreads().values()), 8)):
        if values is not None:
            store.write(task.flag, task.region, values, task.missing)
        yield task


@contextlib.contextmanager
def cluster(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of a new local cluster, or of a running one."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError('workers and scheduler need Dask; install the extra: pip install ".[dask]"') from None
    with contextlib.ExitStack() as stack:
        address: Any = scheduler
        if workers is not None:
            settings = {"XLA_PYTHON_CLIENT_PREALLOCATE": os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE", "false")}
            address = LocalCluster(
                n_workers=workers,
                threads_per_worker=max(cores() // workers, 1),
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                env=settings,
            )
            stack.enter_context(address)
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler} ({error}); check the address") from None
        yield client
