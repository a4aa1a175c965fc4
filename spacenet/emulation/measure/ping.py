"""Probes every flow, and records a result beside its prediction for each probe that was due."""

import heapq
import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from spacenet.common.arrays import Bools
from spacenet.emulation.measure import prober_process
from spacenet.emulation.measure.prediction import Moment, predicted_probe
from spacenet.emulation.measure.recording import LOST_AFTER_S, Recorder
from spacenet.emulation.measure.spool import Spool
from spacenet.emulation.nodes.interface import Process
from spacenet.errors import RunError
from spacenet.planning.expected import Expectation
from spacenet.results.measured import Probes
from spacenet.results.probe_statistics import ProbeStatistics, probe_statistics
from spacenet.results.tables import number_cell

_CHECK_EVERY_S = 0.05
_IN_FLIGHT = math.inf


@dataclass(frozen=True)
class FlowProbes(Probes):
    """One flow's probes that were answered or given up, before they are rounded for ping.csv."""

    def figures(self, loaded: Bools) -> dict[str, Any]:
        """Return the flow's `ping` for summary.json. `loaded` marks the probes sent during transfers."""
        overall = probe_statistics(self)
        return {
            "sent": overall.sent,
            "lost": overall.lost,
            "lost_with_path": overall.lost_with_path,
            "predicted_lost": round(overall.predicted_lost, 2),
            **_round_trip_figures(overall),
            "idle": _round_trip_figures(probe_statistics(self.only(~loaded))),
            "under_load": _round_trip_figures(probe_statistics(self.only(loaded))) if loaded.any() else None,
        }


def _round_trip_figures(statistics: ProbeStatistics) -> dict[str, float | None]:
    keys = ("median_rtt_ms", "median_predicted_rtt_ms", "median_error_ms", "p95_error_ms")
    return {key: None if (ms := getattr(statistics, key)) is None else round(ms, 3) for key in keys}


class _Probe(NamedTuple):
    """One probe's record in its flow's spool. The fields are those of `FlowProbes`."""

    sent_s: float
    rtt_ms: float
    """This is `_IN_FLIGHT` at first, and NaN once the probe has been given up."""
    predicted_rtt_ms: float
    predicted_loss: float


class _ProberProcess(NamedTuple):
    """The process that sends the probes of one worker's nodes."""

    handle: Process
    sources: list[int]
    deadlines: list[tuple[float, int, int]]
    """This heap holds the time at which each recent probe is given up, with its flow and number."""


class Prober:
    """Runs the workers' probers, and writes each probe's row as soon as it is answered or overdue.

    A reply that comes later still corrects the table that is written when the run ends.
    """

    def __init__(
        self, context: Recorder, most_queue_s: Callable[[Moment, int, float], float], expectation: Expectation
    ) -> None:
        """Start the processes, which wait for `start`. `most_queue_s` takes a moment, a flow and a time."""
        self._context = context
        self._most_queue_s = most_queue_s
        self._expectation = expectation
        self._flows = context.world.flows.tolist()
        self._names = [context.name_cells(ends) for ends in self._flows]
        self._probes = [Spool(context.spool_file, len(_Probe._fields)) for _ in self._flows]
        self._lock = threading.Lock()
        self._unsettled = 1
        """This counts the probes that have no row yet. It is not 0 before `start`, so `is_done` is false."""
        self._stopping = False
        self.last_rtt_ms: list[float | None] = [None] * len(self._flows)
        self.last_predicted_ms = [math.nan] * len(self._flows)
        """This holds each flow's prediction for the probe that gave `last_rtt_ms`."""
        self.unsent = 0
        """This counts the probes whose source had no route. Under IPv6 the kernel counts them instead."""
        self.last_deadline_s = 0.0
        sources_by_worker = defaultdict(list)
        for source in dict.fromkeys(source for source, _ in self._flows):
            sources_by_worker[context.machine.placement(source).worker].append(source)
        self._processes = [
            _ProberProcess(context.run_script(sources[0], prober_process, sources), sources, [])
            for sources in sources_by_worker.values()
        ]

    def start(self, interval_s: float) -> None:
        context, specs = self._context, self._context.selection.specs
        count = max(1, math.ceil(context.world.scenario.duration_s / interval_s - 1e-9))
        self._unsettled = count * len(self._flows)
        for process in self._processes:
            socket_of = {source: index for index, source in enumerate(process.sources)}
            flows = [
                (socket_of.get(source), specs[destination].address) for source, destination in self._flows
            ]
            zero_s = context.node_time_s(process.sources[0], 0)
            context.instruct(process.handle, flows=flows, zero_s=zero_s, interval_s=interval_s, count=count)
        self._threads = [
            context.clock.in_background(partial(self._listen, process)) for process in self._processes
        ]

    @property
    def is_done(self) -> bool:
        return not self._unsettled

    def stop(self) -> None:
        """End the processes. Probes still in flight are left out, as they are neither answered nor lost."""
        self._stopping = True
        for process, thread in zip(self._processes, self._threads, strict=True):
            process.handle.kill()
            thread.join()

    def of_flow(self, flow: int) -> FlowProbes:
        """Read one flow's probes back from disk, without those that are still in flight."""
        probes = FlowProbes(*self._probes[flow].columns())
        return probes.only(probes.rtt_ms != _IN_FLIGHT)

    def rows(self) -> Iterator[list[str]]:
        """Yield the rows of ping.csv for all flows, in order of time."""

        def timed_rows(flow: int) -> Iterator[tuple[float, list[str]]]:
            for probe in map(_Probe._make, self._probes[flow]):
                if probe.rtt_ms != _IN_FLIGHT:
                    yield probe.sent_s, self._row(flow, probe)

        return (row for _, row in heapq.merge(*map(timed_rows, range(len(self._flows)))))

    def _listen(self, process: _ProberProcess) -> None:
        context = self._context
        partial_line = b""
        while (data := process.handle.receive(_CHECK_EVERY_S)) != b"":
            heard_s = context.clock.now_s() - _CHECK_EVERY_S if data is None else -math.inf
            *lines, partial_line = (partial_line + (data or b"")).split(b"\n")
            with self._lock:
                self._take(process, lines, heard_s)
        process.handle.close()
        if not self._stopping:
            raise self._ended(process, partial_line)

    def _take(self, process: _ProberProcess, lines: list[bytes], heard_s: float) -> None:
        """Record a process's lines, and write the rows of the probes that are now answered or overdue.

        A probe is overdue only by the time up to which the process has been heard: that of its last line,
        or `heard_s` if there is no line. So a slow reader does not turn replies into losses.
        """
        settled = []
        for line in lines:
            kind, flow, number, heard_s = self._parsed(process, line)
            if kind != b"reply":
                deadline_s = self._add_probe(flow, number, heard_s, kind == b"sent")
                heapq.heappush(process.deadlines, (deadline_s, flow, number))
            elif self._add_reply(flow, number, heard_s):
                settled.append((flow, number))
        settled += self._give_up(process.deadlines, heard_s)
        if settled:
            rows = [self._row(flow, self._probe(flow, number)) for flow, number in settled]
            self._context.journal.add_rows("ping.csv", rows)
            self._unsettled -= len(settled)

    def _parsed(self, process: _ProberProcess, line: bytes) -> tuple[bytes, int, int, float]:
        try:
            kind, flow, number, time_s = line.split()
            return kind, int(flow), int(number), float(time_s)
        except ValueError:
            raise self._ended(process, line) from None

    def _ended(self, process: _ProberProcess, output: bytes) -> RunError:
        name = self._context.selection.specs[process.sources[0]].host_name
        return RunError(f"The prober on {name} ended early. {output.decode(errors='replace')}".strip())

    def _add_probe(self, flow: int, number: int, sent_s: float, was_sent: bool) -> float:
        """Record a probe with its prediction, and return the time at which to give it up."""
        moment = self._context.moment(sent_s)
        settings = self._context.world.scenario.emulation
        rtt_ms, loss = predicted_probe(moment, flow, sent_s, settings, self._expectation)
        self._probes[flow].append(_Probe(sent_s, _IN_FLIGHT, rtt_ms, loss))
        self.unsent += not was_sent and settings.ip != "v6"
        deadline_s = sent_s + LOST_AFTER_S * was_sent
        if was_sent and not math.isnan(rtt_ms):
            queue_s = self._most_queue_s(moment, flow, sent_s)
            buffer_s = max(map(moment.buffer_s, moment.round_trip(flow)))
            # Users' own traffic may fill a buffer in each direction.
            deadline_s += rtt_ms / 1000 + max(2 * buffer_s, queue_s)
        self.last_deadline_s = max(self.last_deadline_s, deadline_s)
        return deadline_s

    def _add_reply(self, flow: int, number: int, received_s: float) -> bool:
        """Record a reply, and return whether its probe still needs a row."""
        # A user's qdisc may duplicate packets, or corrupt them.
        if flow >= len(self._probes) or number >= len(self._probes[flow]):
            return False
        probe = self._probe(flow, number)
        if not math.isfinite(probe.rtt_ms):
            rtt_ms = round(1000 * (received_s - probe.sent_s), 3)
            self._probes[flow][number] = probe._replace(rtt_ms=rtt_ms)
            self.last_rtt_ms[flow] = rtt_ms
            self.last_predicted_ms[flow] = probe.predicted_rtt_ms
        return probe.rtt_ms == _IN_FLIGHT

    def _give_up(self, deadlines: list[tuple[float, int, int]], now_s: float) -> Iterator[tuple[int, int]]:
        """Mark the overdue probes as lost, and yield the flow and number of each."""
        while deadlines and deadlines[0][0] <= now_s:
            _, flow, number = heapq.heappop(deadlines)
            if (probe := self._probe(flow, number)).rtt_ms == _IN_FLIGHT:
                self._probes[flow][number] = probe._replace(rtt_ms=math.nan)
                self.last_rtt_ms[flow] = None
                yield flow, number

    def _probe(self, flow: int, number: int) -> _Probe:
        return _Probe._make(self._probes[flow][number])

    def _row(self, flow: int, probe: _Probe) -> list[str]:
        round_trips = (number_cell(probe.rtt_ms, 3), number_cell(probe.predicted_rtt_ms, 3))
        loss = f"{round(probe.predicted_loss, 8):.6g}"
        return [f"{probe.sent_s:.6f}", *self._names[flow], *round_trips, loss]
