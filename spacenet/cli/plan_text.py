"""Prints a plan's summary. `emulate` and `compare` share the lines that say what was planned."""

import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spacenet.cli.terminal import figure, is_verbose, print_table, rate_figure, warn
from spacenet.results.tables import finite_or_nan, read_table

MOST_ROWS = 20
_MOST_SEARCHED_BYTES = 10 * 2**20
"""A longer paths.csv would take seconds to search, so the cap on rates is then stated in any case."""
_OUTCOME_TITLES = {
    "delivered_s": "delivered s",
    "loop_s": "loop s",
    "dead_end_s": "dead end s",
    "black_hole_s": "black hole s",
}


def print_plan(summary: dict[str, Any], folder: Path) -> None:
    """Print the flows first, then what they were planned from."""
    if summary["flows"]:
        print_flows(summary)
        print_forwarding(summary["flows"][:MOST_ROWS])
        print()
    print_setting(summary, folder)
    print_warnings(summary["warnings"])
    print_folder(folder)


def satellites_line(summary: dict[str, Any]) -> str:
    counts = summary["satellites"]
    if summary["synthetic"]:
        out_of = f" of {counts['read']:,}" if counts["dropped"] else ""
        return f"{counts['used']:,}{out_of} synthetic satellites ({summary['source']})"
    return accounts_line(counts, summary["source"])


def accounts_line(counts: dict[str, Any], source: str) -> str:
    """Return a line that says how many satellites were read, used and dropped, and why."""
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in counts["dropped"].items())
    dropped = f"{counts['read'] - counts['used']:,} dropped" + (f" ({reasons})" if reasons else "")
    return f"{counts['read']:,} satellites read from {source}: {counts['used']:,} used, {dropped}"


def period_line(summary: dict[str, Any]) -> str:
    return f"{summary['duration_s']:g} s from {summary['start']} in steps of {summary['step_s']:g} s"


def cap_lines(summary: dict[str, Any]) -> list[str]:
    """Return the line that states the cap on link rates, or no line if there is no cap."""
    cap_mbps = summary["max_rate_mbps"]
    return (
        [] if cap_mbps is None else [f"Every link is capped at {cap_mbps:g} Mbit/s (emulation.max_rate_mbps)"]
    )


def print_setting(summary: dict[str, Any], folder: Path) -> None:
    """Print the satellites, the period, the plan's notes, and the cap on rates if it limits a flow."""
    print(satellites_line(summary))
    print(f"{period_line(summary)}, with links chosen by {summary['algorithm']}")
    for note in (*summary.get("notes", ()), *summary.get("topology", {}).get("notes", ())):
        print(note)
    for line in cap_lines(summary):
        if is_verbose() or _cap_may_bind(summary, folder / "paths.csv"):
            print(line)


def _cap_may_bind(summary: dict[str, Any], paths_file: Path) -> bool:
    """Return False only if every flow's slowest link is below the cap at every step."""
    if not summary["flows"] or paths_file.stat().st_size > _MOST_SEARCHED_BYTES:
        return True
    # The file's rates are rounded.
    least_mbps = 0.99 * summary["max_rate_mbps"]
    bottlenecks_mbps = read_table(paths_file, lambda *cells: finite_or_nan(cells[-2]))
    return any(mbps >= least_mbps for mbps in bottlenecks_mbps)


def print_warnings(warnings: Sequence[str]) -> None:
    # Warnings go to stderr. Where both streams share a pipe, this keeps them below the results.
    sys.stdout.flush()
    for warning in warnings:
        warn(warning)


def flow_name(flow: dict[str, Any]) -> str:
    return f"{flow['source']} -> {flow['destination']}"


def print_flows(summary: dict[str, Any]) -> None:
    flows = summary["flows"][:MOST_ROWS]
    rows = [
        [
            flow_name(flow),
            figure(flow["one_way_ms"], 2),
            figure(flow["hops"]),
            rate_figure(flow["bottleneck_mbps"]),
            f"{flow['steps']['ok']}/{sum(flow['steps'].values())}",
        ]
        for flow in flows
    ]
    print("Planned paths, as means over the time steps that have a path:")
    print_table(["flow", "one-way delay ms", "hops", "slowest link Mbit/s", "steps with a path"], rows)
    print_flows_left_out(summary)
    for flow in flows:
        if (expected := flow.get("expected")) and expected["median_rtt_ms"] is not None:
            print(
                f"{flow_name(flow)}: pings should take a median of {expected['median_rtt_ms']:.1f} ms, "
                f"and 95% at most {expected['p95_rtt_ms']:.1f} ms (expected.csv)"
            )


def print_flows_left_out(summary: dict[str, Any]) -> None:
    if len(summary["flows"]) > MOST_ROWS:
        print(f"... and {len(summary['flows']) - MOST_ROWS:,} more flows in summary.json")


def print_forwarding(flows: Sequence[dict[str, Any]]) -> None:
    """Print where the routing took these flows' packets, for those flows that have such a record."""
    rows = [
        [
            flow_name(flow),
            *(figure(flow["forwarding"][key], 2) for key in _OUTCOME_TITLES),
            figure(flow["forwarding"]["stretch"], 3),
        ]
        for flow in flows
        if flow.get("forwarding")
    ]
    if rows:
        print("\nWhere the routing sent each flow's packets, and for how many seconds (forwarding.csv):")
        print_table(["flow", *_OUTCOME_TITLES.values(), "delay / planned"], rows)
        print("At a dead end, a node has no route. At a black hole, its route is over a link that is down.")


def print_folder(folder: Path) -> None:
    print(f"\nRun folder: {folder}")
    print(report_hint(folder))


def report_hint(folder: Path) -> str:
    return f"See it with: spacenet report {shlex.quote(str(folder))}"
