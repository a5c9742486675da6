"""Start or reach a Dask cluster."""

import json
import logging
import re
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_timedelta

from daskrecon.cluster.software import WORKER_ENVIRONMENT
from daskrecon.errors import ClusterError, InputError
from daskrecon.internals import quiet_garbage_collector
from daskrecon.io.datasets import PathLike

_TIMEOUT = "distributed.comm.timeouts.connect"
_WAIT_LONGER = "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT=5m waits longer."
_LOGGERS = ("distributed", "distributed.client", "bokeh", "tornado", "tornado.application")
_MOST_WORKERS = 8 * CPU_COUNT
_NANNY = "distributed.nanny.pre-spawn-environ"
# On one machine, Dask's watch over itself takes its time from the work.
_LEAN = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}


@contextmanager
def connect(
    *,
    workers: int | None = None,
    scheduler: PathLike | None = None,
    cluster: PathLike | None = None,
    say: Callable[[str], None] = lambda text: None,
) -> Iterator[Any]:
    """A client that is Dask's default inside the block, or None if the work stays on threads.

    `workers` starts that many processes on loopback, `scheduler` is an address or a scheduler file, and
    `cluster` is a YAML file that describes batch jobs. With none of them, a ``scheduler-address`` in
    Dask's configuration is used. `say` is told of a wait in a batch queue.

    The client has at least one worker, and has checked each. Its blocking calls raise `ClusterError`
    once the scheduler is lost or a worker with other software joins.
    """
    chosen = sum(option is not None for option in (workers, scheduler, cluster))
    if chosen > 1:
        raise InputError("workers, scheduler and cluster", "more than one is given", "Choose one.")
    if not chosen and not (scheduler := dask.config.get("scheduler-address", None)):
        yield None
        return
    from distributed import KilledWorker

    with ExitStack() as stack:
        stack.enter_context(_quiet_logs())
        if workers is not None:
            client = _start_local(workers, stack)
        elif scheduler is not None:
            client = _reach(str(scheduler), stack)
        elif cluster is not None:
            client = _start_jobs(cluster, stack, say)
        try:
            yield client
        except KilledWorker as error:
            raise ClusterError(
                f"{error.allowed_failures + 1} workers in turn died on the task {error.task}, "
                "most likely for lack of memory. Give each worker more, or start fewer."
            ) from error


@contextmanager
def _quiet_logs() -> Iterator[None]:
    """Failures reach the user as one message. Dask's own account returns if its logging is configured."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS) if _log_level()}
    for logger in levels:
        logger.setLevel(_log_level())
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _log_level() -> int:
    configured = dask.config.get("logging", None) or dask.config.get("distributed.logging", None)
    return logging.NOTSET if configured else logging.CRITICAL


@contextmanager
def _shielded_from_ctrl_c() -> Iterator[None]:
    """Hold Ctrl-C back until the block ends, and keep it for good from the processes started in it.

    A terminal sends it to the whole process group, and each worker would die with a traceback.
    """
    if threading.current_thread() is not threading.main_thread() or not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # Started later, it would lift the mask.
    held: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: held.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        # A scheduler hooks into the garbage collector, and Python drops a Ctrl-C that lands in the hook.
        quiet_garbage_collector()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if held:
        signal.raise_signal(signal.SIGINT)


def _start_local(count: int, stack: ExitStack) -> Any:
    from distributed import LocalCluster

    from daskrecon.cluster.client import checked_client, reason

    if not 1 <= count <= _MOST_WORKERS:
        raise InputError(
            "`workers`",
            f"{count} workers cannot run on {CPU_COUNT} cores",
            f"Give a number from 1 to {_MOST_WORKERS}; one for each core is best.",
        )
    stack.enter_context(dask.config.set({_NANNY: dask.config.get(_NANNY) | WORKER_ENVIRONMENT, **_LEAN}))
    with _shielded_from_ctrl_c():
        try:
            local = LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=_log_level(),
            )
        except Exception as error:
            raise ClusterError(
                f"the local workers did not start ({reason(error)}). "
                "Check Dask's configuration, or leave out `workers` to run on threads."
            ) from error
        stack.enter_context(local)
    client = stack.enter_context(checked_client(local.scheduler_address, timeout=_patience()))
    client.wait_for_first_worker(_patience(), "Leave out `workers` to run on threads.")
    return client


def _reach(scheduler: str, stack: ExitStack) -> Any:
    from daskrecon.cluster.client import checked_client

    if not scheduler.strip():
        raise InputError("`scheduler`", "it is empty", "Give an address or a scheduler file.")
    is_address = "://" in scheduler or re.fullmatch(r"[^/]+:\d+", scheduler)
    address = scheduler if is_address else _address_in(Path(scheduler).expanduser())
    client = stack.enter_context(checked_client(address, timeout=_patience()))
    client.wait_for_first_worker(_patience(), f"Start some with 'dask worker {address}'. {_WAIT_LONGER}")
    return client


def _address_in(file: Path) -> str:
    """A batch script starts the scheduler just before us, so its file may still be on its way."""
    deadline = time.monotonic() + _patience()
    while not (file.exists() and file.stat().st_size) and time.monotonic() < deadline:
        time.sleep(0.1)
    try:
        with file.open("rb") as stream:
            return str(json.loads(stream.read(2**24))["address"])
    except FileNotFoundError:
        fault = "there is no such scheduler file"
    except OSError as error:
        fault = f"it cannot be read ({error.strerror})"
    except (ValueError, KeyError, TypeError):
        fault = "it is not a scheduler file"
    raise ClusterError(
        f"{file}: {fault}. "
        "Give the file that 'dask scheduler --scheduler-file' writes, or an address such as tls://host:8786."
    )


def _patience() -> float:
    """Seconds to wait for a scheduler or its first worker: the user's setting, or less than Dask's 30."""
    value = dask.config.get(_TIMEOUT)
    default = dask.config.get(_TIMEOUT, config=dask.config.merge(*dask.config.defaults))
    is_set = value != default or dask.config.get(_TIMEOUT, None, config=dask.config.collect())
    return float(parse_timedelta(value)) if is_set else 10.0


def _start_jobs(file: PathLike, stack: ExitStack, say: Callable[[str], None]) -> Any:
    from daskrecon.cluster.client import checked_client
    from daskrecon.cluster.settings import read_cluster_file

    settings = read_cluster_file(file)
    with _shielded_from_ctrl_c():  # This also undoes the handler that dask-jobqueue sets on import.
        try:
            from daskrecon.cluster.jobqueue import batch_cluster
            from daskrecon.cluster.supervisor import supervised
        except ImportError as error:
            raise ClusterError(
                f"`cluster` needs {error.name}. Install it: pip install dask-jobqueue cryptography"
            ) from error
        jobs = stack.enter_context(batch_cluster(settings))
    client = stack.enter_context(
        checked_client(jobs.scheduler_address, timeout=_patience(), security=jobs.security)
    )
    stack.enter_context(supervised(jobs, settings, fail=client.fail, say=say))
    client.wait_for_first_worker(
        settings.queue_timeout, f"Ask for smaller jobs, or raise queue_timeout in {file}."
    )
    return client
