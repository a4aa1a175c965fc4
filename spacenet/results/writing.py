"""Writes a plan into a run folder, with whatever its algorithm needs to run again."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spacenet.common.progress import Progress, no_progress
from spacenet.orbits.omm import omm_csv
from spacenet.planning.events import Record, planned_events
from spacenet.planning.expected import Expectation, probe_times_s, terminal_flows
from spacenet.planning.forwarding import PathChange
from spacenet.planning.intervals import LinkIntervals
from spacenet.planning.outcome import event_warnings, flow_figures, outage_warnings
from spacenet.planning.timeline import Timeline
from spacenet.planning.world import World
from spacenet.readers.files.cells import text_cell
from spacenet.readers.stations import Station
from spacenet.readers.units import instant_text, number_text
from spacenet.results.folder import RunFolder
from spacenet.results.link_rates import keep_link_models
from spacenet.results.path_lines import path_lines
from spacenet.results.tables import COLUMNS, csv_text, number_cell, write_rows
from spacenet.scenario.constellation import ConstellationSpec
from spacenet.scenario.experiment import Emulation
from spacenet.scenario.loading import scenario_yaml
from spacenet.scenario.network import Topology
from spacenet.topology.link_file import LinkFile
from spacenet.topology.plugin import Plugin
from spacenet.topology.window import ReservedLinks
from spacenet.version import __version__

FORMAT = 1
Summary = dict[str, Any]

_LINKS_FILE = "links.csv"
_ONE_LINE = json.JSONEncoder(ensure_ascii=False)


def write_plan(folder: RunFolder, timeline: Timeline, progress: Progress = no_progress) -> Summary:
    """Write every file of a plan. The summary comes last, as the sign that the rest is complete."""
    write_inputs(folder, timeline)
    write_timeline(folder, timeline, progress)
    if timeline.forwarding:
        write_table(folder, "forwarding.csv", forwarding_rows(timeline.world, timeline.forwarding.changes))
    folder.write("events.jsonl", "".join(map(event_line, planned_events(timeline))))
    summary = plan_summary(timeline)
    write_summary(folder, summary)
    return summary


def write_inputs(folder: RunFolder, timeline: Timeline) -> None:
    """Write the scenario and copies of the files that it names, so that the folder alone repeats the run."""
    world = timeline.world
    kept = {"topology": _keep_algorithm(folder, timeline), "links": keep_link_models(folder, timeline)}
    kept["emulation"] = _keep_routing(folder, timeline)
    scenario = world.scenario.model_copy(update={**kept, "stations": _keep_station_files(folder, world)})
    folder.write("elements.csv", omm_csv(world.constellation.elements))
    if not world.constellation.synthetic:
        scenario = scenario.model_copy(update={"constellation": ConstellationSpec(elements="elements.csv")})
    folder.write("scenario.yaml", scenario_yaml(scenario))


def write_timeline(folder: RunFolder, timeline: Timeline, progress: Progress = no_progress) -> None:
    """Write the plan's links and paths, and the expected probes if a flow has a terminal."""
    world = timeline.world
    write_table(folder, "isls.csv", _interval_rows(world, timeline.isls))
    ground = _interval_rows(world, timeline.ground)
    write_table(folder, "ground.csv", ((*times, station, satellite) for *times, satellite, station in ground))
    with folder.replacing("paths.csv") as file:
        write_rows(file, [COLUMNS["paths.csv"]])
        file.writelines(path_lines(timeline, progress))
    if terminal_flows(world):
        with folder.replacing("expected.csv") as file:
            write_rows(file, [COLUMNS["expected.csv"]])
            file.writelines(_expected_lines(timeline))


def write_table(folder: RunFolder, name: str, rows: Iterable[Sequence[object]]) -> None:
    with folder.replacing(name) as file:
        write_rows(file, [COLUMNS[name]])
        write_rows(file, rows)


def forwarding_rows(world: World, changes: Iterable[PathChange]) -> Iterator[list[str]]:
    nodes = world.nodes
    for time_s, ends, (outcome, share, path), *delays_ms in changes:
        names = (nodes.host_names[node] if nodes.is_station(node) else nodes.labels[node] for node in path)
        yield [
            *(number_text(round(time_s, 6)), *(text_cell(nodes.labels[end]) for end in ends), outcome),
            *(f"{share:.6g}", *(number_cell(delay_ms, 6) for delay_ms in delays_ms), " ".join(names)),
        ]


def write_summary(folder: RunFolder, summary: Summary) -> None:
    write_json(folder, "summary.json", summary)


def write_json(folder: RunFolder, name: str, record: dict[str, Any]) -> None:
    folder.write(name, json.dumps(record, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def event_line(record: Record) -> str:
    """Return an event as a line of JSON, with `time_s` and `kind` as its first keys."""
    ordered = {"time_s": round(record["time_s"], 6), "kind": record["kind"]}
    return _ONE_LINE.encode({**ordered, **record, **ordered}) + "\n"


def plan_summary(timeline: Timeline) -> Summary:
    scenario, constellation = timeline.world.scenario, timeline.world.constellation
    expected, flows = Expectation(timeline), flow_figures(timeline)
    for flow in expected.flows:
        flows[flow]["expected"] = expected.figures(flow)
    for flow, figures in timeline.forwarding.figures.items() if timeline.forwarding else ():
        flows[flow]["forwarding"] = figures
    return {
        "format": FORMAT,
        "version": __version__,
        "name": scenario.name,
        "complete": True,
        "start": instant_text(constellation.start),
        "duration_s": scenario.duration_s,
        "step_s": scenario.step_s,
        "algorithm": timeline.named_algorithm.name,
        "topology": {"notes": timeline.named_algorithm.notes.lines, **timeline.named_algorithm.notes.figures},
        "synthetic": constellation.synthetic,
        "source": scenario.constellation.source,
        "satellites": constellation.accounts(),
        "max_rate_mbps": scenario.emulation.max_rate_mbps,
        "flows": flows,
        "notes": [*timeline.world.notes, *expected.notes()],
        "warnings": [
            *timeline.world.warnings,
            *outage_warnings(timeline),
            *event_warnings(timeline),
            *expected.warnings(),
        ],
    }


def _interval_rows(world: World, intervals: LinkIntervals) -> Iterator[tuple[str, str, str, str]]:
    times = [*map(number_text, world.times_s), number_text(world.scenario.duration_s)]
    labels = [text_cell(label) for label in world.nodes.labels]
    columns = *intervals.links.T.tolist(), intervals.start.tolist(), intervals.end.tolist()
    for low, high, start, end in zip(*columns, strict=True):
        yield times[start], times[end], labels[low], labels[high]


def _expected_lines(timeline: Timeline) -> Iterator[str]:
    expected, names = Expectation(timeline), timeline.world.scenario.flow_pairs
    flows = [csv_text([list(map(text_cell, names[flow]))]).removesuffix("\n") for flow in expected.flows]
    rtts_ms = np.array([expected.probes_ms(flow) for flow in expected.flows]).T
    for sent_s, row in zip(probe_times_s(timeline.world), rtts_ms, strict=True):
        for flow, rtt_ms in zip(flows, row.tolist(), strict=True):
            yield f"{sent_s:.6f},{flow},{number_cell(rtt_ms, 3)}\n"


def _keep_station_files(folder: RunFolder, world: World) -> dict[str, Station]:
    """Copy recordings and tracks into the folder, and return a `stations` key that names the copies."""
    copies: dict[str, dict[str, str]] = {"traces": {}, "tracks": {}}

    def copy_of(kind: str, path: str) -> str:
        if path not in (copy_paths := copies[kind]):
            # A Mahimahi file's name tells its direction, so each copy keeps its name, in a folder of its own.
            copy_paths[path] = f"{kind}/{len(copy_paths) + 1}/{Path(path).name}"
            folder.write_bytes(copy_paths[path], Path(path).read_bytes())
        return copy_paths[path]

    stations = {}
    for name, station in world.scenario.stations.items():
        changes: dict[str, object] = {"trace": copy_of("traces", station.trace)} if station.trace else {}
        if station.track and station.track.file:
            changes["track"] = station.track.model_copy(
                update={"file": copy_of("tracks", station.track.file)}
            )
        stations[name] = station.model_copy(update=changes) if changes else station
    return stations


def _keep_routing(folder: RunFolder, timeline: Timeline) -> Emulation:
    """Copy any routing plug-in into the folder, and return an `emulation` key that names the copy."""
    settings, code = timeline.world.scenario.emulation, timeline.own_routing
    if code is None:
        return settings
    folder.write_bytes(name := f"routing/{code.path.name}", code.source)
    return settings.model_copy(update={"routing": f"{name}:{code.function}"})


def _keep_algorithm(folder: RunFolder, timeline: Timeline) -> Topology:
    """Copy any plug-in or file of links into the folder, and return a `topology` key that names it."""
    settings, algorithm = timeline.world.scenario.topology, timeline.named_algorithm.algorithm
    if isinstance(algorithm, Plugin):
        name = f"algorithm/{algorithm.path.name}"
        folder.write_bytes(name, algorithm.source)
        return settings.model_copy(update={"algorithm": f"{name}:{algorithm.function}", "path": None})
    if timeline.named_algorithm.is_in_scenario and not isinstance(algorithm, LinkFile):
        return settings.model_copy(update={"path": None})
    # Links are written by catalogue number, because a position has meaning only in the original file. A
    # Python callable cannot be copied, so the links that it chose are written instead.
    links = algorithm.links if isinstance(algorithm, LinkFile) else _chosen_links(timeline)
    with folder.replacing(_LINKS_FILE) as file:
        write_rows(file, [COLUMNS["isls.csv"], *_link_rows(timeline, links)])
    return settings.model_copy(update={"algorithm": "file", "path": _LINKS_FILE})


def _chosen_links(timeline: Timeline) -> ReservedLinks:
    if reserved := timeline.named_algorithm.reserved:
        return ReservedLinks.joined(reserved)
    world, intervals = timeline.world, timeline.intended
    times_s = np.append(world.times_s, world.scenario.duration_s)
    return ReservedLinks(intervals.links, times_s[intervals.start], times_s[intervals.end])


def _link_rows(timeline: Timeline, reserved: ReservedLinks) -> Iterator[tuple[str, str, int, int]]:
    numbers = timeline.world.constellation.numbers[reserved.links].tolist()
    for (a, b), start_s, end_s in zip(numbers, reserved.start_s, reserved.end_s, strict=True):
        yield number_text(start_s), "" if math.isinf(end_s) else number_text(end_s), a, b
