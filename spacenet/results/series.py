"""What a run folder holds for each flow over time: its planned paths, its probes and its throughput."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from spacenet.arrays import Bools, Floats, Ints
from spacenet.planning.routes import STATUSES
from spacenet.planning.world import World
from spacenet.results.rows import damaged, finite, finite_or_nan, read_table
from spacenet.results.tables import cell_text, text_cell
from spacenet.scenario.schema import Flow


@dataclass(frozen=True)
class FlowPaths:
    """Parallel, a row per step. Delay and bottleneck are NaN where there is no path."""

    status: Ints
    one_way_ms: Floats
    bottleneck_mbps: Floats
    paths: list[tuple[int, ...]]
    """Satellites by index."""

    @property
    def hops(self) -> Floats:
        return np.array([len(path) or np.nan for path in self.paths], float)


@dataclass(frozen=True)
class Samples:
    """Parallel, in order of time. NaN stands for a lost probe, or for a plan that had no path."""

    time_s: Floats
    measured: Floats
    predicted: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def only(self, rows: Bools | Ints) -> "Samples":
        return Samples(self.time_s[rows], self.measured[rows], self.predicted[rows])


NO_SAMPLES = Samples(np.empty(0), np.empty(0), np.empty(0))


def read_samples(path: Path) -> dict[Flow, Samples]:
    """`ping.csv` or `iperf.csv`, by (source, destination)."""
    found: dict[Flow, list[tuple[float, float, float]]] = {}

    def parse(time_s: str, source: str, destination: str, measured: str, predicted: str) -> None:
        row = finite(time_s), finite_or_nan(measured), finite_or_nan(predicted)
        found.setdefault((source, destination), []).append(row)

    list(read_table(path, parse))
    unsorted = {(cell_text(a), cell_text(b)): Samples(*np.array(rows).T) for (a, b), rows in found.items()}
    return {flow: one.only(np.argsort(one.time_s, kind="stable")) for flow, one in unsorted.items()}


def read_delays_ms(path: Path, world: World) -> Floats:
    """One-way, with a row per step and a column per flow; NaN where there is no path."""
    column = {(text_cell(a), text_cell(b)): index for index, (a, b) in enumerate(world.scenario.flow_pairs)}
    delays_ms, step_of = np.full((len(world.times_s), len(column)), np.nan), _step_finder(world)

    def parse(time_s: str, a: str, b: str, _status: str, _hops: str, delay: str, *_: str) -> None:
        delays_ms[step_of(time_s), column[a, b]] = finite_or_nan(delay)

    list(read_table(path, parse))
    return delays_ms


def read_paths(path: Path, world: World, flows: Sequence[Flow]) -> dict[Flow, FlowPaths]:
    """Only the flows asked for are kept, since `paths.csv` can have millions of rows."""
    steps, step_of = len(world.times_s), _step_finder(world)
    index = {label: node for node, label in enumerate(world.nodes.labels[: world.nodes.satellites])}
    status_of = {name: code for code, name in enumerate(STATUSES)}
    known: dict[str, tuple[int, ...]] = {}
    found = {
        flow: FlowPaths(np.full(steps, -1), np.full(steps, np.nan), np.full(steps, np.nan), [()] * steps)
        for flow in flows
    }

    def parse(time_s: str, a: str, b: str, status: str, _: str, delay: str, rate: str, text: str) -> None:
        if (one := found.get((cell_text(a), cell_text(b)))) is None:
            return
        step = step_of(time_s)
        if text not in known:
            known[text] = tuple(index[label] for label in text.split())
        one.status[step], one.paths[step] = status_of[status], known[text]
        one.one_way_ms[step], one.bottleneck_mbps[step] = finite_or_nan(delay), finite_or_nan(rate)

    list(read_table(path, parse))
    for flow, one in found.items():
        if (one.status < 0).any():
            missing_s = world.times_s[np.argmin(one.status)]
            raise damaged(path, f"no row for {' to '.join(flow)} at {missing_s:g} s")
    return found


def _step_finder(world: World) -> Callable[[str], int]:
    @lru_cache(maxsize=1)
    def step_of(time_s: str) -> int:
        if not 0 <= (step := round(finite(time_s) / world.scenario.step_s)) < len(world.times_s):
            raise ValueError(f"{time_s} s is outside the run")
        return step

    return step_of
