"""Notices when faults that were injected by hand leave a flow's best path outside the corridor.

The corridor holds the detour round any one such fault. It may not hold the detour round several, and the run
would then measure a longer path than the whole constellation has.
"""

import math

import numpy as np

from spacenet.emulation.context import RunContext
from spacenet.emulation.scheduler import LinkScheduler, NetworkState
from spacenet.planning.events import Record

_SAME_WITHIN_MS = 1e-6


class LongerPaths:
    """Writes a `longer-path` event each time that a flow's best path leaves the live nodes."""

    def __init__(self, context: RunContext, scheduler: LinkScheduler) -> None:
        self._context = context
        self._scheduler = scheduler
        self.first_events: dict[int, Record] = {}
        """This holds the first such event of each flow."""
        self._flows_off_best: set[int] = set()

    def check(self, network: NetworkState) -> None:
        if self._scheduler.schedule is self._context.timeline.schedule or self._context.selection.live.all():
            return
        live_ms = network.routes.one_way_ms
        best_ms = self._scheduler.best_one_way_ms(network)
        is_off_best = ~np.isnan(best_ms) & ~np.isclose(live_ms, best_ms, 0, _SAME_WITHIN_MS)
        flows_off_best = set(np.flatnonzero(is_off_best).tolist())
        for flow in sorted(flows_off_best - self._flows_off_best):
            source, destination = self._context.world.scenario.flow_pairs[flow]
            event: Record = {
                "time_s": network.time_s,
                "kind": "longer-path",
                "source": source,
                "destination": destination,
                "live_ms": _rounded(live_ms[flow]),
                "best_ms": _rounded(best_ms[flow]),
            }
            self.first_events.setdefault(flow, event)
            self._context.journal.add_event(event)
        self._flows_off_best = flows_off_best


def _rounded(delay_ms: float) -> float | None:
    return None if math.isnan(delay_ms) else round(float(delay_ms), 3)
