"""What the data plane is to the rest of the emulator: links, routes and counters.

Every argument and result is plain data, so that the work can be done in another process.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from spacenet.emulation.call_marks import Proxied, concurrent, unawaited
from spacenet.emulation.dataplane.counters import TrafficCounts
from spacenet.emulation.dataplane.state import Changes, Spans

NextHops = Mapping[int, int | Mapping[int, float] | None]
"""This maps each destination node to a neighbour, to several neighbours with weights, or to no route."""


class DataPlane(Proxied, ABC):
    """Carries packets between the nodes of a machine.

    One thread at a time may change links. Any thread may call the other methods.
    """

    @abstractmethod
    def apply(self, changes: Changes) -> None:
        """Make, change and remove links, and return once the changes are in force."""

    @abstractmethod
    def prepare(self, batches: Sequence[Changes], at_s: float) -> None:
        """Announce the next calls of `apply`, so that the data plane may begin them by itself at that time.

        The time is on the controller's monotonic clock. New links may be made before it, with no carrier.
        """

    @abstractmethod
    def withdraw(self) -> bool:
        """Take back what was announced. Return False if it has begun, and so must be applied after all."""

    @abstractmethod
    @unawaited
    def extend_timetable(self, terminal: int, direction: int, spans: Spans) -> None:
        """Add spans, ahead of their time, to the timetable of packets to a terminal (0) or from it (1)."""

    @abstractmethod
    @unawaited
    def set_routes(self, node: int, next_hops: NextHops) -> None:
        """Replace the node's routes to these destinations."""

    @abstractmethod
    def next_hops(self, node: int, destination: int, ip_version: int | None = None) -> dict[int, float]:
        """Return the neighbours on the node's route to `destination`, each with its weight.

        With no IP version, the route is that to the address which measurements use. A node that is stopped
        has no routes.
        """

    def next_hop(self, node: int, destination: int, ip_version: int | None = None) -> int | None:
        """Return the neighbour that has the most weight in `next_hops`, or None if there is no route."""
        weights = self.next_hops(node, destination, ip_version)
        return max(weights, key=weights.__getitem__, default=None)

    @abstractmethod
    @concurrent
    def traffic(self, is_last: bool) -> TrafficCounts:
        """Return the counts since the last call. Some may come a few calls late, but none after `is_last`."""
