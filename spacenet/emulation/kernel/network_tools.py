"""Runs `ip` and `nft` in a network namespace, for rare work that is not worth packing netlink messages for.

A namespace is given by its file, such as /proc/PID/ns/net. None stands for the calling thread's own.
"""

import contextlib
import json
import os
import subprocess
from collections.abc import Iterator
from typing import Any

from spacenet.emulation.kernel.namespaces import in_network


@contextlib.contextmanager
def entered(namespace: str | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if namespace:
            # The open must not block, in case the path is that of a pipe.
            descriptor = os.open(namespace, os.O_RDONLY | os.O_NONBLOCK)
            stack.callback(os.close, descriptor)
            stack.enter_context(in_network(descriptor))
        yield


def run_in(namespace: str | None, *argv: str, text: str = "") -> str:
    """Run a command with `text` as its input, and return its output. Raise CalledProcessError if it fails."""
    with entered(namespace):
        return subprocess.run(argv, input=text, capture_output=True, text=True, check=True).stdout


def ip_json(namespace: str | None, *arguments: str) -> list[dict[str, Any]]:
    """Return the devices, addresses or routes that `ip` lists."""
    return list(json.loads(run_in(namespace, "ip", "-json", *arguments) or "[]"))


def is_host_network(namespace: str) -> bool:
    for host_namespace in ("/proc/self/ns/net", "/proc/1/ns/net"):
        with contextlib.suppress(OSError):
            if os.path.samefile(namespace, host_namespace):
                return True
    return False
