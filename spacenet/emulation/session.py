"""One emulation from start to end: builds the network, runs it, and takes it down whatever happens."""

import contextlib
import time
from collections.abc import Callable
from typing import Any

from spacenet.common.progress import Progress
from spacenet.emulation.addresses import control_traffic_over
from spacenet.emulation.context import Clock, NodeSelection, RunContext
from spacenet.emulation.control.registry import ScratchFolder
from spacenet.emulation.control.run_control import RunControl
from spacenet.emulation.control.server import ControlServer
from spacenet.emulation.controller import Controller
from spacenet.emulation.dataplane.state import LinkSettings
from spacenet.emulation.kernel.priority import seldom_collecting
from spacenet.emulation.machines.interface import MachineFactory, MachineSettings
from spacenet.emulation.measure.measurements import Measurements
from spacenet.emulation.routing import ROUTERS, router_class
from spacenet.emulation.summary import EmulationSummary, explained
from spacenet.emulation.timetables import TimetableFeed, timed_terminals
from spacenet.errors import RunError
from spacenet.planning.expected import Expectation
from spacenet.planning.timeline import Timeline
from spacenet.results.journal import Journal
from spacenet.results.logs import RunLogs

_NODES_A_BATCH = 128
"""Enough to keep the cores busy, and few enough for Ctrl-C to be heeded within a second."""
_KEEP_LOGS_EVERY_S = 2.0
_MOST_HTB_NODES = 2500
"""The kernel searches one list of all htbs to add or remove any: milliseconds each, at ten thousand nodes."""


class Session:
    """The life of one emulated network."""

    def __init__(self, timeline: Timeline, selection: NodeSelection, summary: EmulationSummary) -> None:
        self._timeline, self._selection, self.summary = timeline, selection, summary
        self.clock = Clock()
        self.control: RunControl | None = None
        self._results: tuple[Controller, Measurements] | None = None
        self._reached_end = False
        # Taken down in this order, each last to first. The scratch folder, which marks the run as live,
        # outlasts the final summary, so that `spacenet stop` returns to a finished folder.
        self._network, self._files = contextlib.ExitStack(), contextlib.ExitStack()

    def start(self, make_machine: MachineFactory, shaper: str, began_s: float, progress: Progress) -> None:
        """`began_s` is when the user asked, on the monotonic clock. `progress` may raise, to give up."""
        stages: set[str] = set()

        def advance(stage: str, done: int, total: int) -> None:
            if self.clock.halted:
                raise self.clock.error or RunError("The run was stopped before it was ready.")
            if stage not in stages:
                stages.add(stage)
                context.logs.controller.info("%s (%d)", stage, total)
            progress(stage, done, total)

        try:
            context = self._open(make_machine, shaper)
            self._run(context, began_s, advance)
        except OSError as error:
            raise explained(error, self.summary.folder) from None

    def close(self, error: BaseException | None) -> None:
        """Raises whatever ended the run from within, unless the caller has an `error` of its own."""
        self.clock.halt()
        with self._files:
            self._network.close()
            failure = error or self.clock.error
            try:
                self.summary.conclude(self._reached_end and self.clock.error is None, failure, self._results)
            except RunError:
                if failure is None:
                    raise
        if error is None and self.clock.error is not None:
            raise explained(self.clock.error, self.summary.folder)

    def _open(self, make_machine: MachineFactory, shaper: str) -> RunContext:
        """The run's files, its control socket, and a machine with no nodes yet."""
        folder, files = self.summary.folder, self._files
        scratch = ScratchFolder(folder.path)
        files.callback(scratch.remove)
        logs = files.enter_context(contextlib.closing(RunLogs(folder, 2 * len(self._selection.specs))))
        files.callback(self.summary.log_ending, logs.controller)
        self.summary.log_start(logs.controller)
        journal = files.enter_context(contextlib.closing(Journal(folder, logs.controller)))
        verbs = {name: self._once_ready(name) for name in ("status", "fail", "restore", "entry")}
        files.callback(ControlServer(scratch.socket, {**verbs, "stop": self.clock.halt}).close)
        machine = make_machine(self._machine_settings(shaper), scratch.nodes)
        self._network.callback(machine.release)
        self._network.callback(lambda: self.summary.add_machines(machine.info()))
        scratch.record(machine.info().init_pid)
        return RunContext(
            self._timeline.world, self._timeline, self._selection, machine, self.clock, journal, logs
        )

    def _machine_settings(self, shaper: str) -> MachineSettings:
        settings = self._timeline.world.scenario.emulation
        # Of every protocol, since a user may start any of their daemons by hand.
        private = {
            path: user for name in ROUTERS for path, user in router_class(name).private_folders.items()
        }
        control = control_traffic_over(settings.ip_versions, router_class(settings.routing).control_traffic)
        links = LinkSettings(
            settings.mtu,
            settings.queue_discipline,
            settings.queue_packets,
            control,
            timed_terminals(self._timeline.world, self._selection),
            self._bare_nodes(),
        )
        return MachineSettings(tuple(self._selection.specs.values()), shaper, links, private)

    def _bare_nodes(self) -> frozenset[int]:
        specs, settings = self._selection.specs, self._timeline.world.scenario.emulation
        needs_htb = router_class(settings.routing).threads_a_node or settings.queue_discipline == "fq_codel"
        return frozenset(
            () if needs_htb or len(specs) <= _MOST_HTB_NODES else specs.keys() - self._selection.destinations
        )

    def _run(self, context: RunContext, began_s: float, progress: Progress) -> None:
        on_exit, nodes = self._network.callback, list(self._selection.specs)
        expectation = Expectation(self._timeline)
        measurements, feed = Measurements(context, expectation), TimetableFeed(context, expectation)
        on_exit(measurements.join_commands)
        on_exit(context.keep_daemon_logs)
        on_exit(context.machine.close)
        for first in range(0, len(nodes), _NODES_A_BATCH):
            progress("Starting hosts", first, len(nodes))
            context.machine.start_nodes(nodes[first : first + _NODES_A_BATCH])
        progress("Starting hosts", len(nodes), len(nodes))
        router = router_class(context.world.scenario.emulation.routing)(context)
        on_exit(router.close)
        controller = Controller(context, self._timeline, router, measurements)
        router.start(controller.network, progress)
        measurements.prepare(router)
        self._results = (controller, measurements)
        self.summary.add_machines(context.machine.info())
        self.summary.ready(time.monotonic() - began_s, context.logs.controller)
        self._network.enter_context(seldom_collecting())
        self.clock.start()
        feed.start(self._network)
        measurements.start(self.summary.folder, self._network)
        on_exit(self.clock.in_background(lambda: self._play(controller, measurements)).join)
        on_exit(controller.wake)
        on_exit(self.clock.in_background(lambda: self._keep_logs(context)).join)
        self.control = RunControl(context, controller, measurements)
        on_exit(self.control.programs.close)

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
            return getattr(self.control, verb)(**arguments)

        return answer
