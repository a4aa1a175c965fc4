"""This module describes faults and weather: what is wrong with the network, and when."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from spacenet.common.arrays import Bools, Ints, link_keys
from spacenet.errors import InputError
from spacenet.planning.nodes import Nodes, Target
from spacenet.readers.section import KeyPath
from spacenet.scenario.schema import Scenario


@dataclass(frozen=True)
class Fault:
    """A fault takes a node or a link down from `start_s` up to `end_s`."""

    target: Target
    start_s: float
    end_s: float = math.inf
    silent: bool = False
    """A silent fault keeps the carrier, so only the routers' dead timer finds it."""


@dataclass(frozen=True)
class Weather:
    """A spell of weather adds loss to a station's ground links from `start_s` up to `end_s`."""

    station: int
    loss_db: float
    start_s: float
    end_s: float
    rain_mm_h: float = 0.0
    """If this is not 0, the loss follows from the rain, and `loss_db` is not used."""
    rain_height_km: float | None = None


@dataclass(frozen=True)
class Conditions:
    """These are the faults and the weather in force at one instant."""

    failed: frozenset[Target] = frozenset()
    weather: dict[int, Weather] = field(default_factory=dict)
    """The keys are the stations' nodes."""

    def with_failed(self, target: Target) -> "Conditions":
        return replace(self, failed=self.failed | {target})

    def unaffected(self, links: Ints) -> Bools:
        """Return, for each (low, high) link, whether no fault touches it."""
        if not self.failed:
            return np.ones(len(links), bool)
        nodes = [target[0] for target in self.failed if len(target) == 1]
        pairs = np.array([target for target in self.failed if len(target) == 2], np.int64).reshape(-1, 2)
        hit: Bools = np.isin(links, nodes).any(axis=1) | np.isin(link_keys(links), link_keys(pairs))
        return ~hit


@dataclass(frozen=True)
class Schedule:
    """This holds all the faults and weather of a run."""

    faults: tuple[Fault, ...] = ()
    weather: tuple[Weather, ...] = ()

    def faults_at(self, time_s: float) -> list[Fault]:
        return [fault for fault in self.faults if fault.start_s <= time_s < fault.end_s]

    def edges_s(self) -> list[float]:
        """Return every time at which a fault or a spell of weather begins or ends."""
        spells: tuple[Fault | Weather, ...] = (*self.faults, *self.weather)
        return [edge_s for spell in spells for edge_s in (spell.start_s, spell.end_s)]

    def at(self, time_s: float) -> Conditions:
        """Return the conditions at a time. Of overlapping spells at a station, the latest to begin holds."""
        spells = sorted(self.weather, key=lambda spell: spell.start_s)
        return Conditions(
            frozenset(fault.target for fault in self.faults_at(time_s)),
            {spell.station: spell for spell in spells if spell.start_s <= time_s < spell.end_s},
        )


def read_schedule(scenario: Scenario, nodes: Nodes) -> Schedule:
    faults, weather = [], []
    for index, event in enumerate(scenario.events):
        end_s = math.inf if event.for_s is None else round(event.at_s + event.for_s, 9)
        if event.fail is not None:
            target = _find(scenario, nodes, ("events", index, "fail"), event.fail, link_allowed=True)
            faults.append(Fault(target, event.at_s, end_s, bool(event.silent)))
        if event.weather is not None:
            station = nodes.station(event.weather)
            rain = (event.rain_mm_h or 0.0, event.rain_height_km)
            weather.append(Weather(station, event.loss_db or 0.0, event.at_s, end_s, *rain))
    return Schedule(tuple(faults), tuple(weather))


def named_nodes(scenario: Scenario, nodes: Nodes) -> Iterator[int]:
    """Yield the nodes that must be live because the scenario includes them or runs a command on them."""
    for index, name in enumerate(scenario.emulation.include):
        yield from _find(scenario, nodes, ("emulation", "include", index), name)
    for index, event in enumerate(scenario.events):
        if event.on is not None:
            yield from _find(scenario, nodes, ("events", index, "on"), event.on)


def _find(scenario: Scenario, nodes: Nodes, path: KeyPath, text: str, link_allowed: bool = False) -> Target:
    try:
        return nodes.find_target(text) if link_allowed else (nodes.find(text),)
    except InputError as error:
        raise scenario.error(path, str(error)) from None
