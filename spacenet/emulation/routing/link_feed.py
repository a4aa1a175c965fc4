"""Tells each node of its links in JSON files, for the node's own programs to route by."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any, ClassVar

from spacenet.common.progress import Progress
from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import Hop, Phase
from spacenet.emulation.routing.router import Router
from spacenet.emulation.scheduler import NetworkState
from spacenet.planning.conditions import Schedule
from spacenet.planning.timeline import reroute

FOLDER = "/run/spacenet"
_LINKS, _CHANGES = f"{FOLDER}/links.json", f"{FOLDER}/changes.jsonl"
# A silent fault reads as "up", because the nodes must discover it for themselves.
_STATES = {Phase.UP: "up", Phase.SILENT: "up", Phase.SPARE: "spare", Phase.DOWN: "down"}
_REFRESH_S = 0.5
"""Delays and rates drift at every step, but short steps leave no time to rewrite every node's file."""

Entry = dict[str, Any]


class LinkFeed:
    """Keeps links.json and changes.jsonl on every node."""

    def __init__(self, context: RunContext) -> None:
        self._context = context
        self._specs = context.selection.specs
        self._states: dict[Hop, str] = {}
        self._refreshed_s = -math.inf

    def node(self, node: int) -> Entry:
        """Return what a node is told about itself."""
        spec = self._specs[node]
        return {"name": spec.host_name, "address": spec.address, "forwards": spec.forwards}

    def announce_plan(self, nodes: Iterable[int]) -> None:
        """Write the planned changes to these nodes, as they would be with no fault: faults give no notice."""
        timeline = self._context.timeline
        live = self._context.selection.live
        if timeline.schedule.faults:
            timeline = reroute(timeline, Schedule(weather=timeline.schedule.weather), live)
        times_s = timeline.world.times_s.tolist()
        planned: list[tuple[int, str, Hop]] = []
        for lifetimes in (timeline.isls, timeline.ground):
            inside = live[lifetimes.links].all(axis=1)
            for state, steps in (("down", lifetimes.end), ("up", lifetimes.start)):
                for (a, b), step in zip(
                    lifetimes.links[inside].tolist(), steps[inside].tolist(), strict=True
                ):
                    planned += [(step, state, hop) for hop in ((a, b), (b, a)) if 0 < step < len(times_s)]
        lines = dict.fromkeys(nodes, "")
        for step, state, (node, peer) in sorted(planned):
            if node in lines:
                lines[node] += _line({"time_s": times_s[step], "planned": True, **self._link(peer, state)})
        for node, text in lines.items():
            self._context.machine.node(node).write_files({_CHANGES: text})

    def update(self, network: NetworkState) -> dict[int, list[Entry]]:
        """Write this state to the nodes' files, and return each node's links whose state has changed."""
        links: dict[int, dict[int, Entry]] = {node: {} for node in self._specs}
        for link, shaped in network.links.items():
            state = "draining" if link in network.draining else _STATES[shaped.phase]
            for (node, peer), direction in zip((link, link[::-1]), shaped.directions, strict=True):
                figures = {"delay_ms": direction.delay_us / 1000, "rate_mbps": round(direction.rate_mbps, 6)}
                links[node][peer] = self._link(peer, state) | figures
        states = {
            (node, peer): entry["state"] for node, by_peer in links.items() for peer, entry in by_peer.items()
        }
        changes = defaultdict(list)
        for node, peer in {**states, **self._states}:
            if states.get((node, peer)) != self._states.get((node, peer)):
                gone = {**self._link(peer, "gone"), "delay_ms": None, "rate_mbps": None}
                changes[node].append(links[node].get(peer, gone))
        self._states = states
        if is_stale := network.time_s >= self._refreshed_s + _REFRESH_S:
            self._refreshed_s = network.time_s
        for node in dict.fromkeys((*changes, *(self._specs if is_stale else ()))):
            if node not in self._context.stopped_nodes:
                self._write(node, list(links[node].values()), changes.get(node, []))
        return changes

    def add_node(self, node: int) -> None:
        """Give a node that has started afresh, and has no links yet, both of its files."""
        self.announce_plan([node])
        self._write(node, [], [])

    def _write(self, node: int, links: list[Entry], changes: list[Entry]) -> None:
        """Write links.json and then changes.jsonl, so that a program that hears of a change finds it made."""
        files = self._context.machine.node(node)
        now = {"time_s": round(self._context.clock.now_s(), 6)}
        files.write_files({_LINKS: _line({**now, **self.node(node), "links": links})})
        if changes:
            files.append(_CHANGES, "".join(_line({**now, "planned": False, **change}) for change in changes))

    def _link(self, peer: int, state: str) -> Entry:
        spec = self._specs[peer]
        return {"device": spec.device_name, "peer": spec.host_name, "address": spec.address, "state": state}


def _line(entry: Entry) -> str:
    return json.dumps(entry) + "\n"


class NoRouter(Router):
    """Installs no route, and only tells each node of its links."""

    title = "no routes"
    private_folders: ClassVar = {FOLDER: "root"}
    keeps_to_plan = times_convergence = False
    lead_s = 4.0

    def __init__(self, context: RunContext) -> None:
        super().__init__(context)
        self.feed = LinkFeed(context)

    def start(self, network: NetworkState, progress: Progress) -> None:
        self.feed.announce_plan(self.context.selection.specs)
        super().start(network, progress)

    def apply(self, network: NetworkState) -> None:
        self.feed.update(network)

    def add_node(self, node: int) -> None:
        self.feed.add_node(node)
