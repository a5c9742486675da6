"""Make Dask tasks, and run a long stream of graphs, a few at a time, on threads or a cluster."""

import math
import sys
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager, suppress
from functools import lru_cache, partial
from itertools import islice
from typing import Any

import dask
import dask.threaded
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.utils import funcname
from threadpoolctl import ThreadpoolController

from daskrecon.errors import NOTE, ClusterError, DataWarning, InputError, collect_notices, notify
from daskrecon.internals import client_of_scheduler

_THREADS = dask.threaded.get  # Its name would make Dask import `distributed`, for a quarter of a second.
Labelled = Iterator[tuple[Any, Delayed]]
Outcomes = Generator[tuple[Any, Callable[[], Any]], None, None]


def active_client() -> Any:
    """The `distributed.Client` that Dask would use, or None. It never imports `distributed`."""
    if "distributed" not in sys.modules:
        return None
    return client_of_scheduler()


def local_threads() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def thread_count() -> int:
    """How many tasks can run at once now."""
    client = active_client()
    return max(sum(client.nthreads().values()), 1) if client else local_threads()


class _BlasLimit:
    """The limit holds for the whole process, so the first thread sets it and the last lifts it."""

    lock, users, limiter = threading.Lock(), 0, None


@lru_cache(maxsize=1)
def _blas_libraries(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, so that is done again only when more `modules` are loaded."""
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Dask's threads fill the cores; threads of BLAS on top of them only get in the way."""
    with _BlasLimit.lock:
        if not _BlasLimit.users:
            _BlasLimit.limiter = _blas_libraries(len(sys.modules)).limit(limits=1, user_api="blas")
            _hand_over_blas()
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if not _BlasLimit.users and _BlasLimit.limiter is not None:
                _BlasLimit.limiter.restore_original_limits()
                _hand_over_blas()


def _hand_over_blas() -> None:
    """From threadpoolctl 3.8, a thread that sets a limit shuts the others out until it leaves a context."""
    with _blas_libraries(len(sys.modules)).limit(limits=None):
        pass


def task(function: Callable[..., Any], *arguments: Any) -> Delayed:
    """``function(*arguments)`` as a Dask task, wherever and by whomever it is computed.

    It runs with one thread of BLAS, and its warnings reach the user's own process. Arguments that are lazy
    become its dependencies. The others travel with it, and Dask does not search them.
    """
    places = [n for n, value in enumerate(arguments) if isinstance(value, Delayed)]
    plain = [None if n in places else value for n, value in enumerate(arguments)]
    name = f"{funcname(function).strip('_')}-{uuid.uuid4().hex}"  # It names the task on the dashboard.
    bound = dask.delayed(partial(_run, function, plain, places), traverse=False)
    return bound(*(arguments[n] for n in places), dask_key_name=name)


def _run(function: Callable[..., Any], plain: list[Any], places: list[int], *computed: Any) -> Any:
    arguments = list(plain)
    for place, value in zip(places, computed, strict=True):
        arguments[place] = value
    with single_threaded_blas(), collect_notices(muted=True) as notices:
        value = function(*arguments)
    for notice in (notice for notice in notices if not notice.startswith(NOTE)):
        if _on_a_worker():
            sys.modules["distributed"].warn(notice, DataWarning)
        else:
            notify(notice)
    return value


def _on_a_worker() -> bool:
    if "distributed" not in sys.modules:
        return False
    try:
        return bool(sys.modules["distributed"].get_worker())
    except ValueError:
        return False


def opaque(value: Any) -> Delayed:
    """`value` as a graph node that Dask neither searches for collections nor takes apart."""
    return value if isinstance(value, Delayed) else dask.delayed(value, traverse=False)


def stream(graphs: Iterable[Delayed], *, ordered: bool = False) -> Iterator[Any]:
    """Yield the value of each graph, taking the next from `graphs` only when there is room for it.

    Closing the iterator, or an error in it, cancels the work in flight. With `ordered`, values come
    in the order of their graphs, so that sums over them are repeatable to the last bit.
    """
    with closing(outcomes(enumerate(graphs), ordered=ordered)) as finished:
        for _, result in finished:
            yield result()


def keep(graph: Delayed) -> Delayed:
    """Compute `graph` once for many others to use. A cluster computes it again if its worker dies."""
    if not active_client():
        return graph.persist(scheduler=_THREADS)
    # Dask warns of large graphs because they are usually sent over and over. This one is sent once.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        return graph.persist()


def outcomes(graphs: Labelled, *, ordered: bool = False, heavy: bool = False) -> Outcomes:
    """Like `stream` for labelled graphs: yield each label, and a call that returns its value or raises.

    `heavy` graphs keep several threads busy and fill their memory, so fewer of them run at once.
    """
    if client := active_client():
        with lost_cluster_as_error(client):
            yield from _on_cluster(client, graphs, ordered, heavy)
    else:
        yield from _on_threads(graphs, ordered, heavy)


@contextmanager
def lost_cluster_as_error(client: Any) -> Iterator[None]:

    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    try:
        yield
    except (ClusterError, InputError):
        raise
    except Exception as error:
        lost = isinstance(error, CancelledError | CommClosedError | ClosedClientError)
        if lost or client.status != "running":
            raise ClusterError("The connection to the scheduler was lost.") from error
        raise


def _on_threads(graphs: Labelled, ordered: bool, heavy: bool) -> Outcomes:
    threads = local_threads()
    room = 1 if heavy else threads + 1
    running: dict[Any, Any] = {}
    # The graphs in flight share one pool of task threads, so that a single one still uses every core.
    with single_threaded_blas(), ThreadPoolExecutor(threads) as tasks, ThreadPoolExecutor(room) as drivers:
        try:
            while True:
                for label, graph in islice(graphs, room - len(running)):
                    running[drivers.submit(graph.compute, scheduler=_THREADS, pool=tasks)] = label
                if not running:
                    return
                future = wait(
                    list(running)[:1] if ordered else running, return_when=FIRST_COMPLETED
                ).done.pop()
                yield running.pop(future), future.result
                del future
        finally:
            # Tasks already handed to the pool run out; the next that a driver submits stops it.
            tasks.shutdown(wait=False)


def _on_cluster(client: Any, graphs: Labelled, ordered: bool, heavy: bool) -> Outcomes:
    from distributed import as_completed

    running: dict[Any, Any] = {}
    finished = as_completed(loop=client.loop, raise_errors=False)
    submitted, room, counted = 0, 0, -math.inf

    def fetch(future: Any) -> Any:
        with lost_cluster_as_error(client):
            return future.result()

    try:
        while True:
            if time.monotonic() - counted > 1:
                # Twice the threads keeps workers fed, and lets an adaptive cluster see a reason to grow.
                threads, counted = sum(client.nthreads().values()), time.monotonic()
                room = max(1, threads // 2) if heavy else 2 * threads + 2
            for label, graph in islice(graphs, max(room - len(running), 0)):
                submitted += 1
                running[future := client.compute(graph, priority=-submitted)] = label
                if not ordered:
                    finished.add(future)
            if not running:
                return
            future = next(iter(running)) if ordered else next(finished)
            yield running.pop(future), partial(fetch, future)
            del future
    finally:
        if running and client.status == "running":
            with suppress(OSError):
                client.cancel(list(running))
