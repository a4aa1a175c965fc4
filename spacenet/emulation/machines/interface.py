"""The interface to a machine that carries nodes. Nothing above it touches a kernel.

Every argument and result is plain data, so that a machine can be in another process. Processes and streams
are known by numbers that the machine gives out, and a path is as a node sees it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from spacenet.emulation.dataplane.counters import TrafficCounts
from spacenet.emulation.dataplane.state import Changes, LinkSettings, Spans
from spacenet.emulation.nodes.spec import NodeEntry, NodeSpec, Priority, Program


@dataclass(frozen=True)
class MachineSettings:
    """What holds for every node and link of a run."""

    nodes: tuple[NodeSpec, ...]
    shaper: str
    links: LinkSettings = field(default_factory=LinkSettings)
    private_folders: Mapping[str, str] = field(default_factory=dict)
    """Folders of which each node has an empty one of its own, with the user who owns each."""


class MachineInfo(NamedTuple):
    """What a machine says of itself."""

    init_pid: int | None
    """The process whose death ends every node. None if they are in other processes, which answer slowly."""
    machines: Sequence[dict[str, Any]]
    """As summary.json lists them."""
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Load:
    """Counters of the machine's work that only grow. Two samples tell whether the CPU held packets up."""

    clock_s: float
    core_softirq_s: tuple[float, ...]
    """For each core, the time in which the kernel moved packets."""
    relay_behind_s: float
    stolen_s: float
    """CPU time that a hypervisor gave to others while this machine wanted it."""


class RoutingUsage(NamedTuple):
    """What all daemons have used so far, and the memory that they hold now."""

    sent_packets: int
    sent_bytes: int
    """Of control traffic, with Ethernet's header, once for each link that it is sent on."""
    cpu_s: float
    memory_mb: float
    """Proportional set size, so that shared pages count once."""


class Machine(Protocol):
    """Carries nodes, their links and their programs. Any thread may call it."""

    def info(self) -> MachineInfo: ...

    def worker_of(self, node: int) -> int:
        """The same number for the nodes that one process holds."""

    def clock_lead_s(self, node: int) -> float:
        """How far the node's monotonic clock is ahead of the controller's."""

    def start_nodes(self, nodes: Sequence[int]) -> None:
        """Create some of the settings' nodes, with no links."""

    def prepare(self, batches: Sequence[Changes], at_s: float) -> None:
        """Announce the next calls of `apply`, so that the machine may begin them by itself at that time.

        The time is on the controller's monotonic clock. New links may be made before it, with no carrier.
        """

    def withdraw(self) -> bool:
        """Take back what was announced. False if it has begun, and so must be applied after all."""

    def apply(self, changes: Changes) -> None:
        """Returns once they are in force."""

    def extend_timetable(self, terminal: int, way: int, spans: Spans) -> None:
        """Ahead of their time, for one of `LinkSettings.terminals`: to it (way 0) or from it (1)."""

    def set_routes(self, node: int, next_hops: Mapping[int, int | Mapping[int, float] | None]) -> None:
        """Route to each destination node through a neighbour, through several by weight, or not at all."""

    def next_hops(self, node: int, destination: int, ip_version: int | None = None) -> dict[int, float]:
        """All the neighbours of the node's route to `destination`, with their weights.

        With no version, for the address that measurements use.
        """

    def next_hop(self, node: int, destination: int, ip_version: int | None = None) -> int | None:
        """The first of the heaviest of those."""

    def locate(self, folder: str) -> str:
        """Where nodes see a private folder: elsewhere than asked, if there is no folder to mount it on."""

    def write_files(self, node: int, texts: Mapping[str, str]) -> None:
        """In private folders. Each file belongs to its folder's owner, and is never seen half written."""

    def append(self, node: int, path: str, text: str) -> None:
        """To a file in a private folder."""

    def exists(self, node: int, path: str) -> bool:
        """For a path in /run or a private folder."""

    def spawn(self, node: int, program: Program) -> int:
        """Returns the process. Unless it has a log, that is also the stream of its output and errors."""

    def statuses(self, processes: Sequence[int]) -> list[int | None]:
        """As `subprocess` gives them: None for a process that still runs."""

    def wait(self, process: int, timeout_s: float | None = None) -> int | None:
        """The status, or None after the timeout."""

    def kill(self, process: int) -> None: ...

    def set_priority(self, process: int, priority: Priority) -> None: ...

    def connect(self, node: int, path: str) -> int:
        """Returns a stream to the Unix socket at this path."""

    def send(self, stream: int, data: bytes) -> None: ...

    def receive(self, stream: int, timeout_s: float | None = None) -> bytes | None:
        """What has come. Empty at the stream's end, and None after the timeout."""

    def disconnect(self, stream: int) -> None: ...

    def new_log_text(self) -> dict[tuple[int, str], str]:
        """What the daemons have logged since the last call, by node and the file's name."""

    def entry(self, node: int) -> NodeEntry: ...

    def traffic(self, is_last: bool) -> TrafficCounts:
        """Since the call before. Some counts may come a few calls late, but none after the last."""

    def routing_usage(self) -> RoutingUsage: ...

    def load(self) -> Load:
        """Raises RunError if the links have stopped working."""

    def close(self) -> None:
        """End every process and remove every node and link. Safe at any stage, and twice.

        What the processes wrote last can still be read from their streams and logs.
        """

    def release(self) -> None:
        """Close it, and give those up too."""


MachineFactory = Callable[[MachineSettings, Path], Machine]
"""Also takes a scratch folder, which outlasts the machine."""
