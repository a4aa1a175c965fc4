"""What all parts of a run share: its plan, nodes, machine, clock and files."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from spacenet.common.arrays import Bools
from spacenet.emulation.clock import Clock
from spacenet.emulation.dataplane.interface import DataPlane
from spacenet.emulation.machines.interface import Machine
from spacenet.emulation.nodes.spec import NodeSpec
from spacenet.planning.timeline import Timeline
from spacenet.planning.world import World
from spacenet.results.journal import Journal
from spacenet.results.logs import RunLogs


@dataclass(frozen=True)
class NodeSelection:
    """Says which nodes a run starts, and which of them the other nodes have routes to."""

    live: Bools
    specs: dict[int, NodeSpec]
    destinations: list[int]
    background: frozenset[int]
    """These routers are outside a large run's corridor. They get only idle CPU, and slow link changes."""


@dataclass(frozen=True)
class RunContext:
    """Holds what the controller, the routers and the measurements all work with."""

    world: World
    timeline: Timeline
    selection: NodeSelection
    machine: Machine
    dataplane: DataPlane
    clock: Clock
    journal: Journal
    logs: RunLogs
    stopped_nodes: set[int] = field(default_factory=set)
    """These live nodes have been stopped during the run, and have no links."""

    def node_time_s(self, node: int, time_s: float) -> float:
        """Return what the monotonic clock of a program on the node reads at this time of the plan."""
        return self.clock.to_monotonic_s(time_s) + self.machine.placement(node).clock_lead_s

    def work_timer(self) -> Callable[[], float]:
        """Return the timer that measures the cost of calling the machine.

        That is this thread's CPU time, unless workers do the work while this thread waits.
        """
        return time.thread_time if self.machine.info().is_in_process else self.clock.monotonic_s

    def keep_daemon_logs(self) -> None:
        """Move what the daemons have logged into the run folder."""
        for (node, name), text in self.machine.new_log_text().items():
            self.logs.append(self.log_name(node, name), text)

    def log_name(self, node: int, file_name: str) -> str:
        return f"{self.selection.specs[node].host_name}.{file_name}"
