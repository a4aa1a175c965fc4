"""Starts the routing daemons of every node, notices when one dies, and reports the death with its log."""

from collections import defaultdict
from collections.abc import Callable, Mapping

from spacenet.emulation.context import RunContext
from spacenet.emulation.nodes.interface import Process
from spacenet.emulation.nodes.spec import Program
from spacenet.errors import RunError


class DaemonSupervisor:
    """Watches the daemons that a router has started. A daemon is known by its node and its name."""

    def __init__(
        self,
        context: RunContext,
        describe_failure: Callable[[int, str, str], str],
        advice_on_clean_exit: str = "",
    ) -> None:
        """Make a supervisor that has no daemons yet.

        `describe_failure` takes a node, a daemon's name and a problem such as "did not start.". It returns
        the part of the error message that comes before the pointer to the log. `advice_on_clean_exit` is
        added to the problem of a daemon that exits with status 0.
        """
        self._context = context
        self._describe_failure = describe_failure
        self._advice_on_clean_exit = advice_on_clean_exit
        self._processes: dict[int, dict[str, Process]] = defaultdict(dict)

    def spawn(self, node: int, name: str, program: Program) -> None:
        """Start a daemon on a node. The program's log file must be called NAME.log."""
        self._processes[node][name] = self._context.machine.node(node).spawn(program)

    def forget(self, node: int) -> None:
        """Stop watching the daemons of a node that is about to stop."""
        self._processes.pop(node, None)

    def processes(self, node: int) -> Mapping[str, Process]:
        """Return the process of each daemon on a node, by the daemon's name."""
        return self._processes[node]

    def check_alive(self) -> None:
        """Raise RunError if any daemon has ended."""
        for node in self._context.machine.nodes_with_ended_daemons():
            for name, process in list(self._processes[node].items()):
                self._raise_if_ended(node, name, process.status())

    def check_stays_alive(self, node: int, wait_s: float) -> None:
        """Wait this long for each daemon of a node in turn, and raise RunError if the daemon ends."""
        for name, process in self._processes[node].items():
            self._raise_if_ended(node, name, process.wait(wait_s))

    def failure(self, node: int, name: str, problem: str) -> RunError:
        """Return the error that reports a daemon's problem and points to the daemon's log."""
        return RunError(self._describe_failure(node, name, problem) + self.log_pointer(node, name))

    def log_pointer(self, node: int, name: str) -> str:
        """Save the daemons' logs in the run folder, and return the text that points a user to this one."""
        self._context.keep_daemon_logs()
        return self._context.logs.pointer(self._context.log_name(node, f"{name}.log"))

    def _raise_if_ended(self, node: int, name: str, status: int | None) -> None:
        if status is None:
            return
        problem = f"was killed by signal {-status}." if status < 0 else f"exited with status {status}."
        if status == 0 and self._advice_on_clean_exit:
            problem += f" {self._advice_on_clean_exit}"
        raise self.failure(node, name, problem)
