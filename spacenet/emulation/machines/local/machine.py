"""The `Machine` of one process: the controller's own in a small run, or a worker's."""

import contextlib
import errno
import os
import socket
import time
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from pathlib import Path

from spacenet.emulation.addresses import hosts_file
from spacenet.emulation.dataplane.counters import TrafficCounts, add_counts
from spacenet.emulation.dataplane.medium import Shaper
from spacenet.emulation.dataplane.netem import NetemShaper
from spacenet.emulation.dataplane.networks import Networks
from spacenet.emulation.dataplane.relay import RelayShaper
from spacenet.emulation.dataplane.state import Changes, Spans
from spacenet.emulation.dataplane.tunnels import Tunnels
from spacenet.emulation.dataplane.wiring import FIRST_DEVICE_INDEX, Wiring
from spacenet.emulation.kernel import iproute
from spacenet.emulation.kernel.limits import MOST_SHELLS
from spacenet.emulation.kernel.namespaces import PidNamespace
from spacenet.emulation.machines.interface import Load, MachineInfo, MachineSettings, RoutingUsage
from spacenet.emulation.nodes.hosts import NodeHost, fresh_proc, private_mount_point
from spacenet.emulation.nodes.processes import Processes
from spacenet.emulation.nodes.spec import NodeEntry

_MESSAGES_A_SEND = 256
"""Few enough to fit a netlink socket's buffer."""
_INSPECTIONS_A_COUNT = 64
"""Each takes about half a millisecond. If more nodes carry data, they take turns."""


class LocalMachine(Processes):
    """Mininet hosts and shaped links in this machine's kernel. See `Machine` for its methods."""

    def __init__(self, settings: MachineSettings, folder: Path, tunnels: Tunnels | None = None) -> None:
        """`folder` is scratch space that the caller removes."""
        self._settings, self._folder = settings, folder
        self._specs = {spec.index: spec for spec in settings.nodes}
        (folder / "hosts").write_text(hosts_file(settings.nodes))
        (folder / "hosts").chmod(0o644)
        super().__init__({}, PidNamespace())
        try:
            self._shaper: Shaper = (
                NetemShaper(settings.links)
                if settings.shaper == "netem"
                else RelayShaper(self._pid_namespace, settings.links)
            )
        except BaseException:
            self._pid_namespace.close()
            raise
        self.networks = Networks(self._specs)
        self._wiring = Wiring(self.networks, self._shaper, settings.links, tunnels, self._runs_programs)
        self._to_inspect: dict[int, None] = {}
        self._without_route: dict[int, int] = {}
        self._stack = contextlib.ExitStack()
        # Run last to first.
        for step in (self._release_hosts, self._shaper.close, self._pid_namespace.close, self._wiring.close):
            self._stack.callback(step)

    def info(self) -> MachineInfo:
        record = {"name": socket.gethostname(), "nodes": len(self._hosts), "workers": 1}
        return MachineInfo(self._pid_namespace.init_pid, [record])

    def worker_of(self, node: int) -> int:
        return 0

    def clock_lead_s(self, node: int) -> float:
        return 0.0

    def start_nodes(self, nodes: Sequence[int]) -> None:
        # Twice the cores, because starting a host is half waiting for the kernel.
        with fresh_proc() as proc, ThreadPoolExecutor(2 * (os.cpu_count() or 1)) as pool:
            list(pool.map(lambda node: self._start_host(node, proc), nodes))

    def prepare(self, batches: Sequence[Changes], at_s: float) -> None:
        self._wiring.make_ahead(batches)

    def withdraw(self) -> bool:
        return True

    def apply(self, changes: Changes) -> None:
        self._wiring.apply(changes)

    def extend_timetable(self, terminal: int, way: int, spans: Spans) -> None:
        assert isinstance(self._shaper, RelayShaper), "only the relay follows timetables"
        self._shaper.extend_timetable(terminal, way, spans)

    def set_routes(self, node: int, next_hops: Mapping[int, int | Mapping[int, float] | None]) -> None:
        netlink, messages = self._hosts[node].network.netlink, []
        for destination, via in next_hops.items():
            weights = {via: 1.0} if isinstance(via, int) else via or {}
            if len(weights) > 1:
                self._hosts[node].spread_connections()
            for version, address in self._specs[destination].addresses.items():
                hops = [
                    (self._specs[hop].device_addresses[version], FIRST_DEVICE_INDEX + hop, weight)
                    for hop, weight in weights.items()
                ]
                if hops:
                    messages.append(iproute.replace_route(address, hops))
                else:
                    with contextlib.suppress(ProcessLookupError):  # ESRCH: it went with its device.
                        netlink.send(iproute.delete_route(address))
        for first in range(0, len(messages), _MESSAGES_A_SEND):
            netlink.send(*messages[first : first + _MESSAGES_A_SEND])

    def next_hop(self, node: int, destination: int, ip_version: int | None = None) -> int | None:
        hops = self.next_hops(node, destination, ip_version)
        return max(hops, key=hops.__getitem__, default=None)

    def next_hops(self, node: int, destination: int, ip_version: int | None = None) -> dict[int, float]:
        spec = self._specs[destination]
        address = spec.addresses[ip_version] if ip_version else spec.address
        try:
            (reply,) = self._hosts[node].network.netlink.send(iproute.get_route(address))
        except OSError as error:
            if error.errno in (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EINVAL, errno.EACCES):
                return {}
            raise
        hops = {
            device - FIRST_DEVICE_INDEX: weight for device, weight in iproute.route_devices(reply).items()
        }
        # A user's route may lead to a device that is no link.
        return {hop: weight for hop, weight in hops.items() if hop in self._specs}

    def locate(self, folder: str) -> str:
        return private_mount_point(folder)

    def write_files(self, node: int, texts: Mapping[str, str]) -> None:
        for path, text in texts.items():
            self._hosts[node].write_file(path, text)

    def append(self, node: int, path: str, text: str) -> None:
        with self._hosts[node].local_path(path).open("a", encoding="utf-8") as file:
            file.write(text)

    def exists(self, node: int, path: str) -> bool:
        return self._hosts[node].local_path(path).exists()

    def entry(self, node: int) -> NodeEntry:
        host = self._hosts[node]
        self._used_nodes.add(node)
        return NodeEntry(
            host.name, [f"/proc/{os.getpid()}/fd/{one}" for one in host.furnish()], str(self._folder)
        )

    def watch(self, busy: Iterable[int], used: Iterable[int]) -> None:
        """Nodes that data has reached, and those that run programs, as other workers may know better."""
        self._to_inspect |= dict.fromkeys(node for node in busy if node in self.networks.open)
        self._used_nodes.update(used)

    def traffic(self, is_last: bool) -> TrafficCounts:
        hops, no_route = self._shaper.counts(), 0
        add_counts(hops, self._wiring.lost_with_carrier())
        # Only a node that data has reached, or that runs a program, can have dropped any.
        self.watch(chain(self._used_nodes.copy(), *hops), ())
        for node in list(islice(self._to_inspect, None if is_last else _INSPECTIONS_A_COUNT)):
            del self._to_inspect[node]
            add_counts(hops, self._wiring.inspect(node))
            if node in self._hosts:
                total = self._hosts[node].packets_without_route()
                no_route += total - self._without_route.get(node, 0)
                self._without_route[node] = total
        return TrafficCounts(hops, no_route)

    def routing_usage(self) -> RoutingUsage:
        return RoutingUsage(*self._wiring.control_sent(), *self._daemons_usage())

    def load(self) -> Load:
        softirq_s, stolen_s = zip(*_core_times_s(), strict=True)
        return Load(time.monotonic(), softirq_s, self._shaper.behind_s(), sum(stolen_s))

    def close(self) -> None:
        self._stack.close()

    release = close

    def _runs_programs(self, node: int) -> bool:
        return bool(self._daemons) or node in self._used_nodes

    def _start_host(self, node: int, proc: Path) -> None:
        folder, private = self._folder / str(node), self._settings.private_folders
        self._hosts[node] = host = NodeHost(self._specs[node], self._pid_namespace, folder, private, proc)
        self.networks.open[node] = host.network
        if len(self._specs) <= MOST_SHELLS:
            host.open_shell()

    def _release_hosts(self) -> None:
        self.networks.close()
        for host in self._hosts.values():
            host.release()


def _core_times_s() -> list[tuple[float, float]]:
    """Softirq and stolen time of each core that we may use."""
    ours = {f"cpu{core}" for core in os.sched_getaffinity(0)}
    lines = [line.split() for line in Path("/proc/stat").read_text().splitlines() if line.startswith("cpu")]
    tick_s = 1 / os.sysconf("SC_CLK_TCK")
    return [(int(line[7]) * tick_s, int(line[8]) * tick_s) for line in lines if line[0] in ours]
