"""What the link-state routers share. The controller sets costs, and the daemons alone fill the tables."""

import abc
import math
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jinja2
from scipy.cluster.hierarchy import DisjointSet

from spacenet.common.progress import Progress
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import Hop, Link, Phase
from spacenet.emulation.routing.costs import CostRange, CostUpdates
from spacenet.emulation.routing.daemons import RoutingDaemons
from spacenet.emulation.routing.router import Router
from spacenet.emulation.routing.startup import Waiter, start_up_stages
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
    """A protocol's timers. The defaults are as quick as a corridor of routers can afford."""

    hello_s: int = 1
    dead_s: int = 4
    retransmit_s: int = 2
    spf_delay_ms: int = 0
    spf_hold_ms: int = 20


class Interface(NamedTuple):
    """What a router is told of one of its devices."""

    device: str
    cost: int
    timers: Timers


def render(template: str, **values: Any) -> str:
    """A daemon's configuration, from the templates beside this module."""
    return _TEMPLATES.get_template(f"{template}.conf.j2").render(values)


class LinkStateRouter(Router):
    """One area over all live nodes, of point-to-point links."""

    cost_range: ClassVar[CostRange]
    adjacent: ClassVar[str]
    """The state of a neighbour with which routes are exchanged."""
    background_timers: ClassVar = Timers(
        hello_s=20, dead_s=80, retransmit_s=15, spf_delay_ms=5000, spf_hold_ms=15000
    )
    """For routers that carry no flow. One round of SPF on 907 routers takes seconds of CPU."""
    quiet_s: ClassVar[float] = 0.0
    """How long a router that has announced its links holds the next announcement back."""

    def __init__(self, context: RunContext, daemons: RoutingDaemons, lead_s: float) -> None:
        """`lead_s` is the time for an adjacency to form and be flooded."""
        super().__init__(context)
        settings = context.world.scenario.emulation
        self._specs, self._background = context.selection.specs, context.selection.background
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
        self._background_timers = self.background_timers
        spf_s = settings.spf_delay_s + settings.spf_hold_s
        slow_s = 3 * (settings.hello_s - 1) + 2 * math.floor(spf_s)
        self._within_s = settings.converge_within_s or 60.0 + len(self._specs) / 2 + slow_s
        # In the background, time to spread a re-plan's changes.
        self.lead_s = max(lead_s, 25.0 if self._background else 0.0)
        self.patience_s = self._timers.dead_s + 15.0 + 2 * spf_s
        self.longest_drain_s += self.quiet_s + 2 * spf_s
        self.max_path_cost = self.cost_range.highest - self.cost_range.no_transit
        self._interfaces: dict[int, dict[int, Interface]] = {node: {} for node in self._specs}
        """This holds the interface of every link that exists, by node and then by neighbour."""
        self._configured_costs: dict[Link, int] = {}
        self._with_carrier: set[Link] = set()

    @abc.abstractmethod
    def _start_daemons(self, progress: Progress) -> None:
        """With their first interfaces. Returns once they take commands."""

    @abc.abstractmethod
    def _configure(self, changed: Sequence[Hop], new: Collection[Hop], network: NetworkState) -> None:
        """Tell the daemons of these interfaces, in this order. Of any that is not new, only the cost."""

    def _carriers_gained(self, links: Iterable[Link]) -> None:
        """A chance to speed up their adjacencies."""

    def _interface_removed(self, hop: Hop) -> None:
        """Let a subclass clean up after a node's interface towards a peer, whose link is being removed.

        The device may exist for a moment longer. If the link comes back, `_configure` gets it as new.
        """

    def _first_converged(self) -> None:
        """Called once, before the routers are left to settle."""

    def start(self, network: NetworkState, progress: Progress) -> None:
        machine = self.context.machine
        self.make_links(
            {link: one._replace(phase=Phase.DOWN) for link, one in network.links.items()}, progress
        )
        self._update_interfaces(network)
        self._start_daemons(progress)
        # Before any link is up, so that the first flooding cannot cost the corridor's routers their hellos.
        self._daemons.lower_priority(self._background)
        self._daemons.raise_priority(self._specs.keys() - self._background if self._background else ())
        waiter = Waiter(time.monotonic() + self._within_s, self._while_waiting, progress)
        stages = start_up_stages(sorted(_with_carrier(network)))
        for number, links in enumerate(stages, 1):
            self._carriers_are(self._with_carrier.union(links))
            machine.apply({link: network.links[link] for link in links})
            self._carriers_gained(links)
            name = "Forming adjacencies" + (f", {number} of {len(stages)}" if len(stages) > 1 else "")
            if stuck := waiter.until_each(name, links, self._is_adjacent):
                raise self._not_converged("{} and {} are not yet adjacent", stuck[0])
        if lost := waiter.until_each("Filling routes", self._needed_routes(network), self._has_route):
            raise self._not_converged("{} has no route to {}", lost[0])
        paths = [path for path in network.paths if path]
        if off := waiter.until_each("Checking paths", paths, lambda path: self.follows_plan(network, path)):
            raise self._not_converged("traffic from {} to {} is off its path", (off[0][0], off[0][-1]))
        self._first_converged()
        # Else the start would slow the answer to an early handover or fault.
        quiet = Waiter(math.inf, self._while_waiting, progress)
        quiet.until_each(
            "Settling", [time.monotonic() + self.quiet_s], lambda due_s: time.monotonic() >= due_s
        )

    def apply(self, network: NetworkState) -> None:
        self._forget_removed_links(network)
        changed, new = self._update_interfaces(network)
        self._configure(changed, new, network)
        if changed:
            self.context.logs.controller.debug("%s: new costs on %d links", self.protocol, len(changed) // 2)
        self._carriers_gained(self._carriers_are(_with_carrier(network)))

    def has_converged(self, network: NetworkState) -> bool:
        if self.keeps_to_plan:
            return super().has_converged(network)
        taken = (one for path in network.paths if path for one in self.paths_taken(path[0], path[-1]))
        return all(self._updates.is_cheapest(network, path) for path in taken)

    def check(self) -> None:
        self._daemons.check()

    def close(self) -> None:
        self._daemons.close()

    def _forget_removed_links(self, network: NetworkState) -> None:
        for link in self._configured_costs.keys() - network.links.keys():
            del self._configured_costs[link]
            for node, peer in (link, link[::-1]):
                del self._interfaces[node][peer]
                self._interface_removed((node, peer))

    def _update_interfaces(self, network: NetworkState) -> tuple[list[Hop], set[Hop]]:
        """Returns those that have changed, and those of them that are new."""
        self._updates.update(network)
        costs, configured = self._updates.costs, self._configured_costs
        links = [link for link, cost in costs.items() if configured.get(link) != cost]
        # Falling costs first: traffic then has somewhere to go before rising ones push it off its links.
        links.sort(key=lambda link: costs[link] - configured.get(link, self.cost_range.highest))
        changed = [hop for link in links for hop in (link, link[::-1])]
        new = {(node, peer) for node, peer in changed if peer not in self._interfaces[node]}
        for link in links:
            configured[link] = costs[link]
            for node, peer in (link, link[::-1]):
                device, cost = self._specs[peer].device_name, self._updates.cost_from(node, link)
                self._interfaces[node][peer] = Interface(device, cost, self._timers_of(link))
        return changed, new

    def _carriers_are(self, links: set[Link]) -> set[Link]:
        """Returns the links that have gained one."""
        before, self._with_carrier = self._with_carrier, links
        self._daemons.boost({node for link in links ^ before for node in link} & self._background)
        return links - before

    def _timers_of(self, nodes: Iterable[int]) -> Timers:
        return self._timers if self._background.isdisjoint(nodes) else self._background_timers

    def _config(self, template: str, node: int, **more: Any) -> str:
        """Only an `advertised` node's own address need be announced."""
        return render(
            template,
            node=self._specs[node],
            interfaces=self._interfaces[node].values(),
            timers=self._timers_of([node]),
            advertised=node in self.context.selection.destinations,
            **more,
        )

    def _by_neighbour(self, node: int, states: Iterable[tuple[str, str]]) -> dict[int, str]:
        """From the state of the neighbour on each device. Under dual stack, the one that lags."""
        peers = {one.device: peer for peer, one in list(self._interfaces[node].items())}
        lagging_last = sorted(states, key=lambda one: one[1] != self.adjacent)
        return {peers[device]: state for device, state in lagging_last if device in peers}

    def _while_waiting(self) -> None:
        self.run_timers()
        self.check()

    def _is_adjacent(self, link: Link) -> bool:
        return self.neighbours(link[0]).get(link[1]) == self.adjacent

    def _has_route(self, pair: tuple[int, int]) -> bool:
        versions = self._specs[pair[1]].addresses
        return all(self.context.machine.next_hop(*pair, version) is not None for version in versions)

    def _needed_routes(self, network: NetworkState) -> list[tuple[int, int]]:
        joined = DisjointSet(self._specs)
        for link in network.cost:
            joined.merge(*link)
        pairs = (
            (node, to) for node in self._specs for to in self.context.selection.destinations if node != to
        )
        return [pair for pair in pairs if joined.connected(*pair)]

    def _not_converged(self, symptom: str, nodes: tuple[int, int]) -> RunError:
        names, daemon = [self._specs[node].host_name for node in nodes], self._daemons.speakers[0]
        return RunError(
            f"{self.protocol} did not converge within {self._within_s:g} s: {symptom.format(*names)}. On a "
            "slow or busy machine, raise emulation.converge_within. Or use fewer routers "
            f"(emulation.nodes=corridor) or none (emulation.routing=static). See {daemon} on {names[0]}. "
            + self._daemons.log_pointer(nodes[0], daemon)
        )


def _with_carrier(network: NetworkState) -> set[Link]:
    return {link for link, state in network.links.items() if state.phase is not Phase.DOWN}
