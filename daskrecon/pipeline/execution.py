"""Run a long stream of Dask graphs with a bounded number in flight, on threads or on a cluster."""

import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from threadpoolctl import threadpool_limits


def active_client() -> Any:
    """The `distributed.Client` that Dask would use, or None. It never imports `distributed`."""
    if "distributed" not in sys.modules:
        return None
    return getattr(dask.base.get_scheduler(), "__self__", None)


def local_threads() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Dask's threads fill the cores; threads of BLAS on top of them only get in the way."""
    with threadpool_limits(1, "blas"):
        yield


def stream(graphs: Iterable[Delayed], *, ordered: bool = False) -> Iterator[Any]:
    """Yield the value of each graph, taking the next from `graphs` only when there is room for it.

    Closing the iterator, or an error in it, cancels the work in flight. With `ordered`, values come
    in the order of their graphs, so that sums over them are repeatable to the last bit.
    """
    client = active_client()
    numbered = enumerate(graphs)
    yield from _on_cluster(client, numbered, ordered) if client else _on_threads(numbered, ordered)


def _on_threads(graphs: Iterator[tuple[int, Delayed]], ordered: bool) -> Iterator[Any]:
    threads = local_threads()
    running: dict[Any, int] = {}
    # Few graphs at a time share one pool of task threads, so one large graph still uses every core.
    with (
        single_threaded_blas(),
        ThreadPoolExecutor(threads) as tasks,
        ThreadPoolExecutor(threads + 1) as drivers,
    ):
        try:
            while True:
                for number, graph in islice(graphs, threads + 1 - len(running)):
                    running[drivers.submit(graph.compute, scheduler="threads", pool=tasks)] = number
                if not running:
                    return
                awaited = list(running)[:1] if ordered else running
                for future in wait(awaited, return_when=FIRST_COMPLETED).done:
                    del running[future]
                    yield future.result()
        finally:
            tasks.shutdown(cancel_futures=True)


def _on_cluster(client: Any, graphs: Iterator[tuple[int, Delayed]], ordered: bool) -> Iterator[Any]:
    import distributed

    running: dict[Any, int] = {}
    try:
        while True:
            # Twice the threads keeps workers fed, and lets an adaptive cluster see a reason to grow.
            room = 2 * sum(client.nthreads().values()) + 2
            for number, graph in islice(graphs, max(room - len(running), 0)):
                running[client.compute(graph, priority=-number)] = number
            if not running:
                return
            awaited = list(running)[:1] if ordered else list(running)
            for future in distributed.wait(awaited, return_when="FIRST_COMPLETED").done:
                del running[future]
                yield future.result()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
