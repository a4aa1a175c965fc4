"""Everything that a scenario runs on its nodes, and the figures and warnings that come of it."""

import contextlib
import math
from typing import Any

import numpy as np

from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import ControlTraffic, Hop
from spacenet.emulation.measure.blame import overlong_queue, stalled_probes, unexplained_delay
from spacenet.emulation.measure.commands import Command
from spacenet.emulation.measure.iperf import TcpTransfer
from spacenet.emulation.measure.ping import Prober
from spacenet.emulation.measure.prediction import Moment
from spacenet.emulation.measure.recording import Recorder
from spacenet.emulation.measure.routing_log import ForwardingLog, UsageLog
from spacenet.emulation.measure.throughput import queueing_hops
from spacenet.emulation.measure.traffic import TrafficLog
from spacenet.emulation.measure.transfer_run import TransferRun
from spacenet.emulation.measure.transfers import asked_transfers, drain_s, skipped_tests, under_load
from spacenet.emulation.measure.udp import UdpTransfer
from spacenet.emulation.routing.router import Router
from spacenet.links.queues import frame_bytes
from spacenet.planning.expected import Expectation
from spacenet.results.folder import RunFolder

_LAST_RESULTS_S = 4.0
"""Beyond the time that a full buffer takes: enough for a last second's row, and for its datagrams."""
_LARGEST_BUNDLE_BYTES = 68_000


class Measurements:
    """The probes, transfers, commands and link counters of one run."""

    def __init__(self, context: RunContext, expectation: Expectation) -> None:
        self._expectation, self.timed_flows = expectation, expectation.timed_flows
        self._context = Recorder(**vars(context))
        self.prediction, self.load = self._context.prediction, self._context.load
        self.traffic = TrafficLog(self._context)
        self.forwarding = ForwardingLog(context)
        self._usage: UsageLog | None = None
        self._expects_plan = True
        self.prober: Prober | None = None
        self.transfers: list[TransferRun] = []
        scenario = context.world.scenario
        for transfer in asked_transfers(scenario):
            kind = UdpTransfer if transfer.settings.protocol == "udp" else TcpTransfer
            self.transfers.append(kind(self._context, transfer, self.transfers))
        self.has_user_programs = any(event.run is not None for event in scenario.events)
        self._commands: list[Command] = []
        self._queueing: tuple[object, set[Hop]] = (None, set())

    def prepare(self, router: Router) -> None:
        """Just before the clock starts, so that the first probe leaves on time."""
        self._expects_plan = router.keeps_to_plan
        if router.threads_a_node:
            self._usage = UsageLog(self._context, router.control_traffic != ControlTraffic())
        if self._context.world.scenario.measure.ping and len(self._context.world.flows):
            self.prober = Prober(self._context, self._most_queue_s, self._expectation)

    def start(self, folder: RunFolder, on_exit: contextlib.ExitStack) -> None:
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
        """After the plan ends, the network holds still while the last packets come home."""
        clock = self._context.clock
        moment = self.prediction.at(clock.now_s())
        deadline_s = clock.now_s() + _LAST_RESULTS_S + 2 * max(map(moment.buffer_s, moment.links), default=0)
        while not all(one.is_done for one in filter(None, (self.prober, *self.transfers))):
            is_overdue = clock.now_s() > max(
                deadline_s, self.prober.last_deadline_s + 1 if self.prober else 0
            )
            if is_overdue or not clock.wait_until(clock.now_s() + 0.01):
                return

    def join_commands(self) -> None:
        for command in self._commands:
            command.join()

    def drops(self) -> dict[str, int]:
        """So far, by cause."""
        drops = self.traffic.drops
        return {**drops, "no_route": drops["no_route"] + (self.prober.unsent if self.prober else 0)}

    def add_to(self, summary: dict[str, Any]) -> None:
        limited: list[tuple[float, str]] = []
        for index, flow in enumerate(summary["flows"]):
            limited += self._add_probes(index, flow, summary["warnings"])
            limited += self._add_transfers(index, flow, summary["warnings"])
        for time_s, detail in limited:
            summary["warnings"].append(f"This machine's CPU, not a link, limited {detail}")
            self._context.journal.add_event({"time_s": time_s, "kind": "cpu-limited", "detail": detail})
        summary["emulation"] |= {"cpu_limited": bool(limited), "drops": self.drops()}
        summary["emulation"]["daemons"] = self._usage and self._usage.figures()
        self.forwarding.add_to(summary)
        if dropped := self.traffic.drops["emulator"]:
            summary["warnings"].append(
                f"The emulator itself dropped {dropped:,} packets while this machine's CPU kept it waiting. "
                "No real link would have: see dropped_emulator in traffic.csv."
            )
        summary["warnings"] += skipped_tests(self._context.world.scenario)
        summary["warnings"] += [command.warning for command in self._commands if command.warning]
        seconds = [(one.start_s, run.row(one)) for run in self.transfers for one in run.seconds]
        self._context.journal.replace_table(
            "iperf.csv", (row for _, row in sorted(seconds, key=lambda one: one[0]))
        )
        if self.prober:
            self._context.journal.replace_table("ping.csv", self.prober.rows())

    def _add_probes(self, index: int, flow: dict[str, Any], warnings: list[str]) -> list[tuple[float, str]]:
        flow["ping"] = None
        if not self.prober:
            return []
        probes, measured_s = (
            self.prober.of_flow(index),
            [one.start_s for run in self.transfers for one in run.seconds],
        )
        loaded = under_load(probes.sent_s, self._context.world.scenario, np.array(measured_s))
        flow["ping"] = probes.figures(loaded)
        if not self._expects_plan:
            # A longer path than the plan's cannot be told from a slow machine.
            return []
        # Probes on a detour are slow by the routing's doing.
        detoured = self.forwarding.on_detour(index, probes.sent_s)
        idle = stalled_probes(probes, loaded | detoured, self.load)
        warnings += [] if idle or 2 * detoured.sum() > len(detoured) else unexplained_delay(flow)
        # Behind a queue, a probe meets other holds and chances than it would alone, so no buffer bounds it.
        is_timed = index in self.timed_flows
        overlong = None if is_timed else overlong_queue(probes, loaded, self.load, self.has_user_programs)
        found = filter(None, (idle, overlong))
        return [
            (time_s, f"ping from {flow['source']} to {flow['destination']}: {what}.")
            for time_s, what in found
        ]

    def _add_transfers(
        self, index: int, flow: dict[str, Any], warnings: list[str]
    ) -> list[tuple[float, str]]:
        flow["iperf"], limited = [], []
        for run in (run for run in self.transfers if run.transfer.flow == index):
            flow["iperf"].append(figures := run.figures())
            what = "UDP" if figures["protocol"] == "udp" else "iperf3"
            name = f"{what} from {figures['source']} to {figures['destination']} at {figures['at_s']:g} s"
            if cause := run.cpu_limit():
                limited.append(
                    (figures["at_s"], f"{name}: {cause}. Cap the links with emulation.max_rate_mbps.")
                )
            if run.error:
                warnings.append(f"{name} failed: {run.error}.")
        return limited

    def _most_queue_s(self, moment: Moment, flow: int, time_s: float) -> float:
        """On a flow's round trip, if the transfers fill every buffer that they can. NaN if none runs."""
        scenario = self._context.world.scenario
        # Generously, since a transfer that started late also ends late.
        late_s = drain_s(scenario) + _LAST_RESULTS_S
        runs = [run for run in self.transfers if run.transfer.at_s <= time_s < run.transfer.end_s + late_s]
        if not runs:
            return math.nan
        if self._queueing[0] != (key := (moment.time_s, runs)):
            self._queueing = (key, queueing_hops([run.sender(moment) for run in runs], moment.links))
        links = [moment.links[hop] for hop in moment.round_trip(flow) if hop in self._queueing[1]]
        # Besides the buffer, the frame that is being sent.
        frames = [
            min(_LARGEST_BUNDLE_BYTES, one.gso_segments * frame_bytes(scenario.emulation)) for one in links
        ]
        return sum(
            (one.buffer_bytes + size) / (one.rate_mbps * 125_000)
            for one, size in zip(links, frames, strict=True)
        )
