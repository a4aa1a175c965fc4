"""Selects what the page shows of a run. Within the limits here it shows all; past them, it says so."""

import math
from collections.abc import Sequence

import numpy as np

from spacenet.common.arrays import Bools, Ints
from spacenet.planning.intervals import LinkIntervals
from spacenet.report.words import span
from spacenet.results.reading import Run
from spacenet.scenario.schema import Flow

# These round numbers keep the page small enough for a browser. docs/guides/report.md has measured sizes.
MOST_STEPS = 40_000
MOST_FLOWS = 50
MOST_FLOW_STEPS = 150_000
MOST_POSITIONS = 400_000
MOST_LINK_INTERVALS = 400_000

KEYFRAME_S = 120.0
KEYFRAME_MARGIN = 3
"""The page fits a polynomial through eight keyframes, which stays within a few metres of SGP4."""


class PageSelection:
    """The steps, flows, nodes and links that the page shows of some runs that share one scenario."""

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
        """Return how many of the plan's steps make one step of the page."""
        stride = math.ceil(len(self.world.times_s) / MOST_STEPS)
        if stride > 1:
            self.notes.append(f"the plan every {span(stride * self.world.scenario.step_s)}, not at each step")
        return stride

    def _flows(self, first: Flow | None) -> list[Flow]:
        """Choose the flows: `first`, then those with iperf3 results, then an even sample of the rest."""
        flows, iperf = self.world.scenario.flow_pairs, self.runs[0].iperf
        limit = max(1, min(MOST_FLOWS, MOST_FLOW_STEPS // (self.steps * len(self.runs))))
        if len(flows) <= limit:
            return list(flows)
        self.notes.append(f"{limit:,} of the {len(flows):,} flows (--flow picks another)")
        spread = {flows[index] for index in evenly(len(flows), limit)}
        return sorted(flows, key=lambda flow: (flow != first, flow not in iperf, flow not in spread))[:limit]

    def _shown_nodes(self) -> Bools:
        """Return a mask of the nodes to show.

        Satellites on a path or in the corridor are always shown, and the others are sampled evenly.
        """
        satellites = self.world.nodes.satellites
        shown = np.ones(len(self.world.nodes), bool)
        limit = MOST_POSITIONS // len(self.keyframe_times_s)
        if satellites <= limit:
            return shown
        live = self.runs[0].live
        shown[:satellites] = live if live is not None and not live.all() else False
        for flow in (flow for paths in self.paths for flow in paths.values()):
            shown[[satellite for path in set(flow.paths) for satellite in path]] = True
        shown[[self.world.nodes.find(name) for flow in self.flows for name in flow]] = True
        hidden = np.flatnonzero(~shown)
        shown[hidden[evenly(len(hidden), limit - int(shown[:satellites].sum()))]] = True
        if not shown.all():
            self.notes.append(f"{shown[:satellites].sum():,} of the {satellites:,} satellites")
        return shown

    def _links(self) -> list[LinkIntervals]:
        """Return each run's links. All runs are thinned by the same share, so that none looks sparser."""
        intervals = [_joined(run.isls, run.ground) for run in self.runs]
        rows = [np.flatnonzero(self.shown[run_links.links].all(axis=1)) for run_links in intervals]
        share = min(1.0, MOST_LINK_INTERVALS / max(1, sum(map(len, rows))))
        kept = [run_rows[evenly(len(run_rows), int(share * len(run_rows)))] for run_rows in rows]
        if (count := sum(map(len, kept))) < (total := sum(len(run_links.links) for run_links in intervals)):
            self.notes.append(f"{count:,} of the {total:,} links made during the run (paths are whole)")
        return [
            LinkIntervals(
                run_links.links[rows],
                -(-run_links.start[rows] // self.stride),
                -(-run_links.end[rows] // self.stride),
            )
            for run_links, rows in zip(intervals, kept, strict=True)
        ]


def evenly(total: int, limit: int) -> Ints:
    """Return at most `limit` of the numbers below `total`, evenly spread."""
    count = max(0, min(total, limit))
    return np.arange(count) * total // max(count, 1)


def _joined(first: LinkIntervals, second: LinkIntervals) -> LinkIntervals:
    return LinkIntervals(
        np.concatenate((first.links, second.links)),
        np.concatenate((first.start, second.start)),
        np.concatenate((first.end, second.end)),
    )
