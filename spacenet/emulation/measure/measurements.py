"""Runs everything that a scenario measures on its nodes, and makes the figures and warnings from it."""

import contextlib
import heapq
import math
from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import ControlTraffic, Hop
from spacenet.emulation.measure.blame import CpuVerdict
from spacenet.emulation.measure.commands import Command
from spacenet.emulation.measure.iperf import TcpTransfer
from spacenet.emulation.measure.ping import Prober
from spacenet.emulation.measure.prediction import Moment
from spacenet.emulation.measure.recording import Recorder
from spacenet.emulation.measure.routing_log import ForwardingLog, UsageLog
from spacenet.emulation.measure.throughput import load_solver, queueing_hops
from spacenet.emulation.measure.traffic import TrafficLog
from spacenet.emulation.measure.transfer_run import TransferRun
from spacenet.emulation.measure.transfers import asked_transfers, drain_s, skipped_tests, under_load
from spacenet.emulation.measure.udp import UdpTransfer
from spacenet.emulation.routing.router import Router
from spacenet.emulation.teardown import Teardown
from spacenet.errors import RunError
from spacenet.links.queues import link_queue
from spacenet.planning.expected import Expectation
from spacenet.results.folder import RunFolder

_LAST_RESULTS_S = 4.0
"""The last second's row and its datagrams get this long, beyond the time that full buffers take to empty."""
_LARGEST_GSO_BYTES = 68_000


class Measurements:
    """The probes, transfers, commands and link counters of one run."""

    def __init__(self, context: RunContext, expectation: Expectation) -> None:
        self._expectation = expectation
        self.timed_flows = expectation.timed_flows
        self._context = Recorder(**vars(context))
        self.prediction, self.load = self._context.prediction, self._context.load
        self.traffic = TrafficLog(self._context)
        self.forwarding = ForwardingLog(context, self._context.spool_file)
        self._usage: UsageLog | None = None
        self._expects_plan = True
        self.prober: Prober | None = None
        self.transfers: list[TransferRun] = []
        scenario = context.world.scenario
        for transfer in asked_transfers(scenario):
            kind = UdpTransfer if transfer.settings.protocol == "udp" else TcpTransfer
            self.transfers.append(kind(self._context, transfer, self.transfers))
        self._commands: list[Command] = []
        self._queueing_hops: set[Hop] = set()
        self._queueing_key: object = None
        """This holds the moment and the transfers for which `_queueing_hops` was worked out."""

    def prepare(self, router: Router) -> None:
        """Do the slow parts of starting just before the clock starts, so the first probe leaves on time."""
        if sum(isinstance(run, TcpTransfer) for run in self.transfers) > 1:
            load_solver()
        self._expects_plan = router.keeps_to_plan
        if router.runs_daemons:
            self._usage = UsageLog(self._context, router.control_traffic != ControlTraffic())
        if self._context.world.scenario.measure.ping and len(self._context.world.flows):
            self.prober = Prober(self._context, self._most_queue_s, self._expectation)

    def start(self, folder: RunFolder, on_exit: Teardown) -> None:
        context, scenario = self._context, self._context.world.scenario
        if self.prober and scenario.measure.ping:
            self.prober.start(scenario.measure.ping.interval_s)
            on_exit.callback(self.prober.stop)
        self.traffic.start()
        on_exit.callback(self.traffic.stop)
        if self._usage:
            self._usage.start()
            on_exit.callback(self._usage.stop)
        for run in self.transfers:
            run.start()
            on_exit.callback(run.stop)
        events = enumerate(scenario.events, 1)
        self._commands = [
            Command(context, folder, number, event) for number, event in events if event.run is not None
        ]

    def await_last_results(self) -> None:
        """Wait for the last packets to arrive, while the network holds still after the plan's end."""
        clock = self._context.clock
        moment = self.prediction.at(clock.now_s())
        deadline_s = clock.now_s() + _LAST_RESULTS_S + 2 * max(map(moment.buffer_s, moment.links), default=0)
        while not all(measurement.is_done for measurement in filter(None, (self.prober, *self.transfers))):
            is_overdue = clock.now_s() > max(
                deadline_s, self.prober.last_deadline_s + 1 if self.prober else 0
            )
            if is_overdue or not clock.wait_until(clock.now_s() + 0.01):
                break
        # A relay that has died by now has either failed the run already, or carried all of it.
        with contextlib.suppress(RunError):
            self.load.add(clock.now_s(), self._context.machine.load())

    def join_commands(self) -> None:
        for command in self._commands:
            command.join()

    def drops(self) -> dict[str, int]:
        """Return the number of packets dropped so far, by cause."""
        drops = self.traffic.drops
        return {**drops, "no_route": drops["no_route"] + (self.prober.unsent if self.prober else 0)}

    def add_to(self, summary: dict[str, Any]) -> None:
        """Add every figure and warning to the summary, and write the final tables. Call this once, last."""
        with contextlib.closing(self._context.spool_file):
            self._add_figures(summary)
            self._rewrite_tables()

    def _add_figures(self, summary: dict[str, Any]) -> None:
        measured_s = np.array([second.start_s for run in self.transfers for second in run.seconds])
        verdict = CpuVerdict(self.load)
        for index, flow in enumerate(summary["flows"]):
            self._add_probes(index, flow, measured_s, verdict)
            self._add_transfers(index, flow, verdict, summary["warnings"])
        verdict.add_to(summary, self._context.journal)
        summary["emulation"]["drops"] = self.drops()
        summary["emulation"]["daemons"] = self._usage and self._usage.figures()
        self.forwarding.add_to(summary)
        summary["warnings"] += skipped_tests(self._context.world.scenario)
        summary["warnings"] += [command.warning for command in self._commands if command.warning]

    def _rewrite_tables(self) -> None:
        """Put the tables in order of time, with the packets that came after their rows were written."""
        timed_rows = heapq.merge(*map(_timed_rows, self.transfers), key=itemgetter(0))
        self._context.journal.replace_table("iperf.csv", (row for _, row in timed_rows))
        if self.prober:
            self._context.journal.replace_table("ping.csv", self.prober.rows())

    def _add_probes(self, index: int, flow: dict[str, Any], measured_s: Floats, verdict: CpuVerdict) -> None:
        """Add a flow's `ping`, and give its probes to the verdict. `measured_s` is for `under_load`."""
        flow["ping"] = None
        if not self.prober:
            return
        probes = self.prober.of_flow(index)
        loaded = under_load(probes.time_s, self._context.world.scenario, measured_s)
        flow["ping"] = probes.figures(loaded)
        # Under routing that need not keep to the plan, a longer path cannot be told from a slow machine.
        if self._expects_plan:
            detoured = self.forwarding.on_detour(index, probes.time_s)
            verdict.add_probes(f"from {flow['source']} to {flow['destination']}", probes, loaded | detoured)

    def _add_transfers(
        self, index: int, flow: dict[str, Any], verdict: CpuVerdict, warnings: list[str]
    ) -> None:
        """Add a flow's `iperf`, and tell the verdict which of its transfers the CPU spoilt."""
        flow["iperf"] = []
        for run in (run for run in self.transfers if run.transfer.flow == index):
            flow["iperf"].append(figures := run.figures())
            program = "UDP" if figures["protocol"] == "udp" else "iperf3"
            name = f"{program} from {figures['source']} to {figures['destination']} at {figures['at_s']:g} s"
            verdict.add_transfer(name, run.cpu_limit())
            if run.error:
                warnings.append(f"{name} failed: {run.error}.")

    def _most_queue_s(self, moment: Moment, flow: int, time_s: float) -> float:
        """Return a round trip's wait if transfers fill every buffer that they can, or NaN if none runs."""
        scenario = self._context.world.scenario
        # The margin is generous, since a transfer that started late also ends late.
        late_s = drain_s(scenario) + _LAST_RESULTS_S
        runs = [run for run in self.transfers if run.transfer.at_s <= time_s < run.transfer.end_s + late_s]
        if not runs:
            return math.nan
        if self._queueing_key != (key := (moment.time_s, runs)):
            self._queueing_hops = queueing_hops([run.sender(moment) for run in runs], moment.links)
            self._queueing_key = key
        queue_s = 0.0
        for hop in moment.round_trip(flow):
            if hop in self._queueing_hops:
                link = moment.links[hop]
                # Besides the buffer, a probe waits for the packet that is being sent.
                packet_bytes = min(_LARGEST_GSO_BYTES, link.gso_segments * link_queue(scenario).frame_bytes)
                queue_s += (link.buffer_bytes + packet_bytes) / (link.rate_mbps * 125_000)
        return queue_s


def _timed_rows(run: TransferRun) -> Iterator[tuple[float, list[object]]]:
    return ((second.start_s, run.row(second)) for second in run.seconds)
