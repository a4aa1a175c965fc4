"""Opens a run folder, whether the run has finished, was killed or is still going.

Nothing is planned again and no plug-in is loaded. The network at any step is rebuilt from the stored
satellites and links.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, link_keys
from spacenet.orbits.constellation import Constellation
from spacenet.orbits.omm import read_omm_csv
from spacenet.planning.conditions import Schedule, read_schedule
from spacenet.planning.events import Record
from spacenet.planning.intervals import LinkIntervals
from spacenet.planning.network import Links, isl_links
from spacenet.planning.routes import STATUSES
from spacenet.planning.world import World
from spacenet.readers.files.cells import cell_text, text_cell
from spacenet.readers.units import parse_instant
from spacenet.results.link_rates import use_sampled_models
from spacenet.results.measured import IperfSeconds, LinkTraffic, Probes, read_by_flow, read_traffic
from spacenet.results.records import RunSummary, read_record
from spacenet.results.tables import damaged, finite, finite_or_nan, read_events, read_table
from spacenet.results.writing import FORMAT, Summary
from spacenet.scenario.loading import load_scenario
from spacenet.scenario.schema import Flow


@dataclass(frozen=True)
class FlowPaths:
    """One flow's planned paths, a row per step. Delay and bottleneck are NaN where there is no path."""

    status: Ints
    one_way_ms: Floats
    bottleneck_mbps: Floats
    paths: list[tuple[int, ...]]
    """The indices of the satellites, gateways and relays on each step's path."""

    @property
    def hops(self) -> Floats:
        return np.array([len(path) or np.nan for path in self.paths], float)


def _step_finder(world: World) -> Callable[[str], int]:
    """Return a function that turns a table's `time_s` cell into a step's index."""

    @lru_cache(maxsize=1)
    def step_of(time_s: str) -> int:
        if not 0 <= (step := round(finite(time_s) / world.scenario.step_s)) < len(world.times_s):
            raise ValueError(f"{time_s} s is outside the run")
        return step

    return step_of


class Run:
    """A run folder, open for reading. Each file is read only once, when it is first needed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.summary: Summary = read_record(path / "summary.json", FORMAT, RunSummary)
        self._known_traffic: LinkTraffic | None = None

    def resume(self, earlier: "Run") -> None:
        """Reuse what an earlier reading of this run has parsed, so that following it costs little CPU."""
        self.world = earlier.world
        self._known_traffic = earlier.traffic

    @property
    def emulation(self) -> dict[str, Any] | None:
        """Return the summary's `emulation` key, or None for a plan.

        Only an emulation can be incomplete, so an incomplete summary without the key gives an empty dict.
        """
        emulation: dict[str, Any] | None = self.summary.get("emulation")
        return {} if emulation is None and not self.summary["complete"] else emulation

    @cached_property
    def world(self) -> World:
        file = self.path / "scenario.yaml"
        if not file.is_file():
            raise damaged(file, "missing")
        scenario = load_scenario(file)
        use_sampled_models(self.path, scenario)
        start = scenario.start or parse_instant(self.summary["start"])
        file = self.path / "elements.csv"
        try:
            elements = read_omm_csv(file.read_text(encoding="utf-8-sig", errors="replace")).elements
        except OSError as error:
            raise damaged(file, f"cannot be read: {error.strerror}") from None
        if len(elements) != (used := self.summary["satellites"]["used"]):
            raise damaged(file, f"holds {len(elements)} satellites, but the run used {used}")
        return World(scenario, Constellation(elements, start, synthetic=self.summary["synthetic"]))

    @cached_property
    def schedule(self) -> Schedule:
        """Return the scenario's faults and weather. Faults injected by hand are only in `events`."""
        return read_schedule(self.world.scenario, self.world.nodes)

    @cached_property
    def isls(self) -> LinkIntervals:
        return self._intervals("isls.csv", self._satellites)

    @cached_property
    def ground(self) -> LinkIntervals:
        nodes = self.world.nodes
        return self._intervals("ground.csv", {name: nodes.station(name) for name in nodes.stations})

    @cached_property
    def live(self) -> Bools | None:
        """Return a mask of the satellites that ran as emulated nodes, or None for a plan."""
        if self.emulation is None:
            return None
        all_live = self.emulation.get("nodes") == "all"
        return np.isin(self.world.constellation.numbers, self.emulation.get("live") or []) | all_live

    @cached_property
    def pings(self) -> dict[Flow, Probes]:
        columns_by_flow = read_by_flow(self.path / "ping.csv")
        return {flow: Probes(*columns).in_time_order() for flow, columns in columns_by_flow.items()}

    @cached_property
    def expected(self) -> dict[Flow, Floats]:
        """Return the expected probes of each flow that has a terminal.

        Each array has a row of send times and a row of round trips, in which a lost probe is NaN.
        """
        return read_by_flow(file) if (file := self.path / "expected.csv").exists() else {}

    @cached_property
    def iperf(self) -> dict[Flow, IperfSeconds]:
        """Return the rows of iperf.csv by (sender, receiver)."""
        columns_by_flow = read_by_flow(self.path / "iperf.csv")
        return {flow: IperfSeconds(*columns).in_time_order() for flow, columns in columns_by_flow.items()}

    @cached_property
    def traffic(self) -> LinkTraffic:
        def is_planned(low: int, high: int) -> bool:
            intervals = self.ground if self.world.nodes.is_station(high) else self.isls
            return bool((intervals.links == (low, high)).all(axis=1).any())

        return read_traffic(self.path / "traffic.csv", self.world.nodes, is_planned, self._known_traffic)

    @cached_property
    def events(self) -> list[Record]:
        return read_events(self.path / "events.jsonl")

    def paths(self, flows: Sequence[Flow]) -> dict[Flow, FlowPaths]:
        """Return the planned paths of only the given flows, since `paths.csv` can have millions of rows."""
        path, world = self.path / "paths.csv", self.world
        steps = len(world.times_s)
        step_of = _step_finder(world)
        status_of = {name: code for code, name in enumerate(STATUSES)}
        node_of = {label: node for node, label in enumerate(world.nodes.path_labels)}
        parsed_paths: dict[str, tuple[int, ...]] = {}
        paths_by_flow = {
            flow: FlowPaths(np.full(steps, -1), np.full(steps, np.nan), np.full(steps, np.nan), [()] * steps)
            for flow in flows
        }

        def parse(time_s: str, a: str, b: str, status: str, _: str, delay: str, rate: str, text: str) -> None:
            if (flow_paths := paths_by_flow.get((cell_text(a), cell_text(b)))) is None:
                return
            step = step_of(time_s)
            if text not in parsed_paths:
                parsed_paths[text] = tuple(node_of[label] for label in text.split())
            flow_paths.status[step] = status_of[status]
            flow_paths.paths[step] = parsed_paths[text]
            flow_paths.one_way_ms[step] = finite_or_nan(delay)
            flow_paths.bottleneck_mbps[step] = finite_or_nan(rate)

        list(read_table(path, parse))
        for flow, flow_paths in paths_by_flow.items():
            if (flow_paths.status < 0).any():
                missing_s = world.times_s[np.argmin(flow_paths.status)]
                raise damaged(path, f"no row for {' to '.join(flow)} at {missing_s:g} s")
        return paths_by_flow

    def delays_ms(self) -> Floats:
        """Return one-way delays, with a row per step and a column per flow. NaN means no path."""
        world = self.world
        column = {
            (text_cell(a), text_cell(b)): index for index, (a, b) in enumerate(world.scenario.flow_pairs)
        }
        delays_ms = np.full((len(world.times_s), len(column)), np.nan)
        step_of = _step_finder(world)

        def parse(time_s: str, a: str, b: str, _status: str, _hops: str, delay: str, *_: str) -> None:
            delays_ms[step_of(time_s), column[a, b]] = finite_or_nan(delay)

        list(read_table(self.path / "paths.csv", parse))
        return delays_ms

    def links(self, step: int) -> Links:
        """Return every link that was up at a step: between satellites, to the ground, and over fibre."""
        scenario, position_km = self.world.scenario, self.world.position_km(step)
        conditions = self.schedule.at(self.world.times_s[step])
        ground = self.world.ground_links(step, self.ground.at(step), position_km, conditions)
        isls = isl_links(scenario, self.isls.at(step), position_km)
        return isls.joined(ground).joined(self.world.fibre(conditions))

    @cached_property
    def _satellites(self) -> dict[str, int]:
        nodes = self.world.nodes
        return {label: node for node, label in enumerate(nodes.labels[: nodes.satellites])}

    def _intervals(self, name: str, first_ends: dict[str, int]) -> LinkIntervals:
        """Read isls.csv or ground.csv. `first_ends` maps the names in the third column to nodes."""

        def parse(start_s: str, end_s: str, a: str, b: str) -> tuple[float, float, int, int]:
            return finite(start_s), finite(end_s), first_ends[cell_text(a)], self._satellites[b]

        rows = np.fromiter(chain.from_iterable(read_table(self.path / name, parse)), float).reshape(-1, 4)
        links = np.sort(rows[:, 2:].astype(np.int64), axis=1)
        start, end = (
            np.searchsorted(self.world.times_s, time_s - 1e-9) for time_s in (rows[:, 0], rows[:, 1])
        )
        order = np.lexsort((link_keys(links), start))
        return LinkIntervals(links[order], start[order], end[order])
