"""Holds what the head, the machines and the controller agree on: addresses, settings and the release."""

import asyncio
import contextlib
import hashlib
import logging
import socket
from collections.abc import Iterator
from functools import cache
from ipaddress import ip_address
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import dask
from distributed.comm.core import Comm, FatalCommClosedError, connect
from distributed.security import Security

from spacenet.errors import HostError, InputError
from spacenet.version import __version__

HEAD_PORT = 8786
RELEASE_CALL, WORKER_CALL = "spacenet_release", "spacenet_worker"
"""SpaceNet adds these to the calls that Dask's scheduler and its workers answer."""

_CHUNK_BYTES = 2**20
_SETTINGS = {
    # These times are the shortest that Dask allows. A silent machine is noticed within 10 s.
    "distributed.scheduler.worker-ttl": "5s",
    "distributed.comm.timeouts.tcp": "11s",
    "distributed.comm.timeouts.connect": "10s",
    "distributed.comm.default-scheme": "tls",
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}


class Address(NamedTuple):
    """This is an IP address and a TCP port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str, default_port: int) -> "Address":
        """Resolve a host name or an IP address, with or without a port."""
        bare = text.strip().removeprefix("tls://")
        try:
            parts = urlsplit(f"//[{bare}]" if bare.count(":") > 1 and "[" not in bare else f"//{bare}")
            if parts.path or not parts.hostname:
                raise ValueError
            host = str(socket.getaddrinfo(parts.hostname, None, type=socket.SOCK_STREAM)[0][4][0])
            port = default_port if parts.port is None else parts.port
        except (ValueError, OSError):
            raise InputError(
                f"{text!r} is no known address. Write one like 10.1.0.1 or 10.1.0.1:8786."
            ) from None
        if ip_address(host).is_unspecified:
            raise InputError(f"{text} stands for every address. Give the one that the other machines reach.")
        return cls(host, port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def uri(self) -> str:
        return f"tls://{self}"


@cache
def release() -> str:
    """Return the version with a digest of the source, since two checkouts of one version can differ."""
    digest = hashlib.sha256()
    package = Path(__file__).parents[2]
    for path in sorted(package.rglob("*.py")):
        if "bundled" not in path.relative_to(package).parts:
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} (source {digest.hexdigest()[:8]})"


@contextlib.contextmanager
def dask_settings() -> Iterator[None]:
    """Apply SpaceNet's settings to Dask. Its log shows only with --verbose, as SpaceNet says what matters."""
    is_verbose = logging.getLogger("spacenet").isEnabledFor(logging.DEBUG)
    for name in ("distributed", "tornado", "asyncio"):
        logging.getLogger(name).setLevel(logging.INFO if is_verbose else logging.CRITICAL + 1)
    with dask.config.set(_SETTINGS):
        yield


async def greet(head: Address, security: Security, timeout_s: float) -> None:
    """Check that a cluster's head answers, accepts these credentials, and runs the same release.

    Raise HostError if there is no answer, and InputError for a refusal or another release.
    """
    refusal = f"The cluster at {head} does not accept these credentials. Copy the folder that its head made."
    try:
        comm = await connect(head.uri, timeout_s, **security.get_connection_args("client"))
        try:
            await comm.write({"op": RELEASE_CALL})
            head_release = await asyncio.wait_for(comm.read(), timeout_s)
        finally:
            comm.abort()
    except FatalCommClosedError:
        raise InputError(refusal) from None
    except OSError:
        raise HostError(
            f"No cluster answers at {head}. Start one there with `spacenet cluster start`."
        ) from None
    if head_release != release():
        raise InputError(
            f"The cluster at {head} runs another version of SpaceNet: {head_release}, where this is "
            f"{release()}. Install the same on every machine."
        )


async def splice(comm: Comm, stream: socket.socket, is_closed_by_peer: bool) -> None:
    """Copy bytes in both directions between a Dask connection and a socket.

    An empty message passes the end of one direction on, as a half close does. The copying lasts until the
    worker's end has closed. That end is `comm` if `is_closed_by_peer`, and otherwise `stream`.
    """
    reader, writer = await asyncio.open_connection(sock=stream, limit=_CHUNK_BYTES)

    async def outwards() -> None:
        with contextlib.suppress(OSError):
            while data := await reader.read(_CHUNK_BYTES):
                await comm.write(data)
            await comm.write(b"")

    async def inwards() -> None:
        with contextlib.suppress(OSError):
            while data := await comm.read():
                writer.write(data)
                await writer.drain()
        with contextlib.suppress(OSError):
            writer.write_eof()

    tasks: list[asyncio.Task[Any]] = [asyncio.create_task(outwards()), asyncio.create_task(inwards())]
    try:
        await tasks[is_closed_by_peer]
    finally:
        for task in tasks:
            task.cancel()
        writer.close()
        comm.abort()
