"""What all parts of a run share: its plan, nodes, machine, clock and files."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from spacenet.common.arrays import Bools
from spacenet.emulation.kernel.priority import put_thread_first
from spacenet.emulation.machines.interface import Machine
from spacenet.emulation.nodes.spec import NodeSpec
from spacenet.planning.timeline import Timeline
from spacenet.planning.world import World
from spacenet.results.journal import Journal
from spacenet.results.logs import RunLogs


class Clock:
    """A run's time, in seconds from the start of the plan, and the signal to its threads that it must end."""

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self.zero_s: float | None = None
        """When the plan started, on the monotonic clock."""
        self._halted = threading.Event()

    def start(self) -> None:
        self.zero_s = time.monotonic()

    def now_s(self) -> float:
        return 0.0 if self.zero_s is None else time.monotonic() - self.zero_s

    def monotonic_s(self, time_s: float) -> float:
        """A time of the run, on the controller's monotonic clock."""
        assert self.zero_s is not None
        return self.zero_s + time_s

    @property
    def halted(self) -> bool:
        return self._halted.is_set()

    def halt(self, error: BaseException | None = None) -> None:
        """The first error is the cause. What fails after a halt only follows from it."""
        if not self.halted:
            self.error = error
        self._halted.set()

    def wait_until(self, time_s: float | None) -> bool:
        """False if the run halted first."""
        return not self._halted.wait(None if time_s is None else max(0.0, time_s - self.now_s()))

    def in_background(self, work: Callable[[], None]) -> threading.Thread:
        """A thread whose failure ends the run."""

        def guarded() -> None:
            put_thread_first()
            try:
                work()
            except BaseException as error:
                self.halt(error)

        thread = threading.Thread(target=guarded, daemon=True)
        thread.start()
        return thread


@dataclass(frozen=True)
class NodeSelection:
    """Which nodes a run starts, and which of them the others have routes to."""

    live: Bools
    specs: dict[int, NodeSpec]
    destinations: list[int]
    background: frozenset[int]
    """Routers outside a large network's corridor. They get only idle CPU, and their links change slowly."""


@dataclass(frozen=True)
class RunContext:
    """What the controller, the routers and the measurements all work with."""

    world: World
    timeline: Timeline
    selection: NodeSelection
    machine: Machine
    clock: Clock
    journal: Journal
    logs: RunLogs

    def node_time_s(self, node: int, time_s: float) -> float:
        """A time of the run, as a program on that node tells it."""
        return self.clock.monotonic_s(time_s) + self.machine.clock_lead_s(node)

    def work_timer(self) -> Callable[[], float]:
        """What to time calls of the machine by: this thread's CPU, unless other processes do the work."""
        return time.thread_time if self.machine.info().init_pid else time.monotonic

    def keep_daemon_logs(self) -> None:
        """Move what the daemons have logged into the run folder."""
        for (node, name), text in self.machine.new_log_text().items():
            self.logs.append(self.log_name(node, name), text)

    def log_name(self, node: int, file_name: str) -> str:
        return f"{self.selection.specs[node].host_name}.{file_name}"
