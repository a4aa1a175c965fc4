"""Times how long the routers take to follow each change, and says when a draining link may go."""

from typing import NamedTuple

from spacenet.emulation.clock import Clock
from spacenet.emulation.dataplane.state import Link
from spacenet.emulation.routing.router import Router
from spacenet.emulation.scheduler import NetworkState
from spacenet.results.journal import Journal

_IN_FLIGHT_S = 0.25
"""A link stays this long after the routes have left it, for the packets that are already on their way."""
_MOST_REPORTED_FAILURES = 5


class _Change(NamedTuple):
    time_s: float
    cause: str


class ConvergenceTimer:
    """Writes a `reconverged` or a `not-converged` event for each change that the routers must follow."""

    def __init__(self, clock: Clock, router: Router, journal: Journal) -> None:
        self._clock = clock
        self._router = router
        self._journal = journal
        self._pending: list[_Change] = []
        self._converged_s = 0.0
        self.first_failures_s: list[float] = []
        """These are the times of the first few changes that the routers never followed."""

    @property
    def is_pending(self) -> bool:
        return bool(self._pending)

    def begin(self, time_s: float, cause: str) -> None:
        if self._router.times_convergence:
            self._pending.append(_Change(time_s, cause))

    def poll(self, network: NetworkState) -> bool:
        """Look at the forwarding tables, and return whether they have just caught up with this state."""
        if not self._pending:
            return False
        has_converged = self._router.has_converged(network)
        now_s = self._clock.now_s()
        if has_converged:
            for change in self._pending:
                took_ms = round((now_s - change.time_s) * 1000, 1)
                self._journal.add_event(
                    {"time_s": now_s, "kind": "reconverged", "cause": change.cause, "took_ms": took_ms}
                )
            self._pending = []
            self._converged_s = now_s
        elif now_s - self._pending[0].time_s > self._router.patience_s:
            change = self._pending.pop(0)
            if len(self.first_failures_s) < _MOST_REPORTED_FAILURES:
                self.first_failures_s.append(change.time_s)
            self._journal.add_event({"time_s": change.time_s, "kind": "not-converged", "cause": change.cause})
        return has_converged

    def drained_by(self, network: NetworkState, time_s: float) -> set[Link]:
        """Return the draining links that may be removed at this time."""
        return {link for link, since_s in network.draining.items() if time_s >= self._drained_s(since_s)}

    def _drained_s(self, since_s: float) -> float:
        latest_s = since_s + self._router.longest_drain_s
        if self._pending and self._pending[0].time_s <= since_s:
            return latest_s
        return min(latest_s, max(since_s, self._converged_s) + _IN_FLIGHT_S)
