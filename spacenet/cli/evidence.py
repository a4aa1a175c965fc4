"""Looks up what a finished run recorded along a flow's path, to explain what the flow measured."""

from bisect import bisect_left, bisect_right
from collections import Counter
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spacenet.readers.files.cells import cell_text
from spacenet.results.measured import LinkTraffic
from spacenet.results.reading import Run
from spacenet.results.tables import LINK_DROP_CAUSES, finite, read_table
from spacenet.scenario.schema import Flow

_MOST_TABLE_BYTES = 30 * 2**20
"""Longer tables would keep the user waiting for more than a few seconds after the run."""
_TABLES = ("ping.csv", "iperf.csv", "traffic.csv", "forwarding.csv")


class Reconvergence(NamedTuple):
    """The time from a change of the links until the routers' tables had followed it."""

    start_s: float
    end_s: float
    cause: str


class _RoutedPath(NamedTuple):
    """Where the forwarding tables sent one direction of a flow, from some time on."""

    time_s: float
    hops: set[tuple[int, int]]
    outcomes: set[str]


class Evidence:
    """A run folder's records, by flow and time. A `direction` is a (sender, receiver) pair of names."""

    def __init__(self, folder: Path) -> None:
        self.run = Run(folder)

    @property
    def is_too_long(self) -> bool:
        files = [self.run.path / name for name in _TABLES]
        return sum(file.stat().st_size for file in files if file.exists()) > _MOST_TABLE_BYTES

    def reconvergences(self, start_s: float, end_s: float) -> list[Reconvergence]:
        """Return the reconvergences that overlap this interval."""
        return [span for span in self._reconvergences if span.start_s <= end_s and start_s <= span.end_s]

    def outcomes(self, directions: list[Flow], start_s: float, end_s: float) -> set[str]:
        """Return the outcomes in forwarding.csv that held at some time in this interval."""
        return {outcome for path in self._paths(directions, start_s, end_s) for outcome in path.outcomes}

    def drops(self, directions: list[Flow], start_s: float, end_s: float) -> Counter[str]:
        """Return the packets that the links of the path dropped in this interval's seconds, by cause."""
        traffic = self._traffic_on_path(directions, start_s, end_s)
        counts = {cause: int(np.nansum(getattr(traffic, f"dropped_{cause}"))) for cause in LINK_DROP_CAUSES}
        return +Counter(counts)

    def marked(self, directions: list[Flow], start_s: float, end_s: float) -> int:
        """Return how many packets the links of the path marked with ECN in this interval's seconds."""
        return int(np.nansum(self._traffic_on_path(directions, start_s, end_s).marked))

    def queue(self, directions: list[Flow], time_s: float) -> tuple[float, str]:
        """Return the path's queueing delay in ms at the next whole second, and the link that held most."""
        traffic = self._traffic_on_path(directions, time_s, time_s)
        if not len(traffic):
            return 0.0, ""
        fullest, labels = np.argmax(traffic.queue_ms), self.run.world.nodes.labels
        link = f"{labels[traffic.sender[fullest]]} -> {labels[traffic.receiver[fullest]]}"
        return float(traffic.queue_ms.sum()), link

    def _traffic_on_path(self, directions: list[Flow], start_s: float, end_s: float) -> LinkTraffic:
        hops = {hop for path in self._paths(directions, start_s, end_s) for hop in path.hops}
        # A row of traffic.csv covers the second that ends at its time.
        first = np.searchsorted(self.run.traffic.time_s, start_s, "right")
        last = np.searchsorted(self.run.traffic.time_s, end_s + 1, "right")
        traffic = self.run.traffic.only(np.arange(first, last))
        row_hops = zip(traffic.sender.tolist(), traffic.receiver.tolist(), strict=True)
        return traffic.only(np.array([hop in hops for hop in row_hops], bool))

    def _paths(self, directions: list[Flow], start_s: float, end_s: float) -> list[_RoutedPath]:
        paths = []
        for direction in directions:
            history = self._path_histories.get(direction, [])
            first = max(0, bisect_left(history, start_s, key=lambda path: path.time_s) - 1)
            paths += history[first : bisect_right(history, end_s, key=lambda path: path.time_s)]
        return paths

    @cached_property
    def _reconvergences(self) -> list[Reconvergence]:
        return [
            Reconvergence(event["time_s"] - event["took_ms"] / 1000, event["time_s"], event["cause"])
            for event in self.run.events
            if event["kind"] == "reconverged"
        ]

    @cached_property
    def _path_histories(self) -> dict[Flow, list[_RoutedPath]]:
        nodes = self.run.world.nodes
        # A path gives a satellite by its number, and a node on the ground by its host name.
        labels = nodes.labels[: nodes.satellites] + nodes.host_names[nodes.satellites :]
        node_of = {label: node for node, label in enumerate(labels)}
        histories: dict[Flow, list[_RoutedPath]] = {}

        def add_row(time_s: str, source: str, destination: str, outcome: str, *cells: str) -> None:
            history = histories.setdefault((cell_text(source), cell_text(destination)), [])
            # Where the routing splits a flow, there are several rows with one time.
            if not history or history[-1].time_s != finite(time_s):
                history.append(_RoutedPath(finite(time_s), set(), set()))
            history[-1].hops.update(pairwise(node_of[label] for label in cells[-1].split()))
            history[-1].outcomes.add(outcome)

        list(read_table(self.run.path / "forwarding.csv", add_row))
        return histories
