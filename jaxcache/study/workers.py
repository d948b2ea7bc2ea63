"""Who does the tasks: threads of this process, or the workers of a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import os
import queue
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle
import jax

from jaxcache.errors import InputError
from jaxcache.host import cores
from jaxcache.results.store import Store
from jaxcache.study.tasks import Task, Writes, perform

Crew = Callable[[Sequence[Task], Store], Iterator[Task]]
"""Does tasks, and yields each once its chunks are in the store."""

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


def threads(executor_name: str, count: int) -> Crew:
    def crew(tasks: Sequence[Task], store: Store) -> Iterator[Task]:
        free: queue.SimpleQueue[int] = queue.SimpleQueue()
        for thread in range(count):
            free.put(thread)

        def work(task: Task) -> None:
            thread = free.get()  # it decides the device
            try:
                perform(task, executor_name, store, thread)
            finally:
                free.put(thread)

        with ThreadPoolExecutor(count) as pool:
            yield from (task for task, _ in _finished(lambda task: pool.submit(work, task), tasks, lambda: 2 * count))

    return crew


_turn = itertools.count()


def _pack(task: Task, *rest: Any) -> bytes:
    """A task for a worker. Each setup's structure, which holds the user's classes and functions, is pickled apart."""
    setups = {
        number: (seed, cloudpickle.dumps(jax.tree.structure(setup)), jax.tree.leaves(setup))
        for number, (seed, setup) in task.setups.items()
    }
    return cloudpickle.dumps((task._replace(setups={}), setups, *rest))


# Unpickled anew for each task, a user's function would be a new one each time, and be compiled again.
_structure = functools.lru_cache(maxsize=256)(cloudpickle.loads)


def _on_worker(packed: bytes) -> Writes:
    task, flat, executor_name, store = cloudpickle.loads(packed)
    setups = {
        number: (seed, jax.tree.unflatten(_structure(form), leaves)) for number, (seed, form, leaves) in flat.items()
    }
    return perform(task._replace(setups=setups), executor_name, store, next(_turn))


def dask(executor_name: str, client: Any) -> Crew:
    """Dask runs a lost worker's task again, which is safe: a chunk's values never depend on who wrote them."""

    def crew(tasks: Sequence[Task], store: Store) -> Iterator[Task]:
        pool = client.get_executor(pure=False)

        def submit(task: Task) -> Any:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")  # a trace travels with its tasks
                return pool.submit(_on_worker, _pack(task, executor_name, store if store.shared else None))

        for task, writes in _finished(submit, tasks, lambda: 2 * max(sum(client.nthreads().values()), 8)):
            for region, values in writes:
                store.write(region, values)
            yield task

    return crew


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
