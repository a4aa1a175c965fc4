"""A transfer as it runs, over either protocol. Its figures are the receiver's: what arrived."""

import abc
import math
import statistics
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from spacenet.common.rates import rate_decimals
from spacenet.emulation.dataplane.state import Hop
from spacenet.emulation.measure.prediction import Moment
from spacenet.emulation.measure.recording import Recorder
from spacenet.emulation.measure.throughput import Sender, expected_mbps
from spacenet.emulation.measure.transfers import Transfer, sender_and_receiver
from spacenet.links.queues import frame_bytes
from spacenet.results.tables import number_cell

LEAD_S = 1.0
"""How long before a transfer its programs are started."""
RETRY_S = 0.25
_FIRST_PORT = 25201
_SHORTFALL = 0.9
_PREDICTIONS_A_SECOND = 10


@dataclass
class Second:
    """A row of iperf.csv."""

    start_s: float
    mbps: float
    predicted_mbps: float
    datagrams_lost: int | None = None
    jitter_ms: float | None = None
    retransmits: int | None = None


class TransferRun(abc.ABC):
    """Runs one transfer in a thread of its own, and keeps its seconds."""

    def __init__(self, context: Recorder, transfer: Transfer, runs: Sequence["TransferRun"]) -> None:
        """`runs` will hold all of the scenario's, with this one next."""
        self.context, self.transfer, self._runs = context, transfer, runs
        self.ends: list[int] = context.world.flows[transfer.flow].tolist()[
            :: -1 if transfer.is_reversed else 1
        ]
        self.address, self.port = context.selection.specs[self.ends[1]].address, _FIRST_PORT + len(runs)
        self.seconds: list[Second] = []
        self.error: str | None = None
        self.last_mbps: float | None = None
        self._hops: set[Hop] = set()
        self._processes: list[int] = []
        self._starting = threading.Lock()
        self.is_stopping = False

    @abc.abstractmethod
    def measure(self) -> None:
        """Called `LEAD_S` before the transfer is due. Returns when it has ended."""

    @abc.abstractmethod
    def sender(self, moment: Moment) -> Sender: ...

    def totals(self) -> dict[str, Any]:
        """What only this protocol adds to the summary."""
        return {}

    def own_cpu_limit(self) -> str | None:
        """Says so if its own programs ran short of CPU."""
        return None

    def start(self) -> None:
        self._thread = self.context.clock.in_background(self._run)

    @property
    def is_done(self) -> bool:
        return not self._thread.is_alive()

    def stop(self) -> None:
        self.is_stopping = True
        self.kill_programs()
        self._thread.join()

    def keep(self, process: int) -> int:
        """So that it ends with the transfer."""
        with self._starting:
            self._processes.append(process)
        if self.is_stopping:
            self.kill_programs()
        return process

    def kill_programs(self) -> None:
        with self._starting:
            while self._processes:
                self.context.machine.kill(self._processes.pop())

    def hops(self, moment: Moment) -> list[Hop]:
        return moment.hops(self.transfer.flow, self.transfer.is_reversed)

    def latest_end_s(self) -> float:
        """One that starts late may run on, but not into the next between the same two nodes."""
        following = [run.transfer for run in self._runs if run.ends == self.ends]
        starts_s = [one.at_s for one in following if one.at_s > self.transfer.at_s]
        return min([self.context.world.scenario.duration_s, *starts_s])

    def add_second(self, start_s: float, length_s: float, mbps: float) -> Second:
        self.context.moment(start_s + length_s)
        parts = ((part + 0.5) / _PREDICTIONS_A_SECOND for part in range(_PREDICTIONS_A_SECOND))
        predicted_mbps = statistics.fmean(self._predicted_mbps(start_s + length_s * part) for part in parts)
        self.last_mbps = mbps
        self.seconds.append(Second(start_s, mbps, predicted_mbps))
        return self.seconds[-1]

    def row(self, second: Second) -> list[object]:
        rates = (number_cell(mbps, rate_decimals(mbps, 3)) for mbps in (second.mbps, second.predicted_mbps))
        rest = (second.datagrams_lost, number_cell(second.jitter_ms, 3), second.retransmits)
        return [f"{second.start_s:.4f}", *self.context.name_cells(self.ends), *rates, *rest]

    def figures(self) -> dict[str, Any]:
        transfer, settings, done_s = self.transfer, self.transfer.settings, len(self.seconds)
        source, destination = sender_and_receiver(self.context.world.scenario, transfer)
        planned_s = math.floor(settings.duration_s + 1e-9)
        return {
            "source": source,
            "destination": destination,
            "at_s": transfer.at_s,
            "duration_s": done_s,
            "protocol": settings.protocol,
            "congestion": settings.congestion_control if settings.protocol == "tcp" else None,
            "mbps": _mean([one.mbps for one in self.seconds]),
            "predicted_mbps": _mean([one.predicted_mbps for one in self.seconds]),
            "cpu_limited": self.cpu_limit() is not None,
            "error": self.error,
            "status": "complete" if done_s >= planned_s else "cut-short" if done_s else "not-run",
            "planned_s": planned_s,
            **dict.fromkeys(("datagrams_sent", "datagrams_lost", "jitter_ms", "retransmits")),
            **(self.totals() if done_s else {}),
        }

    def cpu_limit(self) -> str | None:
        """How the CPU spoilt the figures, if it did."""
        if not self.seconds:
            return None
        span_s, load = (self.seconds[0].start_s, self.seconds[-1].start_s + 1), self.context.load
        # The median, because every TCP transfer falls short while it gathers speed.
        shares = [one.mbps / one.predicted_mbps for one in self.seconds if one.predicted_mbps]
        fell_short = bool(shares) and statistics.median(shares) < _SHORTFALL
        # TCP makes good a few drops, but they would count as UDP's loss.
        dropped = (
            load.drops(*span_s, self._hops)
            if fell_short or self.transfer.settings.protocol == "udp"
            else None
        )
        return self.own_cpu_limit() or dropped or (load.saturation(*span_s) if fell_short else None)

    def _run(self) -> None:
        try:
            if self.transfer.duration_s and self.context.clock.wait_until(self.transfer.at_s - LEAD_S):
                self.measure()
        finally:
            self.last_mbps = None
            self.kill_programs()

    def _predicted_mbps(self, time_s: float) -> float:
        # TCP starts a few round trips late, so its last moments are compared as if they were on time.
        moment, planned_s = self.context.prediction.at(time_s), min(time_s, self.transfer.end_s - 1e-6)
        self._hops.update(self.hops(moment))
        rivals = [run for run in self._runs if run.transfer.at_s <= planned_s < run.transfer.end_s]
        senders = {run: run.sender(moment) for run in (self, *rivals)}
        return expected_mbps(senders, moment.links, frame_bytes(self.context.world.scenario.emulation))[self]


def _mean(rates_mbps: list[float]) -> float | None:
    mbps = statistics.fmean(rates_mbps) if rates_mbps else None
    return None if mbps is None else round(mbps, rate_decimals(mbps, 3))
