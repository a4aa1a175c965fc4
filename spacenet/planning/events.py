"""This module lists what happens in a timeline, as the records of `events.jsonl`."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from spacenet.common.arrays import Ints
from spacenet.planning.conditions import Schedule
from spacenet.planning.nodes import Nodes
from spacenet.planning.timeline import Timeline

Record = dict[str, Any]


def planned_events(timeline: Timeline) -> list[Record]:
    world = timeline.world
    ground = timeline.ground
    last_s = np.nextafter(world.scenario.duration_s, 0)
    records = [*replan_records(timeline), *condition_records(world.nodes, timeline.schedule, -1.0, last_s)]
    by_end = np.argsort(ground.end)
    steps = np.arange(len(world.times_s) + 1)
    first_ended = np.searchsorted(ground.end[by_end], steps)
    first_begun = np.searchsorted(ground.start, steps)
    for step in sorted({*ground.start.tolist(), *ground.end.tolist()} - {0, len(world.times_s)}):
        ended = ground.links[by_end[first_ended[step] : first_ended[step + 1]]]
        begun = ground.links[first_begun[step] : first_begun[step + 1]]
        records += handover_records(world.nodes, float(world.times_s[step]), ended, begun)
    return sorted(records, key=lambda record: record["time_s"])


def replan_records(timeline: Timeline) -> list[Record]:
    return [{"kind": "replan", **asdict(replan)} for replan in timeline.replans]


def handover_records(nodes: Nodes, time_s: float, before: Ints, after: Ints) -> Iterator[Record]:
    """Yield a record for each station whose (satellite, station) links differ before and after a time."""
    old, new = set(map(tuple, before.tolist())), set(map(tuple, after.tolist()))
    changes: dict[int, dict[str, list[int]]] = {}
    for side, links in (("from", old - new), ("to", new - old)):
        for satellite, station in sorted(links):
            changes.setdefault(station, {"from": [], "to": []})[side].append(int(nodes.labels[satellite]))
    for station, sides in sorted(changes.items()):
        yield {"time_s": time_s, "kind": "handover", "station": nodes.labels[station], **sides}


def condition_records(nodes: Nodes, schedule: Schedule, after_s: float, until_s: float) -> Iterator[Record]:
    """Yield the faults and weather that begin or end later than `after_s`, and no later than `until_s`."""
    restored: set[tuple[float, str]] = set()
    for fault in schedule.faults:
        target = nodes.label(fault.target)
        if after_s < fault.start_s <= until_s:
            yield {"time_s": fault.start_s, "kind": "fault", "target": target, "silent": fault.silent}
        if after_s < fault.end_s <= until_s and (fault.end_s, target) not in restored:
            restored.add((fault.end_s, target))
            # Where faults overlap, the target is back only when the last one ends.
            if fault.target not in schedule.at(fault.end_s).failed:
                yield {"time_s": fault.end_s, "kind": "restore", "target": target}
    changes = {
        (time_s, weather.station)
        for weather in schedule.weather
        for time_s in (weather.start_s, weather.end_s)
    }
    for time_s, station in sorted(changes):
        if after_s < time_s <= until_s:
            spell = schedule.at(time_s).weather.get(station)
            loss: Record = {"loss_db": spell.loss_db if spell else 0.0}
            if spell and spell.rain_mm_h:
                loss = {"loss_db": None, "rain_mm_h": spell.rain_mm_h}
            yield {"time_s": time_s, "kind": "weather", "station": nodes.labels[station], **loss}
