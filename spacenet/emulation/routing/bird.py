"""Runs OSPF with BIRD 2, which takes a new cost only by reading its whole configuration again.

BIRD floods each LSA in a packet of its own, unless several reach it together. If a large network simply came
up, every router's LSA would cross every link alone, in millions of packets. So such a network is started in
steps that make the LSAs travel together. `BirdRouter._join_routers` has the steps.
"""

import math
import re
import shutil
import subprocess
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import ClassVar

from scipy.cluster.hierarchy import DisjointSet

from spacenet.common.progress import Progress
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import Hop, Link, Phase
from spacenet.emulation.nodes.spec import Program
from spacenet.emulation.routing.console import ConsoleReply, DaemonConsole
from spacenet.emulation.routing.daemons import RoutingDaemons
from spacenet.emulation.routing.frr.ospf import OSPF_COSTS, OSPF_TRAFFIC
from spacenet.emulation.routing.islands import MOST_ROUTERS_AT_ONCE, find_islands, tree_first_stages
from spacenet.emulation.routing.link_state import LinkStateRouter, Timers
from spacenet.emulation.routing.waiter import Waiter
from spacenet.emulation.scheduler import NetworkState
from spacenet.errors import missing_program

_FOLDER = "/run/bird"
_CONFIG, _SOCKET, _LOG = (f"{_FOLDER}/bird.{kind}" for kind in ("conf", "ctl", "log"))
_OLDEST = (2, 0, 9)
"""This is the first version of BIRD that runs OSPF on a device with only a /32 address."""

# These were measured with BIRD 2.0.12 on Linux 6, kernel memory included.
_DAEMON_MB, _LINK_STATE_MB, _ROUTE_MB = 1.0, 0.0005, 0.0005

_FLOODING_S = 0.15
"""An LSA crosses a constellation within this time. Half way round the Earth takes 70 ms."""
_MOST_EXTRA_TICKS = 5
"""This many intervals of `_FLOODING_S` fit between two of the routers' own ticks."""
_POLL_EVERY_S = 0.01

_HELD_TICK_S = 3600
"""BIRD makes a new LSA only at a tick, so with this period it makes none until it reads a configuration."""
_ANNOUNCING_TICK_S = 30
"""While the first LSAs spread, a tick only serves to mend an LSA that was made too early."""
_STARTING_HELLOS_A_S = 800
"""While a large network starts, this many routers send their hellos in each second."""

_ADVERTISED_LINK = re.compile(r"\trouter \S+ metric ")
_LAST_LINE = re.compile(rb"^(\d)\d{3} .*\n", re.MULTILINE)
_NEIGHBOUR = re.compile(r"\s(\w[\w-]*)/PtP\s+\S+\s+(\S+)")


def _find_bird() -> str | None:
    return shutil.which("bird") or shutil.which("bird", path="/usr/sbin:/usr/local/sbin")


def _tick_s(timers: Timers) -> int:
    """Return the period of BIRD's tick, at which it runs SPF and sends LSAs."""
    return max(1, math.ceil(timers.spf_hold_ms / 1000))


def _starting_retransmit_s(steady_s: int, routers: int) -> int:
    """Return the background routers' retransmission interval for the start, which waits for one interval.

    An interval must outlast a round of flooding, whose work grows as the square of the number of routers.
    The scale was found by trial with 907 routers.
    """
    return min(steady_s, round(5 * max(1.0, (routers / 909) ** 2)))


class BirdConsole(DaemonConsole):
    """Talks as birdc does. A reply's last line has a code and a space; codes from 8000 are errors."""

    end_of_command = b"\n"

    def _greet(self) -> None:
        self._expect_greeting()

    def _first_reply(self, received: bytes) -> ConsoleReply | None:
        last = _LAST_LINE.search(received)
        return ConsoleReply(received[: last.end()], last[1] >= b"8", received[last.end() :]) if last else None


class BirdRouter(LinkStateRouter):
    """Runs one bird process on every live node."""

    title = "BIRD's OSPF"
    protocol = "OSPF"
    adjacent = "Full"
    control_traffic = OSPF_TRAFFIC
    cost_range = OSPF_COSTS
    private_folders: ClassVar = {_FOLDER: "root"}
    runs_daemons = True
    threads_a_node = 1
    quiet_s = 5.0
    """This is OSPF's MinLSInterval, which is compiled into BIRD."""

    def __init__(self, context: RunContext) -> None:
        daemons = RoutingDaemons(
            context, ["bird"], lambda node, _: BirdConsole(context.machine.node(node), _SOCKET)
        )
        # The adjacency needs two hellos, and its LSA a tick. The quiet time must then pass, or that LSA
        # would hold back the LSA of the handover.
        hello_s = context.world.scenario.emulation.hello_s
        super().__init__(context, daemons, lead_s=2 * hello_s + 2 + self.quiet_s)
        starts_in_steps = bool(self._background) or len(self._specs) > MOST_ROUTERS_AT_ONCE
        self._starting_tick_s = _HELD_TICK_S if starts_in_steps else None
        """While a large network starts, every router has this tick. At other times this is None."""
        self._network: NetworkState | None = None
        self._tick_due_s = math.inf
        self._tick_until_s = 0.0

    @classmethod
    def host_lacks(cls) -> dict[str, str | None]:
        if not (program := _find_bird()):
            return {"bird": missing_program("bird", "bird2")}
        banner = subprocess.run([program, "--version"], capture_output=True, text=True).stderr
        version = tuple(map(int, re.findall(r"\d+", banner)[:3]))
        advice = f"{banner.strip()} is too old for unnumbered links. Install 2.0.9 or later, as in Debian 12."
        return {"bird": advice if version < _OLDEST else None}

    @classmethod
    def memory_mb(cls, routers: int, destinations: int) -> float:
        return _DAEMON_MB + _LINK_STATE_MB * routers + _ROUTE_MB * destinations

    def start(self, network: NetworkState, progress: Progress) -> None:
        self._network = network
        super().start(network, progress)

    def run_timers(self) -> bool:
        """Make the foreground routers run SPF together when that is due, and return whether more is to come.

        BIRD runs SPF only at its tick, once a second, and routers that tick at different times make loops
        meanwhile. Reading the configuration makes a router tick at once. So all of them read it when new
        costs have been flooded, and again after each tick that may have let out an LSA that was held back.
        """
        if self._network and (now_s := self.context.clock.monotonic_s()) >= self._tick_due_s:
            self._tick_foreground()
            is_done = now_s > self._tick_until_s or self.has_converged(self._network)
            self._tick_due_s = math.inf if is_done else now_s + _tick_s(self._timers) + _FLOODING_S
        return self._tick_due_s < math.inf

    def neighbours(self, node: int) -> dict[int, str]:
        commands = [f"show ospf neighbors ospf{version}" for version in self._specs[node].addresses]
        replies = "".join(self._daemons.ask(node, "bird", command) for command in commands)
        return self._by_neighbour(node, ((device, state) for state, device in _NEIGHBOUR.findall(replies)))

    def _start_daemons(self, nodes: Sequence[int], progress: Progress) -> None:
        argv = [str(_find_bird()), "-f", "-c", _CONFIG, "-s", _SOCKET, "-P", f"{_FOLDER}/bird.pid"]
        for done, node in enumerate(nodes, 1):
            self._write_config(node)
            self._daemons.spawn(node, "bird", Program(argv, log=_LOG))
            progress("Starting bird", done, len(nodes))
        self._daemons.reach("bird", nodes, progress)

    def _join_routers(self, links: Sequence[Link], network: NetworkState, waiter: Waiter) -> None:
        """Bring up the first links, and return once the routers have exchanged their LSAs.

        A large network takes four steps:

        1. The adjacencies form while no router ticks, so the routers have only their first, empty LSAs.
        2. Each router ticks once and makes its full LSA, which can spread only within its island.
        3. The links between the islands carry again, and retransmit each island's LSAs together.
        4. The routers get their steady timers, and run SPF.
        """
        if self._starting_tick_s is None:
            super()._join_routers(links, network, waiter)
            return
        clock = self.context.clock
        # Each router made its first LSA as it started, and may make no other until its quiet time is over.
        quiet_until_s = clock.monotonic_s() + self.quiet_s + _FLOODING_S
        # LSAs travel alone within an island and together between islands, and this size balances the two.
        islands = find_islands(links, math.isqrt(len(self._specs)))
        self._form_adjacencies(tree_first_stages(links, islands), network, waiter)
        waiter.until_time("Waiting to announce", quiet_until_s)
        self._announce_within(islands, links, network, waiter)
        self._await_all_lsas(islands, links, waiter)
        self._set_starting_tick("Setting timers", None, waiter)
        # A neighbour's steady dead interval applies only from its next hello, which must come before the run.
        waiter.until_time("Computing routes", clock.monotonic_s() + self._timers.hello_s)

    def _announce_within(
        self, islands: DisjointSet, links: Sequence[Link], network: NetworkState, waiter: Waiter
    ) -> None:
        """Have every router make its full LSA, while the links between the islands lose all packets."""
        clock = self.context.clock
        borders = {link: network.links[link] for link in links if not islands.connected(*link)}
        silent = {link: state._replace(phase=Phase.SILENT) for link, state in borders.items()}
        # The silence only saves work, so it ends in any case before it could break an adjacency.
        reopen_s = min(waiter.deadline_s, clock.monotonic_s() + self.background_timers.dead_s / 2)
        self._set_links("Parting the islands", silent, waiter.progress)
        brief_waiter = Waiter(clock, reopen_s, self._while_waiting, waiter.progress)
        link_ends = Counter(islands[node] for link in links for node in link)
        with self._daemons.watched_by(brief_waiter):
            self._set_starting_tick("Announcing links", _ANNOUNCING_TICK_S, brief_waiter)
            brief_waiter.until_each(
                "Flooding the islands", list(link_ends), lambda root: self._knows(root, link_ends[root])
            )
        self._set_links("Joining the islands", borders, waiter.progress)

    def _await_all_lsas(self, islands: DisjointSet, links: Sequence[Link], waiter: Waiter) -> None:
        """Wait until a router of each island has heard of every link that it can reach."""
        joined = DisjointSet(islands)
        for link in links:
            joined.merge(*link)
        link_ends = Counter(joined[node] for link in links for node in link)
        roots = sorted({islands[node] for node in islands})
        if behind := waiter.until_each(
            "Flooding the network", roots, lambda root: self._knows(root, link_ends[joined[root]])
        ):
            raise self._not_converged("{} has not yet heard of every link", behind[:1])

    def _knows(self, node: int, link_ends: int) -> bool:
        """Return whether the LSAs that a router holds advertise at least this many ends of links."""
        commands = (f"show ospf topology all ospf{version}" for version in self._specs[node].addresses)
        replies = (self._daemons.ask(node, "bird", command) for command in commands)
        return all(len(_ADVERTISED_LINK.findall(reply)) >= link_ends for reply in replies)

    def _set_starting_tick(self, stage: str, tick_s: int | None, waiter: Waiter) -> None:
        """Give every router this tick, or with None all its steady timers. Each router then ticks at once."""
        self._starting_tick_s = tick_s
        for done, (node, interfaces) in enumerate(self._interfaces.items()):
            waiter.progress(stage, done, len(self._interfaces))
            for peer, interface in interfaces.items():
                interfaces[peer] = interface._replace(timers=self._timers_of((node, peer)))
            self._write_config(node)
        # Neighbours ignore each other's hellos while their timers differ, so the quick routers go together.
        nodes = sorted(self._specs, key=self._background.__contains__)
        for done, node in enumerate(nodes):
            waiter.progress(stage, done, len(nodes))
            self._reload([node])
        # A router that is still silent at the deadline is reported by the next wait that depends on it.
        waiter.until_each(stage, nodes, lambda node: not self._daemons.unanswered(node, "bird"))

    def _timers_of(self, nodes: Iterable[int]) -> Timers:
        """Return the steady timers, or while a large network starts, quick hellos and a long dead interval.

        BIRD keeps for good some effects of the retransmission interval with which an adjacency formed. So
        the routers in the foreground have the scenario's interval from the first.
        """
        steady = super()._timers_of(nodes)
        if self._starting_tick_s is None:
            return steady
        routers = len(self._specs)
        is_foreground = steady is self._timers
        return replace(
            steady,
            hello_s=math.ceil(routers / _STARTING_HELLOS_A_S),
            dead_s=max(steady.dead_s, self.background_timers.dead_s),
            retransmit_s=(
                steady.retransmit_s if is_foreground else _starting_retransmit_s(steady.retransmit_s, routers)
            ),
            spf_hold_ms=1000 * self._starting_tick_s,
        )

    def _configure(self, changed: Sequence[Hop], new: Collection[Hop], network: NetworkState) -> None:
        nodes = dict.fromkeys(node for node, _ in changed)
        for node in nodes:
            self._write_config(node)
        self._reload(nodes)
        # The extra ticks help only with planned changes of cost. BIRD gets none after a fault, nor when
        # `emulation.cost_updates` leaves it to itself.
        is_planned = network.failed == (self._network or network).failed
        moves_flows = False
        if len(changed) > len(new) and is_planned and self.keeps_to_plan:
            self._tick_due_s = self.context.clock.monotonic_s() + _FLOODING_S
            self._tick_until_s = self._tick_due_s + self.longest_drain_s
            moves_flows = network.paths != (self._network or network).paths
        self._network = network
        if self._background and moves_flows:
            self._tick_until_followed(network)

    def _tick_until_followed(self, network: NetworkState) -> None:
        """Tick the foreground routers at short intervals, until the flows are on their new paths.

        The background's flooding can hold an LSA up beyond the first tick, and the flows then loop until the
        next. These ticks cannot be left to `run_timers`, because the controller is about to change the
        background's links, which can take seconds.
        """
        clock = self.context.clock
        clock.sleep(_FLOODING_S)
        self.run_timers()
        for _ in range(_MOST_EXTRA_TICKS):
            tick_s = clock.monotonic_s() + _FLOODING_S
            while clock.monotonic_s() < tick_s:
                if self.has_converged(network):
                    return
                clock.sleep(_POLL_EVERY_S)
            self._tick_foreground()

    def _tick_foreground(self) -> None:
        self._reload(self._specs.keys() - self._background - self.context.stopped_nodes)

    def _write_config(self, node: int) -> None:
        """Write a node's whole configuration, which drops the interfaces of links removed meanwhile."""
        tick_s = _tick_s(self._timers_of([node]))
        text = self._config("bird", node, tick_s=tick_s, in_background=node in self._background)
        self.context.machine.node(node).write_files({_CONFIG: text})

    def _reload(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            # BIRD answers before it takes the next command, so a `configure` that still waits behind
            # others will read the new file. Many more waiting commands would overflow BIRD's buffer.
            if self._daemons.unanswered(node, "bird") < 3:
                self._daemons.send(node, "bird", ["configure"])
