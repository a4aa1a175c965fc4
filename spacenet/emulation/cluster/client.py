"""Gives `emulate` and `compare` their view of a cluster: machines to carry nodes, and cores to run plans."""

import asyncio
import contextlib
import socket
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from pathlib import Path
from typing import Any, TypeVar

from distributed import Client, KilledWorker, as_completed
from distributed.comm.core import connect
from distributed.security import Security

from spacenet.common.subprocesses import call_in_process
from spacenet.emulation.cluster.connections import (
    HEAD_PORT,
    WORKER_CALL,
    Address,
    dask_settings,
    greet,
    splice,
)
from spacenet.emulation.cluster.credentials import load_credentials
from spacenet.errors import HostError, RunError, SpaceNetError

T = TypeVar("T")

_GREETING_S = 10.0
_WATCH_EVERY_S = 0.5


@contextlib.contextmanager
def open_cluster(head_text: str, credentials: Path) -> Iterator["Cluster"]:
    """Connect to a cluster's head for as long as the block lasts."""
    head = Address.parse(head_text, HEAD_PORT)
    security = load_credentials(credentials)
    with dask_settings():
        asyncio.run(greet(head, security, _GREETING_S))
        client = Client(head.uri, security=security, set_as_default=False)
        try:
            with contextlib.closing(Cluster(client, head, security)) as cluster:
                yield cluster
        finally:
            with contextlib.suppress(OSError):  # The head may be what has failed.
                client.close(timeout=1)


class Cluster:
    """Holds the machines that had joined a cluster when the connection to its head was opened."""

    def __init__(self, client: Client, head: Address, security: Security) -> None:
        self._client = client
        self._head = head
        joined = client.scheduler_info(n_workers=-1)["workers"]
        self.sites = [ClusterSite(client, security, uri, joined[uri]["name"]) for uri in sorted(joined)]
        if not self.sites:
            raise HostError(
                f"No machine has joined {head}. On each, run `sudo spacenet cluster join {head}`."
            )
        self._closed = threading.Event()
        threading.Thread(target=self._watch, daemon=True).start()

    def run_each(self, function: Callable[[Any], T], jobs: Sequence[Any]) -> Iterator[tuple[int, T]]:
        """Run each job in a process of its own, and yield each job's index and result as the job ends.

        Dask gives the jobs of a machine that is lost to another machine.
        """
        indices = {
            self._client.submit(call_in_process, function, job, pure=False): index
            for index, job in enumerate(jobs)
        }
        pending = as_completed(indices, loop=self._client.loop)
        while not pending.is_empty():
            if pending.has_ready():
                yield indices[future := next(pending)], self._result(future)
            elif self._closed.wait(0.05):
                raise RunError(f"The cluster at {self._head} has lost its head or all of its machines.")

    def close(self) -> None:
        self._closed.set()

    def _result(self, future: Any) -> Any:
        try:
            return future.result()
        except (KilledWorker, asyncio.CancelledError, OSError) as error:
            raise RunError(f"The cluster at {self._head} could not finish a plan: {error}") from None

    def _watch(self) -> None:
        """Abandon each machine that Dask's scheduler has dropped.

        The scheduler drops a machine whose heartbeats stop, even while the machine's connections stay open.
        """
        while not self._closed.wait(_WATCH_EVERY_S):
            try:
                members = self._client.nthreads()
            except Exception:  # Dask has many ways to say that the head has gone.
                members = {}
            for site in self.sites:
                if site.uri not in members:
                    site.abandon()
            if not members:
                self.close()


class ClusterSite:
    """This is the `Site` of one machine of a cluster."""

    def __init__(self, client: Client, security: Security, uri: str, name: str) -> None:
        self._client = client
        self._security = security
        self.uri = uri
        self.name = name
        self.address: str | None = Address.parse(uri, 0).host
        self.loss = f"Lost the worker {name}: it was killed or cut off, or the cluster's head was."
        self._splices: list[Future[None]] = []

    def ask(self, function: Callable[..., T], *arguments: Any) -> T:
        try:
            result: T = self._client.run(_off_the_loop, function, *arguments, workers=[self.uri])[self.uri]
        except SpaceNetError:
            raise
        except (OSError, KeyError):
            raise RunError(self.loss) from None
        return result

    def start_worker(self) -> socket.socket:
        controller_end, splice_end = socket.socketpair()
        loop = self._client.loop.asyncio_loop
        self._splices.append(asyncio.run_coroutine_threadsafe(self._join(splice_end), loop))
        return controller_end

    def abandon(self) -> None:
        """Close the connections to this machine's workers, so that the run sees that they are lost."""
        for copying in self._splices:
            copying.cancel()

    def close(self) -> None:
        self._splices = [copying for copying in self._splices if not copying.done()]

    async def _join(self, stream: socket.socket) -> None:
        """Ask the machine to start a worker, and copy bytes between that worker and `stream`."""
        try:
            comm = await connect(self.uri, **self._security.get_connection_args("client"))
            await comm.write({"op": WORKER_CALL, "reply": False})
        except BaseException:
            stream.close()
            raise
        await splice(comm, stream, is_closed_by_peer=True)


async def _off_the_loop(function: Callable[..., T], *arguments: Any) -> T:
    """Call a function in a thread, so that it does not hold up the Dask worker's event loop."""
    return await asyncio.to_thread(function, *arguments)
