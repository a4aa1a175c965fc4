"""A UDP transfer, by our own sender and receiver: iperf3's gives up at a lost set-up or a missing route."""

import contextlib
import json
import statistics
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from typing import Any

from spacenet.emulation.measure import udp_process
from spacenet.emulation.measure.prediction import Moment
from spacenet.emulation.measure.recording import LOST_AFTER_S, Recorder
from spacenet.emulation.measure.throughput import Sender
from spacenet.emulation.measure.transfer_run import RETRY_S, TransferRun
from spacenet.emulation.measure.transfers import Transfer
from spacenet.errors import RunError
from spacenet.links.queues import frame_bytes

_IP_AND_UDP_BYTES = {4: 28, 6: 48}
_SET_UP_S = 0.02
"""For both ends to read their instructions."""
_LEAST_CATCH_UP_S = 0.001
_NOTABLE_SKIPS = 0.01
_LEAST_GAP_S = 50e-6
"""Datagrams any closer go in bundles. Singly, the relay carries about 20,000 a second over three links."""
_BUNDLE_DATAGRAMS, _LARGEST_BUNDLE_BYTES = 8, 65_000


class UdpTransfer(TransferRun):
    """Sends at a steady rate, and counts each second's datagrams as they arrive."""

    def __init__(self, context: Recorder, transfer: Transfer, runs: Sequence[TransferRun]) -> None:
        super().__init__(context, transfer, runs)
        settings = context.world.scenario.emulation
        self._payload_bytes = settings.mtu - _IP_AND_UDP_BYTES[settings.ip_versions[0]]
        self._payload_share = self._payload_bytes / frame_bytes(settings)
        self._offered_mbps = (transfer.settings.rate_mbps or 0) / self._payload_share
        """With headers. Unless the scenario gives it, the path's bottleneck at the start."""
        self._sent: list[int] = []
        self._arrived: Counter[int] = Counter()
        self._skipped = self._overflowed = self._written = 0

    def sender(self, moment: Moment) -> Sender:
        most_mbps = self.transfer.settings.rate_mbps or self._offered_mbps
        return Sender(self.hops(moment), None, 1, most_mbps, self._offered_mbps)

    def totals(self) -> dict[str, Any]:
        counted = self.seconds[: self._written]
        jitters_ms = [one.jitter_ms for one in self.seconds if one.jitter_ms is not None]
        return {
            "datagrams_sent": sum(self._sent[: self._written]),
            "datagrams_lost": sum(one.datagrams_lost or 0 for one in counted),
            "jitter_ms": round(statistics.fmean(jitters_ms), 3) if jitters_ms else None,
        }

    def own_cpu_limit(self) -> str | None:
        if self._overflowed:
            return f"the receiver fell behind and dropped {self._overflowed:,} datagrams"
        is_notable = self._skipped > _NOTABLE_SKIPS * (self._skipped + sum(self._sent))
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
            hops, seconds = self.hops(moment), round(self.transfer.end_s - start_s)
            delay_s = moment.rtt_ms(self.transfer.flow) / 2000 if hops else 0
            first_s = self.context.node_time_s(self.ends[1], start_s + delay_s)
            self.context.instruct(receiving, own=self.address, port=self.port, start_s=first_s)
            if next(received, None) is not None:
                self._instruct_sender(sending, moment, start_s, seconds)
                self._count(sent, received, start_s, seconds)

    def _await_start(self) -> float | None:
        """With no rate of its own, it must wait for a path to take one from."""
        clock, start_s = self.context.clock, self.transfer.at_s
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

    def _instruct_sender(self, process: int, moment: Moment, start_s: float, seconds: int) -> None:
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
            bundle=self._bundle(moment, gap_s),
        )

    def _bundle(self, moment: Moment, gap_s: float) -> int:
        if gap_s > _LEAST_GAP_S:
            return 1
        most = min((moment.links[hop].gso_segments for hop in self.hops(moment)), default=1)
        return min(most, _BUNDLE_DATAGRAMS, _LARGEST_BUNDLE_BYTES // self._payload_bytes)

    def _count(
        self, sent: Iterator[dict[str, Any]], received: Iterator[dict[str, Any]], start_s: float, seconds: int
    ) -> None:
        for number, report in enumerate(received):
            self._arrived.update(dict(report["arrived"]))
            self._overflowed = report["overflowed"]
            for late in [one for one, _ in report["arrived"] if one < self._written]:
                self.seconds[late].datagrams_lost = self._missing(late)
            if number < seconds:
                if (counts := next(sent, None)) is None:
                    break
                self._sent.append(counts["sent"])
                self._skipped += counts["skipped"]
                datagrams = sum(count for _, count in report["arrived"])
                second = self.add_second(start_s + number, 1, datagrams * self._payload_bytes / 125_000)
                second.jitter_ms = report["jitter_ms"] if datagrams else None
            else:
                self.last_mbps = None
            self._settle(start_s + number + 1)
            if self._written == seconds:
                return
        if not self.is_stopping:
            self.error = self.error or "its sender or receiver was ended"

    def _settle(self, now_s: float) -> None:
        """A second's row waits until its datagrams have all come, or are overdue."""
        for second in self.seconds[self._written :]:
            moment, missing = self.context.prediction.at(second.start_s), self._missing(self._written)
            buffer_s = max(map(moment.buffer_s, self.hops(moment)), default=0)
            if missing and now_s < second.start_s + 1 + LOST_AFTER_S + 2 * buffer_s:
                return
            second.datagrams_lost, self._written = missing, self._written + 1
            self.context.journal.add_rows("iperf.csv", [self.row(second)])

    def _missing(self, second: int) -> int:
        return max(0, self._sent[second] - self._arrived[second])

    def _reports(self, process: int) -> Generator[dict[str, Any], None, None]:
        with contextlib.closing(self.context.lines(process)) as lines:
            for report in map(json.loads, lines):
                if "error" in report:
                    self.error = report["error"]
                    return
                yield report
