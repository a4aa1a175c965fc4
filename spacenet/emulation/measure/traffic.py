"""Records what every link sent, held, dropped and marked in each second, for traffic.csv and `status`."""

import math
from typing import Any

from spacenet.common.rates import rate_decimals
from spacenet.emulation.dataplane.counters import HopCounts
from spacenet.emulation.dataplane.state import Hop
from spacenet.emulation.measure.recording import Recorder
from spacenet.results.tables import COLUMNS, LINK_DROP_CAUSES


class TrafficLog:
    """Reads the machine's counters in a thread of its own, so that no step waits for them."""

    def __init__(self, context: Recorder) -> None:
        self._context = context
        self.drops = dict.fromkeys(("queue", "random", "down", "no_route", "emulator"), 0)
        self.marked = 0
        """This counts the marks of ECN so far. A packet that two queues mark counts twice."""
        self.latest: list[dict[str, Any]] = []
        """This holds the rows of the last second."""
        self._second = 0

    def start(self) -> None:
        self._counted_s = self._context.clock.to_monotonic_s(0)
        self._thread = self._context.clock.in_background(self._run)

    def stop(self) -> None:
        """Take the last count. Its part of a second counts as whole, so the rates add up to the volume."""
        self._thread.join()
        self._count(max(self._second + 1, math.ceil(self._context.clock.now_s())), is_last=True)

    def _run(self) -> None:
        clock = self._context.clock
        while clock.wait_until(self._second + 1):
            self._count(max(self._second + 1, math.floor(clock.now_s())))

    def _count(self, second: int, is_last: bool = False) -> None:
        context = self._context
        now_s = context.clock.monotonic_s()
        traffic = context.dataplane.traffic(is_last)
        elapsed_s = second - self._second if is_last else now_s - self._counted_s
        self._second, self._counted_s = second, now_s
        self.drops["no_route"] += traffic.no_route
        rows = []
        for hop, counts in sorted(traffic.hops.items()):
            rows.append(self._row(hop, counts, elapsed_s))
            for cause in LINK_DROP_CAUSES:
                self.drops[cause] += getattr(counts, f"dropped_{cause}")
            self.marked += counts.marked
            if counts.dropped_emulator:
                context.load.add_drops(second, hop, counts.dropped_emulator)
        labels = context.world.nodes.labels
        self.latest = [
            dict(zip(COLUMNS["traffic.csv"], [second, labels[a], labels[b], *figures], strict=True))
            for a, b, *figures in rows
        ]
        context.load.add_traffic(second, self.latest)
        cells = ([second, *context.name_cells((a, b)), *map(_cell, figures)] for a, b, *figures in rows)
        context.journal.add_rows("traffic.csv", cells)

    @staticmethod
    def _row(hop: Hop, counts: HopCounts, elapsed_s: float) -> list[Any]:
        mbps = counts.sent_bytes / 125_000 / elapsed_s
        drops = [getattr(counts, f"dropped_{cause}") for cause in LINK_DROP_CAUSES]
        queue_ms = round(counts.backlog_bytes / (counts.rate_mbps * 125), 3)
        sent_mbps, rate_mbps = (round(rate, rate_decimals(rate, 3)) for rate in (mbps, counts.rate_mbps))
        # The column `dropped` leaves out the emulator's own drops, which are the last cause.
        return [
            *hop,
            sent_mbps,
            queue_ms,
            sum(drops[:-1]),
            rate_mbps,
            counts.sent_packets,
            *drops,
            counts.marked,
        ]


def _cell(number: float) -> str:
    return f"{number:.9f}".rstrip("0").removesuffix(".")
