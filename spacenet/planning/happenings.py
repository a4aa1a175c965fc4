"""What a timeline has in store, as the records of `events.jsonl`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from spacenet.planning.conditions import Fault
from spacenet.planning.nodes import Nodes
from spacenet.planning.timeline import Timeline

Record = dict[str, Any]


def planned_events(timeline: Timeline) -> list[Record]:
    replans = [{"kind": "replan", **asdict(replan)} for replan in timeline.replans]
    records = [*replans, *_handovers(timeline), *_faults(timeline), *_weather(timeline)]
    inside = [record for record in records if record["time_s"] < timeline.world.scenario.duration_s]
    return sorted(inside, key=lambda record: record["time_s"])


def fault_record(nodes: Nodes, fault: Fault, *, restored: bool) -> Record:
    target = nodes.label(fault.target)
    if restored:
        return {"time_s": fault.end_s, "kind": "restore", "target": target}
    return {"time_s": fault.start_s, "kind": "fault", "target": target, "silent": fault.silent}


def _handovers(timeline: Timeline) -> Iterator[Record]:
    world, ground = timeline.world, timeline.ground
    changes: dict[tuple[int, int], dict[str, list[int]]] = defaultdict(lambda: {"from": [], "to": []})
    lives = zip(ground.links.tolist(), ground.start.tolist(), ground.end.tolist(), strict=True)
    for (satellite, station), start, end in lives:
        for step, side in ((start, "to"), (end, "from")):
            if 0 < step < len(world.times_s):
                changes[step, station][side].append(int(world.constellation.numbers[satellite]))
    for (step, station), sides in sorted(changes.items()):
        time_s = float(world.times_s[step])
        yield {"time_s": time_s, "kind": "handover", "station": world.nodes.labels[station], **sides}


def _faults(timeline: Timeline) -> Iterator[Record]:
    for fault in timeline.schedule.faults:
        yield fault_record(timeline.world.nodes, fault, restored=False)
        yield fault_record(timeline.world.nodes, fault, restored=True)


def _weather(timeline: Timeline) -> Iterator[Record]:
    schedule = timeline.schedule
    changes = {(time_s, one.station) for one in schedule.weather for time_s in (one.start_s, one.end_s)}
    for time_s, station in sorted(changes):
        loss_db = schedule.at(time_s).weather_loss_db.get(station, 0.0)
        name = timeline.world.nodes.labels[station]
        yield {"time_s": time_s, "kind": "weather", "station": name, "loss_db": loss_db}
