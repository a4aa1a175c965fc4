"""The interface to a machine that carries nodes. Everything above it reaches nodes and links through it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from spacenet.emulation.call_marks import Proxied, concurrent
from spacenet.emulation.dataplane.interface import DataPlane, NextHops
from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.nodes.interface import Node
from spacenet.emulation.nodes.spec import NodeEntry, NodeSpec


@dataclass(frozen=True)
class MachineSettings:
    """Holds what is the same for every node and link of a run."""

    nodes: tuple[NodeSpec, ...]
    shaper: str
    links: LinkSettings = field(default_factory=LinkSettings)
    private_folders: Mapping[str, str] = field(default_factory=dict)
    """Each node has its own, empty copy of these folders. The value is the user who owns the folder."""


class MachineInfo(NamedTuple):
    """Holds what a machine says of itself."""

    is_in_process: bool
    """This is false if workers hold the nodes, so that each call costs a round trip."""
    init_pid: int | None
    """The death of this process ends every node. It is None where each worker records its own."""
    private_paths: Mapping[str, str]
    """Nodes see each private folder at this path, which differs if the host has no folder to mount it on."""
    machines: Sequence[dict[str, Any]]
    """These are the records that summary.json lists."""
    warnings: Sequence[str] = ()


class Placement(NamedTuple):
    """Says where a node is held."""

    worker: int = 0
    """The nodes that one process holds have the same number."""
    clock_lead_s: float = 0.0
    """The node's monotonic clock is this far ahead of the controller's."""


@dataclass(frozen=True)
class Load:
    """Holds counters of the machine's work that only grow. Two samples tell if the CPU held packets up."""

    clock_s: float
    core_softirq_s: tuple[float, ...]
    """Each core has spent this long moving packets in the kernel."""
    relay_behind_s: float | None
    """The relay has been late, or kept from running, for this long. Under netem this is None."""
    core_stolen_s: tuple[float, ...]
    """A hypervisor has withheld each core for this long while this machine wanted it."""


class RoutingUsage(NamedTuple):
    """Holds what all the routing daemons have used so far, and the memory that they hold now."""

    sent_packets: int
    sent_bytes: int
    """This counts control traffic with its Ethernet headers, once for each link that it is sent on."""
    cpu_s: float
    memory_mb: float
    """This is the proportional set size, so shared pages count once."""


class Machine(Proxied, ABC):
    """Holds nodes and the data plane between them. Nodes are known by their index in the plan."""

    @abstractmethod
    def info(self) -> MachineInfo: ...

    @abstractmethod
    def dataplane(self) -> DataPlane: ...

    @abstractmethod
    def node(self, index: int) -> Node:
        """Return one of the settings' nodes. The object stays the same when the node stops and starts."""

    @abstractmethod
    def start_nodes(self, nodes: Sequence[int]) -> None:
        """Start nodes that are not running, before the run or during it. They have no links yet."""

    @abstractmethod
    @concurrent
    def stop_nodes(self, nodes: Sequence[int]) -> None:
        """Remove the links of running nodes, and then stop the nodes.

        Other links may change meanwhile, but no change that was announced may involve these nodes.
        """

    @abstractmethod
    def placement(self, node: int) -> Placement: ...

    @abstractmethod
    def entry(self, node: int) -> NodeEntry:
        """Return the way into a node for a user's program that must share the user's terminal."""

    @abstractmethod
    def nodes_with_ended_daemons(self) -> list[int]:
        """Return the running nodes on which a daemon has exited. One call spares asking every process."""

    @abstractmethod
    @concurrent
    def new_log_text(self) -> dict[tuple[int, str], str]:
        """Return what the daemons have logged since the last call, by node and the name of the log."""

    @abstractmethod
    @concurrent
    def routing_usage(self) -> RoutingUsage: ...

    @abstractmethod
    @concurrent
    def load(self) -> Load:
        """Return the counters of CPU load, or raise RunError if the links have stopped working."""

    @abstractmethod
    def close(self) -> None:
        """End every process and remove every node and link. It is safe at any stage, and twice.

        What the processes wrote last can still be read from their streams and logs.
        """

    def release(self) -> None:
        """Close the machine, and give up the streams and logs too."""
        self.close()

    def set_routes(self, node: int, next_hops: NextHops) -> None:
        """Call the data plane's `set_routes`. Users' routers reach it by this released name."""
        self.dataplane().set_routes(node, next_hops)


MachineFactory = Callable[[MachineSettings, Path], Machine]
"""The second argument is a scratch folder, which outlasts the machine."""
