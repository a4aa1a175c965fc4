"""OSPF by FRR. The controller sets the links' costs, and the daemons alone fill the forwarding tables."""

import contextlib
import json
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from scipy.cluster.hierarchy import DisjointSet

from spacenet.emulation.cast import Cast
from spacenet.emulation.machine import Link, Machine, Phase
from spacenet.emulation.routing import configs
from spacenet.emulation.routing.daemons import Daemons
from spacenet.emulation.routing.router import follows_plan
from spacenet.emulation.routing.steering import Steering
from spacenet.emulation.routing.vty import Vty, VtyRefusal
from spacenet.emulation.script import Frame
from spacenet.errors import RunError
from spacenet.planning.world import World
from spacenet.progress import Progress

T = TypeVar("T")
_LOOK_EVERY_S = 0.02


class OspfRouter:
    def __init__(self, machine: Machine, world: World, cast: Cast) -> None:
        specs = cast.specs
        self._machine, self._world, self._specs, self._destinations = (
            machine,
            world,
            specs,
            set(cast.destinations),
        )
        self.lead_s, self.patience_s = 4.0, 15.0
        self._steering = Steering(world.nodes, multihomed=world.scenario.ground.selection == "route")
        self._timers = configs.Timers()
        self._within_s = world.scenario.emulation.converge_within_s or 60.0 + len(specs) / 2
        self._daemons: dict[int, Daemons] = {}
        self._vtys: dict[int, Vty] = {}
        self._told: dict[Link, int] = {}
        self._node_by_address = {spec.address: node for node, spec in specs.items()}

    def start(self, frame: Frame, progress: Progress) -> None:
        self._machine.apply({link: state._replace(phase=Phase.DARK) for link, state in frame.states.items()})
        self._steering.update(frame)
        self._start_daemons(frame, progress)
        deadline_s = time.monotonic() + self._within_s
        self._machine.apply(frame.states)
        self._converge(frame, deadline_s, progress)

    def apply(self, frame: Frame) -> None:
        self._steering.update(frame)
        costs = self._steering.costs
        changed = [link for link, cost in costs.items() if self._told.get(link) != cost]
        # Cheaper links first: traffic then has somewhere to go before it is pushed off the dearer ones.
        for link in sorted(changed, key=lambda link: costs[link] - self._told.get(link, configs.MAX_COST)):
            for node, peer in (link, link[::-1]):
                self._tell(node, peer, self._steering.cost_from(node, link), is_new=link not in self._told)
            self._told[link] = costs[link]

    def check(self) -> None:
        for node, daemons in self._daemons.items():
            daemons.check()
            if node in self._vtys and self._vtys[node].is_waiting:
                with self._talking_to(node):
                    self._vtys[node].collect(wait=False)

    def neighbours(self, node: int) -> dict[int, str]:
        with self._talking_to(node), contextlib.closing(Vty(self._daemons[node].socket("ospfd.vty"))) as vty:
            found = json.loads(vty.ask("show ip ospf neighbor json") or "{}").get("neighbors", {})
        # FRR 8 calls it `state`, and later versions `nbrState`.
        states = {address: one[0].get("nbrState") or one[0]["state"] for address, one in found.items()}
        known = self._node_by_address
        return {
            known[address]: state.partition("/")[0] for address, state in states.items() if address in known
        }

    def close(self) -> None:
        for vty in self._vtys.values():
            vty.close()

    def _tell(self, node: int, peer: int, cost: int, *, is_new: bool) -> None:
        device = self._specs[peer].device_name
        commands = [f"interface {device}", f"ip ospf cost {cost}", "exit"]
        if is_new:
            commands = configs.interface_config(device, cost, self._timers).splitlines()
        with self._talking_to(node):
            self._vtys[node].send(commands)

    @contextlib.contextmanager
    def _talking_to(self, node: int) -> Iterator[None]:
        try:
            yield
        except (OSError, VtyRefusal) as error:
            # A socket closes a moment before its daemon is seen to be dead, and the death is the real news.
            self._daemons[node].check(wait_s=0.5)
            raise RunError(f"ospfd on {self._specs[node].host_name} failed a command: {error}") from None

    def _start_daemons(self, frame: Frame, progress: Progress) -> None:
        costs: dict[int, dict[str, int]] = {node: {} for node in self._specs}
        for link in frame.states:
            for node, peer in (link, link[::-1]):
                costs[node][self._specs[peer].device_name] = self._steering.cost_from(node, link)
        self._told = dict(self._steering.costs)
        for done, (node, spec) in enumerate(self._specs.items(), 1):
            ospfd = configs.ospfd_config(
                spec, costs[node], self._timers, advertised=node in self._destinations
            )
            texts = {"zebra": configs.zebra_config(spec), "ospfd": ospfd}
            self._daemons[node] = Daemons(self._machine, spec, texts, niceness=0)
            self._daemons[node].start("zebra")
            progress("Starting zebra", done, len(self._specs))
        deadline_s = time.monotonic() + 60 + len(self._specs)
        for stage, attempt in (("Starting ospfd", self._start_ospfd), ("Reaching ospfd", self._connect)):
            if stuck := self._wait(stage, list(self._specs), attempt, deadline_s, progress):
                raise RunError(
                    f"FRR did not start on {self._specs[stuck[0]].host_name}, and logged no reason."
                )

    def _start_ospfd(self, node: int) -> bool:
        """Only once zebra listens: an ospfd that finds none waits ten seconds before it tries again."""
        if not self._daemons[node].socket("zserv.api").exists():
            return False
        self._daemons[node].start("ospfd")
        return True

    def _connect(self, node: int) -> bool:
        try:
            self._vtys[node] = Vty(self._daemons[node].socket("ospfd.vty"))
        except (FileNotFoundError, ConnectionRefusedError):
            return False
        with self._talking_to(node):
            self._vtys[node].ask("configure terminal")
        return True

    def _converge(self, frame: Frame, deadline_s: float, progress: Progress) -> None:
        name = {node: spec.host_name for node, spec in self._specs.items()}
        links = list(frame.cost)
        if stuck := self._wait("Forming adjacencies", links, self._is_adjacent, deadline_s, progress):
            raise self._not_converged(f"{name[stuck[0][0]]} and {name[stuck[0][1]]} are not yet adjacent")
        if lost := self._wait(
            "Filling routes", self._owed_routes(frame), self._has_route, deadline_s, progress
        ):
            raise self._not_converged(f"{name[lost[0][0]]} has no route to {name[lost[0][1]]}")
        paths = [path for path in frame.paths if path]
        astray = self._wait(
            "Checking paths",
            paths,
            lambda path: follows_plan(self._machine, frame, path),
            deadline_s,
            progress,
        )
        if astray:
            raise self._not_converged(
                f"{name[astray[0][0]]} to {name[astray[0][-1]]} is off its planned path"
            )

    def _is_adjacent(self, link: Link) -> bool:
        return self.neighbours(link[0]).get(link[1]) == "Full"

    def _has_route(self, pair: tuple[int, int]) -> bool:
        return self._machine.next_hop(*pair) is not None

    def _owed_routes(self, frame: Frame) -> list[tuple[int, int]]:
        joined = DisjointSet(self._specs)
        for link in frame.cost:
            joined.merge(*link)
        pairs = ((node, to) for node in self._specs for to in self._destinations if node != to)
        return [pair for pair in pairs if joined.connected(*pair)]

    def _wait(
        self,
        stage: str,
        items: Sequence[T],
        is_ready: Callable[[T], bool],
        deadline_s: float,
        progress: Progress,
    ) -> Sequence[T]:
        """Look at one item until it is ready, then at the next. Returns those left at the deadline."""
        for done, item in enumerate(items):
            while not is_ready(item):
                self.check()
                if time.monotonic() > deadline_s:
                    return items[done:]
                progress(stage, done, len(items))
                time.sleep(_LOOK_EVERY_S)
            progress(stage, done + 1, len(items))
        return []

    def _not_converged(self, symptom: str) -> RunError:
        return RunError(
            f"OSPF did not converge within {self._within_s:g} s: {symptom}. On a slow or busy machine, raise "
            "emulation.converge_within. Or use fewer routers (emulation.nodes=corridor) or none "
            "(emulation.routing=static)."
        )
