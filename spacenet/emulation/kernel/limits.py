"""Checks whether a run fits this machine. The only limit that is ever raised is this process's own."""

import contextlib
import math
import os
import resource
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from spacenet.common.memory import free_memory_mb
from spacenet.errors import HostError

MOST_SHELLS = 256
"""In a run of up to this many nodes, each keeps a Mininet shell, by which `ps` and `nsenter` can find it."""

# These were measured on Linux 6, and include the kernel's memory. See docs/guides/scale.md.
_CONTROLLER_MB = 400
_WORKER_MB = 100
_SHELL_MB = 1.0
_NODE_MB = 0.3
_LINK_MB = {"relay": 0.25, "netem": 0.5}
_SPARE_DESCRIPTORS = 512
_FEWEST_NODES_A_WORKER = 100
"""If workers would have fewer nodes than this, the user had better raise the limit on open files."""
_CAP_SYS_RESOURCE = 24


@dataclass(frozen=True)
class RunSize:
    """Says how much a run asks of one machine."""

    nodes: int
    links: int
    probes: int
    daemons_mb: float
    """The daemons of one node take this much memory, with their routes."""
    daemon_threads: int
    """The daemons of one node have this many threads."""
    has_files: bool = False
    """This is true if every node needs folders of its own."""
    shaper: str = "relay"
    workers: int = 1

    @property
    def shells(self) -> int:
        return self.nodes * (self.nodes <= MOST_SHELLS)

    @property
    def node_mb(self) -> float:
        return _NODE_MB + self.daemons_mb + _LINK_MB[self.shaper] * self.links / max(1, self.nodes)

    @property
    def memory_mb(self) -> float:
        workers_mb = _WORKER_MB * self.workers * (self.workers > 1)
        return _CONTROLLER_MB + workers_mb + self.node_mb * self.nodes + _SHELL_MB * self.shells

    @property
    def descriptors(self) -> int:
        """Return the open files that a worker needs, or its relay, which holds links both old and new.

        A node takes two for its network, two for its folders and up to two for consoles or a shell. Each
        link, old or new, may lead to a node of another worker, and so take two more.
        """
        of_nodes = (6 if self.has_files or self.shells else 2) * self.nodes + 2 * self.shells
        shared = max(of_nodes + 4 * self.links * (self.workers > 1), 4 * self.links)
        return _SPARE_DESCRIPTORS + 4 * self.probes + math.ceil(shared / self.workers)

    def with_workers(self, wanted: int, most_descriptors: float) -> "RunSize":
        """Return the size with at least `wanted` workers, and more if the limit on open files needs them."""
        size = replace(self, workers=max(1, min(wanted, self.nodes)))
        while size.descriptors > most_descriptors and size.workers < self.nodes // _FEWEST_NODES_A_WORKER:
            size = replace(size, workers=size.workers + 1)
        return size


class Room(NamedTuple):
    """Says what a machine has to offer."""

    cores: int
    memory_mb: float
    descriptors: float
    kernel: str
    """This is the boot id. Machines that are namespaces of one host share it, and share its memory."""


def room() -> Room:
    boot = ""
    with contextlib.suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
    return Room(len(os.sched_getaffinity(0)), free_memory_mb(), _most_descriptors(), boot)


class Limit(NamedTuple):
    """Says how much of a resource a run needs, how much is left, and how to get more."""

    what: str
    needed: float
    available: float
    fix: str


def limits(size: RunSize) -> list[Limit]:
    threads = int(Path("/proc/loadavg").read_text().split()[3].partition("/")[2])
    tasks = size.daemon_threads * size.nodes + size.shells + 4 * size.probes
    mounts = size.nodes * (3 if size.daemon_threads else size.has_files) + size.shells
    return [
        Limit("MB of memory", size.memory_mb, free_memory_mb(), "Free some memory"),
        Limit(
            "open files", size.descriptors, _most_descriptors(), f"Raise `ulimit -Hn` to {size.descriptors}"
        ),
        _by_sysctl("pseudo-terminals", size.shells, "kernel.pty.max", _sysctl("kernel.pty.nr")),
        _by_sysctl("network namespaces", size.nodes + 2 * size.workers, "user.max_net_namespaces"),
        _by_sysctl("mount namespaces", mounts, "user.max_mnt_namespaces"),
        _by_sysctl("process numbers", tasks, "kernel.pid_max", threads),
        _by_sysctl("threads", tasks, "kernel.threads-max", threads),
    ]


def require_room(size: RunSize, memory_mb: float, ways_out: str) -> None:
    """Refuse a run that does not fit. `memory_mb` includes the other parts of it that share this kernel."""
    memory, *others = limits(size)
    for limit in (memory._replace(needed=memory_mb), *others):
        if limit.needed > limit.available:
            raise HostError(
                f"A run of {size.nodes:,} nodes needs about {limit.needed:,.0f} {limit.what}, and this "
                f"machine has {limit.available:,.0f} to spare. {limit.fix}{ways_out}."
            )


@contextlib.contextmanager
def descriptors_for(size: RunSize) -> Iterator[None]:
    """Raise this process's limit on open files to what the run needs, and put it back afterwards."""
    before = soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, size.descriptors), max(hard, size.descriptors)))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


def _sysctl(name: str) -> float:
    """Return a limit, or infinity if it cannot be read, as in some containers. The kernel may then refuse."""
    try:
        return int(Path("/proc/sys", *name.split(".")).read_text())
    except (OSError, ValueError):
        return math.inf


def _by_sysctl(what: str, needed: int, name: str, in_use: float = 0) -> Limit:
    in_use = in_use if math.isfinite(in_use) else 0
    fix = f"Raise the limit with `sudo sysctl {name}={2 * (needed + in_use):.0f}`"
    return Limit(what, needed, _sysctl(name) - in_use, fix)


def _most_descriptors() -> float:
    """Return how far the limit on open files can be raised. Root in a container may not pass the hard one."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    may_raise = int(status["CapEff"], 16) >> _CAP_SYS_RESOURCE & 1
    return _sysctl("fs.nr_open") if may_raise else resource.getrlimit(resource.RLIMIT_NOFILE)[1]
