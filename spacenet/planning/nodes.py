"""This module numbers all satellites and stations in one list, and resolves the names that people use."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from spacenet.common.arrays import Bools
from spacenet.errors import InputError, choices
from spacenet.orbits.constellation import Constellation
from spacenet.scenario.schema import Scenario

Target = tuple[int, ...]
"""A target is one node, or the (low, high) ends of a link."""


class Role(NamedTuple):
    """A role says what a node does in the network."""

    name: str
    forwards: bool
    """This says whether other nodes' traffic may pass through the node."""


SATELLITE, STATION = Role("satellite", forwards=True), Role("station", forwards=False)
GATEWAY, RELAY = Role("gateway", forwards=True), Role("relay", forwards=True)
TERMINAL, POP = Role("terminal", forwards=False), Role("pop", forwards=False)
_ROLES: Mapping[str | None, Role] = {None: STATION, **{role.name: role for role in (RELAY, TERMINAL, POP)}}


class Nodes:
    """These are a scenario's nodes: satellites by catalogue number, then its stations, then its gateways."""

    def __init__(self, constellation: Constellation, scenario: Scenario) -> None:
        self._elements = constellation.elements
        self.stations = list(scenario.places)
        """These are the names of all the nodes on the ground, gateways included."""
        self.satellites = len(constellation)
        self.labels = [*map(str, constellation.numbers.tolist()), *self.stations]
        """A label names a node as the run folder does: by catalogue number, or by station name."""
        self.roles = [SATELLITE] * self.satellites
        self.roles += [_ROLES[station.role] for station in scenario.stations.values()]
        self.roles += [GATEWAY] * len(scenario.gateways)
        self.forwards: Bools = np.array([role.forwards for role in self.roles])
        self._station_index = {name: self.satellites + row for row, name in enumerate(self.stations)}

    def __len__(self) -> int:
        return len(self.labels)

    def station(self, name: str) -> int:
        return self._station_index[name]

    def is_station(self, node: int) -> bool:
        return node >= self.satellites

    def has_role(self, role: Role) -> Bools:
        return np.array([node_role is role for node_role in self.roles])

    def name(self, node: int) -> str:
        return self.labels[node] if self.is_station(node) else self._elements[node].name

    def label(self, target: Target) -> str:
        return ":".join(self.labels[node] for node in target)

    @cached_property
    def host_names(self) -> list[str]:
        """Return a unique name for each node, of a-z, 0-9 and hyphens only, safe in any file or command."""
        taken = {"localhost", *(f"sat-{label}" for label in self.labels[: self.satellites])}
        stations = [_unique(_host_name(name, "station"), taken) for name in self.stations]
        wanted = [_host_name(elements.name, "sat") for elements in self._elements]
        uses = Counter(wanted)
        satellites = [
            name if uses[name] == 1 and name not in taken else f"sat-{elements.number}"
            for name, elements in zip(wanted, self._elements, strict=True)
        ]
        return satellites + stations

    @cached_property
    def path_labels(self) -> list[str]:
        """Return the nodes' labels for a written path, which has spaces between its nodes.

        A satellite has its catalogue number, and a node on the ground has its host name. The nodes on the
        ground are left out if none of them forwards.
        """
        on_ground = self.host_names[self.satellites :] if self.forwards[self.satellites :].any() else []
        return self.labels[: self.satellites] + on_ground

    def find(self, text: str) -> int:
        """Return the node that has this station name, catalogue number, satellite name or host name."""
        matches = self._matches(text)
        if len(matches) > 1:
            numbers = ", ".join(self.labels[node] for node in matches[:10])
            raise InputError(f"{len(matches)} nodes are called {text!r}. Name one of them: {numbers}.")
        if not matches:
            hint = choices(text, [*self.stations, *(elements.name for elements in self._elements)])
            hint = hint or choices(text, self.stations).replace("Valid choices", "Stations")
            raise InputError(f"No satellite or station is called {text!r}. {hint}".strip())
        return matches[0]

    def find_target(self, text: str) -> Target:
        """Return the node that a text names, or the link that it names as `A:B`. A name may hold a colon."""
        if ":" not in text or self._matches(text):
            return (self.find(text),)
        splits = [(text[: colon.start()], text[colon.end() :]) for colon in re.finditer(":", text)]
        ends = next((pair for pair in splits if all(map(self._matches, pair))), splits[0])
        low, high = sorted(map(self.find, ends))
        is_fibre = (self.roles[low], self.roles[high]) == (POP, GATEWAY)
        if not is_fibre and (low == high or self.is_station(low) or self.roles[high] is POP):
            fibre = " A PoP has only fibre, to each gateway." if POP in self.roles else ""
            raise InputError(
                f"{text!r} cannot be a link: one joins a satellite to a station or to another.{fibre}"
            )
        return low, high

    def _matches(self, text: str) -> list[int]:
        if text in self._station_index:
            return [self._station_index[text]]
        key = text.strip().casefold()
        return self._by_unique_name.get(key) or self._by_given_name.get(key, [])

    @cached_property
    def _by_unique_name(self) -> dict[str, list[int]]:
        names = {name: [node] for node, name in enumerate(self.host_names)}
        for node, number in enumerate(self.labels[: self.satellites]):
            names[number] = names[f"sat-{number}"] = [node]
        return names

    @cached_property
    def _by_given_name(self) -> dict[str, list[int]]:
        names: dict[str, list[int]] = {}
        for node in range(len(self)):
            names.setdefault(self.name(node).casefold(), []).append(node)
        return names


def _host_name(name: str, kind: str) -> str:
    letters = "".join(
        letter for letter in unicodedata.normalize("NFKD", name) if not unicodedata.combining(letter)
    )
    slug = "-".join(re.findall("[a-z0-9]+", letters.casefold()))[:48].strip("-")
    # Resolvers read a name such as `7` or `0x1` as an address.
    return slug if slug[:1].isalpha() else f"{kind}-{slug}".strip("-")


def _unique(name: str, taken: set[str]) -> str:
    candidate = name
    suffix = 1
    while candidate in taken:
        suffix += 1
        candidate = f"{name}-{suffix}"
    taken.add(candidate)
    return candidate
