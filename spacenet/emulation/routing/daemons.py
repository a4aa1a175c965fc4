"""Manages the daemons of the built-in protocols: their consoles and their share of the CPU."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence

from spacenet.common.progress import Progress
from spacenet.emulation.context import RunContext
from spacenet.emulation.nodes.interface import Process
from spacenet.emulation.nodes.spec import Priority, Program
from spacenet.emulation.routing import lock_watch_process
from spacenet.emulation.routing.console import CommandRefusal, DaemonConsole
from spacenet.emulation.routing.supervisor import DaemonSupervisor
from spacenet.emulation.routing.waiter import Waiter

_BOOST_S = 1.5
"""A boost lasts long enough for a daemon on a loaded machine to see a carrier change and act on it."""


class RoutingDaemons(DaemonSupervisor):
    """Supervises daemons that also take commands on a console, and whose priority can be changed."""

    def __init__(
        self, context: RunContext, speakers: Sequence[str], open_console: Callable[[int, str], DaemonConsole]
    ) -> None:
        """`speakers` names the daemons that speak the protocol and have consoles, unlike FRR's zebra."""
        super().__init__(context, self._name_the_daemon)
        self.speakers = speakers
        self._open_console = open_console
        self._clock = context.clock
        self._specs = context.selection.specs
        self._consoles: dict[tuple[int, str], DaemonConsole] = {}
        self._boosted_until_s: dict[int, float] = {}
        self._lock_watches: dict[int, tuple[int, Process]] = {}
        """This holds, for each worker, the node on which `lock_watch_process` runs, and its process."""
        self._while_asking: Callable[[], None] = lambda: None

    def wait_for_each(
        self, stage: str, name: str, nodes: Sequence[int], is_up: Callable[[int], bool], progress: Progress
    ) -> None:
        """Wait until `is_up` holds for these nodes. If that takes too long, blame the daemon `name`."""
        waiter = Waiter(self._clock, self._clock.monotonic_s() + 60 + len(nodes), self.check_alive, progress)
        if stuck := waiter.until_each(stage, nodes, is_up):
            raise self.failure(stuck[0], name, "did not start.")

    def reach(self, name: str, nodes: Sequence[int], progress: Progress) -> None:
        """Open this speaker's console on these nodes, as soon as the speaker listens and answers."""

        def connect(node: int) -> bool:
            with self._talking_to(node, name):
                try:
                    self._consoles[node, name] = self._open_console(node, name)
                except (FileNotFoundError, ConnectionRefusedError):
                    return False
            return True

        stage = f"Reaching {name}"
        self.wait_for_each(stage, name, nodes, connect, progress)
        self.wait_for_each(stage, name, nodes, lambda node: not self.unanswered(node, name), progress)

    @contextlib.contextmanager
    def watched_by(self, waiter: Waiter) -> Iterator[None]:
        """Let the waiter keep its watch while `ask` waits. In this block, only its polls may call `ask`."""
        before, self._while_asking = self._while_asking, waiter.keep_watch
        try:
            yield
        finally:
            self._while_asking = before

    def forget(self, node: int) -> None:
        super().forget(node)
        self._boosted_until_s.pop(node, None)
        for name in self.speakers:
            self._consoles.pop((node, name)).close()
        worker = self._context.machine.placement(node).worker
        if worker in self._lock_watches and self._lock_watches[worker][0] == node:
            self._lock_watches.pop(worker)[1].close()
            self.watch_lock(self._specs.keys() - self._context.stopped_nodes)

    def raise_priority(self, nodes: Iterable[int]) -> None:
        """Run these nodes' daemons ahead of ordinary programs, and of routers that `boost` has raised."""
        for node in nodes:
            for process in self.processes(node).values():
                process.set_priority(Priority.HIGH)

    def lower_priority(self, nodes: Iterable[int]) -> None:
        """Run these nodes' speakers only when nothing else wants the CPU."""
        for node in nodes:
            self._set_priority(node, Priority.IDLE)

    def watch_lock(self, nodes: Iterable[int]) -> None:
        """Start `lock_watch_process` in each worker that holds some of these nodes and has none yet."""
        machine = self._context.machine
        # Stations come last, and are the best hosts, since they are never stopped.
        for node in sorted(nodes, reverse=True):
            if (worker := machine.placement(node).worker) not in self._lock_watches:
                process = machine.node(node).spawn(Program([], script=lock_watch_process.__name__))
                self._lock_watches[worker] = (node, process)

    def boost(self, nodes: Iterable[int]) -> None:
        """Give low-priority routers a normal share of the CPU for a moment, while a link's carrier changes.

        A speaker then joins or leaves a multicast group, under a kernel lock that every change of a link
        needs too. A speaker that is starved of CPU while it holds the lock stalls the controller for seconds.
        """
        for node in nodes:
            self._set_priority(node, Priority.NORMAL)
            self._boosted_until_s[node] = self._clock.monotonic_s() + _BOOST_S

    def send(self, node: int, name: str, commands: Iterable[str], *, optional: bool = False) -> None:
        """Send commands without waiting. `check` reports a refusal, unless the commands are `optional`."""
        with self._talking_to(node, name):
            self._consoles[node, name].send(commands, optional=optional)

    def attempt(self, node: int, name: str, command: str, on_success: Callable[[], None]) -> None:
        """Send a command that the daemon may refuse. If it is accepted, a later call runs `on_success`."""
        with self._talking_to(node, name):
            self._consoles[node, name].send([command], optional=True, on_success=on_success)

    def unanswered(self, node: int, name: str) -> int:
        """Read the replies that have come, and return how many commands the daemon has yet to answer."""
        console = self._consoles[node, name]
        with self._talking_to(node, name):
            console.collect(wait=False)
        return console.unanswered

    def ask(self, node: int, name: str, command: str) -> str:
        """Return a daemon's reply to a command. Any thread may ask, since each call opens a new console."""
        with self._talking_to(node, name), contextlib.closing(self._open_console(node, name)) as console:
            return console.ask(command, self._while_asking)

    def check(self) -> None:
        """End the boosts that have run out, and raise RunError if a daemon has died or refused a command."""
        for node in [
            node for node, until_s in self._boosted_until_s.items() if until_s < self._clock.monotonic_s()
        ]:
            del self._boosted_until_s[node]
            self.lower_priority([node])
        self.check_alive()
        for (node, name), console in list(self._consoles.items()):
            if console.unanswered:
                self.unanswered(node, name)

    def close(self) -> None:
        for console in self._consoles.values():
            console.close()
        for _, process in self._lock_watches.values():
            process.close()

    def _set_priority(self, node: int, priority: Priority) -> None:
        for name in self.speakers:
            self.processes(node)[name].set_priority(priority)

    @contextlib.contextmanager
    def _talking_to(self, node: int, speaker: str) -> Iterator[None]:
        """Turn the errors of a console into a RunError that names the daemon at fault."""
        try:
            yield
        except (OSError, CommandRefusal) as error:
            # A socket closes a moment before its daemon is seen to be dead, and the death is the real cause.
            self.check_stays_alive(node, 0.5)
            raise self.failure(node, speaker, f"failed a command: {error}.") from None

    def _name_the_daemon(self, node: int, name: str, problem: str) -> str:
        return f"{name} on {self._specs[node].host_name} {problem} "
