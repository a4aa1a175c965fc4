"""Packs the plan and the results into the form that the page's `scripts/data.js` reads."""

import base64
import contextlib
import json
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spacenet.common.arrays import Floats, Ints
from spacenet.errors import InputError
from spacenet.links import budget
from spacenet.links.models import RadioLink, link_model
from spacenet.planning.events import Record
from spacenet.planning.intervals import LinkIntervals
from spacenet.readers.units import instant_text
from spacenet.report import load
from spacenet.report.against import Overlay, Samples
from spacenet.report.agreement import reached_s, round_trip_ceiling_ms, transfer_spans_s
from spacenet.report.assets import land_rings
from spacenet.report.inputs import Ranking, ReportInputs, links_lost
from spacenet.report.page.selection import KEYFRAME_MARGIN, KEYFRAME_S, PageSelection, evenly
from spacenet.report.words import event_text, span
from spacenet.results.link_rates import sample_lengths_km, sample_losses_db
from spacenet.results.measured import NO_PROBES, NO_SECONDS, IperfSeconds, LinkTraffic
from spacenet.results.reading import FlowPaths, Run
from spacenet.scenario.network import LINK_KINDS, LinkKind
from spacenet.scenario.schema import Flow

Data = dict[str, Any]

# Each of these round numbers holds its part of the page to about 2 MB.
MOST_PROBES = 150_000
MOST_TRACK_POSITIONS = 100_000
MOST_EVENTS = 10_000
MOST_LINK_SECONDS = 50_000
MOST_QUEUE_SECONDS = 50_000


def floats(values: ArrayLike, *, double: bool = False) -> Data:
    """Pack numbers as a typed array.

    Single precision holds a position to half a metre, but times need `double`.
    """
    return _packed("Float64" if double else "Float32", np.asarray(values, "<f8" if double else "<f4"))


def counts(values: ArrayLike) -> Data:
    """Pack unsigned integers as a typed array, of 16 bits if they fit and otherwise of 32."""
    array = np.asarray(values, np.int64)
    wide = array.max(initial=0) > 0xFFFF
    return _packed("Uint32" if wide else "Uint16", array.astype("<u4" if wide else "<u2"))


def json_text(data: Data) -> str:
    """Return JSON that is safe inside a script element. `<` is escaped, so no name can close the element."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _packed(kind: str, array: np.ndarray[Any, Any]) -> Data:
    return {"array": kind, "base64": base64.b64encode(array.tobytes()).decode()}


def plan_data(inputs: ReportInputs, selection: PageSelection) -> Data:
    world, nodes = selection.world, selection.world.nodes
    return {
        "start": instant_text(world.constellation.start),
        "durationS": world.scenario.duration_s,
        "stepS": world.scenario.step_s * selection.stride,
        "steps": selection.steps,
        "firstStep": world.step_at(inputs.time_s) // selection.stride,
        "firstFlow": selection.flows.index(inputs.flow) if inputs.flow else 0,
        "sky": _sky(selection),
        "radio": _radio(selection),
        "flows": [[int(selection.place[nodes.find(name)]) for name in flow] for flow in selection.flows],
        "runs": [
            {
                "name": run.path.name if inputs.ranking else run.summary["algorithm"],
                "links": _links(selection, links),
                "flows": [_flow_paths(selection, paths[flow]) for flow in selection.flows],
            }
            for run, links, paths in zip(selection.runs, selection.links, selection.paths, strict=True)
        ],
        "comparison": inputs.ranking and _comparison(inputs.ranking, selection),
        "land": [floats(ring) for ring in land_rings()],
    }


def _comparison(ranking: Ranking, selection: PageSelection) -> Data:
    return {
        "delayQuantilesMs": [floats(quantiles) for quantiles in ranking.delay_quantiles_ms],
        "linksLost": [counts(links_lost(run)[:: selection.stride]) for run in ranking.runs],
    }


def _sky(selection: PageSelection) -> Data:
    """Return the nodes' names and positions. The page interpolates satellites between keyframes."""
    world, nodes = selection.world, selection.world.nodes
    satellites = np.flatnonzero(selection.shown[: nodes.satellites])
    frames = [world.constellation.position_ecef_km(at_s)[satellites] for at_s in selection.keyframe_times_s]
    if decaying := int(np.isnan(frames).any(axis=(0, 2)).sum()):
        selection.notes.append(f"{decaying:,} decaying satellites only until some minutes before their end")
    return {
        "names": [*map(nodes.name, satellites.tolist()), *nodes.stations],
        "numbers": world.constellation.numbers[satellites].tolist(),
        "roles": [role.name for role in nodes.roles[nodes.satellites :]],
        "keyframeS": KEYFRAME_S,
        "keyframeMargin": KEYFRAME_MARGIN,
        "keyframesKm": floats(frames),
        "stationsKm": floats(world.position_km(0)[nodes.satellites :], double=True),
        "tracks": [_track(selection, row) for row in world.motion.courses],
    }


def _track(selection: PageSelection, row: int) -> Data:
    """Return a moving station's positions at even intervals: at every step, unless those are too many."""
    world, courses = selection.world, selection.world.motion.courses
    stride = selection.stride * -(-selection.steps * len(courses) // MOST_TRACK_POSITIONS)
    every_s = stride * world.scenario.step_s
    times_s = every_s * np.arange(-(-len(world.times_s) // stride) + 1, dtype=np.float64)
    node = int(selection.place[world.nodes.satellites + row])
    return {"node": node, "everyS": every_s, "km": floats(courses[row].positions_km(times_s))}


def _radio(selection: PageSelection) -> Data:
    """Return what the page needs to work out the rate of whichever link the reader points at."""
    scenario = selection.world.scenario
    one_km = np.ones(1)
    spells = sorted(selection.runs[0].schedule.weather, key=lambda spell: spell.start_s)
    return {
        "lightKmPerS": budget.LIGHT_KM_PER_S,
        "bandwidthMhz": scenario.radio.bandwidth_mhz,
        "islMbpsAt1Km": float(link_model(scenario, "isl").rate_mbps(one_km, 0.0)[0, 0]),
        "groundMbpsAt1Km": float(link_model(scenario, "ground").rate_mbps(one_km, 0.0)[0, 0]),
        "curves": {kind: _rate_curves(selection, kind) for kind in LINK_KINDS},
        "fibre": {"stretch": scenario.ground.fibre_stretch, "mbps": scenario.ground.fibre_mbps},
        "capMbps": scenario.emulation.max_rate_mbps,
        "weather": [
            {
                "station": int(selection.place[spell.station]),
                "lossDb": spell.loss_db,
                "rainDb": floats(selection.world.fading.by_elevation_db(spell) if spell.rain_mm_h else []),
                "startS": spell.start_s,
                "endS": min(spell.end_s, scenario.duration_s),
            }
            for spell in spells
        ],
    }


def _rate_curves(selection: PageSelection, kind: LinkKind) -> Data | None:
    """Return the slower direction's rate by length, for each weather loss.

    The radio model gives None, because the page has its formula.
    """
    if isinstance(model := link_model(selection.world.scenario, kind), RadioLink):
        return None
    length_km = sample_lengths_km(selection.world, kind)
    losses_db = sample_losses_db(selection.world, selection.runs[0].schedule, kind)
    rates_mbps = [model.rate_mbps(length_km, loss_db).min(axis=1).round(3).tolist() for loss_db in losses_db]
    return {"stepKm": float(length_km[1] - length_km[0]), "lossesDb": losses_db, "mbps": rates_mbps}


def _links(selection: PageSelection, intervals: LinkIntervals) -> Data:
    ends = selection.place[intervals.links]
    return {"ends": counts(ends), "start": counts(intervals.start), "end": counts(intervals.end)}


def _flow_paths(selection: PageSelection, flow: FlowPaths) -> Data:
    """Return a flow's planned paths. A path lasts for many steps, so each is stored only once."""
    shown_steps = slice(None, None, selection.stride)
    distinct = {path: index for index, path in enumerate(dict.fromkeys(flow.paths[shown_steps]))}
    return {
        "status": counts(flow.status[shown_steps]),
        "oneWayMs": floats(flow.one_way_ms[shown_steps]),
        "bottleneckMbps": floats(flow.bottleneck_mbps[shown_steps]),
        "pathOfStep": counts([distinct[path] for path in flow.paths[shown_steps]]),
        "pathOffsets": counts(np.cumsum([0, *map(len, distinct)])),
        "pathNodes": counts(selection.place[[satellite for path in distinct for satellite in path]]),
    }


def result_data(selection: PageSelection, runs: list[Run], notes: list[str]) -> Data:
    """Return the page's data about the results, and add a note to `notes` for whatever is thinned.

    `runs` may be newer readings of the runs from which the selection was made.
    """
    run = runs[0]
    live = np.zeros(0, np.int64) if run.live is None else np.flatnonzero(run.live)
    flows = [_flow_results(selection, run, flow) for flow in selection.flows]
    if any(flow["thinned"] for flow in flows):
        notes.append("only the fastest and the slowest probe of each short span (every loss is counted)")
    if any(flow["queues"] and flow["queues"]["spanS"] > 1 for flow in flows):
        notes.append("only the longest queue of each short span")
    return {
        "emulated": run.emulation is not None,
        "complete": run.summary["complete"],
        "reachedS": reached_s(run),
        "transfersS": transfer_spans_s(run).tolist(),
        "live": counts(selection.place[live[selection.shown[live]]]),
        "flows": flows,
        "traffic": _traffic(selection, run.traffic, notes) if len(run.traffic) else None,
        "events": [_events(selection, shown_run, MOST_EVENTS // len(runs), notes) for shown_run in runs],
    }


def _flow_results(selection: PageSelection, run: Run, flow: Flow) -> Data:
    pings = run.pings.get(flow, NO_PROBES)
    lost = np.isnan(pings.rtt_ms)
    answered = pings.only(~lost).only(_extremes(pings.rtt_ms[~lost], MOST_PROBES // len(selection.flows)))
    forward, reverse = (run.iperf.get(ends, NO_SECONDS) for ends in (flow, (flow[1], flow[0])))
    step_s = selection.world.scenario.step_s * selection.stride
    steps = np.clip((pings.time_s + 1e-9) // step_s, 0, selection.steps - 1).astype(np.int64)
    expected = np.bincount(steps, np.nan_to_num(pings.predicted_loss), selection.steps)
    return {
        "ping": _series(answered.time_s, answered.rtt_ms),
        "expected": _expected(run, flow, MOST_PROBES // len(selection.flows)),
        "ceilingMs": round_trip_ceiling_ms(pings, 2 * selection.paths[0][flow].one_way_ms),
        "thinned": len(answered) < int((~lost).sum()),
        "lostPerStep": counts(np.bincount(steps[lost], minlength=selection.steps)),
        "expectedLostPerStep": floats(expected if expected.any() else []),
        "forward": _transfer(forward),
        "reverse": _transfer(reverse),
        "queues": _queues(selection, run, flow) if len(run.traffic) else None,
    }


def _expected(run: Run, flow: Flow, limit: int) -> Data | None:
    """Return a terminal's expected round trips, or None for an emulation, which shows its own probes."""
    if run.emulation is not None or flow not in run.expected:
        return None
    time_s, rtt_ms = run.expected[flow][:, ~np.isnan(run.expected[flow][1])]
    kept = _extremes(rtt_ms, limit)
    return _series(time_s[kept], rtt_ms[kept])


def _series(time_s: Floats, values: Floats) -> Data:
    known = ~np.isnan(values)
    return {"timeS": floats(time_s[known], double=True), "value": floats(values[known])}


def _transfer(seconds: IperfSeconds) -> Data:
    return {
        "mbps": _series(seconds.time_s, seconds.mbps),
        "predictedMbps": _series(seconds.time_s, seconds.predicted_mbps),
        "datagramsLost": _series(seconds.time_s, seconds.datagrams_lost),
        "jitterMs": _series(seconds.time_s, seconds.jitter_ms),
        "retransmits": _series(seconds.time_s, seconds.retransmits),
    }


def overlay_data(overlay: Overlay) -> list[Data]:
    def side(over_time: Samples, whole: Samples) -> Data:
        known = over_time.only(~np.isnan(over_time.value))
        kept = known.only(_extremes(known.value, MOST_PROBES // 2))
        return {**_series(kept.time_s, kept.value), "quantiles": floats(whole.quantiles)}

    return [
        {
            "key": quantity.key,
            "title": quantity.title,
            "unit": quantity.unit,
            "runLabel": quantity.run_label,
            "ceiling": quantity.ceiling,
            "span": quantity.span,
            "run": side(quantity.run, quantity.run),
            "trace": side(quantity.meanwhile, quantity.trace),
        }
        for quantity in overlay.quantities
    ]


def _extremes(values: Floats, limit: int) -> Ints:
    """Return at most `limit` rows: the least and the greatest of each bucket, so that no spike is hidden."""
    if len(values) <= limit:
        return np.arange(len(values))
    bucket = np.arange(len(values)) * (limit // 2) // len(values)
    order = np.lexsort((values, bucket))
    firsts = np.flatnonzero(np.diff(bucket, prepend=-1))
    return np.unique(order[np.concatenate((firsts, firsts - 1))])


def _queues(selection: PageSelection, run: Run, flow: Flow) -> Data | None:
    """Return the longest queues on the flow's path, or None if the path was idle throughout."""
    paths = selection.paths[0][flow]
    directions = load.bottleneck_queues(run, flow, paths)
    if not any(load.is_busy(traffic).any() for traffic in directions):
        return None
    span_s = -(-sum(map(len, directions)) * len(selection.flows) // MOST_QUEUE_SECONDS)
    forward, back = (
        traffic.only(load.greatest_of_each(traffic.queue_ms, load.second_of(traffic) // span_s))
        for traffic in directions
    )
    return {
        "spanS": span_s,
        "bufferMs": floats(load.buffer_ms(run, flow, paths.bottleneck_mbps[:: selection.stride])),
        **{
            name: {
                **_series(traffic.time_s, np.nan_to_num(traffic.queue_ms)),
                "ends": _ends(selection, traffic),
            }
            for name, traffic in (("forward", forward), ("back", back))
        },
    }


def _ends(selection: PageSelection, traffic: LinkTraffic) -> Data:
    return counts(selection.place[np.column_stack((traffic.sender, traffic.receiver))])


def _traffic(selection: PageSelection, traffic: LinkTraffic, notes: list[str]) -> Data:
    """Return the load on the busy links.

    If there are too many rows, each link keeps only its busiest second in each longer span.
    """
    busy = traffic.only(
        load.is_busy(traffic) & selection.shown[traffic.sender] & selection.shown[traffic.receiver]
    )
    seconds = load.second_of(busy)
    directions = load.direction_keys(busy)
    span_s = 1
    while len(rows := load.greatest_of_each(busy.load, seconds // span_s, directions)) > MOST_LINK_SECONDS:
        if span_s > seconds.max():
            break
        span_s *= 2
    if span_s > 1:
        notes.append(f"each link's busiest second of every {span(span_s)}")
    kept = busy.only(rows)
    return {
        "classes": load.LOAD_CLASSES,
        "labels": load.load_labels(),
        "leastQueueMs": load.LEAST_QUEUE_MS,
        "lastS": float(load.second_of(traffic)[-1] + 1),
        "spanS": span_s,
        "offsets": counts(np.cumsum([0, *np.bincount(seconds[rows] // span_s)])),
        "ends": _ends(selection, kept),
        "mbps": floats(kept.mbps),
        "load": floats(kept.load),
        "queueMs": floats(kept.queue_ms),
        "dropped": counts(np.nan_to_num(kept.dropped)),
        "emulatorDropped": counts(np.nan_to_num(kept.dropped_emulator)),
        "drops": {
            cause: counts(per_second)
            for cause, per_second in load.drops_each_second(traffic).items()
            if per_second.any()
        },
    }


def _events(selection: PageSelection, run: Run, limit: int, notes: list[str]) -> list[Data]:
    nodes = selection.world.nodes
    ends = {nodes.labels[nodes.find(name)] for flow in selection.flows for name in flow}
    events = [event for event in run.events if "station" not in event or event["station"] in ends]
    if len(events) > limit:
        faults = [event for event in events if event["kind"] in ("fault", "restore")]
        other_events = [event for event in events if event["kind"] not in ("fault", "restore")]
        kept = [*faults, *(other_events[index] for index in evenly(len(other_events), limit))]
        notes.append(f"{len(kept):,} of the {len(events):,} events of {run.summary['algorithm']}")
        events = sorted(kept, key=lambda event: event["time_s"])
    return [
        {
            "timeS": event["time_s"],
            "kind": event["kind"],
            "text": event_text(event),
            **_event_nodes(selection, event),
        }
        for event in events
    ]


def _event_nodes(selection: PageSelection, event: Record) -> Data:
    """Return the page's numbers for the station or the target that an event concerns, if it has one."""
    nodes = selection.world.nodes
    if "station" in event:
        return {"station": int(selection.place[nodes.station(event["station"])])}
    if event["kind"] in ("fault", "restore"):
        # The event is still listed if its target cannot be put on the map.
        with contextlib.suppress(InputError):
            target = list(nodes.find_target(str(event.get("target"))))
            if selection.shown[target].all():
                return {"target": selection.place[target].tolist()}
    return {}
