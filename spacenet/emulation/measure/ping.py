"""The probes of every flow: a result for each that was due, beside its prediction."""

import heapq
import math
import threading
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spacenet.common.arrays import Bools, Floats
from spacenet.emulation.measure import prober_process
from spacenet.emulation.measure.prediction import Moment
from spacenet.emulation.measure.recording import LOST_AFTER_S, Recorder
from spacenet.emulation.measure.throughput import path_loss
from spacenet.errors import RunError
from spacenet.planning.expected import Expectation
from spacenet.results.tables import number_cell

_CHECK_EVERY_S = 0.05
_IN_FLIGHT = math.inf


class FlowProbes(NamedTuple):
    """One flow's probes that were answered or given up. A round trip is NaN if there is none."""

    sent_s: Floats
    rtt_ms: Floats
    predicted_rtt_ms: Floats
    predicted_loss: Floats
    most_queue_ms: Floats
    """What the buffers allow under the transfers of that time. NaN if there was none."""

    def figures(self, loaded: Bools) -> dict[str, Any]:
        """Over all probes; then apart, those in an idle network and those behind a transfer."""
        lost = np.isnan(self.rtt_ms)
        return {
            "sent": len(lost),
            "lost": int(lost.sum()),
            "lost_with_path": int((lost & ~np.isnan(self.predicted_rtt_ms)).sum()),
            "predicted_lost": round(float(self.predicted_loss.sum()), 2),
            **self._agreement(loaded | ~loaded),
            "idle": self._agreement(~loaded),
            "under_load": self._agreement(loaded) if loaded.any() else None,
        }

    def _agreement(self, chosen: Bools) -> dict[str, float | None]:
        rtt_ms, predicted_ms = self.rtt_ms[chosen], self.predicted_rtt_ms[chosen]
        answered, error_ms = ~np.isnan(rtt_ms), np.abs(rtt_ms - predicted_ms)
        return {
            "median_rtt_ms": _percentile(rtt_ms, 50),
            "median_predicted_rtt_ms": _percentile(
                predicted_ms[answered] if answered.any() else predicted_ms, 50
            ),
            "median_error_ms": _percentile(error_ms, 50),
            "p95_error_ms": _percentile(error_ms, 95),
        }


_FIELDS = len(FlowProbes._fields)


class _ProberProcess(NamedTuple):
    """The prober of one worker."""

    number: int
    sources: list[int]
    deadlines: list[tuple[float, int, int]]
    """A heap of when each probe is given up, with its flow and number."""


class Prober:
    """Runs the workers' probers, and writes each probe's row as soon as it is answered or overdue.

    A reply that comes later still corrects the table that is written when the run ends.
    """

    def __init__(
        self, context: Recorder, most_queue_s: Callable[[Moment, int, float], float], expectation: Expectation
    ) -> None:
        """`most_queue_s` takes a moment, a flow and a time."""
        self._context, self._most_queue_s = context, most_queue_s
        self._expectation = expectation
        self._flows = context.world.flows.tolist()
        self._names = [context.name_cells(ends) for ends in self._flows]
        self._probes = [array("d") for _ in self._flows]
        self._lock = threading.Lock()
        self._unsettled = 1
        self._stopping = False
        self.last_rtt_ms: list[float | None] = [None] * len(self._flows)
        self.last_predicted_ms = [math.nan] * len(self._flows)
        """For the probe of `last_rtt_ms`."""
        self.unsent = 0
        """For want of a route, where the kernel does not count these: under IPv4."""
        self.last_deadline_s = 0.0
        by_worker = defaultdict(list)
        for source in dict.fromkeys(source for source, _ in self._flows):
            by_worker[context.machine.worker_of(source)].append(source)
        self._processes = [
            _ProberProcess(context.run_script(sources[0], prober_process, sources), sources, [])
            for sources in by_worker.values()
        ]

    def start(self, interval_s: float) -> None:
        context, specs = self._context, self._context.selection.specs
        count = max(1, math.ceil(context.world.scenario.duration_s / interval_s - 1e-9))
        self._unsettled = count * len(self._flows)
        for process in self._processes:
            places = {source: place for place, source in enumerate(process.sources)}
            flows = [(places.get(source), specs[to].address) for source, to in self._flows]
            zero_s = context.node_time_s(process.sources[0], 0)
            context.instruct(process.number, flows=flows, zero_s=zero_s, interval_s=interval_s, count=count)
        self._threads = [context.clock.in_background(partial(self._listen, one)) for one in self._processes]

    @property
    def is_done(self) -> bool:
        return not self._unsettled

    def stop(self) -> None:
        """Probes still in flight are left out: they are neither answered nor lost."""
        self._stopping = True
        for process, thread in zip(self._processes, self._threads, strict=True):
            self._context.machine.kill(process.number)
            thread.join()

    def of_flow(self, flow: int) -> FlowProbes:
        table = np.array(self._probes[flow]).reshape(-1, _FIELDS)
        return FlowProbes(*table[table[:, 1] != _IN_FLIGHT].T)

    def rows(self) -> Iterator[list[str]]:
        """All flows', in order of time."""

        def timed(flow: int) -> Iterator[tuple[float, list[str]]]:
            for first in range(0, len(self._probes[flow]), _FIELDS):
                if self._probes[flow][first + 1] != _IN_FLIGHT:
                    yield self._probes[flow][first], self._row(flow, first // _FIELDS)

        return (row for _, row in heapq.merge(*map(timed, range(len(self._flows)))))

    def _listen(self, process: _ProberProcess) -> None:
        context, rest = self._context, b""
        while (data := context.machine.receive(process.number, _CHECK_EVERY_S)) != b"":
            heard_s = context.clock.now_s() - _CHECK_EVERY_S if data is None else -math.inf
            *lines, rest = (rest + (data or b"")).split(b"\n")
            with self._lock:
                self._take(process, lines, heard_s)
        context.machine.disconnect(process.number)
        if not self._stopping:
            raise self._ended(process, rest)

    def _take(self, process: _ProberProcess, lines: list[bytes], heard_s: float) -> None:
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
            self._context.journal.add_rows("ping.csv", [self._row(*probe) for probe in settled])
            self._unsettled -= len(settled)

    def _parsed(self, process: _ProberProcess, line: bytes) -> tuple[bytes, int, int, float]:
        try:
            kind, flow, number, time_s = line.split()
            return kind, int(flow), int(number), float(time_s)
        except ValueError:
            raise self._ended(process, line) from None

    def _ended(self, process: _ProberProcess, said: bytes) -> RunError:
        name = self._context.selection.specs[process.sources[0]].host_name
        return RunError(f"The prober on {name} ended early. {said.decode(errors='replace')}".strip())

    def _add_probe(self, flow: int, number: int, sent_s: float, was_sent: bool) -> float:
        """Returns when to give it up."""
        moment = self._context.moment(sent_s)
        hops, queue_s = moment.round_trip(flow), self._most_queue_s(moment, flow, sent_s)
        rtt_ms, loss = moment.rtt_ms(flow), path_loss(hops, moment.links) if hops else 1.0
        if flow in self._expectation.timed_flows:
            (rtt_ms,), (timed_loss,) = self._expectation.at(flow, np.array([sent_s]), rtt_ms / 2)
            loss = 1 - (1 - loss) * (1 - timed_loss)
        self._probes[flow].extend((sent_s, _IN_FLIGHT, rtt_ms, loss, 1000 * queue_s))
        self.unsent += not was_sent and self._context.world.scenario.emulation.ip != "v6"
        deadline_s = sent_s + LOST_AFTER_S * was_sent
        if was_sent and not math.isnan(rtt_ms):
            # Users' own traffic may fill a buffer in each direction.
            deadline_s += rtt_ms / 1000 + max(2 * max(map(moment.buffer_s, hops)), queue_s)
        self.last_deadline_s = max(self.last_deadline_s, deadline_s)
        return deadline_s

    def _add_reply(self, flow: int, number: int, received_s: float) -> bool:
        """True unless the probe has its row already."""
        first = number * _FIELDS
        # A user's qdisc may duplicate packets, or corrupt them.
        if flow >= len(self._probes) or first >= len(self._probes[flow]):
            return False
        probes = self._probes[flow]
        was_in_flight = probes[first + 1] == _IN_FLIGHT
        if not math.isfinite(probes[first + 1]):
            self.last_rtt_ms[flow] = probes[first + 1] = round(1000 * (received_s - probes[first]), 3)
            self.last_predicted_ms[flow] = probes[first + 2]
        return was_in_flight

    def _give_up(self, deadlines: list[tuple[float, int, int]], now_s: float) -> Iterator[tuple[int, int]]:
        while deadlines and deadlines[0][0] <= now_s:
            _, flow, number = heapq.heappop(deadlines)
            if self._probes[flow][number * _FIELDS + 1] == _IN_FLIGHT:
                self._probes[flow][number * _FIELDS + 1], self.last_rtt_ms[flow] = math.nan, None
                yield flow, number

    def _row(self, flow: int, number: int) -> list[str]:
        sent_s, rtt_ms, predicted_ms, loss, _ = self._probes[flow][number * _FIELDS : (number + 1) * _FIELDS]
        times = (number_cell(rtt_ms, 3), number_cell(predicted_ms, 3))
        return [f"{sent_s:.6f}", *self._names[flow], *times, f"{round(loss, 8):.6g}"]


def _percentile(values: Floats, rank: float) -> float | None:
    known = values[~np.isnan(values)]
    return round(float(np.percentile(known, rank)), 3) if len(known) else None
