"""Runs a transfer over either protocol. Its figures are the receiver's, so they count what arrived."""

import abc
import math
import statistics
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from spacenet.common.rates import rate_decimals
from spacenet.emulation.dataplane.state import Hop
from spacenet.emulation.measure.load import Shortage
from spacenet.emulation.measure.prediction import Moment
from spacenet.emulation.measure.recording import Recorder
from spacenet.emulation.measure.spool import Spool, SpoolFile, SpoolRecord
from spacenet.emulation.measure.throughput import Sender, expected_mbps
from spacenet.emulation.measure.transfers import Transfer, sender_and_receiver
from spacenet.emulation.nodes.interface import Process
from spacenet.links.queues import link_queue
from spacenet.results.tables import number_cell

LEAD_S = 1.0
"""A transfer's programs are started this long before it is due."""
RETRY_S = 0.25
_FIRST_PORT = 25201
_SHORTFALL_SHARE = 0.9
"""A transfer has fallen short if its median second gets less than this share of the prediction."""
_PREDICTIONS_A_SECOND = 10


class Second(NamedTuple):
    """A row of iperf.csv."""

    start_s: float
    mbps: float
    predicted_mbps: float
    datagrams_lost: int | None = None
    jitter_ms: float | None = None
    retransmits: int | None = None


class SecondLog:
    """A list of a transfer's seconds that is kept in a spool, where NaN stands for None."""

    def __init__(self, spool_file: SpoolFile) -> None:
        self._spool = Spool(spool_file, len(Second._fields))

    def __len__(self) -> int:
        return len(self._spool)

    def append(self, second: Second) -> None:
        self._spool.append(self._encode(second))

    def __getitem__(self, index: int) -> Second:
        return self._decode(self._spool[index])

    def __setitem__(self, index: int, second: Second) -> None:
        self._spool[index] = self._encode(second)

    def __iter__(self) -> Iterator[Second]:
        return map(self._decode, self._spool)

    @staticmethod
    def _encode(second: Second) -> list[float]:
        return [math.nan if value is None else value for value in second]

    @staticmethod
    def _decode(record: SpoolRecord) -> Second:
        start_s, mbps, predicted_mbps, datagrams_lost, jitter_ms, retransmits = record
        return Second(
            start_s,
            mbps,
            predicted_mbps,
            None if math.isnan(datagrams_lost) else int(datagrams_lost),
            None if math.isnan(jitter_ms) else jitter_ms,
            None if math.isnan(retransmits) else int(retransmits),
        )


class TransferRun(abc.ABC):
    """Runs one transfer in a thread of its own, and keeps its seconds."""

    def __init__(self, context: Recorder, transfer: Transfer, runs: Sequence["TransferRun"]) -> None:
        """Take `runs`, the list that will hold all the scenario's transfers, with this one added next."""
        self.context = context
        self.transfer = transfer
        self._runs = runs
        source, destination = context.world.flows[transfer.flow].tolist()
        self.ends: list[int] = [destination, source] if transfer.is_reversed else [source, destination]
        """This holds the sending node and then the receiving node."""
        self.address = context.selection.specs[self.ends[1]].address
        self.port = _FIRST_PORT + len(runs)
        self.seconds = SecondLog(context.spool_file)
        self.error: str | None = None
        self.last_mbps: float | None = None
        self._latest_hops: set[Hop] = set()
        self._used_hops = Spool(context.spool_file, 2)
        """This gains a hop whenever the hop joins the transfer's path."""
        self._processes: list[Process] = []
        self._processes_lock = threading.Lock()
        self.is_stopping = False

    @abc.abstractmethod
    def measure(self) -> None:
        """Run the transfer, and return when it has ended. This is called `LEAD_S` before it is due."""

    @abc.abstractmethod
    def sender(self, moment: Moment) -> Sender:
        """Return the transfer as the prediction of rates sees it at this moment."""

    def totals(self) -> dict[str, Any]:
        """Return the figures that only this protocol adds to the summary."""
        return {}

    def own_cpu_limit(self) -> str | None:
        """Describe how the transfer's own programs ran short of CPU, or return None if they did not."""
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

    def keep(self, process: Process) -> Process:
        """Note a process, so that it is killed when the transfer ends, and return it."""
        with self._processes_lock:
            self._processes.append(process)
        if self.is_stopping:
            self.kill_programs()
        return process

    def kill_programs(self) -> None:
        with self._processes_lock:
            while self._processes:
                self._processes.pop().kill()

    def hops(self, moment: Moment) -> list[Hop]:
        return moment.hops(self.transfer.flow, self.transfer.is_reversed)

    def latest_end_s(self) -> float:
        """Return the time to which a late transfer may run on: the next on its nodes, or the run's end."""
        same_ends = [run.transfer for run in self._runs if run.ends == self.ends]
        starts_s = [transfer.at_s for transfer in same_ends if transfer.at_s > self.transfer.at_s]
        return min([self.context.world.scenario.duration_s, *starts_s])

    def measured_second(self, start_s: float, length_s: float, mbps: float) -> Second:
        """Return a second with its prediction, for the caller to complete and add to `seconds`."""
        self.context.moment(start_s + length_s)
        parts = ((part + 0.5) / _PREDICTIONS_A_SECOND for part in range(_PREDICTIONS_A_SECOND))
        predicted_mbps = statistics.fmean(self._predicted_mbps(start_s + length_s * part) for part in parts)
        self.last_mbps = mbps
        return Second(start_s, mbps, predicted_mbps)

    def row(self, second: Second) -> list[object]:
        rates = (number_cell(mbps, rate_decimals(mbps, 3)) for mbps in (second.mbps, second.predicted_mbps))
        by_protocol = (second.datagrams_lost, number_cell(second.jitter_ms, 3), second.retransmits)
        return [f"{second.start_s:.4f}", *self.context.name_cells(self.ends), *rates, *by_protocol]

    def figures(self) -> dict[str, Any]:
        """Return the transfer's entry in its flow's `iperf` in summary.json."""
        transfer, settings = self.transfer, self.transfer.settings
        done_s = len(self.seconds)
        source, destination = sender_and_receiver(self.context.world.scenario, transfer)
        planned_s = math.floor(settings.duration_s + 1e-9)
        return {
            "source": source,
            "destination": destination,
            "at_s": transfer.at_s,
            "duration_s": done_s,
            "protocol": settings.protocol,
            "congestion": settings.congestion_control if settings.protocol == "tcp" else None,
            "mbps": _mean([second.mbps for second in self.seconds]),
            "predicted_mbps": _mean([second.predicted_mbps for second in self.seconds]),
            "cpu_limited": self.cpu_limit() is not None,
            "error": self.error,
            "status": "complete" if done_s >= planned_s else "cut-short" if done_s else "not-run",
            "planned_s": planned_s,
            **dict.fromkeys(("datagrams_sent", "datagrams_lost", "jitter_ms", "retransmits")),
            **(self.totals() if done_s else {}),
        }

    def cpu_limit(self) -> Shortage | None:
        """Return how a shortage of CPU spoilt the figures, or None if it did not."""
        if not self.seconds:
            return None
        load = self.context.load
        start_s = self.seconds[0].start_s
        end_s = self.seconds[len(self.seconds) - 1].start_s + 1
        hops = {(int(a), int(b)) for a, b in self._used_hops}
        if self.transfer.settings.protocol == "tcp":
            hops |= {(b, a) for a, b in hops}
        if shortage := load.shortage(start_s, end_s, hops):
            return shortage
        if evidence := self.own_cpu_limit():
            return Shortage(start_s, evidence)
        # The median is used because every TCP transfer falls short while it gathers speed.
        shares = [second.mbps / second.predicted_mbps for second in self.seconds if second.predicted_mbps]
        if not shares or (share := statistics.median(shares)) >= _SHORTFALL_SHARE:
            return None
        harm = f"it got {share:.0%} of the predicted rate"
        return load.stalls_behind(harm, 1 - share, np.arange(start_s, end_s, 1 / _PREDICTIONS_A_SECOND))

    def _run(self) -> None:
        try:
            if self.transfer.duration_s and self.context.clock.wait_until(self.transfer.at_s - LEAD_S):
                self.measure()
        finally:
            self.last_mbps = None
            self.kill_programs()

    def _predicted_mbps(self, time_s: float) -> float:
        moment = self.context.prediction.at(time_s)
        hops = set(self.hops(moment))
        for hop in hops - self._latest_hops:
            self._used_hops.append(hop)
        self._latest_hops = hops
        # TCP starts a few round trips late, so its last moments are compared as if they were on time.
        planned_s = min(time_s, self.transfer.end_s - 1e-6)
        rivals = [run for run in self._runs if run.transfer.at_s <= planned_s < run.transfer.end_s]
        senders = {run: run.sender(moment) for run in (self, *rivals)}
        return expected_mbps(senders, moment.links, link_queue(self.context.world.scenario).frame_bytes)[self]


def _mean(rates_mbps: list[float]) -> float | None:
    mbps = statistics.fmean(rates_mbps) if rates_mbps else None
    return None if mbps is None else round(mbps, rate_decimals(mbps, 3))
