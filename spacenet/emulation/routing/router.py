"""The interface of a routing protocol, and how to tell whether the forwarding tables follow the plan."""

import abc
import contextlib
import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import ClassVar

from spacenet.common.progress import Progress
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import ControlTraffic, Link, LinkState
from spacenet.emulation.machines.interface import Machine
from spacenet.emulation.scheduler import NetworkState, Path, path_links
from spacenet.errors import InputError, RunError

_LINKS_A_BATCH = 200
"""Few enough for Ctrl-C to be heeded within a second or two."""
_ROUTE_MB = 0.0005
"""In the kernel."""


class Router(abc.ABC):
    """Fills the forwarding tables of every live node.

    A subclass declares all that the shared layers must know of its protocol. The defaults suit one that
    runs no daemon.
    """

    title: ClassVar[str]
    """Finishes the sentence "The satellites are live, with ..."."""
    protocol: ClassVar[str] = "routing"
    """Its name in messages, as in "... neighbours"."""
    control_traffic: ClassVar[ControlTraffic] = ControlTraffic()
    private_folders: ClassVar[Mapping[str, str]] = {}
    """Those that its programs write, each with its owner."""
    runs_daemons: ClassVar[bool] = False
    """This is true if daemons run on the nodes. A subclass that sets only `threads_a_node` implies it."""
    threads_a_node: ClassVar[int] = 0
    """This is the number of threads that the daemons of one node have together."""
    max_path_cost: float = math.inf
    """A spare or draining link is sure to be avoided only by paths that cost less than this."""
    keeps_to_plan: bool = True
    """False if it has its own idea of the best path, so that round trips may rightly differ from the plan."""
    times_convergence: ClassVar[bool] = True
    """False if there is nothing to wait for after `apply`."""
    lead_s: float = 12.0
    """How long before its life a planned link is set up. The default spreads a re-plan's over some steps."""
    longest_drain_s: float = 3.0
    """How long a link may outlast its life while the routes have yet to leave it."""
    patience_s: float = 1.0
    """How long the routes may take to follow a change before the run warns of it."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "threads_a_node" in vars(cls) and "runs_daemons" not in vars(cls):
            cls.runs_daemons = cls.threads_a_node > 0

    def __init__(self, context: RunContext) -> None:
        self.context = context
        self.warnings: list[str] = []

    @classmethod
    def host_lacks(cls) -> dict[str, str | None]:
        """Each thing that it needs of the host, with what is wrong and the fix; or with None."""
        return {}

    @classmethod
    def memory_mb(cls, routers: int, destinations: int) -> float:
        """Of one node's daemons and routes, in a network of this size."""
        return _ROUTE_MB * destinations

    def start(self, network: NetworkState, progress: Progress) -> None:
        """Bring up the first links, and return once the routes are in place."""
        self.make_links(network.links, progress)
        self.apply(network)

    def make_links(self, links: Mapping[Link, LinkState], progress: Progress) -> None:
        pending = iter(links.items())
        for done in range(0, len(links), _LINKS_A_BATCH):
            progress("Making links", done, len(links))
            self.context.machine.apply(dict(islice(pending, _LINKS_A_BATCH)))

    @abc.abstractmethod
    def apply(self, network: NetworkState) -> None:
        """Called at each change, once the links that the flows need are in this state."""

    def has_converged(self, network: NetworkState) -> bool:
        return all(self.follows_plan(network, path) for path in network.paths if path)

    def follows_plan(self, network: NetworkState, planned: Path) -> bool:
        """Routers round costs, so a path within one unit a link is as good as planned."""
        limit = sum(network.cost[link] for link in path_links(planned)) + len(planned)
        return all(
            path and sum(network.cost.get(link, limit + 1) for link in path_links(path)) <= limit
            for path in self.paths_taken(planned[0], planned[-1])
        )

    def paths_taken(self, a: int, b: int) -> Iterator[Path]:
        """By the forwarding tables: in both directions, and for each version of IP."""
        for version in self.context.world.scenario.emulation.ip_versions:
            for source, destination in ((a, b), (b, a)):
                yield forwarding_path(self.context.machine, source, destination, version)

    def run_timers(self) -> bool:
        """Do what has fallen due. True if more will fall due within moments."""
        return False

    def check(self) -> None:  # noqa: B027
        """Raise RunError if routing has broken down."""

    def neighbours(self, node: int) -> dict[int, str]:
        """The state of each of a node's adjacencies."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Called before the nodes are removed, which ends their daemons."""

    @contextlib.contextmanager
    def ending_the_run(self) -> Iterator[None]:
        """For a user's code. A typed fault calls it from another thread, whose errors would end nothing."""
        try:
            yield
        except InputError as error:
            self.context.clock.halt(failure := RunError(str(error)))
            raise failure from None


def forwarding_path(machine: Machine, source: int, destination: int, ip_version: int | None = None) -> Path:
    """Where the forwarding tables would take a packet now. Empty if it would not arrive."""
    path = [source]
    while path[-1] != destination:
        hop = machine.next_hop(path[-1], destination, ip_version)
        if hop is None or hop in path:
            return ()
        path.append(hop)
    return tuple(path)
