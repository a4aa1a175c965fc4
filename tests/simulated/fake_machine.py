"""A machine that needs no root and no kernel. It keeps links and routes in dictionaries.

It plays just enough of the programs that a run starts: the prober, whose probes follow the routes over the
links' delays, and FRR, whose routes are the cheapest under the costs that it has been given.
"""

import json
import re
from itertools import pairwise

import networkx as nx

from spacenet.emulation.dataplane.counters import TrafficCounts
from spacenet.emulation.dataplane.interface import DataPlane
from spacenet.emulation.dataplane.state import Phase
from spacenet.emulation.machines.interface import Load, Machine, MachineInfo, Placement, RoutingUsage
from spacenet.emulation.measure import prober_process
from spacenet.emulation.nodes.interface import Node, Process
from spacenet.emulation.routing import lock_watch_process
from spacenet.emulation.routing.router import forwarding_path


class FakeMachine(Machine):
    def __init__(self, clock, settings):
        self.clock = clock
        self.settings = settings
        self.nodes = {spec.index: FakeNode(self, spec) for spec in settings.nodes}
        self._dataplane = FakeDataPlane(self.nodes)
        self.is_closed = False

    def info(self):
        paths = {folder: folder for folder in self.settings.private_folders}
        return MachineInfo(False, None, paths, [{"name": "fake", "nodes": len(self.nodes), "workers": 1}])

    def dataplane(self):
        return self._dataplane

    def node(self, index):
        return self.nodes[index]

    def start_nodes(self, nodes):
        for index in nodes:
            self.nodes[index].start()

    def stop_nodes(self, nodes):
        self._dataplane.apply({link: None for link in self._dataplane.links if set(link) & set(nodes)})
        for index in nodes:
            self.nodes[index].stop()

    def placement(self, node):
        return Placement()

    def entry(self, node):
        raise NotImplementedError("a fake node runs no user's program")

    def nodes_with_ended_daemons(self):
        return []

    def new_log_text(self):
        return {}

    def routing_usage(self):
        return RoutingUsage(0, 0, 0.0, 0.0)

    def load(self):
        return Load(self.clock.monotonic_s(), (0.0,), 0.0, (0.0,))

    def close(self):
        self.is_closed = True


class FakeDataPlane(DataPlane):
    def __init__(self, nodes):
        self._nodes = nodes
        self.links = {}
        self.links_made = 0
        self._protocol_routes = {}

    def apply(self, changes):
        for link, state in changes.items():
            if state is None:
                self.links.pop(link, None)
            else:
                assert all(self._nodes[node].is_running for node in link), f"{link} leads to a stopped node"
                self.links_made += link not in self.links
                self.links[link] = state
        self.reroute()

    def prepare(self, batches, at_s):
        pass

    def withdraw(self):
        return True

    def extend_timetable(self, terminal, direction, spans):
        pass

    def set_routes(self, node, next_hops):
        self._nodes[node].routes |= next_hops

    def next_hops(self, node, destination, ip_version=None):
        neighbour = self._nodes[node].routes.get(destination)
        if neighbour is None and self._nodes[node].costs:
            neighbour = self._routes_towards(destination).get(node)
        return {neighbour: 1.0} if neighbour in self.neighbours(node, among=[neighbour]) else {}

    def traffic(self, is_last):
        return TrafficCounts({}, 0)

    def reroute(self):
        """Have the daemons work their routes out again, because a link or a cost has changed."""
        self._protocol_routes = {}

    def neighbours(self, node, among=None):
        """Return the nodes with which this one can exchange a routing protocol's packets."""
        peers = self._nodes if among is None else (peer for peer in among if peer is not None)
        return [peer for peer in peers if self._phase(node, peer) in (Phase.UP, Phase.SPARE)]

    def one_way_s(self, source, destination):
        """Return how long a packet would take now, or None if it would be lost."""
        hops = list(pairwise(forwarding_path(self, source, destination)))
        if not hops or any(self._phase(*hop) is not Phase.UP for hop in hops):
            return None
        return sum(self.links[min(a, b), max(a, b)].directions[a > b].delay_us for a, b in hops) / 1e6

    def _phase(self, a, b):
        state = self.links.get((min(a, b), max(a, b)))
        return state and state.phase

    def _routes_towards(self, destination):
        if destination not in self._protocol_routes:
            backwards = nx.DiGraph()
            backwards.add_node(destination)
            for link, state in self.links.items():
                for node, peer in (link, link[::-1]) if state.phase in (Phase.UP, Phase.SPARE) else ():
                    if cost := self._nodes[node].costs.get(self._nodes[peer].spec.device_name):
                        backwards.add_edge(peer, node, weight=cost)
            parents, _ = nx.dijkstra_predecessor_and_distance(backwards, destination)
            self._protocol_routes[destination] = {node: via[0] for node, via in parents.items() if via}
        return self._protocol_routes[destination]


class FakeNode(Node):
    def __init__(self, machine, spec):
        self.machine = machine
        self.spec = spec
        self.is_running = False

    def start(self):
        assert not self.is_running
        self.is_running = True
        self.routes = {}
        self.costs = {}
        self._device = None

    def stop(self):
        assert self.is_running
        self.is_running = False
        self.routes = {}
        self.costs = {}

    def spawn(self, program):
        assert self.is_running
        if program.script == prober_process.__name__:
            return FakeProber(self.machine, program.icmp_sockets)
        if program.log or program.script == lock_watch_process.__name__:
            return FakeProcess(self.machine.clock, status=None)
        self.configure(program.argv[-1])
        return FakeProcess(self.machine.clock, status=0)

    def connect(self, path):
        assert self.is_running
        return FakeVty(self)

    def write_files(self, texts):
        assert self.is_running
        for path, text in texts.items():
            if path.endswith("ospfd.conf"):
                self.configure(text)

    def append(self, path, text):
        assert self.is_running

    def exists(self, path):
        return self.is_running

    def configure(self, text):
        """Take the lines that set costs, in FRR's words, from a file, a console or a command."""
        for line in map(str.strip, text.splitlines()):
            if match := re.fullmatch(r"interface (\S+)", line):
                self._device = match[1]
            elif match := re.fullmatch(r"ip ospf cost (\d+)", line):
                self.costs[self._device] = int(match[1])
            elif match := re.fullmatch(r"no interface (\S+)", line):
                self.costs.pop(match[1], None)
        self.machine.dataplane().reroute()


class FakeProcess(Process):
    """Has ended with a status, or runs until it is killed."""

    def __init__(self, clock, status):
        self._status = status
        self._changed = clock.new_condition()
        self._output = b""

    def send(self, data):
        pass

    def receive(self, timeout_s=None):
        with self._changed:
            if not self._output and self._status is None:
                self._changed.wait(timeout_s)
            output, self._output = self._output, b""
            return output or (None if self._status is None else b"")

    def close(self):
        pass

    def status(self):
        return self._status

    def wait(self, timeout_s=None):
        return self._status

    def kill(self):
        with self._changed:
            self._status = -9
            self._changed.notify_all()

    def set_priority(self, priority):
        pass


class FakeVty(FakeProcess):
    """Accepts every command of FRR's console."""

    def __init__(self, node):
        super().__init__(node.machine.clock, status=None)
        self._node = node

    def send(self, data):
        assert self._node.is_running
        for command in data.decode().split("\0")[:-1]:
            self._node.configure(command)
            self._output += (self._neighbours() if "neighbor json" in command else b"") + b"\0\0\0\0"

    def _neighbours(self):
        machine = self._node.machine
        adjacencies = {
            peer: [{"ifaceName": machine.nodes[peer].spec.device_name, "nbrState": "Full/-"}]
            for peer in machine.dataplane().neighbours(self._node.spec.index)
        }
        return json.dumps({"neighbors": adjacencies}).encode()


class FakeProber(FakeProcess):
    """Prints what the real prober would. Its interval must be a whole number of the clock's ticks."""

    def __init__(self, machine, sources):
        super().__init__(machine.clock, status=None)
        self._machine = machine
        self._sources = sources
        self._output = b"\n"
        self._orders = None
        self._number = 0

    def send(self, data):
        self._orders = json.loads(data)

    def receive(self, timeout_s=None):
        if self._orders and self._number < self._orders["count"]:
            now_s = self._machine.clock.now_s()
            if now_s >= self._number * self._orders["interval_s"]:
                self._probe_every_flow(now_s)
                self._number += 1
        return super().receive(timeout_s)

    def _probe_every_flow(self, now_s):
        dataplane = self._machine.dataplane()
        node_at = {spec.address: spec.index for spec in self._machine.settings.nodes}
        for flow, (socket_index, address) in enumerate(self._orders["flows"]):
            ends = (self._sources[socket_index], node_at[address])
            delays_s = [dataplane.one_way_s(*ends), dataplane.one_way_s(*ends[::-1])]
            self._output += f"sent {flow} {self._number} {now_s}\n".encode()
            if None not in delays_s:
                self._output += f"reply {flow} {self._number} {now_s + sum(delays_s)}\n".encode()
