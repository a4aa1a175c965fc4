"""Runs a cluster's two programs: its head, which is Dask's scheduler, and a Dask worker on each machine."""

import asyncio
import contextlib
import os
import signal
import socket
import tempfile
from collections.abc import Awaitable, Callable
from typing import Any

from distributed import Scheduler, SchedulerPlugin, Worker
from distributed.comm.core import Comm
from distributed.core import Status
from distributed.security import Security

from spacenet.emulation.cluster.connections import (
    RELEASE_CALL,
    WORKER_CALL,
    Address,
    dask_settings,
    greet,
    release,
    splice,
)
from spacenet.errors import HostError, InputError

Say = Callable[[str], None]

_FIRST_WAIT_S, _RETRY_S = 20.0, 5.0


class _WithoutHttp:
    """Keeps Dask from opening a plain HTTP port, which it does even with no dashboard."""

    def start_http_server(self, *_: Any, **__: Any) -> None:
        """Start no server."""


class _Head(_WithoutHttp, Scheduler):  # type: ignore[misc]
    """This is Dask's scheduler without its HTTP port."""


class _DaskWorker(_WithoutHttp, Worker):  # type: ignore[misc]
    """Runs plans, and starts a worker process for each connection that asks for one."""


class _Announcer(SchedulerPlugin):  # type: ignore[misc]
    """Says which machines come and go."""

    def __init__(self, say: Say) -> None:
        self._say = say

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._say(f"{scheduler.workers[worker].name} has joined. Machines: {len(scheduler.workers)}")

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._say(f"{worker.removeprefix('tls://')} has left. Machines: {len(scheduler.workers)}")


def run_head(listen: Address, security: Security, say: Say) -> None:
    """Run the cluster's head until a signal ends it."""

    async def serve(scratch: str) -> None:
        head = _Head(**_server_options(listen, security, scratch), plugins=[_Announcer(say)])
        head.handlers[RELEASE_CALL] = release
        async with head:
            say(f"The cluster's head listens on {Address(listen.host, head.port)}")
            await head.finished()

    _until_signalled(listen, serve)


def run_machine(head: Address, listen: Address, security: Security, say: Say) -> None:
    """Keep this machine in a cluster until a signal comes. It joins again whenever it has lost the head."""

    async def serve(scratch: str) -> None:
        await greet(head, security, _FIRST_WAIT_S)
        while True:
            await _be_member(head, listen, security, scratch, say)
            say(f"Lost the head at {head}. Waiting for it to come back.")
            while not await _answers(head, security):
                await asyncio.sleep(1)

    _until_signalled(listen, serve)


async def _be_member(head: Address, listen: Address, security: Security, scratch: str, say: Say) -> None:
    """Join the cluster, and start workers on request until the head is lost."""
    workers: set[asyncio.Task[None]] = set()

    async def start(comm: Comm) -> Status:
        workers.add(task := asyncio.create_task(_carry(comm, say)))
        task.add_done_callback(workers.discard)
        await asyncio.wait([task])
        return Status.dont_reply

    cores = len(os.sched_getaffinity(0))
    options = {"name": f"{socket.gethostname()} ({listen.host})", "nthreads": cores, "memory_limit": 0}
    machine = _DaskWorker(
        head.uri, **options, **_server_options(listen, security, scratch), death_timeout=_FIRST_WAIT_S
    )
    machine.handlers[WORKER_CALL] = start
    try:
        await machine
    except (RuntimeError, TimeoutError) as error:
        cause = "that address has joined already" if "name taken" in str(error.__cause__) else error.__cause__
        raise HostError(f"Cannot join {head} as {listen.host}: {cause or 'it stopped answering'}.") from None
    say(f"Joined {head} as {options['name']}, with {cores} cores")
    try:
        await machine.finished()
    finally:
        for task in workers:
            task.cancel()
        await asyncio.gather(*workers, return_exceptions=True)
        await machine.close(timeout=_RETRY_S, executor_wait=False)


async def _carry(comm: Comm, say: Say) -> None:
    """Start a worker process, and join it to a controller's connection.

    However the connection ends, the worker sees its socket close, and removes its nodes.
    """
    from spacenet.emulation.machines.workers.process import start_worker

    # The kernel shares the CPU by session, so the worker's daemons cannot starve Dask's heartbeats.
    stream, process = start_worker(in_own_session=True)
    say(f"Carrying nodes for {comm.peer_address.removeprefix('tls://')}")
    try:
        await splice(comm, stream, is_closed_by_peer=False)
    finally:
        await asyncio.to_thread(process.wait)
        say("Removed those nodes")


async def _answers(head: Address, security: Security) -> bool:
    try:
        await greet(head, security, _RETRY_S)
    except HostError:
        return False
    return True


def _server_options(listen: Address, security: Security, scratch: str) -> dict[str, Any]:
    """Return the options that Dask's scheduler and worker share.

    Without `host`, Dask would find its own address by pointing a socket at a public address.
    """
    return {"host": listen.uri, "security": security, "dashboard": False, "local_directory": scratch}


def _until_signalled(listen: Address, serve: Callable[[str], Awaitable[None]]) -> None:
    async def main(scratch: str) -> None:
        task = asyncio.ensure_future(serve(scratch))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with contextlib.suppress(asyncio.CancelledError):
            await task

    _require_free(listen)
    with dask_settings(), tempfile.TemporaryDirectory(prefix="spacenet-cluster-") as scratch:
        asyncio.run(main(scratch))


def _require_free(listen: Address) -> None:
    try:
        socket.create_server(
            tuple(listen), family=socket.AF_INET6 if ":" in listen.host else socket.AF_INET
        ).close()
    except OSError as error:
        raise InputError(
            f"Cannot listen on {listen if listen.port else listen.host}: {os.strerror(error.errno or 0)}. "
            "Give --listen an address of this machine, with a port that is free."
        ) from None
