"""The routing daemons of every node: their share of the CPU, their consoles, and noticing when one dies."""

import contextlib
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from spacenet.common.progress import Progress
from spacenet.emulation.context import RunContext
from spacenet.emulation.nodes.spec import Priority, Program
from spacenet.emulation.routing.console import CommandRefusal, DaemonConsole
from spacenet.emulation.routing.startup import Waiter
from spacenet.errors import RunError

_BOOST_S = 1.5
"""Long enough for a daemon to see a carrier change and act on it, on a loaded machine."""


class RoutingDaemons:
    """The daemons that a router has started, each known by its node and its name."""

    def __init__(
        self, context: RunContext, speakers: Sequence[str], open_console: Callable[[int, str], DaemonConsole]
    ) -> None:
        """`speakers` are the daemons that speak the protocol, and have consoles. Any others serve them."""
        self.speakers, self._open_console = speakers, open_console
        self._context, self._machine, self._specs = context, context.machine, context.selection.specs
        self._processes: dict[int, dict[str, int]] = defaultdict(dict)
        self._consoles: dict[tuple[int, str], DaemonConsole] = {}
        self._boosted_until_s: dict[int, float] = {}

    def spawn(self, node: int, name: str, program: Program) -> None:
        """The program's log is to be NAME.log."""
        self._processes[node][name] = self._machine.spawn(node, program)

    def wait_for_each(self, stage: str, name: str, is_up: Callable[[int], bool], progress: Progress) -> None:
        waiter = Waiter(time.monotonic() + 60 + len(self._specs), self.check, progress)
        if stuck := waiter.until_each(stage, list(self._specs), is_up):
            raise self._failure(stuck[0], name, "did not start.")

    def reach(self, name: str, progress: Progress) -> None:
        """Open this speaker's console on every node, as soon as it listens."""

        def connect(node: int) -> bool:
            with self._talking_to(node, name):
                try:
                    self._consoles[node, name] = console = self._open_console(node, name)
                except (FileNotFoundError, ConnectionRefusedError):
                    return False
                console.collect(wait=True)
            return True

        self.wait_for_each(f"Reaching {name}", name, connect, progress)

    def raise_priority(self, nodes: Iterable[int]) -> None:
        """Run these nodes' daemons ahead of ordinary programs, and of routers that `boost` has raised."""
        for node in nodes:
            for process in self._processes[node].values():
                self._machine.set_priority(process, Priority.HIGH)

    def lower_priority(self, nodes: Iterable[int]) -> None:
        """Run these nodes' speakers only when nothing else wants the CPU."""
        for node in nodes:
            self._set_priority(node, Priority.IDLE)

    def boost(self, nodes: Iterable[int]) -> None:
        """Give low-priority routers a normal share of the CPU for a moment, as a carrier of theirs changes.

        A speaker then joins or leaves a multicast group, under a kernel lock that every change of a link
        needs too. Starved of CPU while it holds that lock, it would hold the controller up for seconds.
        """
        for node in nodes:
            self._set_priority(node, Priority.NORMAL)
            self._boosted_until_s[node] = time.monotonic() + _BOOST_S

    def send(self, node: int, name: str, commands: Iterable[str], *, optional: bool = False) -> None:
        """`check` reports a refusal, unless the commands are `optional`."""
        with self._talking_to(node, name):
            self._consoles[node, name].send(commands, optional=optional)

    def unanswered(self, node: int, name: str) -> int:
        """How many of the commands sent it has yet to answer."""
        console = self._consoles[node, name]
        with self._talking_to(node, name):
            console.collect(wait=False)
        return console.unanswered

    def ask(self, node: int, name: str, command: str) -> str:
        """On a connection of its own, so any thread may ask."""
        with self._talking_to(node, name), contextlib.closing(self._open_console(node, name)) as console:
            return console.ask(command)

    def check(self) -> None:
        for node in [node for node, until_s in self._boosted_until_s.items() if until_s < time.monotonic()]:
            del self._boosted_until_s[node]
            self.lower_priority([node])
        daemons = [(node, *one) for node, started in self._processes.items() for one in started.items()]
        statuses = self._machine.statuses([process for _, _, process in daemons])
        for (node, name, _), status in zip(daemons, statuses, strict=True):
            self._require_alive(node, name, status)
        for (node, name), console in self._consoles.items():
            if console.unanswered:
                self.unanswered(node, name)

    def log_pointer(self, node: int, name: str) -> str:
        self._context.keep_daemon_logs()
        return self._context.logs.pointer(self._context.log_name(node, f"{name}.log"))

    def close(self) -> None:
        for console in self._consoles.values():
            console.close()

    def _set_priority(self, node: int, priority: Priority) -> None:
        for name in self.speakers:
            self._machine.set_priority(self._processes[node][name], priority)

    @contextlib.contextmanager
    def _talking_to(self, node: int, speaker: str) -> Iterator[None]:
        try:
            yield
        except (OSError, CommandRefusal) as error:
            # A socket closes a moment before its daemon is seen to be dead, and the death is the real cause.
            for name, process in self._processes[node].items():
                self._require_alive(node, name, self._machine.wait(process, 0.5))
            raise self._failure(node, speaker, f"failed a command: {error}.") from None

    def _require_alive(self, node: int, name: str, status: int | None) -> None:
        if status is not None:
            how = f"was killed by signal {-status}." if status < 0 else f"exited with status {status}."
            raise self._failure(node, name, how)

    def _failure(self, node: int, name: str, what: str) -> RunError:
        return RunError(f"{name} on {self._specs[node].host_name} {what} {self.log_pointer(node, name)}")
