"""Doing tasks on a Dask cluster, whose workers and scheduler may be lost."""

import asyncio
import contextlib
import itertools
import logging
import pickle
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future
from typing import Any

from jaxcache.errors import InputError
from jaxcache.host import cores
from jaxcache.results.store import Writer
from jaxcache.study import devices, parcels, workers
from jaxcache.study.parcels import Parcel
from jaxcache.study.plan import Plan, Values
from jaxcache.study.tasks import Task

_CONNECT_SECONDS = 30
_ANSWER_SECONDS = 10
_LOOK_SECONDS = 1  # between two questions to the scheduler
_log = logging.getLogger("jaxcache")
_turn = itertools.count()


def _do_task(plan: Plan, writer: Writer | None, task: Task) -> Values | None:
    return workers.do_task(plan, task, writer, next(_turn))


def _survey(plan: Plan, threads_by_worker: list[int], chunk_size: int | None) -> tuple[dict[str, int], str]:
    threads = sum(min(count, plan.threads()) for count in threads_by_worker)
    return workers.survey(plan, threads or plan.threads(), chunk_size)


class _Dropped(Exception):
    """The client has given up a task, as it does when its connection to the scheduler breaks."""


async def _answer(remote: Any) -> parcels.Answer:
    """Even fetching a result waits, if its worker has just been lost. So that too happens on the client's loop."""
    try:
        return await remote
    except (OSError, CancelledError):
        raise _Dropped from None
    finally:
        remote.release()


class Cluster:
    """Dask runs a lost worker's task again, which is safe: a chunk's values never depend on who wrote them."""

    def __init__(self, client: Any) -> None:
        self._client, self._address = client, getattr(client.scheduler, "address", "its address")
        self._threads: list[int] = []
        self._looked_at, self._waits_for = -float("inf"), ""

    def _lost(self) -> ConnectionError:
        return ConnectionError(f"the Dask scheduler at {self._address} was lost")

    def _look(self) -> None:
        """Count the workers' threads, and say so when there is nothing to do but wait."""
        if self._client.status != "running":
            raise self._lost()
        if time.monotonic() - self._looked_at < _LOOK_SECONDS:
            return
        try:
            self._threads = list(self._client.nthreads(callback_timeout=_ANSWER_SECONDS).values())
            waits_for = "" if self._threads else f"workers, of which the Dask scheduler at {self._address} has none"
        except TimeoutError:
            waits_for = f"the Dask scheduler at {self._address}, which does not answer"
        except (OSError, CancelledError, AttributeError):  # the last, from a client that has just dropped its scheduler
            raise self._lost() from None
        if waits_for != self._waits_for:
            waiting = f"Waiting for {waits_for}. It is safe to stop: a store keeps what is finished."
            _log.warning(waiting if waits_for else "The cluster has workers, and the run goes on.")
        self._looked_at, self._waits_for = time.monotonic(), waits_for

    def _window(self) -> int:
        self._look()
        return 2 * max(sum(self._threads), 8)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._client.status != "running":
            raise self._lost()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")  # a trace travels with the plan
            return self._client.submit(function, *arguments, pure=False)

    def _results(self, parcel: Parcel, requests: Sequence[Any], head: tuple[Any, ...]) -> Iterator[tuple[Any, Any]]:
        """Each request, with the result on a worker of `head[0](*parcel.contents, *head[1:], request)`."""
        from distributed import KilledWorker

        sealed = self._submit(bytes, parcel.sealed())  # a task of its own, so that the scheduler can hand it out again
        carry = parcels.courier()

        def submit(request: Any) -> Future[parcels.Answer]:
            remote = self._submit(carry, parcel.token, sealed, pickle.dumps((*head, request)))
            return asyncio.run_coroutine_threadsafe(_answer(remote), self._client.loop.asyncio_loop)

        try:
            for request, answer in workers.finished(submit, requests, self._window):
                yield request, parcels.opened(answer)
        except KilledWorker:
            raise ChildProcessError("several workers died on one chunk; they may need more memory or time") from None
        except _Dropped:
            raise self._lost() from None
        finally:
            sealed.release()

    def survey(self, plan: Plan, chunk_size: int | None) -> tuple[dict[str, int], str]:
        """Asks a worker, since the caller's devices say nothing of theirs."""
        self._look()
        ((_, found),) = self._results(Parcel(plan), [chunk_size], (_survey, self._threads))
        return found

    def do(self, plan: Plan, tasks: Sequence[Task], writer: Writer) -> Generator[Task, None, None]:
        """Yields each task once it is in the store."""
        for task, values in self._results(Parcel(plan, writer if writer.shared else None), tasks, (_do_task,)):
            if values is not None:
                writer.write(task.flag, task.region, values, task.missing)
            yield task


@contextlib.contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a traceback for each broken connection, where the run says what happened in a line."""
    logger = logging.getLogger("distributed")
    level = logger.level
    logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextlib.contextmanager
def connected(count: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of a new local cluster of so many workers, or of a running one."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError('workers and scheduler need Dask; install the extra: pip install ".[dask]"') from None
    with contextlib.ExitStack() as stack:
        stack.enter_context(_quiet_dask())
        address: Any = scheduler
        if count is not None:
            address = LocalCluster(
                n_workers=count,
                threads_per_worker=max(cores() // count, 1),
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                env=devices.worker_environment(),
            )
            stack.enter_context(address)
        try:
            client = stack.enter_context(Client(address, timeout=_CONNECT_SECONDS, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler} ({error}); check the address") from None
        yield client
