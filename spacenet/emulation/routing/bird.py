"""Runs OSPF with BIRD 2, which takes a new cost only by reading its whole configuration again."""

import math
import re
import shutil
import subprocess
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import ClassVar

from spacenet.common.progress import Progress
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import Hop
from spacenet.emulation.nodes.spec import Program
from spacenet.emulation.routing.console import ConsoleReply, DaemonConsole
from spacenet.emulation.routing.daemons import RoutingDaemons
from spacenet.emulation.routing.frr.ospf import OSPF_COSTS, OSPF_TRAFFIC
from spacenet.emulation.routing.link_state import LinkStateRouter, Timers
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

_LAST_LINE = re.compile(rb"^(\d)\d{3} .*\n", re.MULTILINE)
_NEIGHBOUR = re.compile(r"\s(\w[\w-]*)/PtP\s+\S+\s+(\S+)")


def _find_bird() -> str | None:
    return shutil.which("bird") or shutil.which("bird", path="/usr/sbin:/usr/local/sbin")


def _tick_s(timers: Timers) -> int:
    """Return the period of BIRD's tick, at which it runs SPF and sends LSAs."""
    return max(1, math.ceil(timers.spf_hold_ms / 1000))


def _starting_timers(steady: Timers, routers: int) -> Timers:
    """Return quicker timers for the background routers to use until the first routes are in.

    An adjacency waits for a hello, and its LSA for a tick, so the steady timers would slow the start. The
    values were found by trial with 907 routers. The work of a round of flooding and SPF grows as the square
    of the number of routers.
    """
    scale = max(1.0, (routers / 909) ** 2)
    return replace(
        steady,
        hello_s=min(steady.hello_s, round(3 * scale)),
        retransmit_s=min(steady.retransmit_s, round(5 * scale)),
        spf_hold_ms=min(steady.spf_hold_ms, round(4000 * scale)),
    )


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
        self._background_timers = _starting_timers(self.background_timers, len(self._specs))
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
            self._reload(self._specs.keys() - self._background - self.context.stopped_nodes)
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

    def _first_converged(self) -> None:
        if self._background:
            self._background_timers = self.background_timers
            for node, interfaces in self._interfaces.items():
                for peer, interface in interfaces.items():
                    interfaces[peer] = interface._replace(timers=self._timers_of((node, peer)))
                self._write_config(node)
            self._reload(self._specs)

    def _configure(self, changed: Sequence[Hop], new: Collection[Hop], network: NetworkState) -> None:
        nodes = dict.fromkeys(node for node, _ in changed)
        for node in nodes:
            self._write_config(node)
        self._reload(nodes)
        # The extra ticks help only with planned changes of cost. BIRD gets none after a fault, nor when
        # `emulation.cost_updates` leaves it to itself.
        is_planned = network.failed == (self._network or network).failed
        if len(changed) > len(new) and is_planned and self.keeps_to_plan:
            self._tick_due_s = self.context.clock.monotonic_s() + _FLOODING_S
            self._tick_until_s = self._tick_due_s + self.longest_drain_s
        self._network = network

    def _write_config(self, node: int) -> None:
        """Write a node's whole configuration, which drops the interfaces of links removed meanwhile."""
        tick_s = _tick_s(self._timers_of([node]))
        text = self._config("bird", node, tick_s=tick_s, logs_events=node not in self._background)
        self.context.machine.node(node).write_files({_CONFIG: text})

    def _reload(self, nodes: Iterable[int]) -> None:
        for node in nodes:
            # BIRD answers before it takes the next command, so a `configure` that still waits behind
            # others will read the new file. Many more waiting commands would overflow BIRD's buffer.
            if self._daemons.unanswered(node, "bird") < 3:
                self._daemons.send(node, "bird", ["configure"])
