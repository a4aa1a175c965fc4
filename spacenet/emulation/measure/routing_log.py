"""Records what the routing did: where the forwarding tables took each flow, and what the protocol cost."""

from functools import cache, partial
from typing import Any

import numpy as np

from spacenet.common.arrays import Bools, Floats
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import Phase
from spacenet.emulation.machines.interface import RoutingUsage
from spacenet.emulation.measure.spool import Spool, SpoolFile
from spacenet.emulation.scheduler import NetworkState
from spacenet.planning.forwarding import Ends, ForwardingTally, Journey, journeys
from spacenet.results.writing import forwarding_rows

_MOST_FLOWS = 20
"""Only this many flows are followed, because each costs the controller's thread about a millisecond."""
_LEAST_INTERVAL_S = 0.02
_REST_PER_WORK = 50
"""A log rests this many times as long as a reading took, so it takes at most a fiftieth of a core."""
_LONGEST_WAIT_S = 1.0
_DETOUR_MS = 0.5
"""A round trip this much longer is a detour. Rounded costs explain less, and the CPU is blamed for more."""


class ForwardingLog:
    """Follows each flow through the nodes' forwarding tables, and writes forwarding.csv."""

    def __init__(self, context: RunContext, spool_file: SpoolFile) -> None:
        self._context = context
        self._tally = ForwardingTally(context.world)
        self._forwards = context.world.nodes.forwards.tolist()
        self._took_s = self._last_s = self.due_s = 0.0
        self._samples = 0
        self._timer = context.work_timer()
        self._detour_edges_s = [Spool(spool_file, 1) for _ in range(_MOST_FLOWS)]
        """Each flow's spool holds, by turns, when it left the planned path for a detour and came back."""

    def sample_if_due(self, network: NetworkState, next_change_s: float) -> None:
        """Take a sample if one is due. One that would make a step late is put off, for up to a second."""
        now_s = self._context.clock.now_s()
        if now_s >= self.due_s and (
            now_s + self._took_s < next_change_s or now_s > self.due_s + _LONGEST_WAIT_S
        ):
            self.sample(network)

    def hurry(self) -> None:
        """Make the next sample due now, because the paths have just changed."""
        self.due_s = min(self.due_s, self._context.clock.now_s())

    def sample(self, network: NetworkState) -> None:
        """Follow each flow now. Only the controller's thread may call this, so that no link changes."""
        context = self._context
        began_s = self._timer()
        now_s = min(context.clock.now_s(), context.world.scenario.duration_s) if self._samples else 0.0
        next_hops = cache(context.dataplane.next_hops)

        def carries(a: int, b: int) -> bool:
            state = network.links.get((min(a, b), max(a, b)))
            return state is not None and state.phase is Phase.UP

        def follow(ends: Ends) -> list[Journey]:
            return journeys(ends, lambda node: next_hops(node, ends[1]), carries, self._forwards)

        changes = [
            change
            for flow, planned_ms in enumerate(network.routes.one_way_ms[:_MOST_FLOWS].tolist())
            for change in self._tally.add(now_s, flow, follow, partial(_delay_ms, network), planned_ms)
        ]
        for flow, planned_ms in enumerate(network.routes.one_way_ms[:_MOST_FLOWS].tolist()):
            is_longer = 2 * planned_ms * (self._tally.stretch_now(flow) - 1) > _DETOUR_MS
            if is_longer != len(self._detour_edges_s[flow]) % 2:
                self._detour_edges_s[flow].append((now_s,))
        if changes:
            context.journal.add_rows("forwarding.csv", forwarding_rows(context.world, changes))
        self._took_s = self._timer() - began_s
        self._last_s = now_s
        self._samples += 1
        self.due_s = now_s + max(_LEAST_INTERVAL_S, _REST_PER_WORK * self._took_s)

    def on_detour(self, flow: int, times_s: Floats) -> Bools:
        """Return whether the flow was on a longer path than planned at each of these times."""
        edges_s = self._detour_edges_s[flow].columns()[0] if flow < _MOST_FLOWS else np.empty(0)
        return (np.searchsorted(edges_s, times_s, "right") % 2).astype(bool)

    def add_to(self, summary: dict[str, Any]) -> None:
        end_s = min(self._context.clock.now_s(), self._context.world.scenario.duration_s)
        figures = self._tally.figures(end_s)
        for index, flow in enumerate(summary["flows"]):
            flow["forwarding"] = figures.get(index)
        interval_ms = round(1000 * self._last_s / max(1, self._samples - 1), 1)
        summary["emulation"]["forwarding_interval_ms"] = interval_ms


def _delay_ms(network: NetworkState, a: int, b: int) -> float:
    return network.links[min(a, b), max(a, b)].directions[a > b].delay_us / 1000


class UsageLog:
    """Reads the protocol's packets, CPU time and memory in a thread of its own, and writes routing.csv."""

    def __init__(self, context: RunContext, counts_packets: bool) -> None:
        """Take the first reading. Call this just before the clock starts, so that start-up is left out."""
        self._context = context
        self._counts_packets = counts_packets
        self._timer = context.work_timer()
        self._first = self._latest = self._read()
        self._latest_s = 0.0
        self._peak_mb = self._first.memory_mb

    def start(self) -> None:
        self._thread = self._context.clock.in_background(self._run)

    def stop(self) -> None:
        self._thread.join()

    def figures(self) -> dict[str, Any]:
        """Return `emulation.daemons` for summary.json."""
        packets, sent_bytes, cpu_s = self._since(self._first, self._latest)
        return {
            "duration_s": round(self._latest_s, 3),
            "routers": len(self._context.selection.specs),
            "packets": packets,
            "bytes": sent_bytes,
            "cpu_s": cpu_s,
            "memory_mb": round(self._peak_mb, 1),
        }

    def _run(self) -> None:
        clock = self._context.clock
        end_s = self._context.world.scenario.duration_s
        is_running = True
        while is_running and self._latest_s < end_s:
            # Readings fall on the half second, clear of the usual steps and of the links' counters.
            due_s = int(self._latest_s + max(1.0, _REST_PER_WORK * self._took_s)) + 0.5
            is_running = clock.wait_until(min(end_s, due_s))
            now_s, usage = clock.now_s(), self._read()
            row = [f"{now_s:.3f}", *self._since(self._latest, usage), round(usage.memory_mb, 1)]
            self._context.journal.add_rows("routing.csv", [row])
            self._latest, self._latest_s = usage, now_s
            self._peak_mb = max(self._peak_mb, usage.memory_mb)

    def _read(self) -> RoutingUsage:
        began_s = self._timer()
        usage = self._context.machine.routing_usage()
        self._took_s = self._timer() - began_s
        return usage

    def _since(self, before: RoutingUsage, now: RoutingUsage) -> tuple[int | None, int | None, float]:
        """Return the packets and bytes sent, if they are counted, and the CPU time between two readings."""
        cpu_s = round(max(0.0, now.cpu_s - before.cpu_s), 4)
        if not self._counts_packets:
            return None, None, cpu_s
        return now.sent_packets - before.sent_packets, now.sent_bytes - before.sent_bytes, cpu_s
