"""A TCP transfer, by iperf3."""

import contextlib
import math
import re
from typing import Any, NamedTuple

from spacenet.emulation.measure.prediction import Moment
from spacenet.emulation.measure.throughput import Sender
from spacenet.emulation.measure.transfer_run import RETRY_S, TransferRun
from spacenet.emulation.nodes.spec import Program

_CONNECT_WITHIN_MS = 10_000
_LONGEST_TIMEOUT_MS = 86_400_000
_CLIENT_LAG_S = 1.0
"""How long, beyond the round trip, a second's row waits for the sender to count its retransmissions."""
_BLOCK_S, _LEAST_BLOCK_BYTES, _MOST_BLOCK_BYTES = 0.01, 512, 131_072
"""iperf3 writes and counts in blocks, so on a slow path its own size would make the seconds uneven."""
_INTERVAL = re.compile(r"\[\s*(\d+|SUM)\]\s+([\d.]+)-([\d.]+)\s+sec\s+\S+ \S+\s+([\d.]+) Kbits/sec\s*(\d+)?")


class Interval(NamedTuple):
    """One of iperf3's reports."""

    start_s: float
    length_s: float
    mbps: float
    retransmits: int | None


def read_interval(line: str, streams: int) -> Interval | None:
    """Not the totals, nor the stub after the last second."""
    found = _INTERVAL.match(line)
    if not found or (found[1] == "SUM") != (streams > 1) or line.rstrip().endswith(("receiver", "sender")):
        return None
    start_s, end_s, retransmits = float(found[2]), float(found[3]), int(found[5]) if found[5] else None
    return (
        Interval(start_s, end_s - start_s, float(found[4]) / 1000, retransmits)
        if end_s - start_s >= 0.5
        else None
    )


class TcpTransfer(TransferRun):
    """Starts iperf3's server and client, again if need be, and reads their reports."""

    def sender(self, moment: Moment) -> Sender:
        settings = self.transfer.settings
        return Sender(
            self.hops(moment), settings.congestion_control, settings.streams, settings.rate_mbps or math.inf
        )

    def totals(self) -> dict[str, Any]:
        counts = [one.retransmits for one in self.seconds if one.retransmits is not None]
        return {"retransmits": sum(counts) if counts else None}

    def measure(self) -> None:
        """If it cannot connect, as in an outage, it tries again for what is left of its time."""
        clock, duration_s = self.context.clock, self.transfer.duration_s
        usage = "".join(self.context.lines(self._start(self.ends[0], "--help")))
        # Older versions lack these, and give up after about 15 minutes without an answer.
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
        context, self._retransmits = self.context, dict[int, int | None]()
        server = self._start(self.ends[1], "--server", "--one-off", *timeouts["rcv"])
        with contextlib.closing(context.lines(server, self.latest_end_s() + 1.5)) as lines:
            said = next(
                (line for line in lines if "listening" in line or "iperf3:" in line), "it said nothing"
            )
            if "listening" not in said:
                self._fail(f"its server did not start: {said.strip()}")
            elif context.clock.wait_until(self.transfer.at_s):
                client = self._start(self.ends[0], *self._client_options(duration_s), *timeouts["snd"])
                self._is_ending = False
                self._watcher = context.clock.in_background(lambda: self._watch(client, server))
                for interval in filter(
                    None, (read_interval(line, self.transfer.settings.streams) for line in lines)
                ):
                    if not self._record(interval) or len(self.seconds) == duration_s:
                        break
                # Left alone, it would go on sending whatever an outage has held up.
                self._is_ending = True
                self.kill_programs()
                self._watcher.join()
        if not self.seconds and not self.error:
            self._fail("it could not connect in time")

    def _start(self, node: int, *options: str) -> int:
        argv = ["iperf3", *options, "--port", str(self.port), "--format", "k", "--forceflush"]
        # In English, and with decimal points.
        return self.keep(self.context.run(node, Program(argv, {"LC_ALL": "C"})))

    def _client_options(self, duration_s: int) -> list[str]:
        settings, moment = self.transfer.settings, self.context.moment(self.context.clock.now_s())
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

    def _watch(self, client: int, server: int) -> None:
        said = ""
        for line in filter(None, self.context.lines(client)):
            said = line
            if interval := read_interval(line, self.transfer.settings.streams):
                self._retransmits[round(interval.start_s)] = interval.retransmits
        if (status := self.context.machine.wait(client)) and not self._is_ending:
            self._fail(said.removeprefix("iperf3: error - ") or f"status {status}")
            self.context.machine.kill(server)

    def _fail(self, reason: str) -> None:
        if not self.is_stopping:
            self.error = reason

    def _record(self, interval: Interval) -> bool:
        """False once its time is up."""
        clock, number = self.context.clock, round(interval.start_s)
        # Only the first report is timed by its arrival. The others follow on, however late they are read.
        if not self.seconds:
            self._began_s, self.error = max(self.transfer.at_s, clock.now_s() - interval.length_s), None
        if (start_s := self._began_s + interval.start_s) >= self.latest_end_s():
            return False
        second = self.add_second(start_s, interval.length_s, interval.mbps)
        rtt_ms = self.context.prediction.at(start_s).rtt_ms(self.transfer.flow)
        deadline_s = start_s + interval.length_s + _CLIENT_LAG_S + (rtt_ms / 1000 if rtt_ms > 0 else 0)
        while number not in self._retransmits and self._watcher.is_alive() and clock.now_s() < deadline_s:
            self._watcher.join(0.01)
        # With those of earlier seconds that the sender was too late in telling of.
        told = [self._retransmits.pop(one) or 0 for one in list(self._retransmits) if one <= number]
        second.retransmits = sum(told) if told else None
        self.context.journal.add_rows("iperf.csv", [self.row(second)])
        return True
