"""Defines the interface of a routing protocol, and tells whether the forwarding tables follow the plan."""

import abc
import contextlib
import math
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import ClassVar

from spacenet.common.progress import Progress
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.interface import DataPlane
from spacenet.emulation.dataplane.state import ControlTraffic, Link, LinkState
from spacenet.emulation.scheduler import NetworkState, Path, path_links
from spacenet.errors import InputError, RunError

_LINKS_A_BATCH = 64
"""The start sets links in batches this small, so that Ctrl-C is heeded within a second."""
_ROUTE_MB = 0.0005
"""One route takes this much of the kernel's memory."""


class Router(abc.ABC):
    """Fills the forwarding tables of every live node.

    A subclass declares all that the shared layers must know of its protocol. The defaults suit one that
    runs no daemon.
    """

    title: ClassVar[str]
    """The title finishes the sentence "The satellites are live, with ..."."""
    protocol: ClassVar[str] = "routing"
    """Messages call the protocol by this name, as in "... neighbours"."""
    control_traffic: ClassVar[ControlTraffic] = ControlTraffic()
    private_folders: ClassVar[Mapping[str, str]] = {}
    """This maps each folder that the protocol's programs write to the user who owns it."""
    runs_daemons: ClassVar[bool] = False
    """This is true if daemons run on the nodes. A subclass that sets only `threads_a_node` implies it."""
    threads_a_node: ClassVar[int] = 0
    """This is the number of threads that the daemons of one node have together."""
    max_path_cost: float = math.inf
    """A spare or draining link is sure to be avoided only by paths that cost less than this."""
    keeps_to_plan: bool = True
    """This is false if the protocol picks its own paths, so that RTTs may rightly differ from the plan."""
    times_convergence: ClassVar[bool] = True
    """This is false if there is no convergence to wait for, and to time, after `apply`."""
    lead_s: float = 12.0
    """A planned link is set up this long before its lifetime. The default spreads a re-plan over steps."""
    longest_drain_s: float = 3.0
    """A link may outlast its planned lifetime by this long, while the routes have yet to leave it."""
    patience_s: float = 1.0
    """The run warns if the routes take longer than this to follow a change."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "threads_a_node" in vars(cls) and "runs_daemons" not in vars(cls):
            cls.runs_daemons = cls.threads_a_node > 0

    def __init__(self, context: RunContext) -> None:
        self.context = context
        self.warnings: list[str] = []

    @classmethod
    def host_lacks(cls) -> dict[str, str | None]:
        """Map each thing that the protocol needs of the host to its fault and the fix, or to None if fine."""
        return {}

    @classmethod
    def memory_mb(cls, routers: int, destinations: int) -> float:
        """Return the memory that one node's daemons and routes take in a network of this size."""
        return _ROUTE_MB * destinations

    def start(self, network: NetworkState, progress: Progress) -> None:
        """Bring up the first links, and return once the routes are in place."""
        self.make_links(network.links, progress)
        self.apply(network)

    def make_links(self, links: Mapping[Link, LinkState], progress: Progress) -> None:
        """Create these links in batches, and report progress between the batches."""
        self._set_links("Making links", links, progress)

    def _set_links(self, stage: str, links: Mapping[Link, LinkState], progress: Progress) -> None:
        """Put these links into their states in batches, and report progress between the batches."""
        pending = iter(links.items())
        for done in range(0, len(links), _LINKS_A_BATCH):
            progress(stage, done, len(links))
            self.context.dataplane.apply(dict(islice(pending, _LINKS_A_BATCH)))

    @abc.abstractmethod
    def apply(self, network: NetworkState) -> None:
        """Update the routing for a change. The links that the flows need are already in their new state."""

    def remove_node(self, node: int) -> None:  # noqa: B027
        """Forget a node that is about to stop. `apply` has already had a state without the node's links."""

    def add_node(self, node: int) -> None:  # noqa: B027
        """Start the routing of a node that has started afresh. Its links follow in a later `apply`.

        The controller goes on with its steps in another thread meanwhile.
        """

    def has_converged(self, network: NetworkState) -> bool:
        """Return whether the forwarding tables have caught up with this state, for every flow."""
        return all(self.follows_plan(network, path) for path in network.paths if path)

    def follows_plan(self, network: NetworkState, planned: Path) -> bool:
        """Return whether the forwarding tables give a flow paths that cost no more than the planned one.

        Routers round costs, so a path may be dearer by one unit for each link.
        """
        limit = sum(network.cost[link] for link in path_links(planned)) + len(planned)
        return all(
            path and sum(network.cost.get(link, limit + 1) for link in path_links(path)) <= limit
            for path in self.paths_taken(planned[0], planned[-1])
        )

    def paths_taken(self, a: int, b: int) -> Iterator[Path]:
        """Yield the paths that the forwarding tables give between two nodes, by direction and IP version."""
        for version in self.context.world.scenario.emulation.ip_versions:
            for source, destination in ((a, b), (b, a)):
                yield forwarding_path(self.context.dataplane, source, destination, version)

    def run_timers(self) -> bool:
        """Do the work that has fallen due, and return whether more will fall due within moments."""
        return False

    def check(self) -> None:  # noqa: B027
        """Raise RunError if routing has broken down."""

    def neighbours(self, node: int) -> dict[int, str]:
        """Return the state of each of a node's adjacencies, by the neighbour."""
        return {}

    def close(self) -> None:  # noqa: B027
        """Release what the router holds. The nodes are removed afterwards, which ends their daemons."""

    @contextlib.contextmanager
    def ending_the_run(self) -> Iterator[None]:
        """End the run if a user's code raises InputError inside this block.

        A fault injected by hand calls that code from another thread, where an exception would end nothing.
        """
        try:
            yield
        except InputError as error:
            self.context.clock.halt(failure := RunError(str(error)))
            raise failure from None


def forwarding_path(
    dataplane: DataPlane, source: int, destination: int, ip_version: int | None = None
) -> Path:
    """Return the path that the forwarding tables give a packet now, or () if it would not arrive."""
    path = [source]
    while path[-1] != destination:
        hop = dataplane.next_hop(path[-1], destination, ip_version)
        if hop is None or hop in path:
            return ()
        path.append(hop)
    return tuple(path)
