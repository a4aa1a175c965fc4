"""One emulation from start to end: builds the network, runs it, and takes it down whatever happens."""

import contextlib
import inspect
import logging
from collections.abc import Callable
from typing import Any

from spacenet.common.progress import Progress
from spacenet.emulation.clock import Clock
from spacenet.emulation.context import NodeSelection, RunContext
from spacenet.emulation.control.registry import ScratchFolder
from spacenet.emulation.control.run_control import RunControl
from spacenet.emulation.control.server import NOT_UNDERSTOOD, ControlServer
from spacenet.emulation.controller import Controller
from spacenet.emulation.kernel.priority import seldom_collecting
from spacenet.emulation.machine_settings import machine_settings
from spacenet.emulation.machines.interface import MachineFactory
from spacenet.emulation.measure.measurements import Measurements
from spacenet.emulation.routing import router_class
from spacenet.emulation.summary import EmulationSummary, explained
from spacenet.emulation.teardown import Teardown
from spacenet.emulation.timetables import TimetableFeed
from spacenet.errors import InputError, RunError
from spacenet.planning.expected import Expectation
from spacenet.planning.timeline import Timeline
from spacenet.results.journal import Journal
from spacenet.results.logs import RunLogs

_NODES_A_BATCH = 64
"""This many keep the cores busy, and are few enough for Ctrl-C to be heeded within a second."""
_KEEP_LOGS_EVERY_S = 2.0


class Session:
    """Owns one emulated network, from its first node to its final summary."""

    def __init__(
        self, timeline: Timeline, selection: NodeSelection, summary: EmulationSummary, clock: Clock
    ) -> None:
        self._timeline = timeline
        self._selection = selection
        self.summary = summary
        self.clock = clock
        self.control: RunControl | None = None
        self._results: tuple[Controller, Measurements] | None = None
        self._reached_end = False
        self._logs: RunLogs | None = None
        self._log = logging.getLogger(__name__)
        # These are taken down in this order. The scratch folder, which marks the run as live, outlasts the
        # final summary, so that `spacenet stop` returns to a finished run folder.
        self._network = Teardown()
        self._files = Teardown()

    def start(self, make_machine: MachineFactory, shaper: str, began_s: float, progress: Progress) -> None:
        """Build the network and start the clock.

        `began_s` is when the user asked for the run, on the monotonic clock. `progress` may raise an error to
        give the start up. `close` must be called in any case.
        """
        logged_stages: set[str] = set()

        def advance(stage: str, done: int, total: int) -> None:
            if self.clock.halted:
                raise self.clock.error or RunError("The run was stopped before it was ready.")
            if stage not in logged_stages:
                logged_stages.add(stage)
                self._log.info("%s (%d)", stage, total)
            progress(stage, done, total)

        try:
            self._run(self._open(make_machine, shaper), began_s, advance)
        except OSError as error:
            raise explained(error, self.summary.folder) from None

    def close(self, error: BaseException | None) -> None:
        """Take the network down and write the summary.

        Raise what ended the run from within, or else the first error of the teardown. If the caller has an
        `error` of its own, that is the cause, and nothing is raised. Every error that is not the cause
        becomes a warning in the summary.
        """
        self.clock.halt()
        teardown_errors = self._network.run() + self.summary.add_results(self._results)
        failure = error or self.clock.error or next(iter(teardown_errors), None)
        # A thread that fails after an error has halted the run does so because of that error.
        thread_errors = [self.clock.error] if self.clock.error else self.clock.errors_after_halt
        for later_error in (*self.clock.errors_after_halt, *teardown_errors):
            self._log_ending_error(later_error)
        for other_error in (*thread_errors, *teardown_errors):
            if failure is None or str(other_error) != str(failure):
                self.summary.warn_of("While the run was ending", other_error)
        is_complete = self._reached_end and self.clock.error is None and not teardown_errors
        self._files.callback(self.summary.conclude, is_complete, failure, self._log)
        for file_error in self._files.run():
            self._log_ending_error(file_error)
            failure = failure or file_error
            self.summary.amend(failure, file_error)
        if self._logs:
            self._logs.close()
        if error is None and failure is not None:
            raise explained(failure, self.summary.folder)

    def _log_ending_error(self, error: BaseException) -> None:
        self._log.debug("An error came while the run was ending", exc_info=error)

    def _open(self, make_machine: MachineFactory, shaper: str) -> RunContext:
        """Open the run's files and its control socket, and make a machine with no nodes yet."""
        folder = self.summary.folder
        scratch = ScratchFolder(folder.path)
        self._files.callback(scratch.remove)
        self._logs = logs = RunLogs(folder, 2 * len(self._selection.specs))
        self._log = logs.controller
        self.summary.log_start(self._log)
        journal = self._files.enter_context(contextlib.closing(Journal(folder, self._log)))
        verbs = {name: self._once_ready(name) for name in ("status", "fail", "restore", "entry")}
        verbs["stop"] = lambda: self.clock.halt()
        self._files.callback(ControlServer(scratch.socket, verbs, self._note_socket_error).close)
        machine = make_machine(machine_settings(self._timeline.world, self._selection, shaper), scratch.nodes)
        self._network.callback(machine.release)
        self._network.callback(lambda: self.summary.add_machines(machine.info()))
        scratch.record(machine.info().init_pid)
        return RunContext(
            self._timeline.world,
            self._timeline,
            self._selection,
            machine,
            machine.dataplane(),
            self.clock,
            journal,
            logs,
        )

    def _run(self, context: RunContext, began_s: float, progress: Progress) -> None:
        on_exit = self._network.callback
        expectation = Expectation(self._timeline)
        measurements = Measurements(context, expectation)
        timetable_feed = TimetableFeed(context, expectation)
        on_exit(measurements.join_commands)
        on_exit(context.keep_daemon_logs)
        on_exit(context.machine.close)
        nodes = list(self._selection.specs)
        for first in range(0, len(nodes), _NODES_A_BATCH):
            progress("Starting hosts", first, len(nodes))
            context.machine.start_nodes(nodes[first : first + _NODES_A_BATCH])
        progress("Starting hosts", len(nodes), len(nodes))
        router = router_class(context.world.scenario.emulation.routing)(context)
        on_exit(router.close)
        controller = Controller(self.clock, context, router, measurements)
        router.start(controller.network, progress)
        measurements.prepare(router)
        self._results = (controller, measurements)
        self.summary.add_machines(context.machine.info())
        self.summary.ready(self.clock.monotonic_s() - began_s, self._log)
        self._network.enter_context(seldom_collecting())
        self.clock.start()
        timetable_feed.start(self._network)
        measurements.start(self.summary.folder, self._network)
        on_exit(self.clock.in_background(lambda: self._play(controller, measurements)).join)
        on_exit(controller.wake)
        on_exit(self.clock.in_background(lambda: self._keep_logs(context)).join)
        self.control = RunControl(context, controller, measurements)
        on_exit(self.control.close)

    def _play(self, controller: Controller, measurements: Measurements) -> None:
        controller.run()
        self._reached_end = not self.clock.halted
        measurements.await_last_results()
        self.clock.halt()

    def _keep_logs(self, context: RunContext) -> None:
        while self.clock.wait_until(self.clock.now_s() + _KEEP_LOGS_EVERY_S):
            context.keep_daemon_logs()

    def _once_ready(self, verb: str) -> Callable[..., Any]:
        def answer(**arguments: Any) -> Any:
            if self.control is None:
                raise RunError("The run is still starting. Try again in a moment.")
            method = getattr(self.control, verb)
            try:
                inspect.signature(method).bind(**arguments)
            except TypeError:
                raise InputError(NOT_UNDERSTOOD) from None
            return method(**arguments)

        return answer

    def _note_socket_error(self, circumstance: str, error: Exception) -> None:
        self._log.debug("%s", circumstance, exc_info=error)
        # Once the run has halted, such an error is either the cause, or follows from the network's removal.
        if not self.clock.halted:
            self.summary.warn_of(circumstance, error)
