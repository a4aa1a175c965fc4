"""This module defines the scenario as a whole, with the checks that span several of its sections."""

import math
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, model_validator

from spacenet.errors import InputError, choices
from spacenet.readers.limits import MOST_FLOWS, MOST_PATHS, MOST_STEPS
from spacenet.readers.section import KeyPath, KeyProblem, Origin, Section
from spacenet.readers.stations import Station
from spacenet.readers.units import Instant, PositiveSeconds, at_least
from spacenet.scenario.access import Access
from spacenet.scenario.constellation import ConstellationSpec
from spacenet.scenario.experiment import CODEL_DISCIPLINES, Emulation, Event, Measure, Ping
from spacenet.scenario.network import Ground, LinkSpecs, Radio, Topology
from spacenet.scenario.traffic import Traffic

Flow = tuple[str, str]
EMPTY_MEANS_DEFAULT = (
    "gateways",
    "access",
    "topology",
    "ground",
    "links",
    "radio",
    "emulation",
    "measure",
    "events",
)
_GATEWAY_FIELDS = {"lat_deg", "lon_deg", "elevation_m", "min_elevation_deg", "antennas"}


class Scenario(Section):
    """A scenario holds every checked setting of a run. Its paths are absolute once it has been loaded."""

    start: Instant | None = None
    duration_s: PositiveSeconds = Field(default=120.0, alias="duration")
    step_s: Annotated[PositiveSeconds, at_least(0.001, unless_stored=True)] = Field(default=1.0, alias="step")
    constellation: ConstellationSpec
    stations: dict[str, Station] = Field(min_length=1)
    gateways: dict[str, Station] = Field(default_factory=dict)
    access: Access = Access()
    flows: tuple[Flow, ...] | None = None
    traffic: Traffic | None = None
    topology: Topology = Topology()
    ground: Ground = Ground()
    links: LinkSpecs = LinkSpecs()
    radio: Radio = Radio()
    emulation: Emulation = Emulation()
    measure: Measure = Measure()
    events: tuple[Event, ...] = ()

    _origin: Origin = PrivateAttr(default_factory=Origin)
    _loaded_models: dict[tuple[str, str], Any] = PrivateAttr(default_factory=dict)

    @property
    def name(self) -> str:
        return Path(self._origin.file).stem

    @property
    def notes(self) -> list[str]:
        """Return what loading decided for the user, such as which city a name means."""
        return self._origin.notes

    @property
    def flow_pairs(self) -> tuple[Flow, ...]:
        """Return the flows that the scenario lists, or by default every pair of stations.

        The default leaves out relays, and pairs in which both ends are points of presence (PoPs).
        """
        if self.flows is not None:
            return self.flows
        pops = set(self.with_role("pop"))
        pairs = combinations([name for name, station in self.stations.items() if station.role != "relay"], 2)
        return tuple(pair for pair in pairs if not pops.issuperset(pair)) if pops else tuple(pairs)

    @property
    def places(self) -> dict[str, Station]:
        """Return every node on the ground, by name: first the stations, then the gateways."""
        return self.stations | self.gateways

    @property
    def timed_terminals(self) -> list[str]:
        """Return the terminals whose link follows a timetable, from the access profile or a recording."""
        return [
            name for name in self.with_role("terminal") if self.access.is_timed or self.stations[name].trace
        ]

    def with_role(self, role: str) -> list[str]:
        return [name for name, station in self.stations.items() if station.role == role]

    @property
    def effective_topology(self) -> Topology:
        """Return `topology`, with its range limited to that of any inter-satellite lasers."""
        range_km = min(self.topology.max_range_km, self.links.isl.range_km or math.inf)
        return self.topology.model_copy(update={"max_range_km": range_km})

    @property
    def effective_ground(self) -> Ground:
        """Return `ground`, with its range limited to that of any lasers to the ground."""
        ranges_km = filter(None, (self.ground.max_range_km, self.links.ground.range_km))
        return self.ground.model_copy(update={"max_range_km": min(ranges_km, default=None)})

    @property
    def loaded_models(self) -> dict[tuple[str, str], Any]:
        """Return the user's link models that are already loaded, by the kind of link and the name.

        Copies of the scenario share this dict, so that each file is loaded once.
        """
        return self._loaded_models

    def error(self, path: KeyPath, problem: str) -> InputError:
        """Return an error that names the file, line and key, for checks that only a later layer can make."""
        return self._origin.error(path, problem)

    @model_validator(mode="before")
    @classmethod
    def _empty_means_default(cls, data: Any) -> Any:
        """Drop the sections that are null, as a section is when all its keys are commented out."""
        if isinstance(data, dict):
            return {
                key: value
                for key, value in data.items()
                if value is not None or key not in EMPTY_MEANS_DEFAULT
            }
        return data

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        topology = self.topology
        station_count = len(self.stations) - len(self.with_role("relay"))
        steps = math.ceil(self.duration_s / self.step_s - 1e-9)
        counts: dict[KeyPath, tuple[float, str]] = {
            ("duration",): (steps, "steps. Shorten `duration` or lengthen `step`"),
            ("topology", "interval"): (self.duration_s / topology.interval_s, "re-plans. Lengthen it"),
            ("topology", "slot"): (topology.horizon_s / topology.slot_s, "slots in a horizon. Lengthen it"),
        }
        for path, (count, unit_and_fix) in counts.items():
            if count > MOST_STEPS:
                raise KeyProblem(path, f"{count:,.0f} is past the limit of {MOST_STEPS:,} {unit_and_fix}")
        flow_count = station_count * (station_count - 1) // 2 if self.flows is None else len(self.flows)
        if flow_count > MOST_FLOWS or steps * flow_count > MOST_PATHS:
            pairs = f" (every pair of {station_count:,} stations)" if self.flows is None else ""
            raise KeyProblem(
                ("stations" if self.flows is None else "flows",),
                f"{steps:,} steps × {flow_count:,} flows{pairs} is past the limit of {MOST_PATHS:,} paths or "
                f"{MOST_FLOWS:,} flows. List fewer `flows`, shorten `duration` or lengthen `step`",
            )
        terminals = set(self.with_role("terminal"))
        terminal_flow_count = (
            sum(not terminals.isdisjoint(flow) for flow in self.flow_pairs) if terminals else 0
        )
        if (
            probes := terminal_flow_count * self.duration_s / (self.measure.ping or Ping()).interval_s
        ) > MOST_PATHS:
            problem = f"{probes:,.0f} expected probes is past the limit of {MOST_PATHS:,}. Lengthen it"
            raise KeyProblem(("measure", "ping", "interval"), problem)
        return self

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        self._check_flows(("flows",), self.flows or ())
        self._check_demands()
        for index, event in enumerate(self.events):
            if event.weather is not None:
                self._check_station(("events", index, "weather"), event.weather, self.places)
                if event.rain_mm_h and not 1 <= self.radio.frequency_ghz <= 1000:
                    problem = (
                        "ITU-R P.838 covers 1 to 1,000 GHz. Change radio.frequency_ghz, or give `loss_db`"
                    )
                    raise KeyProblem(("events", index, "rain_mm_h"), problem)
                if self.links.ground.model == "laser":
                    problem = "a laser's rate is fixed. Use `fail`, or give links.ground a model of your own"
                    raise KeyProblem(("events", index, "weather"), problem)
        for index, test in enumerate(self.measure.iperf):
            for flow in test.flows or ():
                if flow not in self.flow_pairs:
                    problem = f"[{', '.join(flow)}] is not one of the scenario's flows. Add it to `flows`"
                    raise KeyProblem(("measure", "iperf", index, "flows"), problem)
        return self

    @model_validator(mode="after")
    def _check_roles(self) -> Self:
        for name, station in self.stations.items():
            for key, role in (("antennas", "relay"), ("trace", "terminal")):
                if getattr(station, key) is not None and station.role != role:
                    raise KeyProblem(("stations", name, key), f"this key needs `role: {role}`")
            if station.role == "pop" and station.track:
                raise KeyProblem(("stations", name, "track"), "a PoP is on fibre, and cannot move")
            if station.role == "pop" and not self.gateways:
                problem = "a PoP has no antenna, and is reached by fibre from gateways. Add `gateways`"
                raise KeyProblem(("stations", name, "role"), problem)
        for name, gateway in self.gateways.items():
            for key in sorted(gateway.model_dump(exclude_none=True).keys() - _GATEWAY_FIELDS)[:1]:
                raise KeyProblem(("gateways", name, key), "not a key of a gateway. Remove it")
        for index, event in enumerate(self.events):
            affected = self.stations.get(event.weather or "")
            if affected and (affected.role == "pop" or affected.trace):
                reason = "replays a recording" if affected.trace else "has no antenna"
                problem = f"{event.weather} {reason}, so weather would change nothing. Name a gateway"
                raise KeyProblem(("events", index, "weather"), problem)
        return self

    @model_validator(mode="after")
    def _check_ecn(self) -> Self:
        """Check that `ecn: true` has a queue that can mark packets."""
        if not self.emulation.ecn or self.emulation.queue_discipline in CODEL_DISCIPLINES:
            return self
        if self.access.queue_discipline not in CODEL_DISCIPLINES:
            cause = (
                f"only codel and fq_codel mark packets, and the queues are {self.emulation.queue_discipline}"
            )
        elif not self.with_role("terminal"):
            cause = "access.queue_discipline applies to terminals, and no station has `role: terminal`"
        else:
            return self
        fix = "Set emulation.queue_discipline to codel or fq_codel, or remove this key"
        raise KeyProblem(("emulation", "ecn"), f"{cause}. {fix}")

    def _check_flows(self, path: KeyPath, flows: tuple[Flow, ...]) -> None:
        """Check that each flow joins two different nodes and is listed once.

        An end may be a satellite, so the names are checked later, once the constellation is loaded.
        """
        seen = set()
        for index, flow in enumerate(flows):
            if flow[0] == flow[1]:
                raise KeyProblem((*path, index), "a flow joins two different nodes")
            if flow in seen:
                raise KeyProblem((*path, index), "this flow is listed twice. Remove one")
            seen.add(flow)

    def _check_demands(self) -> None:
        seen = set()
        for index, (source, destination, _) in enumerate((self.traffic and self.traffic.demands) or ()):
            path = ("traffic", "demands", index)
            for name in (source, destination):
                self._check_station(path, name, self.stations)
            if source == destination or (source, destination) in seen:
                raise KeyProblem(path, "a demand joins two different stations, and is listed once")
            seen.add((source, destination))

    def _check_station(self, path: KeyPath, name: str, known: dict[str, Station]) -> None:
        if name not in known:
            raise KeyProblem(path, f"no station is called {name!r}. {choices(name, known)}".strip())
