"""The `Machine` of one process: the controller's own in a small run, or a worker's."""

import contextlib
import os
import socket
import threading
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path
from typing import Any

from spacenet.emulation.addresses import hosts_file
from spacenet.emulation.dataplane.local import LocalDataPlane
from spacenet.emulation.dataplane.relay.shaper import RelayShaper
from spacenet.emulation.dataplane.tunnels import Tunnels
from spacenet.emulation.kernel.limits import MOST_SHELLS
from spacenet.emulation.kernel.namespaces import PidNamespace, descriptor_file
from spacenet.emulation.kernel.statistics import UsageMeter, core_times
from spacenet.emulation.kernel.sysctls import fresh_proc
from spacenet.emulation.machines.interface import (
    Load,
    Machine,
    MachineInfo,
    MachineSettings,
    Placement,
    RoutingUsage,
)
from spacenet.emulation.machines.proxy import Call, ObjectServer
from spacenet.emulation.nodes.files import private_mount_point
from spacenet.emulation.nodes.namespace_node import NamespaceNode, NodeGroup
from spacenet.emulation.nodes.spec import NodeEntry
from spacenet.errors import RunError


class LocalMachine(Machine):
    """Holds nodes and shaped links in this machine's kernel."""

    def __init__(self, settings: MachineSettings, folder: Path, tunnels: Tunnels | None = None) -> None:
        """`folder` is scratch space that the caller removes."""
        self._specs = {spec.index: spec for spec in settings.nodes}
        self._private_paths = {path: private_mount_point(path) for path in settings.private_folders}
        self._nodes: dict[int, NamespaceNode] = {}
        self._daemon_usage = UsageMeter()
        self._measuring = threading.Lock()
        (folder / "hosts").write_text(hosts_file(settings.nodes))
        (folder / "hosts").chmod(0o644)
        pid_namespace = PidNamespace()
        have_shells = len(self._specs) <= MOST_SHELLS
        self._group = NodeGroup(pid_namespace, folder, settings.private_folders, have_shells)
        try:
            self._dataplane = LocalDataPlane(
                self._specs, self._group, settings.shaper, settings.links, tunnels
            )
        except BaseException:
            pid_namespace.close()
            raise
        # These run from last to first. The relay is one of the processes that the PID namespace ends.
        self._is_closed = False
        self._closing = contextlib.ExitStack()
        self._closing.callback(self._release_nodes)
        self._closing.callback(self._dataplane.close_networks)
        self._closing.callback(self._dataplane.shaper.close)
        self._closing.callback(pid_namespace.close)
        self._closing.callback(self._dataplane.wiring.close)

    def info(self) -> MachineInfo:
        record = {"name": socket.gethostname(), "nodes": len(self._nodes), "workers": 1}
        return MachineInfo(True, self._group.pid_namespace.init_pid, self._private_paths, [record])

    def dataplane(self) -> LocalDataPlane:
        return self._dataplane

    def node(self, index: int) -> NamespaceNode:
        if index not in self._nodes:
            self._nodes.setdefault(index, NamespaceNode(self._specs[index], self._group))
        return self._nodes[index]

    def nodes(self, indices: Sequence[int]) -> list[NamespaceNode]:
        return [self.node(index) for index in indices]

    def start_nodes(self, nodes: Sequence[int]) -> None:
        if self._is_closed:
            raise RunError("The run has ended, so no node can start.")

        def start(index: int) -> None:
            node = self.node(index)
            node.start(proc)
            self._dataplane.attach(node.network)

        # There are twice as many threads as cores, because half of a node's start is waiting for the kernel.
        with fresh_proc() as proc, ThreadPoolExecutor(2 * (os.cpu_count() or 1)) as pool:
            list(pool.map(start, nodes))

    def stop_nodes(self, nodes: Sequence[int]) -> None:
        self._dataplane.detach(nodes)
        # The CPU time of the nodes' daemons can be read only while they run.
        self._measure_daemons([self._nodes[index] for index in nodes])
        for index in nodes:
            self._nodes[index].stop()

    def network_files(self, nodes: Sequence[int]) -> dict[int, str]:
        """Return the paths by which the other workers of this kernel can open the nodes' networks."""
        return {index: descriptor_file(self._nodes[index].network.descriptor) for index in nodes}

    def placement(self, node: int) -> Placement:
        return Placement()

    def entry(self, node: int) -> NodeEntry:
        return self._nodes[node].entry()

    def nodes_with_ended_daemons(self) -> list[int]:
        return [
            index
            for index, node in list(self._nodes.items())
            if any(daemon.poll() is not None for daemon in node.daemons)
        ]

    def new_log_text(self) -> dict[tuple[int, str], str]:
        return {
            (index, name): text
            for index, node in list(self._nodes.items())
            for name, text in node.new_log_text().items()
        }

    def routing_usage(self) -> RoutingUsage:
        sent_packets, sent_bytes = self._dataplane.wiring.control_sent()
        cpu_s, memory_mb = self._measure_daemons(list(self._nodes.values()))
        return RoutingUsage(sent_packets, sent_bytes, cpu_s, memory_mb)

    def load(self) -> Load:
        cores = core_times()
        shaper = self._dataplane.shaper
        return Load(
            time.monotonic(),
            tuple(core.softirq_s for core in cores),
            shaper.behind_s() if isinstance(shaper, RelayShaper) else None,
            tuple(core.stolen_s for core in cores),
        )

    def close(self) -> None:
        self._is_closed = True
        self._closing.close()

    def answer(self, call: Call) -> Any:
        """Carry out a call that a user's own machine hands on. See machines/forwarded.py."""
        return self._server.accept(call)()

    @cached_property
    def _server(self) -> ObjectServer:
        return ObjectServer(self)

    def _measure_daemons(self, nodes: Sequence[NamespaceNode]) -> tuple[float, float]:
        pids = [daemon.pid for node in nodes for daemon in node.daemons if daemon.returncode is None]
        with self._measuring:
            return self._daemon_usage.measure(pids)

    def _release_nodes(self) -> None:
        for node in self._nodes.values():
            node.release()
