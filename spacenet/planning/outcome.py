"""This module sums up a timeline in a few figures per flow, and in warnings where a flow has no path."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from spacenet.common.arrays import Bools, Bytes, Floats
from spacenet.planning.advice import NONE_OVERHEAD, coverage_advice, why_partitioned, why_unlinked
from spacenet.planning.nodes import Target
from spacenet.planning.routes import NO_COVERAGE, OK, PARTITIONED
from spacenet.planning.timeline import Timeline

_MOST_WARNINGS = 5
_MOST_SAMPLES = 10
"""At most this many steps of an outage are diagnosed, because each costs as much as planning a step."""


def flow_figures(timeline: Timeline) -> list[dict[str, Any]]:
    """Return each flow's figures. Means are over the steps that have a path, and None if no step has one."""
    flows = timeline.world.scenario.flow_pairs
    steps = np.zeros((3, len(flows)), np.int64)
    totals: Floats = np.zeros((3, len(flows)))
    for routes in timeline.routes:
        steps[routes.status, np.arange(len(flows))] += 1
        totals += np.nan_to_num(np.array([routes.one_way_ms, routes.hops, routes.bottleneck_mbps]))
    return [
        {
            "source": source,
            "destination": destination,
            "steps": {"ok": ok, "no-coverage": uncovered, "partitioned": partitioned},
            "one_way_ms": round(ms / ok, 4) if ok else None,
            "hops": round(hops / ok, 4) if ok else None,
            "bottleneck_mbps": round(mbps / ok, 4 if mbps / ok >= 0.1 else 6) if ok else None,
        }
        for (source, destination), (ok, uncovered, partitioned), (ms, hops, mbps) in zip(
            flows, steps.T.tolist(), totals.T.tolist(), strict=True
        )
    ]


def has_any_path(timeline: Timeline) -> bool:
    return any((routes.status == OK).any() for routes in timeline.routes)


def can_be_linked(timeline: Timeline, link: Target) -> bool:
    """Return whether the plan may ever have this link.

    Any ground link counts as possible, because a fault elsewhere may bring it about.
    """
    return timeline.world.nodes.is_station(link[1]) or bool(
        (timeline.intended.links == link).all(axis=1).any()
    )


def event_warnings(timeline: Timeline) -> list[str]:
    """Return warnings of events that do nothing, which could otherwise pass for events that did no harm."""
    world = timeline.world
    warnings = [
        f"The event at {event.at_s:g} s never happens: the run lasts {world.scenario.duration_s:g} s."
        for event in world.scenario.events
        if event.at_s >= world.scenario.duration_s
    ]
    warnings += world.fading.warnings(timeline.schedule.weather)
    return warnings + [
        f"Failing {world.nodes.label(fault.target)} does nothing: the plan never has that link."
        for fault in timeline.schedule.faults
        if len(fault.target) == 2 and not can_be_linked(timeline, fault.target)
    ]


def outage_warnings(timeline: Timeline) -> list[str]:
    """Return warnings of stations that have no link, and of flows whose ends no path joins.

    A station or a flow's end that the scenario itself fails gets no warning.
    """
    world = timeline.world
    unlinked = _Outages(len(world.nodes))
    partitioned = _Outages(len(world.flows))
    for step, routes in enumerate(timeline.routes):
        if (routes.status == OK).all():
            continue
        is_up = np.ones(len(world.nodes), bool)
        failed = timeline.schedule.at(world.times_s[step]).failed
        is_up[[target[0] for target in failed if len(target) == 1]] = False
        partitioned.add(step, (routes.status == PARTITIONED) & is_up[world.flows].all(axis=1))
        if (routes.status == NO_COVERAGE).any():
            is_alone = np.zeros(len(world.nodes), bool)
            is_alone[world.flows] = True
            is_alone[: world.nodes.satellites] = is_alone[timeline.ground.at(step)[:, 1]] = False
            is_alone[world.fibre(timeline.schedule.at(world.times_s[step])).ends] = False
            unlinked.add(step, is_alone & is_up)
    return [
        *unlinked.warnings(partial(_unlinked_warning, timeline), "stations"),
        *partitioned.warnings(partial(_partition_warning, timeline), "flows"),
    ]


class _Outages:
    """This records the steps at which each of a number of stations or flows had an outage."""

    def __init__(self, count: int) -> None:
        self._totals = np.zeros(count, np.int64)
        self._packed: dict[int, Bytes] = {}

    def add(self, step: int, is_out: Bools) -> None:
        self._totals += is_out
        self._packed[step] = np.packbits(is_out, bitorder="little")

    def warnings(self, describe: Callable[[int, list[int]], str], plural_noun: str) -> list[str]:
        """Return a warning for each of the few with the longest outages, and a count of the rest."""
        worst = np.argsort(-self._totals, kind="stable")[: np.count_nonzero(self._totals)]
        warnings = [
            describe(
                index, [step for step, bits in self._packed.items() if bits[index // 8] >> index % 8 & 1]
            )
            for index in worst[:_MOST_WARNINGS].tolist()
        ]
        more = len(worst) - _MOST_WARNINGS
        return warnings if more <= 0 else [*warnings, f"The same goes for {more} more {plural_noun}."]


def _unlinked_warning(timeline: Timeline, station: int, steps: list[int]) -> str:
    world = timeline.world
    name = world.nodes.labels[station]
    share = f"for {len(steps)} of {len(timeline.routes)} steps"
    causes = dict.fromkeys(why_unlinked(timeline, station, step) for step in _samples(timeline, steps))
    advice = coverage_advice(world, station, steps[len(steps) // 2])
    if list(causes) == [NONE_OVERHEAD]:
        return f"No satellite is overhead at {name} {share}. {advice}"
    sentences = (cause or f"At times no satellite is overhead. {advice}" for cause in causes)
    return f"{name} has no link {share}. {' '.join(sentences)}"


def _partition_warning(timeline: Timeline, flow: int, steps: list[int]) -> str:
    ends = " and ".join(timeline.world.nodes.labels[end] for end in timeline.world.flows[flow])
    return (
        f"The network is partitioned between {ends} for {len(steps)} of {len(timeline.routes)} steps: no "
        f"chain of links joins them. {why_partitioned(timeline, flow, steps[len(steps) // 2])}"
    )


def _samples(timeline: Timeline, steps: list[int]) -> list[int]:
    """Return the first of these steps under each of a few different sets of faults and weather."""
    edges_s = sorted(timeline.schedule.edges_s())
    first = np.unique(np.searchsorted(edges_s, timeline.world.times_s[steps], "right"), return_index=True)[1]
    return [steps[index] for index in first[:_MOST_SAMPLES]]
