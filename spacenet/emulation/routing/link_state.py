"""Holds what link-state routers share. The controller sets costs, and only the daemons fill the tables."""

import abc
import math
from collections.abc import Collection, Iterable, Sequence, Set
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jinja2
from scipy.cluster.hierarchy import DisjointSet

from spacenet.common.progress import Progress, no_progress
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import Hop, Link, Phase
from spacenet.emulation.kernel.priority import thread_put_first
from spacenet.emulation.routing.costs import CostRange, CostUpdates
from spacenet.emulation.routing.daemons import RoutingDaemons
from spacenet.emulation.routing.islands import start_up_stages
from spacenet.emulation.routing.router import Router
from spacenet.emulation.routing.waiter import Waiter
from spacenet.emulation.scheduler import NetworkState
from spacenet.errors import RunError

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("spacenet.emulation.routing"),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
    auto_reload=False,
)


@dataclass(frozen=True)
class Timers:
    """These are a protocol's timers. The defaults are as quick as a corridor of routers can afford."""

    hello_s: int = 1
    dead_s: int = 4
    retransmit_s: int = 2
    spf_delay_ms: int = 0
    spf_hold_ms: int = 20


class Interface(NamedTuple):
    """This is the configuration that a router is given for one of its devices."""

    device: str
    cost: int
    timers: Timers


def render(template: str, **values: Any) -> str:
    """Return a daemon's configuration, made from the templates beside this module."""
    return _TEMPLATES.get_template(f"{template}.conf.j2").render(values)


class LinkStateRouter(Router):
    """Runs a link-state protocol as one area of point-to-point links over all live nodes."""

    cost_range: ClassVar[CostRange]
    adjacent: ClassVar[str]
    """This is the protocol's name for the state of a neighbour with which routes are exchanged."""
    background_timers: ClassVar = Timers(
        hello_s=20, dead_s=80, retransmit_s=15, spf_delay_ms=5000, spf_hold_ms=15000
    )
    """Routers that carry no flow get slow timers, as one round of SPF on 907 routers takes seconds of CPU."""
    quiet_s: ClassVar[float] = 0.0
    """A router that has announced its links holds the next announcement back for this long."""

    def __init__(self, context: RunContext, daemons: RoutingDaemons, lead_s: float) -> None:
        """`lead_s` is the time for an adjacency to form and be flooded."""
        super().__init__(context)
        settings = context.world.scenario.emulation
        self._specs = context.selection.specs
        self._background = context.selection.background
        self._daemons = daemons
        self._updates = CostUpdates(context.world.nodes, self.cost_range, settings.cost_updates)
        self.keeps_to_plan = settings.cost_updates == "needed"
        self._timers = Timers(
            round(settings.hello_s),
            round(settings.dead_s or 4 * settings.hello_s),
            round(settings.retransmit_s),
            round(1000 * settings.spf_delay_s),
            round(1000 * settings.spf_hold_s),
        )
        spf_s = settings.spf_delay_s + settings.spf_hold_s
        slow_s = 3 * (settings.hello_s - 1) + 2 * math.floor(spf_s)
        self._within_s = settings.converge_within_s or 60.0 + len(self._specs) / 2 + slow_s
        # Background routers need a longer lead, over which the changes of a re-plan are spread.
        self.lead_s = max(lead_s, 25.0 if self._background else 0.0)
        self.patience_s = self._timers.dead_s + 15.0 + 2 * spf_s
        self.longest_drain_s += self.quiet_s + 2 * spf_s
        self.max_path_cost = self.cost_range.highest - self.cost_range.no_transit
        self._interfaces: dict[int, dict[int, Interface]] = {node: {} for node in self._specs}
        """This holds the interface of every link that exists, by node and then by neighbour."""
        self._configured_costs: dict[Link, int] = {}
        self._with_carrier: set[Link] = set()

    @abc.abstractmethod
    def _start_daemons(self, nodes: Sequence[int], progress: Progress) -> None:
        """Start these nodes' daemons with their first interfaces, and return once they take commands."""

    @abc.abstractmethod
    def _configure(self, changed: Sequence[Hop], new: Collection[Hop], network: NetworkState) -> None:
        """Configure the `changed` interfaces in order. Only the cost has changed on any that is not `new`."""

    def _carriers_gained(self, links: Iterable[Link]) -> None:
        """Let a subclass speed up the adjacencies on links that have just gained their carrier."""

    def _interface_removed(self, hop: Hop) -> None:
        """Let a subclass clean up after a node's interface towards a peer, whose link is being removed.

        The device may exist for a moment longer. If the link comes back, `_configure` gets it as new.
        """

    def _join_routers(self, links: Sequence[Link], network: NetworkState, waiter: Waiter) -> None:
        """Bring up the first links, and return once their adjacencies are full."""
        self._form_adjacencies(start_up_stages(links), network, waiter)

    def start(self, network: NetworkState, progress: Progress) -> None:
        clock = self.context.clock
        self.make_links(
            {link: state._replace(phase=Phase.DOWN) for link, state in network.links.items()}, progress
        )
        self._update_interfaces(network)
        self._start_daemons(list(self._specs), progress)
        # Priorities are set before any link is up, so that the first flooding cannot make the corridor's
        # routers miss their hellos.
        self._set_priorities(self._specs.keys())
        waiter = Waiter(clock, clock.monotonic_s() + self._within_s, self._while_waiting, progress)
        # Hundreds of busy daemons would otherwise keep this thread from the CPU, and from heeding Ctrl-C.
        with thread_put_first(), self._daemons.watched_by(waiter):
            self._join_routers(sorted(_with_carrier(network)), network, waiter)
            self._await_routes(network, waiter)
            # Without this wait, the announcements of the start would hold back those of an early handover.
            waiter.until_time("Settling", clock.monotonic_s() + self.quiet_s)

    def apply(self, network: NetworkState) -> None:
        self._forget_removed_links(network)
        changed, new = self._update_interfaces(network)
        self._configure(changed, new, network)
        if changed:
            self.context.logs.controller.debug("%s: new costs on %d links", self.protocol, len(changed) // 2)
        self._carriers_gained(self._record_carriers(_with_carrier(network)))

    def remove_node(self, node: int) -> None:
        self._daemons.forget(node)

    def add_node(self, node: int) -> None:
        self._start_daemons([node], no_progress)
        self._set_priorities({node})

    def has_converged(self, network: NetworkState) -> bool:
        if self.keeps_to_plan:
            return super().has_converged(network)
        return all(
            self._updates.is_cheapest(network, taken)
            for planned in filter(None, network.paths)
            for taken in self.paths_taken(planned[0], planned[-1])
        )

    def check(self) -> None:
        self._daemons.check()

    def close(self) -> None:
        self._daemons.close()

    def _form_adjacencies(
        self, stages: Sequence[Sequence[Link]], network: NetworkState, waiter: Waiter
    ) -> None:
        """Bring up each stage's links in turn, and wait until both ends of each link are adjacent."""
        adjacent: set[Hop] = set()

        def is_adjacent(hop: Hop) -> bool:
            # One answer covers all the links of a node.
            if hop not in adjacent:
                states = self.neighbours(hop[0])
                adjacent.update((hop[0], peer) for peer, state in states.items() if state == self.adjacent)
            return hop in adjacent

        for number, links in enumerate(stages, 1):
            of_stages = f", {number} of {len(stages)}" if len(stages) > 1 else ""
            self._record_carriers(self._with_carrier.union(links))
            states = {link: network.links[link] for link in links}
            self._set_links(f"Bringing links up{of_stages}", states, waiter.progress)
            self._carriers_gained(links)
            hops = [hop for link in links for hop in (link, link[::-1])]
            if stuck := waiter.until_each(f"Forming adjacencies{of_stages}", hops, is_adjacent):
                raise self._not_converged("{} and {} are not yet adjacent", stuck[0])

    def _await_routes(self, network: NetworkState, waiter: Waiter) -> None:
        """Wait until every route is installed, and each flow's packets would take the planned path."""
        if lost := waiter.until_each("Filling routes", self._needed_routes(network), self._has_route):
            raise self._not_converged("{} has no route to {}", lost[0])
        paths = [path for path in network.paths if path]
        astray = waiter.until_each("Checking paths", paths, lambda path: self.follows_plan(network, path))
        if astray:
            raise self._not_converged("traffic from {} to {} is off its path", (astray[0][0], astray[0][-1]))

    def _set_priorities(self, nodes: Set[int]) -> None:
        if self._background:
            self._daemons.lower_priority(nodes & self._background)
            self._daemons.raise_priority(nodes - self._background)
            self._daemons.watch_lock(nodes)

    def _forget_removed_links(self, network: NetworkState) -> None:
        for link in self._configured_costs.keys() - network.links.keys():
            del self._configured_costs[link]
            for node, peer in (link, link[::-1]):
                del self._interfaces[node][peer]
                self._interface_removed((node, peer))

    def _update_interfaces(self, network: NetworkState) -> tuple[list[Hop], set[Hop]]:
        """Bring the interfaces up to date. Return all that have changed, and the new ones among them."""
        self._updates.update(network)
        costs = self._updates.costs
        configured = self._configured_costs
        links = [link for link, cost in costs.items() if configured.get(link) != cost]
        # Falling costs go first, so that traffic has somewhere to go before rising costs push it away.
        links.sort(key=lambda link: costs[link] - configured.get(link, self.cost_range.highest))
        changed = [hop for link in links for hop in (link, link[::-1])]
        new = {(node, peer) for node, peer in changed if peer not in self._interfaces[node]}
        for link in links:
            configured[link] = costs[link]
            for node, peer in (link, link[::-1]):
                device = self._specs[peer].device_name
                cost = self._updates.cost_from(node, link)
                self._interfaces[node][peer] = Interface(device, cost, self._timers_of(link))
        return changed, new

    def _record_carriers(self, links: set[Link]) -> set[Link]:
        """Note which links have a carrier, boost the background routers affected, and return the gains."""
        before, self._with_carrier = self._with_carrier, links
        self._daemons.boost({node for link in links ^ before for node in link} & self._background)
        return links - before

    def _timers_of(self, nodes: Iterable[int]) -> Timers:
        """Return the slow timers if any of these nodes is in the background, or else the scenario's."""
        return self._timers if self._background.isdisjoint(nodes) else self.background_timers

    def _config(self, template: str, node: int, **more: Any) -> str:
        """Return a node's configuration. Only an `advertised` node needs to announce its own address."""
        return render(
            template,
            node=self._specs[node],
            interfaces=self._interfaces[node].values(),
            timers=self._timers_of([node]),
            advertised=node in self.context.selection.destinations,
            **more,
        )

    def _by_neighbour(self, node: int, states: Iterable[tuple[str, str]]) -> dict[int, str]:
        """Turn pairs of a device and its adjacency's state into a state for each neighbour.

        Under dual stack a device has two adjacencies, and the one that lags is reported.
        """
        peers = {interface.device: peer for peer, interface in list(self._interfaces[node].items())}
        lagging_last = sorted(states, key=lambda device_and_state: device_and_state[1] != self.adjacent)
        return {peers[device]: state for device, state in lagging_last if device in peers}

    def _while_waiting(self) -> None:
        self.run_timers()
        self.check()

    def _has_route(self, pair: tuple[int, int]) -> bool:
        versions = self._specs[pair[1]].addresses
        return all(self.context.dataplane.next_hop(*pair, version) is not None for version in versions)

    def _needed_routes(self, network: NetworkState) -> list[tuple[int, int]]:
        """Return every pair of a node and a destination that the links in use connect."""
        joined = DisjointSet(self._specs)
        for link in network.cost:
            joined.merge(*link)
        return [
            (node, destination)
            for node in self._specs
            for destination in self.context.selection.destinations
            if node != destination and joined.connected(node, destination)
        ]

    def _not_converged(self, symptom: str, nodes: Sequence[int]) -> RunError:
        names = [self._specs[node].host_name for node in nodes]
        daemon = self._daemons.speakers[0]
        return RunError(
            f"{self.protocol} did not converge within {self._within_s:g} s: {symptom.format(*names)}. On a "
            "slow or busy machine, raise emulation.converge_within. Or use fewer routers "
            f"(emulation.nodes=corridor) or none (emulation.routing=static). See {daemon} on {names[0]}. "
            + self._daemons.log_pointer(nodes[0], daemon)
        )


def _with_carrier(network: NetworkState) -> set[Link]:
    return {link for link, state in network.links.items() if state.phase is not Phase.DOWN}
