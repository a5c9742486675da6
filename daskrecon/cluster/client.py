"""A Dask client that hands over no result until it has checked every worker that could have made it."""

import asyncio
import time
import warnings
from collections.abc import Awaitable, Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from distributed import Client, Security, rpc
from distributed.comm import get_address_host
from distributed.utils import format_dashboard_link
from distributed.versions import VersionMismatchWarning, get_versions

from daskrecon.cluster import software
from daskrecon.errors import ClusterError

_POLL = 0.2  # s


def reason(error: BaseException) -> str:
    """The first cause of an error that has words, on one line."""
    while error.__cause__ is not None and str(error.__cause__):
        error = error.__cause__
    return " ".join(str(error).split())[:200] or type(error).__name__


class CheckedClient(Client):
    """Blocking calls raise `ClusterError`, and stop waiting, once the cluster cannot be trusted.

    The scheduler announces a new worker on the stream that later carries its results, so the news
    always comes first. No plugin is needed, and a killed client leaves nothing on a shared scheduler.
    """

    _fault: str | None = None
    _guarding = False
    _subscribed = False
    _link: str | None = None

    @property
    def dashboard_link(self) -> str | None:
        """The dashboard's address, or None if the scheduler has none."""
        return self._link

    def fail(self, message: str) -> None:
        """Make the present and all later blocking calls raise this message."""
        self._fault = self._fault or message

    def start_checks(self) -> None:
        self._name = f"the scheduler at {self.scheduler.address}"
        self._ours = software.essentials(get_versions()), software.installed()
        self._unchecked: set[str] = set()
        self._checked: set[str] = set()
        self._checking = asyncio.Lock()
        self._guarding = True
        self.sync(self._check_scheduler)
        self.sync(self._watch_workers)

    def stop_checks(self) -> None:
        self._guarding = False
        if self.status == "running" and self._subscribed:
            self.unsubscribe_topic("all")  # Else the scheduler logs an error, telling us that we have left.

    def wait_for_first_worker(self, seconds: float, remedy: str) -> None:
        deadline = time.monotonic() + seconds
        demand = self.submit(int, pure=False)  # An adaptive cluster starts no worker until there is a task.
        while not self._checked.intersection(self.nthreads()):
            if time.monotonic() > deadline:
                raise ClusterError(f"{self._name} has no workers after {seconds:g} s. {remedy}")
            time.sleep(_POLL)
        demand.release()

    def sync(self, func: Callable[..., Awaitable[Any]], *args: Any, **kwargs: Any) -> Any:
        """Every blocking call of a client or of its futures comes through here."""
        if not self._guarding or self.asynchronous or kwargs.get("asynchronous"):
            return super().sync(func, *args, **kwargs)
        self._raise_fault()

        async def checked(*args: Any, **kwargs: Any) -> Any:
            call = asyncio.ensure_future(func(*args, **kwargs))
            try:
                while True:
                    done, _ = await asyncio.wait([call], timeout=_POLL)
                    await self._unless_faulty(self._check_new_workers())
                    if done:
                        return call.result()
            finally:
                _abandon(call)

        return super().sync(checked, *args, **kwargs)

    async def _unless_faulty(self, work: Awaitable[None]) -> None:
        task = asyncio.ensure_future(work)
        try:
            while not task.done():
                await asyncio.wait([task], timeout=_POLL)
                self._raise_fault()
            task.result()
        finally:
            _abandon(task)

    def _raise_fault(self) -> None:
        if self.status != "running":
            self.fail(f"{self._name} was lost. See its log, start it again, and repeat the command.")
        if self._fault:
            raise ClusterError(self._fault)

    def _agrees(self, who: str, theirs: Mapping[str, Any] | Exception, ours: Mapping[str, Any]) -> bool:
        if isinstance(theirs, Exception):
            found = f"no daskrecon that runs ({reason(theirs)})"
        else:
            found = software.differences(theirs, ours)
        if found:
            self.fail(f"{who} has {found}. Install the same software there as here, and restart it.")
        return not found

    async def _check_scheduler(self) -> None:
        """The scheduler unpickles the graph, so it needs this package too."""
        versions = await self.scheduler.versions()
        if not self._agrees(self._name, software.essentials(versions), self._ours[0]):
            return
        try:
            theirs = await self.run_on_scheduler(software.installed)
        except (ImportError, AttributeError) as error:
            theirs = error
        if self._agrees(self._name, theirs, self._ours[1]) and (
            socket := await self.run_on_scheduler(software.dashboard_socket)
        ):
            host = get_address_host(self.scheduler.address) if socket[0] in ("0.0.0.0", "::") else socket[0]
            self._link = format_dashboard_link(host, socket[1])

    async def _watch_workers(self) -> None:
        self.subscribe_topic("all", self._note_worker)
        # The echo of an event proves the subscription, so no worker slips in between it and the list.
        while not self._subscribed:
            await self.log_event("all", {"action": "daskrecon-watching", "client": self.id})
            await asyncio.sleep(0.05)
        self._unchecked.update(await self.scheduler.ncores())

    def _note_worker(self, event: tuple[float, Any]) -> None:
        self._subscribed = True
        news = event[1] if isinstance(event[1], dict) else {}
        if news.get("action") == "add-worker":
            self._unchecked.add(news["worker"])
        elif news.get("action") == "remove-worker":
            self._unchecked.discard(news["worker"])

    async def _check_new_workers(self) -> None:
        async with self._checking:
            if not (new := sorted(self._unchecked)):
                return
            try:
                await self._check_workers(new)
            except OSError:  # The scheduler is going; its loss is reported once the client has seen it.
                await asyncio.sleep(5 * _POLL)
                raise
            if silent := self._unchecked.intersection(new) - self._checked:
                await asyncio.sleep(5 * _POLL)  # Time to hear that they have died, which is no fault.
                for address in silent & self._unchecked:
                    self.fail(f"{self._name} cannot reach its worker {address}. Check that host's firewall.")
            self._unchecked.difference_update(new)

    async def _check_workers(self, addresses: list[str]) -> None:
        versions = await self.scheduler.broadcast(
            msg={"op": "versions"}, workers=addresses, on_error="ignore"
        )
        alike = [
            address
            for address, theirs in versions.items()
            if self._agrees(f"the worker {address}", software.essentials(theirs), self._ours[0])
        ]
        if self._fault or not alike:
            return
        answers = await self.run(software.prepare_worker, workers=alike, on_error="return")
        for address, theirs in answers.items():
            if not isinstance(theirs, OSError) and self._agrees(
                f"the worker {address}", theirs, self._ours[1]
            ):
                self._checked.add(address)


def _abandon(task: asyncio.Future[Any]) -> None:
    """Stop a task, and keep asyncio from logging an error of it that no longer matters."""
    task.cancel()
    task.add_done_callback(lambda task: task.cancelled() or task.exception())


async def _knock(address: str, timeout: float, security: Security) -> None:
    """A client would wait for ever on a port that accepts it and then says nothing."""
    async with rpc(address, timeout=timeout, connection_args=security.get_connection_args("client")) as peer:
        try:
            identity = await asyncio.wait_for(peer.identity(), timeout + 1)
        except TimeoutError:
            raise OSError(f"no answer in {timeout:g} s") from None
    if "workers" not in identity:
        raise OSError(f"it is a {identity.get('type')}")


@contextmanager
def checked_client(
    address: str, *, timeout: float, security: Security | None = None
) -> Iterator[CheckedClient]:
    """Connect as Dask's default client. Without `security`, TLS follows Dask's configuration."""
    try:
        asyncio.run(_knock(address, timeout, security or Security()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)  # Those that matter are refused below.
            client = CheckedClient(address, timeout=timeout, security=security)
    except Exception as error:  # Bad addresses, certificates and peers raise many unrelated types.
        raise ClusterError(
            f"the scheduler at {address} cannot be reached ({reason(error)}). "
            "Check the address and that it runs. "
            "TLS needs a tls:// address, and certificates under distributed.comm.tls in Dask's configuration."
        ) from error
    with client:
        try:
            client.start_checks()
            yield client
        finally:
            client.stop_checks()
