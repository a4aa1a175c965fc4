"""Gives the page what happened in a run: probes, transfers, queues, events, and a recording to compare."""

import contextlib

import numpy as np

from spacenet.common.arrays import Floats, Ints
from spacenet.errors import InputError
from spacenet.planning.events import Record
from spacenet.report import load
from spacenet.report.against import Overlay, Samples
from spacenet.report.agreement import reached_s, round_trip_ceiling_ms, transfer_spans_s
from spacenet.report.page.packing import Data, counts, floats
from spacenet.report.page.selection import PageSelection, evenly
from spacenet.report.words import event_text, span
from spacenet.results.measured import NO_PROBES, NO_SECONDS, IperfSeconds, LinkTraffic
from spacenet.results.reading import Run
from spacenet.scenario.schema import Flow

# Each of these round numbers holds its part of the page to about 2 MB.
MOST_PROBES = 150_000
MOST_EVENTS = 10_000
MOST_LINK_SECONDS = 50_000
MOST_QUEUE_SECONDS = 50_000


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
