"""Start or reach a Dask cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def connect(
    *, workers: int | None = None, scheduler: str | None = None, cluster: str | None = None
) -> Iterator[Any]:
    """A client that is Dask's default inside the block, or None if the work stays on threads."""
    if workers is None and scheduler is None:
        yield None
        return
    from distributed import Client

    local = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with Client(scheduler) if scheduler else Client(**local) as client:
        yield client
