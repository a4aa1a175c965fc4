"""The `Machine` whose nodes are shared among worker processes, on one computer or on several."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path

from spacenet.emulation.dataplane.interface import DataPlane
from spacenet.emulation.machines.interface import (
    Load,
    Machine,
    MachineInfo,
    MachineSettings,
    Placement,
    RoutingUsage,
)
from spacenet.emulation.machines.proxy import begin
from spacenet.emulation.machines.workers.channel import WorkerChannel
from spacenet.emulation.machines.workers.gateway import ProgramGateway
from spacenet.emulation.machines.workers.handles import Member, WorkerHandle, results, surviving_results
from spacenet.emulation.machines.workers.pooled_dataplane import PooledDataPlane
from spacenet.emulation.machines.workers.sites import SiteShare
from spacenet.emulation.machines.workers.underlay import Underlay
from spacenet.emulation.nodes.interface import Node
from spacenet.emulation.nodes.spec import NodeEntry


class WorkerPool(Machine):
    """Starts the workers, and adds up what their machines say."""

    def __init__(
        self,
        shares: Sequence[SiteShare],
        run_folder: Path,
        halt: Callable[[BaseException], None],
        settings: MachineSettings,
        folder: Path,
    ) -> None:
        """`halt` hears at once of a worker that is lost. Calls that only end or read things go on working."""
        self._host_names = {spec.index: spec.host_name for spec in settings.nodes}
        self._members = [Member(share) for share in shares]
        self._workers: list[WorkerHandle] = []
        self._holders: dict[int, WorkerHandle] = {}
        self._nodes: dict[int, Node] = {}
        self._relays_behind_s: list[float] = []
        self._behind_s = 0.0
        with contextlib.ExitStack() as stack:
            stack.callback(self._hang_up)
            self._start_workers(halt)
            self._open_workers(settings, run_folder)
            self._private_paths = self._paths_that_all_workers_have()
            self._underlay = stack.enter_context(contextlib.closing(Underlay(self._workers)))
            self._underlay.measure()
            self._gateway = stack.enter_context(contextlib.closing(ProgramGateway(self, folder / "gateway")))
            self._releasing = stack.pop_all()
        terminals = settings.links.terminals
        self._dataplane = PooledDataPlane(self._workers, self._holders, terminals, self._underlay)

    def info(self) -> MachineInfo:
        records = [member.record() for member in self._members]
        return MachineInfo(False, None, self._private_paths, records, self._underlay.warnings())

    def dataplane(self) -> DataPlane:
        return self._dataplane

    def node(self, index: int) -> Node:
        if index not in self._nodes:
            self._nodes[index] = self._holders[index].machine.node(index)
        return self._nodes[index]

    def start_nodes(self, nodes: Sequence[int]) -> None:
        shares = self._by_holder(nodes)
        results(begin(holder.machine.start_nodes, share) for holder, share in shares.items())
        for holder, share in shares.items():
            # To fetch these later, one by one, would wait each time for the calls that were posted before.
            self._nodes |= zip(share, holder.machine.nodes(share), strict=True)
            files = holder.machine.network_files(share)
            for handle in self._workers:
                if handle.member is holder.member and handle is not holder:
                    handle.dataplane.attach_foreign(files)

    def stop_nodes(self, nodes: Sequence[int]) -> None:
        # Any worker may have a link to these nodes, so all let go of them before they stop.
        results(begin(handle.dataplane.detach, nodes) for handle in self._workers)
        results(begin(holder.machine.stop_nodes, share) for holder, share in self._by_holder(nodes).items())

    def placement(self, node: int) -> Placement:
        holder = self._holders[node]
        return Placement(holder.number, holder.member.clock.monotonic_s)

    def entry(self, node: int) -> NodeEntry:
        holder = self._holders[node]
        if holder.member.share.site.address:
            return NodeEntry(self._host_names[node], gateway=self._gateway.command(node))
        return holder.machine.entry(node)

    def nodes_with_ended_daemons(self) -> list[int]:
        calls = (begin(handle.machine.nodes_with_ended_daemons) for handle in self._workers)
        return list(chain(*results(calls)))

    def new_log_text(self) -> dict[tuple[int, str], str]:
        calls = (begin(handle.machine.new_log_text) for handle in self._workers)
        return {log: text for texts in surviving_results(calls) for log, text in texts.items()}

    def routing_usage(self) -> RoutingUsage:
        usages = results(begin(handle.machine.routing_usage) for handle in self._workers)
        return RoutingUsage(*map(sum, zip(*usages, strict=True)))

    def load(self) -> Load:
        """Return the load of every core, with each interval's lateness taken from the latest relay in it."""
        loads = results(begin(handle.machine.load) for handle in self._workers)
        behind_s = [load.relay_behind_s for load in loads if load.relay_behind_s is not None]
        intervals = zip(self._relays_behind_s or behind_s, behind_s, strict=True)
        self._behind_s += max((end_s - start_s for start_s, end_s in intervals), default=0.0)
        self._relays_behind_s = behind_s
        return Load(
            loads[0].clock_s,
            tuple(chain(*(load.core_softirq_s for load in loads))),
            self._behind_s if behind_s else None,
            tuple(chain(*(load.core_stolen_s for load in loads))),
        )

    def close(self) -> None:
        self._underlay.close()
        surviving_results(begin(handle.worker.close) for handle in self._workers)

    def release(self) -> None:
        self._releasing.close()

    def _start_workers(self, halt: Callable[[BaseException], None]) -> None:
        for member in self._members:
            site = member.share.site
            for nodes in member.share.workers:
                channel = WorkerChannel(site.start_worker(), site.loss, halt)
                self._workers.append(WorkerHandle(len(self._workers), member, channel))
                self._holders |= dict.fromkeys(nodes, self._workers[-1])

    def _open_workers(self, settings: MachineSettings, run_folder: Path) -> None:
        openings = []
        for handle in self._workers:
            share = handle.member.share
            tunnel_address = share.site.address if len(self._members) > 1 else None
            openings.append(begin(handle.worker.open, settings, share.size, run_folder, tunnel_address))
        for handle, port in zip(self._workers, results(openings), strict=True):
            handle.opened(port)

    def _paths_that_all_workers_have(self) -> dict[str, str]:
        """Return the longest path of each private folder. That is the one in /run, which every node has."""
        infos = results(begin(handle.machine.info) for handle in self._workers)
        return {
            folder: max((info.private_paths[folder] for info in infos), key=len)
            for folder in infos[0].private_paths
        }

    def _hang_up(self) -> None:
        for handle in self._workers:
            handle.channel.hang_up()
        for handle in self._workers:
            handle.channel.join()
        for member in self._members:
            member.share.site.close()

    def _by_holder(self, nodes: Sequence[int]) -> dict[WorkerHandle, list[int]]:
        shares = defaultdict(list)
        for node in nodes:
            shares[self._holders[node]].append(node)
        return shares
