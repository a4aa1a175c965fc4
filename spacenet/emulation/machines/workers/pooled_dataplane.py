"""The data plane of a pool, which hands each link and each route to the worker that has it."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from itertools import chain

from spacenet.emulation.dataplane.counters import HopCounts, TrafficCounts, add_counts
from spacenet.emulation.dataplane.interface import DataPlane, NextHops
from spacenet.emulation.dataplane.state import Changes, Hop, Link, LinkState, Spans
from spacenet.emulation.machines.proxy import begin
from spacenet.emulation.machines.workers.handles import WorkerHandle, results, surviving_results
from spacenet.emulation.machines.workers.underlay import Underlay
from spacenet.emulation.machines.workers.worker import packed


class PooledDataPlane(DataPlane):
    """Shares the links out among the workers.

    A link within one machine belongs to one worker, which reaches into both nodes. A link between machines
    has a worker at each end.
    """

    def __init__(
        self,
        workers: Sequence[WorkerHandle],
        holders: Mapping[int, WorkerHandle],
        terminals: frozenset[int],
        underlay: Underlay,
    ) -> None:
        """`holders` gives the worker that holds each node."""
        self._workers = workers
        self._holders = holders
        self._terminals = terminals
        self._underlay = underlay
        self._unconfirmed: deque[int] = deque()
        """These are the numbers of the batches that were sent ahead and have yet to be applied."""
        self._busy_nodes: set[int] = set()

    def apply(self, changes: Changes) -> None:
        if self._unconfirmed:
            batch = self._unconfirmed.popleft()
            if changes:
                results(begin(handle.worker.confirm, batch) for handle in self._workers)
        else:
            results(begin(handle.worker.apply, packed(part)) for handle, part in self._split(changes).items())

    def prepare(self, batches: Sequence[Changes], at_s: float) -> None:
        split_batches = [self._split(batch) for batch in batches]
        for handle in self._workers:
            parts = [packed(batch.get(handle, {})) for batch in split_batches]
            handle.worker.prepare(parts, at_s + handle.member.clock.monotonic_s)
        self._unconfirmed = deque(range(len(batches)))

    def withdraw(self) -> bool:
        if self._unconfirmed:
            if not all(surviving_results(begin(handle.worker.hold) for handle in self._workers)):
                return False
            self._unconfirmed.clear()
        return True

    def extend_timetable(self, terminal: int, direction: int, spans: Spans) -> None:
        self._holders[terminal].dataplane.extend_timetable(terminal, direction, spans)

    def set_routes(self, node: int, next_hops: NextHops) -> None:
        self._holders[node].dataplane.set_routes(node, next_hops)

    def next_hops(self, node: int, destination: int, ip_version: int | None = None) -> dict[int, float]:
        return self._holders[node].dataplane.next_hops(node, destination, ip_version)

    def traffic(self, is_last: bool) -> TrafficCounts:
        """Return the workers' counts added up.

        A worker hears one count late which of its nodes the other workers' links have brought data to. The
        last count therefore takes two rounds.
        """
        planes = [handle.dataplane for handle in self._workers]
        used = set(chain(*surviving_results(begin(plane.used_nodes) for plane in planes)))
        hops: dict[Hop, HopCounts] = {}
        no_route = 0
        for is_final in (False, True) if is_last else (False,):
            for hop_counts in hops.values():
                hop_counts.backlog_bytes = 0
            calls = (begin(plane.traffic_with_news, is_final, self._busy_nodes, used) for plane in planes)
            for counts in surviving_results(calls):
                add_counts(hops, counts.hops)
                no_route += counts.no_route
            self._busy_nodes = {*chain(*hops), *(self._busy_nodes if is_last else ())}
        return TrafficCounts(hops, no_route)

    def _split(self, changes: Changes) -> dict[WorkerHandle, dict[Link, LinkState | None]]:
        parts: dict[WorkerHandle, dict[Link, LinkState | None]] = defaultdict(dict)
        holders = self._holders
        for link, state in changes.items():
            low, high = link
            # The two ends take turns to own a link, which shares the work. A terminal's worker owns all of
            # the terminal's links, because they follow one timetable in one relay.
            if (low + high) % 2 or high in self._terminals:
                owner, far_end = holders[high], holders[low]
            else:
                owner, far_end = holders[low], holders[high]
            parts[owner][link] = state
            if far_end.member is not owner.member:
                self._underlay.cross(link, state, owner, far_end)
                parts[far_end][link] = state
        return parts
