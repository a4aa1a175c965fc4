"""Runs a TCP transfer with iperf3."""

import contextlib
import math
import re
from typing import Any, NamedTuple

from spacenet.emulation.measure.prediction import Moment
from spacenet.emulation.measure.throughput import Sender
from spacenet.emulation.measure.transfer_run import RETRY_S, TransferRun
from spacenet.emulation.nodes.interface import Process
from spacenet.emulation.nodes.spec import Program
from spacenet.links.queues import link_queue

_ACK_FRAME_BYTES = {4: 66, 6: 86}
"""An acknowledgement with TCP's timestamps is a frame of this size, by version of IP."""
_CONNECT_WITHIN_MS = 10_000
_LONGEST_TIMEOUT_MS = 86_400_000
_CLIENT_LAG_S = 1.0
"""A second's row waits this long, beyond the round trip, for the sender to count its retransmissions."""
_LEAST_BLOCK_BYTES, _MOST_BLOCK_BYTES = 512, 131_072
_BLOCK_S = 0.01
"""A block takes about this long to send. iperf3 counts whole blocks, so longer ones make seconds uneven."""
_INTERVAL = re.compile(r"\[\s*(\d+|SUM)\]\s+([\d.]+)-([\d.]+)\s+sec\s+\S+ \S+\s+([\d.]+) Kbits/sec\s*(\d+)?")


class Interval(NamedTuple):
    """One of iperf3's reports."""

    start_s: float
    length_s: float
    mbps: float
    retransmits: int | None


def read_interval(line: str, streams: int) -> Interval | None:
    """Return the report in a line of iperf3's, or None for the totals and the stub after the last second."""
    match = _INTERVAL.match(line)
    if not match or (match[1] == "SUM") != (streams > 1) or line.rstrip().endswith(("receiver", "sender")):
        return None
    start_s, end_s = float(match[2]), float(match[3])
    if end_s - start_s < 0.5:
        return None
    return Interval(start_s, end_s - start_s, float(match[4]) / 1000, int(match[5]) if match[5] else None)


class TcpTransfer(TransferRun):
    """Starts iperf3's server and client, again if need be, and reads their reports."""

    def sender(self, moment: Moment) -> Sender:
        settings = self.transfer.settings
        hops = self.hops(moment)
        sender = Sender(hops, settings.congestion_control, settings.streams, settings.rate_mbps or math.inf)
        scenario = self.context.world.scenario
        if not scenario.emulation.serialisation:
            return sender
        data_s = moment.serialisation_s(hops, link_queue(scenario).frame_bytes)
        ack_bytes = _ACK_FRAME_BYTES[scenario.emulation.ip_versions[0]]
        ack_s = moment.serialisation_s([(b, a) for a, b in hops], ack_bytes)
        return sender._replace(serialisation_s=data_s + ack_s)

    def totals(self) -> dict[str, Any]:
        counts = [second.retransmits for second in self.seconds if second.retransmits is not None]
        return {"retransmits": sum(counts) if counts else None}

    def measure(self) -> None:
        """Run iperf3. If it cannot connect, as in an outage, try again for the time that is left."""
        clock = self.context.clock
        duration_s = self.transfer.duration_s
        usage = "".join(self.context.lines(self._start(self.ends[0], "--help")))
        # Older versions of iperf3 lack these options, and give up after about 15 minutes without an answer.
        timeouts = {
            name: [f"--{name}-timeout={_LONGEST_TIMEOUT_MS}"] * (f"--{name}-timeout" in usage)
            for name in ("rcv", "snd")
        }
        while True:
            self._attempt(duration_s, timeouts)
            self.kill_programs()
            duration_s = round(self.transfer.end_s - clock.now_s() - RETRY_S)
            if self.seconds or duration_s < 1 or not clock.wait_until(clock.now_s() + RETRY_S):
                return

    def _attempt(self, duration_s: int, timeouts: dict[str, list[str]]) -> None:
        context = self.context
        self._retransmits = dict[int, int | None]()
        """This holds the client's count for each second, until the server has reported that second."""
        server = self._start(self.ends[1], "--server", "--one-off", *timeouts["rcv"])
        with contextlib.closing(context.lines(server, self.latest_end_s() + 1.5)) as lines:
            greeting = next(
                (line for line in lines if "listening" in line or "iperf3:" in line), "it said nothing"
            )
            if "listening" not in greeting:
                self._fail(f"its server did not start: {greeting.strip()}")
            elif context.clock.wait_until(self.transfer.at_s):
                client = self._start(self.ends[0], *self._client_options(duration_s), *timeouts["snd"])
                self._is_ending = False
                self._watcher = context.clock.in_background(lambda: self._watch(client, server))
                for interval in filter(
                    None, (read_interval(line, self.transfer.settings.streams) for line in lines)
                ):
                    if not self._record(interval) or len(self.seconds) == duration_s:
                        break
                # Left alone, the client would go on sending whatever an outage has held up.
                self._is_ending = True
                self.kill_programs()
                self._watcher.join()
        if not self.seconds and not self.error:
            self._fail("it could not connect in time")

    def _start(self, node: int, *options: str) -> Process:
        argv = ["iperf3", *options, "--port", str(self.port), "--format", "k", "--forceflush"]
        # The C locale gives reports in English, with decimal points.
        return self.keep(self.context.run(node, Program(argv, {"LC_ALL": "C"})))

    def _client_options(self, duration_s: int) -> list[str]:
        settings = self.transfer.settings
        moment = self.context.moment(self.context.clock.now_s())
        rates_mbps = [
            settings.rate_mbps or math.inf,
            *(moment.links[hop].rate_mbps for hop in self.hops(moment)),
        ]
        block_bytes = min(rates_mbps) * 125_000 * _BLOCK_S / settings.streams
        options = {
            "client": self.address,
            "time": duration_s,
            "parallel": settings.streams,
            "connect-timeout": _CONNECT_WITHIN_MS,
            "congestion": settings.congestion_control,
            "bitrate": math.ceil((settings.rate_mbps or 0) * 1e6 / settings.streams),
            "length": round(min(_MOST_BLOCK_BYTES, max(_LEAST_BLOCK_BYTES, block_bytes))),
        }
        return [f"--{name}={value}" for name, value in options.items()]

    def _watch(self, client: Process, server: Process) -> None:
        """Read the client's counts of retransmissions, and end the server if the client fails."""
        last_line = ""
        for line in filter(None, self.context.lines(client)):
            last_line = line
            if interval := read_interval(line, self.transfer.settings.streams):
                self._retransmits[round(interval.start_s)] = interval.retransmits
        if (status := client.wait()) and not self._is_ending:
            self._fail(last_line.removeprefix("iperf3: error - ") or f"status {status}")
            server.kill()

    def _fail(self, reason: str) -> None:
        if not self.is_stopping:
            self.error = reason

    def _record(self, interval: Interval) -> bool:
        """Write the row for one of the server's reports. Return False if the transfer's time is up."""
        clock = self.context.clock
        number = round(interval.start_s)
        # Only the first report is timed by its arrival. The others follow on, however late they are read.
        if not self.seconds:
            self._began_s = max(self.transfer.at_s, clock.now_s() - interval.length_s)
            self.error = None
        if (start_s := self._began_s + interval.start_s) >= self.latest_end_s():
            return False
        second = self.measured_second(start_s, interval.length_s, interval.mbps)
        rtt_ms = self.context.prediction.at(start_s).rtt_ms(self.transfer.flow)
        deadline_s = start_s + interval.length_s + _CLIENT_LAG_S + (rtt_ms / 1000 if rtt_ms > 0 else 0)
        while number not in self._retransmits and self._watcher.is_alive() and clock.now_s() < deadline_s:
            self._watcher.join(0.01)
        # The row also takes the counts of earlier seconds that the client reported too late for their rows.
        counts = [self._retransmits.pop(due) or 0 for due in list(self._retransmits) if due <= number]
        second = second._replace(retransmits=sum(counts) if counts else None)
        self.seconds.append(second)
        self.context.journal.add_rows("iperf.csv", [self.row(second)])
        return True
