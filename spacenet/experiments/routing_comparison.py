"""Emulates one scenario under each of several routings, and ranks them by what happened to the probes."""

import math
import os
import time
from bisect import bisect_right
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spacenet.emulation.checks import require_fit_host
from spacenet.emulation.launch import LaunchOptions, launch
from spacenet.emulation.routing import ROUTERS
from spacenet.errors import InputError, RunError, choices
from spacenet.experiments.comparison import FORMAT, RECORD_FILE, SHARED_KEYS, Record, aligned
from spacenet.experiments.runner import Variant, folder_name, named_progress
from spacenet.planning.timeline import make_timeline, under_routing
from spacenet.results.folder import RunFolder
from spacenet.results.measured import read_columns
from spacenet.results.records import RunSummary, read_record
from spacenet.results.tables import csv_text, read_events
from spacenet.results.writing import write_json
from spacenet.scenario.network import split_plugin
from spacenet.scenario.schema import Scenario

CHANGES = {
    "silent_fault": "silent fault",
    "fault": "fault",
    "restore": "restore",
    "handover": "handover",
    "replan": "re-plan",
}
"""These are the kinds of change and their titles. Of several at one moment, the first listed is blamed."""
MEASURES = {
    "loss_percent": ("loss", "%", 2),
    **{f"{kind}_outage_ms": (title, "ms out", 0) for kind, title in CHANGES.items()},
    "loop_s": ("loops", "s", 2),
    # The title avoids "stretch", which in a comparison of topologies is measured against the great circle.
    "stretch": ("delay", "/ planned", 3),
    "control_packets_per_s": ("control", "packets/s", 1),
    "control_kbps": ("control", "kbit/s", 2),
    "cpu_percent": ("CPU", "% of a core", 3),
    "memory_mb": ("memory", "MB", 1),
}
"""Each measure has a title, a unit and a number of decimals."""


def routing_variants(scenario: Scenario, routings: Sequence[str], options: LaunchOptions) -> list[Variant]:
    """Return the scenario under each routing, after checking that this host can run them all."""
    if not routings:
        raise InputError(f"--routing: name at least one. {choices('', ROUTERS)}")
    if not (scenario.flow_pairs and scenario.measure.ping):
        raise InputError("--routing compares what happens to probes. Give a flow, and leave measure.ping on.")
    variants, taken = [], {*ROUTERS, "figures"}
    for routing in dict.fromkeys(map(_checked, routings)):
        emulation = scenario.emulation.model_copy(update={"routing": routing})
        variants.append(
            Variant(folder_name(routing, taken), scenario.model_copy(update={"emulation": emulation}))
        )
    for variant in variants:
        require_fit_host(variant.scenario, options.cluster or ())
    return variants


def _checked(routing: str) -> str:
    """Return a routing's name in its standard form, or refuse a name that is unknown."""
    if plugin := split_plugin(routing):
        return f"{os.path.abspath(os.path.expanduser(plugin[0]))}:{plugin[1]}"
    if routing.lower() not in ROUTERS:
        hint = choices(routing, ROUTERS)
        raise InputError(f"--routing: {routing!r} is unknown. {hint} For your own, write FILE.py:NAME.")
    return routing.lower()


def emulate_each(variants: Sequence[Variant], folder: RunFolder, options: LaunchOptions) -> Record:
    """Emulate each variant in turn, and return the content of comparison.json.

    A variant that fails while it runs gets a row that says why, and the others go on.
    """
    # All variants share one plan, so that they have the same links and the same start, even if that is `now`.
    plan = make_timeline(variants[0].scenario, progress=options.progress)
    timelines = [plan] + [
        under_routing(
            plan, variant.scenario.emulation.routing, named_progress(options.progress, variant.name)
        )
        for variant in variants[1:]
    ]
    summaries = {}
    for variant, timeline in zip(variants, timelines, strict=True):
        path = folder.path / variant.name
        progress = named_progress(options.progress, variant.name)
        run_options = replace(options, began_s=time.monotonic(), progress=progress)
        steps = len(timeline.world.times_s)
        try:
            with launch(timeline.world.scenario, timeline, path, run_options) as session:
                while session.clock.wait_until(session.clock.now_s() + 0.5):
                    progress("Emulating", timeline.world.step_at(session.clock.now_s()) + 1, steps)
        except RunError:
            if not (path / "logs").exists():  # This run never began, so the others would not either.
                raise
        finally:
            if path.exists():
                # The empty file that claimed the parent would make it look like a run.
                (folder.path / "summary.json").unlink(missing_ok=True)
        summaries[variant.name] = read_record(path / "summary.json", FORMAT, RunSummary)
    return _record(variants[0].scenario, folder.path, summaries, options.command)


def _record(scenario: Scenario, folder: Path, summaries: dict[str, Record], command: str | None) -> Record:
    assert scenario.measure.ping is not None
    interval_s = scenario.measure.ping.interval_s
    first = next(iter(summaries.values()))
    rows = [_row(name, folder / name, summary, interval_s) for name, summary in summaries.items()]
    rows.sort(
        key=lambda row: [math.inf if row[key] is None else row[key] for key in ("loss_percent", "stretch")]
    )
    warnings = [f"{row['routing']} has no figures: {row['error']}" for row in rows if row["error"]]
    shared = set.intersection(*(set(summary["warnings"]) for summary in summaries.values()))
    warnings += [text for text in first["warnings"] if text in shared]
    for name, summary in summaries.items():
        warnings += [f"{name}: {text}" for text in summary["warnings"] if text not in shared]
    if any(
        summary["emulation"].get("drops", {}).get(cause)
        for summary in summaries.values()
        for cause in ("queue", "random")
    ):
        warnings.append(
            "Queues or random loss dropped packets, and probes among them count as loss and outage. "
            "To see the routing alone, set measure.iperf=null and no emulation.loss."
        )
    return {
        "format": FORMAT,
        **{key: first[key] for key in (*SHARED_KEYS, "max_rate_mbps", "notes")},
        "command": command,
        "flows": len(first["flows"]),
        "handover": scenario.emulation.handover,
        "probe_interval_s": interval_s,
        "routings": rows,
        "warnings": warnings,
    }


def _row(name: str, folder: Path, summary: Record, interval_s: float) -> Record:
    row: Record = {"routing": name, "folder": name, "error": None, "changes": {}, **dict.fromkeys(MEASURES)}
    if not summary["complete"]:
        return row | {"error": summary.get("error", "It was stopped before the end.")}
    probes = read_columns(folder / "ping.csv")
    changes = changes_of(read_events(folder / "events.jsonl"))
    lost = lost_by_cause(probes, changes)
    counts = Counter(kind for _, kind in changes)
    with_path = int(np.isfinite(probes["predicted_rtt_ms"]).sum())
    row |= {"changes": dict(counts), "loss_percent": 100 * lost.total() / with_path if with_path else None}
    for kind, count in counts.items():
        row[f"{kind}_outage_ms"] = 1000 * interval_s * lost[kind] / count / len(summary["flows"])
    forwarding = [flow["forwarding"] for flow in summary["flows"] if flow["forwarding"]]
    row["loop_s"] = sum(flow["loop_s"] for flow in forwarding) / len(forwarding)
    if delivered_s := sum(flow["delivered_s"] for flow in forwarding):
        row["stretch"] = (
            sum((flow["stretch"] or 0) * flow["delivered_s"] for flow in forwarding) / delivered_s
        )
    if daemons := summary["emulation"]["daemons"]:
        router_s = daemons["routers"] * daemons["duration_s"]
        row |= {
            "cpu_percent": 100 * daemons["cpu_s"] / router_s,
            "memory_mb": daemons["memory_mb"] / daemons["routers"],
        }
        if daemons["packets"] is not None:
            row["control_packets_per_s"] = daemons["packets"] / router_s
            row["control_kbps"] = daemons["bytes"] / 125 / router_s
    return row | {key: round(value, 6) for key in MEASURES if isinstance(value := row[key], float)}


def changes_of(events: Sequence[Record]) -> list[tuple[float, str]]:
    """Return each moment after the start at which the links changed, with the kind of change."""
    kinds: dict[float, list[str]] = {}
    for event in events:
        kind = "silent_fault" if event.get("silent") else event["kind"]
        is_idle = kind == "replan" and not (event["made"] or event["broken"])
        if kind in CHANGES and event["time_s"] > 0 and not is_idle:
            kinds.setdefault(event["time_s"], []).append(kind)
    return [(time_s, min(kinds[time_s], key=list(CHANGES).index)) for time_s in sorted(kinds)]


def lost_by_cause(probes: dict[str, list[Any]], changes: Sequence[tuple[float, str]]) -> Counter[str | None]:
    """Count the probes that were lost although the plan had a path, by the kind of change to blame.

    A flow's unbroken series of such losses is blamed on the last change before the first of those probes
    would have returned.
    """
    lost: Counter[str | None] = Counter()
    causes: dict[tuple[str, str], str | None] = {}
    columns = (probes[key] for key in ("time_s", "source", "destination", "rtt_ms", "predicted_rtt_ms"))
    for sent_s, source, destination, rtt_ms, predicted_ms in zip(*columns, strict=True):
        flow = (source, destination)
        if math.isnan(predicted_ms) or not math.isnan(rtt_ms):
            causes.pop(flow, None)
            continue
        if flow not in causes:
            before = bisect_right(changes, sent_s + predicted_ms / 1000, key=lambda change: change[0])
            causes[flow] = changes[before - 1][1] if before else None
        lost[causes[flow]] += 1
    return lost


def shown_measures(record: Record) -> list[str]:
    """Return the keys of the measures to show, without outages for kinds of change that never came."""
    occurred = {f"{kind}_outage_ms" for row in record["routings"] for kind in row["changes"]}
    return [key for key in MEASURES if key in occurred or not key.endswith("_outage_ms")]


def table_cells(record: Record) -> list[list[str]]:
    """Return the table as text cells: a row of titles, a row of units, and a row for each routing."""
    keys = shown_measures(record)
    cells = [["routing", *(MEASURES[key][0] for key in keys)], ["", *(MEASURES[key][1] for key in keys)]]
    for row in record["routings"]:
        figures = ("-" if row[key] is None else f"{row[key]:,.{MEASURES[key][2]}f}" for key in keys)
        cells.append([row["routing"], *figures])
    return cells


def legend(record: Record) -> list[str]:
    counts = max((row["changes"] for row in record["routings"]), key=len)
    changes_text = (
        ", ".join(f"{title} {counts[kind]}" for kind, title in CHANGES.items() if kind in counts) or "none"
    )
    return [
        f"Ranked by loss, of probes with a planned path. Handovers are {record['handover']}.",
        f"Outage is a mean over flows and changes ({changes_text}).",
        f"Probes are {1000 * record['probe_interval_s']:g} ms apart.",
        "Delay is that of the routed path, as a multiple of the planned path's (`stretch` in CSV and JSON).",
        "Control traffic, CPU and memory are of one router's daemons.",
    ]


def write_routing_tables(record: Record, folder: RunFolder) -> None:
    """Write the tables. comparison.json comes last, as the sign that the rest is complete."""
    folder.write("comparison.txt", "\n".join([*aligned(table_cells(record)), "", *legend(record), ""]))
    keys = ["routing", *MEASURES]
    folder.write(
        "comparison.csv", csv_text([keys, *([row[key] for key in keys] for row in record["routings"])])
    )
    write_json(folder, RECORD_FILE, record)
