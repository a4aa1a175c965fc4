"""Runs a UDP transfer with the sender and receiver of udp_process.py.

iperf3 is not used, because it gives up when a set-up packet is lost or a route is missing.
"""

import contextlib
import json
import statistics
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from typing import Any

from spacenet.emulation.measure import udp_process
from spacenet.emulation.measure.prediction import Moment
from spacenet.emulation.measure.recording import LOST_AFTER_S, Recorder
from spacenet.emulation.measure.spool import Spool
from spacenet.emulation.measure.throughput import Sender
from spacenet.emulation.measure.transfer_run import RETRY_S, TransferRun
from spacenet.emulation.measure.transfers import Transfer
from spacenet.emulation.nodes.interface import Process
from spacenet.emulation.timetables import timed_terminals
from spacenet.errors import RunError
from spacenet.links.queues import link_queue, terminal_queue

_IP_AND_UDP_BYTES = {4: 28, 6: 48}
_SET_UP_S = 0.02
"""Both ends get this long to read their instructions."""
_LEAST_CATCH_UP_S = 0.001
_NOTABLE_SKIPPED_SHARE = 0.01
_LEAST_GAP_S = 50e-6
"""Closer datagrams go in GSO packets. Singly, the relay carries about 20,000 a second over three links."""
_MOST_GSO_SEGMENTS = 8
_LARGEST_GSO_BYTES = 65_000


class UdpTransfer(TransferRun):
    """Sends at a steady rate, and counts each second's datagrams as they arrive."""

    def __init__(self, context: Recorder, transfer: Transfer, runs: Sequence[TransferRun]) -> None:
        super().__init__(context, transfer, runs)
        settings = context.world.scenario.emulation
        self._payload_bytes = settings.mtu - _IP_AND_UDP_BYTES[settings.ip_versions[0]]
        self._payload_share = self._payload_bytes / link_queue(self.context.world.scenario).frame_bytes
        self._offered_mbps = (transfer.settings.rate_mbps or 0) / self._payload_share
        """This rate includes headers. If the scenario gives none, it becomes the path's first bottleneck."""
        self._datagrams = Spool(context.spool_file, 2)
        """Each second's record counts the datagrams sent in it, and how many of those have arrived."""
        self._early_arrivals: Counter[int] = Counter()
        """This counts arrivals from the seconds that the sender has not reported yet."""
        self._skipped = 0
        self._overflowed = 0
        self._rows_written = 0

    def sender(self, moment: Moment) -> Sender:
        most_mbps = self.transfer.settings.rate_mbps or self._offered_mbps
        return Sender(self.hops(moment), None, 1, most_mbps, self._offered_mbps, self._has_own_queue(moment))

    def totals(self) -> dict[str, Any]:
        jitters_ms = [second.jitter_ms for second in self.seconds if second.jitter_ms is not None]
        return {
            "datagrams_sent": int(self._datagrams.columns()[0, : self._rows_written].sum()),
            "datagrams_lost": sum(second.datagrams_lost or 0 for second in self.seconds),
            "jitter_ms": round(statistics.fmean(jitters_ms), 3) if jitters_ms else None,
        }

    def own_cpu_limit(self) -> str | None:
        if self._overflowed:
            return f"the receiver fell behind and dropped {self._overflowed:,} datagrams"
        sent = self._datagrams.columns()[0].sum()
        is_notable = self._skipped > _NOTABLE_SKIPPED_SHARE * (self._skipped + sent)
        return f"the sender fell behind and left out {self._skipped:,} datagrams" if is_notable else None

    def measure(self) -> None:
        try:
            sending, receiving = (self.keep(self.context.run_script(end, udp_process)) for end in self.ends)
        except RunError as error:
            self.error = str(error).removesuffix(".")
            return
        with (
            contextlib.closing(self._reports(sending)) as sent,
            contextlib.closing(self._reports(receiving)) as received,
        ):
            if (start_s := self._await_start()) is None:
                return
            moment = self.context.prediction.at(start_s)
            seconds = round(self.transfer.end_s - start_s)
            delay_s = moment.rtt_ms(self.transfer.flow) / 2000 if self.hops(moment) else 0
            if (scenario := self.context.world.scenario).emulation.serialisation:
                delay_s += moment.serialisation_s(self.hops(moment), link_queue(scenario).frame_bytes)
            first_s = self.context.node_time_s(self.ends[1], start_s + delay_s)
            self.context.instruct(receiving, own_address=self.address, port=self.port, start_s=first_s)
            if next(received, None) is not None:
                self._instruct_sender(sending, moment, start_s, seconds)
                self._count(sent, received, start_s, seconds)

    def _has_own_queue(self, moment: Moment) -> bool:
        """Return whether the slowest link of the path has fq_codel."""
        world = self.context.world
        bottleneck = min(self.hops(moment), key=lambda hop: moment.links[hop].rate_mbps, default=())
        is_at_terminal = not timed_terminals(world, self.context.selection).isdisjoint(bottleneck)
        return (terminal_queue if is_at_terminal else link_queue)(world.scenario).discipline == "fq_codel"

    def _await_start(self) -> float | None:
        """Return the time at which to start sending, or None if the transfer cannot start.

        A transfer with no rate of its own waits for a path, and takes the rate of its slowest link.
        """
        clock = self.context.clock
        start_s = self.transfer.at_s
        if self._offered_mbps:
            return max(start_s, clock.now_s() + _SET_UP_S)
        while round(self.transfer.end_s - start_s) >= 1 and clock.wait_until(start_s - _SET_UP_S):
            moment = self.context.moment(max(0.0, start_s - _SET_UP_S))
            if hops := self.hops(moment):
                self._offered_mbps = min(moment.links[hop].rate_mbps for hop in hops)
                return max(start_s, clock.now_s() + _SET_UP_S / 2)
            start_s += RETRY_S
        self.error = None if clock.halted else "it had no path, and so no rate. Give it `rate_mbps`"
        return None

    def _instruct_sender(self, process: Process, moment: Moment, start_s: float, seconds: int) -> None:
        gap_s = self._payload_bytes / (self._offered_mbps * self._payload_share * 125_000)
        buffer_s = min(
            map(moment.buffer_s, self.hops(moment)), default=self.context.world.scenario.emulation.queue_s
        )
        self.context.instruct(
            process,
            address=self.address,
            port=self.port,
            start_s=self.context.node_time_s(self.ends[0], start_s),
            seconds=seconds,
            gap_s=gap_s,
            most_late_s=gap_s + max(_LEAST_CATCH_UP_S, buffer_s / 2),
            payload_bytes=self._payload_bytes,
            streams=self.transfer.settings.streams,
            gso_segments=self._gso_segments(moment, gap_s),
        )

    def _gso_segments(self, moment: Moment, gap_s: float) -> int:
        """Return how many datagrams the sender should put in one GSO packet."""
        if gap_s > _LEAST_GAP_S:
            return 1
        path_limit = min((moment.links[hop].gso_segments for hop in self.hops(moment)), default=1)
        return min(path_limit, _MOST_GSO_SEGMENTS, _LARGEST_GSO_BYTES // self._payload_bytes)

    def _count(
        self, sent: Iterator[dict[str, Any]], received: Iterator[dict[str, Any]], start_s: float, seconds: int
    ) -> None:
        """Match the sender's reports with the receiver's, until every second has its row."""
        for number, report in enumerate(received):
            self._overflowed = report["overflowed"]
            for sent_in, datagrams in report["arrived"]:
                self._add_arrivals(sent_in, datagrams)
            if number < seconds:
                if (counts := next(sent, None)) is None:
                    break
                self._datagrams.append((counts["sent"], self._early_arrivals.pop(number, 0)))
                self._skipped += counts["skipped"]
                datagrams = sum(count for _, count in report["arrived"])
                second = self.measured_second(start_s + number, 1, datagrams * self._payload_bytes / 125_000)
                self.seconds.append(second._replace(jitter_ms=report["jitter_ms"] if datagrams else None))
            else:
                self.last_mbps = None
            self._write_settled_rows(start_s + number + 1)
            if self._rows_written == seconds:
                return
        if not self.is_stopping:
            self.error = self.error or "its sender or receiver was ended"

    def _add_arrivals(self, number: int, datagrams: int) -> None:
        """Count the arrival of datagrams that were sent in the second with this number."""
        if number >= len(self._datagrams):
            self._early_arrivals[number] += datagrams
            return
        sent, arrived = self._datagrams[number]
        self._datagrams[number] = sent, arrived + datagrams
        if number < self._rows_written:
            # Late datagrams still correct the table that is written when the run ends.
            self.seconds[number] = self.seconds[number]._replace(datagrams_lost=self._missing(number))

    def _write_settled_rows(self, now_s: float) -> None:
        """Write the rows, in order, of the seconds whose datagrams have all come or are overdue."""
        for number in range(self._rows_written, len(self.seconds)):
            second = self.seconds[number]._replace(datagrams_lost=self._missing(number))
            moment = self.context.prediction.at(second.start_s)
            buffer_s = max(map(moment.buffer_s, self.hops(moment)), default=0)
            if second.datagrams_lost and now_s < second.start_s + 1 + LOST_AFTER_S + 2 * buffer_s:
                return
            self.seconds[number] = second
            self._rows_written += 1
            self.context.journal.add_rows("iperf.csv", [self.row(second)])

    def _missing(self, number: int) -> int:
        sent, arrived = self._datagrams[number]
        return max(0, int(sent - arrived))

    def _reports(self, process: Process) -> Generator[dict[str, Any], None, None]:
        with contextlib.closing(self.context.lines(process)) as lines:
            for report in map(json.loads, lines):
                if "error" in report:
                    self.error = report["error"]
                    return
                yield report
