"""Sums up a run: the cards and cautions at the top of the page, and the table of flows."""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from spacenet.report.agreement import (
    is_loss_as_predicted,
    mean_throughput_mbps,
    outside_transfers,
    reached_s,
)
from spacenet.report.inputs import Ranking
from spacenet.report.load import total_drops, transfer_outcomes
from spacenet.report.words import NOTHING, flow_name, hop_noun, number, percent, rate, span
from spacenet.results.measured import NO_PROBES, NO_SECONDS, IperfSeconds, Probes
from spacenet.results.probe_statistics import probe_statistics
from spacenet.results.reading import Run
from spacenet.scenario.schema import Flow

_PLANNED = ["Flow", "Time with a path, %", "Planned round trip, ms", "Hops", "Bottleneck, Mbit/s"]
_MEASURED = ["Median round trip, ms", "Off the plan, ms", "Probes lost", "Throughput, Mbit/s"]
_CPU_WARNING = "This machine's CPU"


@dataclass(frozen=True)
class Card:
    """One headline figure at the top of the page."""

    key: str
    label: str
    value: str
    unit: str
    detail: str
    alarming: bool = False


def cards(run: Run) -> list[Card]:
    if run.emulation is None:
        return [*_planned(run), satellites_card(run), orbits_card(run)]
    return [
        *_pings(run),
        _throughput(run),
        *_drops(run),
        _late_steps(run),
        satellites_card(run),
        orbits_card(run),
    ]


def repeat_command(run: Run) -> str:
    """Return the command that repeats the run. The folder's scenario holds every option and input."""
    verb = "spacenet plan" if run.emulation is None else "sudo spacenet emulate"
    return f"{verb} {shlex.quote(str(run.path / 'scenario.yaml'))}"


def cautions(run: Run) -> list[str]:
    """Return what a reader must know before trusting the figures."""
    messages = [] if run.summary["complete"] else [_incomplete(run)]
    if run.summary["flows"] and not any(flow["steps"]["ok"] for flow in run.summary["flows"]):
        messages.append("No flow has a path at any step.")
    # The page folds away all but the first few cautions, and this one says not to trust the figures.
    cpu_first = sorted(_summary_cautions(run.summary), key=lambda text: not text.startswith(_CPU_WARNING))
    return [*messages, *cpu_first]


def comparison_cautions(ranking: Ranking) -> list[str]:
    return _summary_cautions(ranking.record)


def orbits_card(run: Run) -> Card:
    source = run.summary["source"].replace("\\", "/").rpartition("/")[2] or run.summary["source"]
    return Card("orbits", "Orbits", "Synthetic" if run.summary["synthetic"] else "Real", "", source)


def satellites_card(run: Run) -> Card:
    total = f"{run.world.nodes.satellites:,}"
    if run.emulation is None or run.live is None:
        return Card("satellites", "Satellites", total, "", "none live: planned only")
    settings = " · ".join(
        str(run.emulation[key]) for key in ("nodes", "routing", "shaper") if key in run.emulation
    )
    return Card("satellites", "Live satellites", f"{run.live.sum():,}", f"of {total}", settings)


def _summary_cautions(summary: dict[str, Any]) -> list[str]:
    cap_mbps = summary.get("max_rate_mbps")
    cap = [f"Every link is capped at {cap_mbps:g} Mbit/s (emulation.max_rate_mbps)."] if cap_mbps else []
    return [*cap, *map(str, summary["warnings"])]


def _incomplete(run: Run) -> str:
    reached = f"{span(round(reached_s(run), 1))} of {span(run.world.scenario.duration_s)}"
    ended = (run.emulation or {}).get("ended")
    cause = f"The run was {ended}." if ended else "The run is still going, or was killed."
    text = f"Incomplete: the results cover {reached}. {run.summary.get('error') or cause}"
    scheduled_s = {round(fault.start_s, 6) for fault in run.schedule.faults}
    has_manual_fault = any(
        event["kind"] == "fault" and event["time_s"] not in scheduled_s for event in run.events
    )
    # A run rewrites its plan to include the faults injected by hand, but only when it ends.
    if has_manual_fault and not ended:
        return f"{text} The planned paths do not yet go round the faults that were injected by hand."
    return text


def _expected(flows: list[dict[str, Any]]) -> Card | None:
    """Return a card of the terminals' expected round trip, or None if there is none.

    A terminal's waits make up most of its round trip, so the path's delay alone would mislead.
    """
    medians_ms = [flow["expected"]["median_rtt_ms"] for flow in flows if flow.get("expected")]
    if not (known_ms := [median_ms for median_ms in medians_ms if median_ms is not None]):
        return None
    detail = "median" if len(known_ms) == 1 else f"mean of {len(known_ms):,} terminals' medians"
    return Card("round-trip", "Expected round trip", number(sum(known_ms) / len(known_ms), 2), "ms", detail)


def _planned(run: Run) -> list[Card]:
    flows: list[dict[str, Any]] = run.summary["flows"]
    routed = sum(flow["steps"]["ok"] for flow in flows)
    steps = sum(sum(flow["steps"].values()) for flow in flows)
    detail = "mean" + (f" of {len(flows):,} flows" if len(flows) > 1 else " over the run")

    def mean(key: str, factor: int = 1) -> float | None:
        total = sum(factor * flow[key] * flow["steps"]["ok"] for flow in flows if flow["steps"]["ok"])
        return float(total / routed) if routed else None

    share = f"{routed:,} of {steps:,} {'flow ' if len(flows) > 1 else ''}steps"
    mbps = mean("bottleneck_mbps")
    return [
        _expected(flows)
        or Card("round-trip", "Planned round trip", number(mean("one_way_ms", 2), 2), "ms", detail),
        Card("hops", "Hops", number(mean("hops")), f"{hop_noun(run.world)}s", detail),
        Card(
            "bottleneck",
            "Bottleneck",
            number(mbps, 0) if mbps and mbps >= 100 else rate(mbps),
            "Mbit/s",
            detail,
        ),
        Card("with-path", "Time with a path", percent(routed, steps), "%", share, routed < steps),
    ]


def _pings(run: Run) -> list[Card]:
    probes = Probes.pooled(run.pings.values())
    pings, quiet = map(probe_statistics, (probes, outside_transfers(probes, run)))
    if pings.p95_error_ms is None:
        spread = "no probe was answered" if pings.sent else "no probe was sent"
    else:
        spread = f"median; 95% within {number(pings.p95_error_ms, 2)} ms"
    if quiet.p95_error_ms is not None and quiet.sent < pings.sent:
        spread += f", or {number(quiet.p95_error_ms, 2)} ms without iperf"
    planned = f"{pings.lost_with_path:,} with a path planned"
    if pings.predicted_lost_with_path:
        planned += f"; {number(pings.predicted_lost_with_path)} expected"
    is_unexpected = not is_loss_as_predicted(probes)
    if is_unexpected and (lost_during_iperf := pings.lost_with_path - quiet.lost_with_path):
        planned += f"; {lost_during_iperf:,} during iperf"
    return [
        Card("error", "Round trip off the plan", number(pings.median_error_ms, 2), "ms", spread),
        Card("lost", "Probes lost", f"{pings.lost:,}", f"of {pings.sent:,}", planned, is_unexpected),
    ]


def _throughput(run: Run) -> Card:
    means = mean_throughput_mbps(IperfSeconds.pooled(run.iperf.values()))
    statuses = [transfer.status for transfer in transfer_outcomes(run)]
    failures = [
        f"{statuses.count(status):,} of {len(statuses):,} {status.replace('-', ' ')}"
        for status in ("not-run", "cut-short")
        if status in statuses
    ]
    detail = "; ".join(
        [f"{rate(means[0])} of {rate(means[1])} Mbit/s" if means else "not measured", *failures]
    )
    is_cpu_limited = any(
        transfer.get("cpu_limited") for flow in run.summary["flows"] for transfer in flow.get("iperf") or ()
    )
    value, unit = (percent(*means), "% of plan") if means else (NOTHING, "")
    return Card("throughput", "Throughput", value, unit, detail, is_cpu_limited or bool(failures))


def _drops(run: Run) -> list[Card]:
    """Return a card of dropped packets. Only the emulator's own drops raise an alarm."""
    if (drops := total_drops(run)) is None:
        return []
    by_emulator = drops.pop("emulator", 0)
    by_network = f"{sum(drops.values()):,}"
    if by_emulator:
        detail = f"and {by_network} by the network"
        return [Card("drops", "Emulator's own drops", f"{by_emulator:,}", "packets", detail, alarming=True)]
    return [Card("drops", "Network's drops", by_network, "packets", "none by the emulator")]


def _late_steps(run: Run) -> Card:
    """Return a card of late steps. A killed run never updated its summary, so its events count too."""
    emulation = run.emulation or {}
    late = max(emulation.get("late_steps") or 0, sum(event["kind"] == "late-step" for event in run.events))
    steps = f"of {emulation['steps_done']:,}" if emulation.get("steps_done") else "so far"
    ready_s = emulation.get("ready_s")
    ready = "the clock has not started" if ready_s is None else f"ready after {number(ready_s)} s"
    if skipped := emulation.get("skipped_steps"):
        ready = f"{skipped:,} skipped; {ready}"
    return Card("late-steps", "Late steps", f"{late:,}", steps, ready, bool(late or skipped))


def flow_table(runs: Sequence[Run], flows: Sequence[Flow]) -> list[list[str]]:
    """Return a header row, and a row of figures for each flow."""
    (run,) = runs
    figures = _by_flow(run)
    table = [_PLANNED if run.emulation is None else _PLANNED + _MEASURED]
    for flow in flows:
        planned = figures[flow]
        row = [
            flow_name(flow),
            percent(planned["steps"]["ok"], sum(planned["steps"].values())),
            number(planned["one_way_ms"] and 2 * planned["one_way_ms"], 2),
            number(planned["hops"]),
            rate(planned["bottleneck_mbps"]),
        ]
        table.append(row if run.emulation is None else row + _measured(run, flow))
    return table


def delay_table(runs: Sequence[Run], flows: Sequence[Flow]) -> list[list[str]]:
    """Return a comparison's table of each flow's mean delay and outages under each algorithm."""
    figures = [_by_flow(run) for run in runs]
    rows = [[flow_name(flow), *(_delay(run_figures[flow]) for run_figures in figures)] for flow in flows]
    return [["Mean one-way delay, ms", *(run.path.name for run in runs)], *rows]


def _by_flow(run: Run) -> dict[Flow, dict[str, Any]]:
    return {(flow["source"], flow["destination"]): flow for flow in run.summary["flows"]}


def _delay(planned: dict[str, Any]) -> str:
    steps = sum(planned["steps"].values())
    down = steps - planned["steps"]["ok"]
    return (f"({percent(down, steps)}% no path) " if down else "") + number(planned["one_way_ms"], 2)


def _measured(run: Run, flow: Flow) -> list[str]:
    pings = probe_statistics(run.pings.get(flow, NO_PROBES))
    forward, reverse = (mean_throughput_mbps(run.iperf.get(ends, NO_SECONDS)) for ends in (flow, flow[::-1]))
    return [
        number(pings.median_rtt_ms, 2),
        number(pings.median_error_ms, 2),
        f"{pings.lost:,} of {pings.sent:,}",
        rate(forward[0] if forward else None) + (f" ({rate(reverse[0])} back)" if reverse else ""),
    ]
