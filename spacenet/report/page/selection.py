"""What of a run goes into the page. Up to the limits here that is all of it; past them, the page says so."""

import math
from collections.abc import Sequence

import numpy as np

from spacenet.common.arrays import Bools, Ints
from spacenet.planning.intervals import LinkIntervals
from spacenet.report.words import span
from spacenet.results.reading import Run
from spacenet.scenario.schema import Flow

# Round numbers that keep the page small enough for a browser. docs/guides/report.md has the sizes measured.
MOST_STEPS = 40_000
MOST_FLOWS = 50
MOST_FLOW_STEPS = 150_000
MOST_POSITIONS = 400_000
MOST_LINK_INTERVALS = 400_000

KEYFRAME_S = 120.0
KEYFRAME_MARGIN = 3
"""The page fits a polynomial through eight keyframes, which stays within a few metres of SGP4."""


class PageSelection:
    """The steps, flows, nodes and links that the page shows of `runs`, which share one scenario."""

    def __init__(self, runs: Sequence[Run], first_flow: Flow | None) -> None:
        self.runs = runs
        self.world = runs[0].world
        self.notes: list[str] = []
        self.stride = self._stride()
        self.steps = math.ceil(len(self.world.times_s) / self.stride)
        self.flows = self._flows(first_flow)
        self.paths = [run.paths(self.flows) for run in runs]
        frames = math.floor(self.world.scenario.duration_s / KEYFRAME_S) + 2 * KEYFRAME_MARGIN + 2
        self.keyframe_times_s = (np.arange(frames) - KEYFRAME_MARGIN) * KEYFRAME_S
        self.shown = self._shown_nodes()
        self.place: Ints = np.cumsum(self.shown) - 1
        """The page's number for each node that it shows."""
        self.links = self._links()

    def _stride(self) -> int:
        stride = math.ceil(len(self.world.times_s) / MOST_STEPS)
        if stride > 1:
            self.notes.append(f"the plan every {span(stride * self.world.scenario.step_s)}, not at each step")
        return stride

    def _flows(self, first: Flow | None) -> list[Flow]:
        flows, iperf = self.world.scenario.flow_pairs, self.runs[0].iperf
        most = max(1, min(MOST_FLOWS, MOST_FLOW_STEPS // (self.steps * len(self.runs))))
        if len(flows) <= most:
            return list(flows)
        self.notes.append(f"{most:,} of the {len(flows):,} flows (--flow picks another)")
        spread = {flows[index] for index in evenly(len(flows), most)}
        return sorted(flows, key=lambda flow: (flow != first, flow not in iperf, flow not in spread))[:most]

    def _shown_nodes(self) -> Bools:
        """Satellites on a path or in the corridor always stay; the others are sampled evenly."""
        satellites = self.world.nodes.satellites
        shown = np.ones(len(self.world.nodes), bool)
        most = MOST_POSITIONS // len(self.keyframe_times_s)
        if satellites <= most:
            return shown
        live = self.runs[0].live
        shown[:satellites] = live if live is not None and not live.all() else False
        for flow in (flow for paths in self.paths for flow in paths.values()):
            shown[[satellite for path in set(flow.paths) for satellite in path]] = True
        shown[[self.world.nodes.find(name) for flow in self.flows for name in flow]] = True
        others = np.flatnonzero(~shown)
        shown[others[evenly(len(others), most - int(shown[:satellites].sum()))]] = True
        if not shown.all():
            self.notes.append(f"{shown[:satellites].sum():,} of the {satellites:,} satellites")
        return shown

    def _links(self) -> list[LinkIntervals]:
        """Every run loses the same share of its links, so that none looks sparser than it is."""
        intervals = [_joined(run.isls, run.ground) for run in self.runs]
        rows = [np.flatnonzero(self.shown[one.links].all(axis=1)) for one in intervals]
        share = min(1.0, MOST_LINK_INTERVALS / max(1, sum(map(len, rows))))
        kept = [found[evenly(len(found), int(share * len(found)))] for found in rows]
        if (count := sum(map(len, kept))) < (total := sum(len(one.links) for one in intervals)):
            self.notes.append(f"{count:,} of the {total:,} links made during the run (paths are whole)")
        return [
            LinkIntervals(
                one.links[rows], -(-one.start[rows] // self.stride), -(-one.end[rows] // self.stride)
            )
            for one, rows in zip(intervals, kept, strict=True)
        ]


def evenly(total: int, most: int) -> Ints:
    """At most `most` of the numbers below `total`, evenly spread."""
    count = max(0, min(total, most))
    return np.arange(count) * total // max(count, 1)


def _joined(first: LinkIntervals, second: LinkIntervals) -> LinkIntervals:
    return LinkIntervals(
        np.concatenate((first.links, second.links)),
        np.concatenate((first.start, second.start)),
        np.concatenate((first.end, second.end)),
    )
