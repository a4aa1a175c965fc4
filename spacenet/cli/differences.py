"""Says in one line why a measurement differs from its prediction.

Every reason is something that the run recorded on the flow's own path, at the time of the measurement. No
packet is traced, so a line says what happened *while* pings were lost. With no such record, it says so.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spacenet.cli.evidence import Evidence, Reconvergence
from spacenet.cli.plan_text import flow_name
from spacenet.cli.terminal import counted, rate_figure
from spacenet.cli.wording import NOT_KNOWN, NOTABLE_DELAY_MS, drops_text
from spacenet.errors import InputError
from spacenet.links.queues import link_queue
from spacenet.report.agreement import is_loss_as_predicted, outside_transfers
from spacenet.results.measured import NO_PROBES, NO_SECONDS, Probes
from spacenet.scenario.schema import Flow

_NOTABLE_RATE_SHARE = 0.02
"""A rate within this share of its prediction needs no explanation."""
_STARTED_SHARE = 0.95
"""TCP has finished starting in the first second that reaches this share of the payload's predicted rate."""
_IP_AND_TCP_BYTES = {4: 52, 6: 72}
"""These include TCP's timestamps."""
_MOST_CAUSES = 3
_MOST_QUEUE_SAMPLES = 200
_CHANGES = {"replan": "re-plan", "restore": "repair", "motion": "path change"}
"""These are the causes of a reconvergence whose names in events.jsonl are not plain words."""
_WHILE = {
    "loop": "the routes formed a loop",
    "dead-end": "a node on the path had no route",
    "black-hole": "a route led over a link that was down",
    "queue": "a queue on the path was dropping packets",
    "random": "a link on the path was losing packets at random",
    "down": "a link on the path was down",
    "emulator": "the emulator was short of CPU and dropping packets",
}
_RECONVERGING = "reconverging"

Figures = dict[str, Any]


def difference_lines(flows: Sequence[Figures], folder: Path) -> Iterator[str]:
    """Yield a line for each measurement of these flows of the summary that is notably off its prediction."""
    evidence = None
    for flow in flows:
        for difference, explain in _differences(flow):
            try:
                evidence = evidence or Evidence(folder)
                too_long = "The run's tables are too long to search for the cause here."
                reason = too_long if evidence.is_too_long else explain(evidence)
            except InputError:
                # The run may have ended on a full disk, and that is the error which the user must see.
                reason = "The cause is not known: the run's tables cannot be read."
            yield f"{difference}. {reason}"


def _differences(flow: Figures) -> Iterator[tuple[str, Callable[[Evidence], str]]]:
    """Yield each notable difference in words, with the function that looks for its reason."""
    if ping := flow.get("ping"):
        if ping["lost"] != round(ping["predicted_lost"]):
            lost = f"{counted(ping['lost'], 'ping')} lost, against {ping['predicted_lost']:,.0f} predicted"
            yield f"{flow_name(flow)}: {lost}", partial(_why_lost, flow)
        for is_loaded, medians in ((False, ping["idle"]), (True, ping["under_load"])):
            if not medians or None in (medians["median_rtt_ms"], medians["median_predicted_rtt_ms"]):
                continue
            excess_ms = medians["median_rtt_ms"] - medians["median_predicted_rtt_ms"]
            if abs(excess_ms) > NOTABLE_DELAY_MS:
                pings = "pings during transfers" if is_loaded else "pings"
                took = f"took {abs(excess_ms):.1f} ms {'more' if excess_ms > 0 else 'less'} than predicted"
                yield f"{flow_name(flow)}: {pings} {took}", partial(_why_slow, flow, excess_ms, is_loaded)
    for transfer in flow.get("iperf", ()):
        if transfer["mbps"] is not None and transfer["predicted_mbps"]:
            share = transfer["mbps"] / transfer["predicted_mbps"]
            if abs(share - 1) > _NOTABLE_RATE_SHARE:
                got = f"{_transfer_name(transfer)} got {share:.0%} of the predicted rate"
                yield f"{flow_name(transfer)}: {got}", partial(_why_off_rate, transfer)


def _ends(figures: Figures) -> Flow:
    return figures["source"], figures["destination"]


def _both_directions(flow: Figures) -> list[Flow]:
    return [_ends(flow), _ends(flow)[::-1]]


def _transfer_name(transfer: Figures) -> str:
    return "UDP" if transfer["protocol"] == "udp" else "iperf3"


def _why_lost(flow: Figures, evidence: Evidence) -> str:
    probes = evidence.run.pings.get(_ends(flow), NO_PROBES)
    if len(probes) and is_loss_as_predicted(probes):
        return "The scenario has random loss, and the difference is within chance."
    if flow["ping"]["lost"] < flow["ping"]["predicted_lost"]:
        return NOT_KNOWN
    lost_by_causes: Counter[tuple[str, ...]] = Counter()
    reconvergences: dict[tuple[str, ...], set[Reconvergence]] = defaultdict(set)
    for sent_s, due_s in _flights_of_lost(probes):
        causes, overlapping = _causes_of_loss(evidence, _both_directions(flow), sent_s, due_s)
        lost_by_causes[causes] += 1
        reconvergences[causes].update(overlapping)
    unexplained = lost_by_causes.pop((), 0)
    parts = []
    for causes, count in lost_by_causes.most_common(_MOST_CAUSES):
        events = [_WHILE.get(cause) or _reconverging_text(reconvergences[causes]) for cause in causes]
        parts.append(f"{_were(count)} in flight while {' and '.join(events)}")
    if rest := sum(count for _, count in lost_by_causes.most_common()[_MOST_CAUSES:]):
        parts.append(f"{_were(rest)} in flight during other drops or changes of route")
    if without_path := flow["ping"]["lost"] - flow["ping"]["lost_with_path"]:
        parts.append(f"{_were(without_path)} lost in the plan too")
    if not parts:
        return NOT_KNOWN
    if unexplained:
        parts.append(f"for {unexplained:,} the cause is not known")
    return f"{'; '.join(parts)}."


def _were(count: int) -> str:
    return f"{count:,} {'was' if count == 1 else 'were'}"


def _flights_of_lost(probes: Probes) -> Iterator[tuple[float, float]]:
    """Yield when each lost probe that had a planned path was sent, and when its reply was due."""
    latest_rtt_ms = 0.0
    columns = (probes.time_s.tolist(), probes.rtt_ms.tolist(), probes.predicted_rtt_ms.tolist())
    for sent_s, rtt_ms, predicted_ms in zip(*columns, strict=True):
        if not math.isnan(rtt_ms):
            latest_rtt_ms = rtt_ms
        elif not math.isnan(predicted_ms):
            # Behind a queue, the last answered probe is a better guide than the prediction.
            yield sent_s, sent_s + max(predicted_ms, latest_rtt_ms) / 1000


def _causes_of_loss(
    evidence: Evidence, directions: list[Flow], sent_s: float, due_s: float
) -> tuple[tuple[str, ...], list[Reconvergence]]:
    """Return all that could have dropped a probe in flight at this time, and any reconvergences among it."""
    drops = evidence.drops(directions, sent_s, due_s)
    broken_routes = sorted(evidence.outcomes(directions, sent_s, due_s) - {"delivered"})
    # Most handovers drop nothing, so a reconvergence counts only with some sign of a broken route. Packets
    # that had no route are counted for the whole run, and not by link.
    run_drops = (evidence.run.emulation or {}).get("drops", {})
    has_sign = broken_routes or drops["down"] or run_drops.get("no_route")
    if has_sign and (reconvergences := evidence.reconvergences(sent_s, due_s)):
        return (_RECONVERGING, *(cause for cause in drops if cause != "down")), reconvergences
    return (*broken_routes, *(cause for cause in drops if cause != "down" or not broken_routes)), []


def _reconverging_text(reconvergences: Collection[Reconvergence]) -> str:
    longest = max(reconvergences, key=lambda span: span.end_s - span.start_s)
    took = f"{1000 * (longest.end_s - longest.start_s):,.0f} ms"
    counts = Counter(_CHANGES.get(span.cause, span.cause) for span in sorted(reconvergences))
    if len(reconvergences) == 1:
        change = f"the {next(iter(counts))} at {round(longest.start_s, 1) + 0:g} s ({took})"
    else:
        change = f"{' and '.join(counted(count, name) for name, count in counts.items())} (up to {took})"
    return f"the routers were reconverging after {change}"


def _why_slow(flow: Figures, excess_ms: float, is_loaded: bool, evidence: Evidence) -> str:
    """Name each recorded delay that is at least half as long as the excess over the prediction."""
    reasons = []
    queue_ms, link = _queue_met_by_probes(flow, is_loaded, evidence)
    if queue_ms / excess_ms >= 0.5:
        held = f"{'up to' if is_loaded else 'a median of'} {queue_ms:.1f} ms"
        reasons.append(f"Queues, which the prediction leaves out, held {held}, most at {link}.")
    if delay_ratio := (flow.get("forwarding") or {}).get("stretch"):
        detour_ms = 2 * flow["one_way_ms"] * (delay_ratio - 1)
        if detour_ms / excess_ms >= 0.5:
            reasons.append(f"The routing took other paths, with {delay_ratio:.2f} times the planned delay.")
    if not reasons and excess_ms > 0 and is_loaded and evidence.run.world.scenario.emulation.serialisation:
        return "The cause is not certain, but with serialisation a ping waits behind the data on each link."
    if not reasons and excess_ms > 0 and (evidence.run.emulation or {}).get("cpu_limited"):
        return "The cause is not certain, but the run was CPU-limited."
    return " ".join(reasons) or NOT_KNOWN


def _queue_met_by_probes(flow: Figures, is_loaded: bool, evidence: Evidence) -> tuple[float, str]:
    """Return the longest queueing delay in ms during transfers, or the median one outside them.

    Queues are read only once a second, and under TCP they fill and empty between two readings.
    """
    probes = evidence.run.pings.get(_ends(flow), NO_PROBES)
    idle_s = outside_transfers(probes, evidence.run).time_s
    times_s = np.setdiff1d(probes.time_s, idle_s) if is_loaded else idle_s
    sampled_s = times_s[:: 1 + len(times_s) // _MOST_QUEUE_SAMPLES].tolist()
    queues = sorted(evidence.queue(_both_directions(flow), time_s) for time_s in sampled_s)
    return queues[-1 if is_loaded else len(queues) // 2] if queues else (0.0, "")


def _why_off_rate(transfer: Figures, evidence: Evidence) -> str:
    sender, receiver = _ends(transfer)
    if transfer["cpu_limited"]:
        return "It was CPU-limited."
    seconds = evidence.run.iperf.get((sender, receiver), NO_SECONDS)
    # The file's times are rounded.
    seconds = seconds.only(
        np.flatnonzero(seconds.time_s > transfer["at_s"] - 0.001)[: transfer["duration_s"]]
    )
    if not len(seconds) or transfer["mbps"] > transfer["predicted_mbps"]:
        return NOT_KNOWN
    if transfer["protocol"] == "tcp":
        settings = evidence.run.world.scenario.emulation
        payload_bytes = settings.mtu - _IP_AND_TCP_BYTES[settings.ip_versions[0]]
        payload_share = payload_bytes / link_queue(evidence.run.world.scenario).frame_bytes
        headers = f"iperf3 does not count headers, which take {1 - payload_share:.1%} of a link's rate"
        if transfer["mbps"] / transfer["predicted_mbps"] >= payload_share - _NOTABLE_RATE_SHARE:
            return f"{headers}."
        is_up_to_speed = seconds.mbps >= _STARTED_SHARE * payload_share * seconds.predicted_mbps
        if starting_s := int(np.argmax(is_up_to_speed)):
            later_mbps = seconds.mbps[starting_s:]
            if (
                later_mbps.mean()
                >= _STARTED_SHARE * payload_share * seconds.predicted_mbps[starting_s:].mean()
            ):
                # The mean could exceed the link's rate, as the second after a loss delivers held-back data.
                return (
                    f"TCP took {starting_s} s to reach full speed, and then had a median of "
                    f"{rate_figure(float(np.median(later_mbps)))} Mbit/s ({headers})."
                )
    start_s, end_s = float(seconds.time_s[0]), float(seconds.time_s[-1]) + 1
    events = []
    if drops := evidence.drops([(sender, receiver)], start_s, end_s):
        events.append(f"its path dropped packets ({drops_text(drops)})")
    if marked := evidence.marked([(sender, receiver)], start_s, end_s):
        events.append(f"its path marked {counted(marked, 'packet')} with ECN, which slows TCP as drops do")
    if reconvergences := evidence.reconvergences(start_s, end_s):
        events.append(_reconverging_text(reconvergences))
    if events:
        return f"The cause is not certain, but while it ran, {' and '.join(events)}."
    if transfer["protocol"] == "tcp" and len(seconds) > 1 and (np.diff(seconds.mbps) > 0).all():
        return f"TCP was still speeding up when it ended, at {rate_figure(seconds.mbps[-1])} Mbit/s."
    return NOT_KNOWN
