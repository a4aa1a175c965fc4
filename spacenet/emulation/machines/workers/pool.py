"""The `Machine` that hands each call to the worker that holds its node."""

import contextlib
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from spacenet.emulation.dataplane.counters import HopCounts, TrafficCounts, add_counts
from spacenet.emulation.dataplane.state import Changes, Hop, Link, LinkState, Spans
from spacenet.emulation.machines.interface import Load, MachineInfo, MachineSettings, RoutingUsage
from spacenet.emulation.machines.workers.channel import WorkerChannel, WorkerLost
from spacenet.emulation.machines.workers.gateway import ProgramGateway
from spacenet.emulation.machines.workers.process import plain
from spacenet.emulation.machines.workers.sites import SiteShare
from spacenet.emulation.machines.workers.underlay import Member, Underlay, WorkerHandle
from spacenet.emulation.nodes.spec import NodeEntry, Priority, Program

_KILLED = -9


class WorkerPool:
    """Workers on one machine or on several. See `Machine` for its methods.

    A link within one machine belongs to one worker, which reaches into both nodes. A link between machines
    has a worker at each end. The number of a process or a stream also tells its worker.
    """

    def __init__(
        self,
        shares: Sequence[SiteShare],
        run_folder: Path,
        halt: Callable[[BaseException], None],
        settings: MachineSettings,
        folder: Path,
    ) -> None:
        """`halt` hears at once of a worker that is lost. Calls that only end or read things go on working."""
        self._settings, self._names = settings, {spec.index: spec.host_name for spec in settings.nodes}
        self._members = [Member(share) for share in shares]
        self._workers: list[WorkerHandle] = []
        self._holder: dict[int, WorkerHandle] = {}
        self._halt = halt
        self._prepared: deque[int] = deque()
        """The numbers of the batches that were sent ahead and have yet to be confirmed."""
        self._busy: set[int] = set()
        self._used: set[int] = set()
        self._loads: list[Load] = []
        self._behind_s = self._stolen_s = 0.0
        with contextlib.ExitStack() as stack:
            stack.callback(self._hang_up)
            self._start_workers(run_folder)
            self._underlay = stack.enter_context(contextlib.closing(Underlay(self._workers)))
            self._underlay.measure()
            self._gateway = stack.enter_context(contextlib.closing(ProgramGateway(self, folder / "gateway")))
            self._stack = stack.pop_all()

    def info(self) -> MachineInfo:
        return MachineInfo(None, [member.record() for member in self._members], self._underlay.warnings())

    def worker_of(self, node: int) -> int:
        return self._holder[node].number

    def clock_lead_s(self, node: int) -> float:
        return self._holder[node].member.clock.monotonic_s

    def start_nodes(self, nodes: Sequence[int]) -> None:
        own = self._by_worker((self._holder[node], node) for node in nodes)
        for worker, files in zip(
            own, _results(one.channel.submit("start_nodes", own[one]) for one in own), strict=True
        ):
            for other in self._workers:
                if other.member is worker.member and other is not worker:
                    other.channel.post("networks.learn", files)

    def prepare(self, batches: Sequence[Changes], at_s: float) -> None:
        parts = [self._split(batch) for batch in batches]
        for worker in self._workers:
            own_s = at_s + worker.member.clock.monotonic_s
            worker.channel.post("prepare", [plain(part.get(worker, {})) for part in parts], own_s)
        self._prepared = deque(range(len(batches)))

    def withdraw(self) -> bool:
        if is_held := not self._prepared or all(self._from_all("hold")):
            self._prepared.clear()
        return is_held

    def apply(self, changes: Changes) -> None:
        if self._prepared:
            batch = self._prepared.popleft()
            _results(worker.channel.submit("confirm", batch) for worker in self._workers if changes)
        else:
            _results(
                worker.channel.submit("apply", plain(own)) for worker, own in self._split(changes).items()
            )

    def extend_timetable(self, terminal: int, way: int, spans: Spans) -> None:
        self._post("extend_timetable", terminal, way, spans)

    def set_routes(self, node: int, next_hops: Mapping[int, int | Mapping[int, float] | None]) -> None:
        self._post("set_routes", node, next_hops)

    def next_hops(self, node: int, destination: int, ip_version: int | None = None) -> dict[int, float]:
        return dict(self._call("next_hops", node, destination, ip_version))

    def next_hop(self, node: int, destination: int, ip_version: int | None = None) -> int | None:
        hop: int | None = self._call("next_hop", node, destination, ip_version)
        return hop

    def locate(self, folder: str) -> str:
        """Every node has a private folder in its /run, even where it is also mounted as asked."""
        return max((str(one) for one in self._from_all("locate", folder)), key=len)

    def write_files(self, node: int, texts: Mapping[str, str]) -> None:
        self._post("write_files", node, texts)

    def append(self, node: int, path: str, text: str) -> None:
        self._post("append", node, path, text)

    def exists(self, node: int, path: str) -> bool:
        return bool(self._call("exists", node, path))

    def spawn(self, node: int, program: Program) -> int:
        if not program.log:
            self._used.add(node)
        return self._numbered(node, self._call("spawn", node, program))

    def statuses(self, processes: Sequence[int]) -> list[int | None]:
        own = self._by_worker(map(self._owner, processes))
        answers = _results(worker.channel.submit("statuses", own[worker]) for worker in own)
        found = dict(zip(own, map(iter, answers), strict=True))
        return [next(found[self._owner(process)[0]]) for process in processes]

    def wait(self, process: int, timeout_s: float | None = None) -> int | None:
        status: int | None = self._unless_lost(_KILLED, "wait", process, timeout_s)
        return status

    def kill(self, process: int) -> None:
        self._post_about("kill", process)

    def set_priority(self, process: int, priority: Priority) -> None:
        self._post_about("set_priority", process, priority)

    def connect(self, node: int, path: str) -> int:
        return self._numbered(node, self._call("connect", node, path))

    def send(self, stream: int, data: bytes) -> None:
        self._post_about("send", stream, data)

    def receive(self, stream: int, timeout_s: float | None = None) -> bytes | None:
        data: bytes | None = self._unless_lost(b"", "receive", stream, timeout_s)
        return data

    def disconnect(self, stream: int) -> None:
        self._post_about("disconnect", stream)

    def new_log_text(self) -> dict[tuple[int, str], str]:
        return {key: text for texts in self._from_all("new_log_text") for key, text in texts.items()}

    def entry(self, node: int) -> NodeEntry:
        self._used.add(node)
        if self._holder[node].member.share.site.address:
            return NodeEntry(self._names[node], gateway=self._gateway.command(node))
        return NodeEntry(*self._call("entry", node))

    def traffic(self, is_last: bool) -> TrafficCounts:
        """A worker hears one count later which of its nodes the others' links have brought data to."""
        hops: dict[Hop, HopCounts] = {}
        no_route = 0
        for is_final in (False, True) if is_last else (False,):
            for counts in hops.values():
                counts.backlog_bytes = 0
            for found in self._from_all("traffic", is_final, self._busy, self._used.copy()):
                add_counts(hops, found.hops)
                no_route += found.no_route
            self._busy = {*chain(*hops), *(self._busy if is_last else ())}
        return TrafficCounts(hops, no_route)

    def routing_usage(self) -> RoutingUsage:
        usages = _results(worker.channel.submit("routing_usage") for worker in self._workers)
        return RoutingUsage(*map(sum, zip(*usages, strict=True)))

    def load(self) -> Load:
        """Of relays and of hypervisors, each interval counts the one that was worst in it."""
        loads: list[Load] = _results(worker.channel.submit("load") for worker in self._workers)
        pairs = list(zip(self._loads or loads, loads, strict=True))
        self._behind_s += max(now.relay_behind_s - then.relay_behind_s for then, now in pairs)
        self._stolen_s += max(now.stolen_s - then.stolen_s for then, now in pairs)
        self._loads, softirq_s = loads, tuple(chain(*(one.core_softirq_s for one in loads)))
        return replace(
            loads[0], core_softirq_s=softirq_s, relay_behind_s=self._behind_s, stolen_s=self._stolen_s
        )

    def close(self) -> None:
        self._underlay.close()
        self._from_all("close")

    def release(self) -> None:
        self._stack.close()

    def _start_workers(self, run_folder: Path) -> None:
        for member in self._members:
            site = member.share.site
            for nodes in member.share.workers:
                channel = WorkerChannel(site.start_worker(), site.loss, self._halt)
                self._workers.append(WorkerHandle(len(self._workers), member, channel))
                self._holder |= dict.fromkeys(nodes, self._workers[-1])

        def opening(worker: WorkerHandle) -> "Future[Any]":
            share = worker.member.share
            address = share.site.address if len(self._members) > 1 else None
            return worker.channel.submit("open", self._settings, share.size, run_folder, address)

        for worker, port in zip(self._workers, _results(map(opening, self._workers)), strict=True):
            worker.port = port

    def _hang_up(self) -> None:
        for worker in self._workers:
            worker.channel.hang_up()
        for worker in self._workers:
            worker.channel.join()
        for member in self._members:
            member.share.site.close()

    def _split(self, changes: Changes) -> dict[WorkerHandle, dict[Link, LinkState | None]]:
        parts: dict[WorkerHandle, dict[Link, LinkState | None]] = defaultdict(dict)
        holder, terminals = self._holder, self._settings.links.terminals.nodes
        for link, state in changes.items():
            low, high = link
            # By turns, to share the work. All of a terminal's links follow one timetable, in one relay.
            owner, other = (
                (holder[high], holder[low])
                if (low + high) % 2 or high in terminals
                else (holder[low], holder[high])
            )
            parts[owner][link] = state
            if other.member is not owner.member:
                self._underlay.cross(link, state, owner, other)
                parts[other][link] = state
        return parts

    def _call(self, name: str, node: int, *arguments: Any) -> Any:
        return self._holder[node].channel.call(name, node, *arguments)

    def _post(self, name: str, node: int, *arguments: Any) -> None:
        self._holder[node].channel.post(name, node, *arguments)

    def _numbered(self, node: int, number: int) -> int:
        return number * len(self._workers) + self._holder[node].number

    def _owner(self, number: int) -> tuple[WorkerHandle, int]:
        own, worker = divmod(number, len(self._workers))
        return self._workers[worker], own

    def _post_about(self, name: str, number: int, *arguments: Any) -> None:
        worker, own = self._owner(number)
        worker.channel.post(name, own, *arguments)

    def _unless_lost(self, otherwise: Any, name: str, number: int, *arguments: Any) -> Any:
        worker, own = self._owner(number)
        with contextlib.suppress(WorkerLost):
            return worker.channel.call(name, own, *arguments)
        return otherwise

    def _from_all(self, name: str, *arguments: Any) -> list[Any]:
        """Of those that are not lost."""
        answers = [worker.channel.submit(name, *arguments) for worker in self._workers]
        return [one.result() for one in answers if not isinstance(one.exception(), WorkerLost)]

    @staticmethod
    def _by_worker(pairs: Iterable[tuple[WorkerHandle, int]]) -> dict[WorkerHandle, list[int]]:
        grouped = defaultdict(list)
        for worker, number in pairs:
            grouped[worker].append(number)
        return grouped


def _results(calls: "Iterable[Future[Any]]") -> list[Any]:
    """All are sent before any is waited for."""
    return [answer.result() for answer in list(calls)]
