"""Prints what `emulate` says: what it runs, a live line, and then each measurement beside its prediction."""

import sys
from pathlib import Path
from typing import Any

from rich.live import Live
from rich.text import Text

from spacenet.api import Network
from spacenet.cli.plan_text import (
    MOST_ROWS,
    flow_name,
    print_flows,
    print_flows_left_out,
    print_folder,
    print_forwarding,
    print_setting,
    print_warnings,
)
from spacenet.cli.status_text import flow_state
from spacenet.cli.terminal import counted, figure, is_verbose, note, print_table, rate_figure, stderr
from spacenet.cli.wording import print_drops
from spacenet.emulation.routing import router_class

_SHAPERS = {"netem": "the kernel's tbf and netem", "relay": "a SpaceNet process between TAP devices"}
_ENDINGS = {"stopped": "was stopped", "interrupted": "was interrupted", "failed": "failed"}
_REFRESH_S = 0.25
_PIPED_REFRESH_S = 10.0
_NOTABLE_UNDELIVERED_SHARE = 0.05
_NOTABLE_DETOUR_SHARE = 0.01


def print_start(summary: dict[str, Any], folder: Path) -> None:
    print_setting(summary, folder)
    run, satellites = summary["emulation"], summary["satellites"]["used"]
    reason = " (those that the flows may need)" if run["live_satellites"] < satellites else ""
    print(
        f"{run['live_satellites']:,} of {satellites:,} satellites are live{reason}, "
        f"with {router_class(run['routing']).title}"
    )
    if is_verbose():
        print(f"Live nodes: {run['nodes']} (emulation.nodes)")
        print(f"Delays and rates are applied by {_SHAPERS[run['shaper']]} (shaper: {run['shaper']})")
    for machine in run["machines"]:
        if "address" in machine:
            print(_machine_line(machine))
    print_warnings(summary["warnings"])
    print(f"Ready in {run['ready_s']:.1f} s")
    sys.stdout.flush()


def _machine_line(machine: dict[str, Any]) -> str:
    farthest = f"up to {max(machine['delay_ms'].values()):.2f} ms away, " if machine["delay_ms"] else ""
    return (
        f"  {machine['name']}: {machine['nodes']:,} nodes, {machine['crossing_links']:,} links to others; "
        f"{farthest}clock {machine['clock_offset_ms']:+.2f} ± {machine['clock_error_ms']:.2f} ms"
    )


def follow(network: Network) -> None:
    """Show the run's progress until it ends, as a live line or, in a pipe, as a line now and then."""
    if not stderr.is_terminal:
        while network.wait((network.time_s // _PIPED_REFRESH_S + 1) * _PIPED_REFRESH_S):
            note(_status_line(network._control.progress()))
        return
    with Live(console=stderr, transient=True, auto_refresh=False) as live:
        while network.wait(network.time_s + _REFRESH_S):
            live.update(
                Text(_status_line(network._control.progress()), no_wrap=True, overflow="ellipsis"),
                refresh=True,
            )


def _status_line(status: dict[str, Any]) -> str:
    parts = [f"{status['time_s']:3.0f}/{status['duration_s']:g} s"]
    if len(status["flows"]) > 1:
        parts.append(
            f"{sum(bool(flow['path']) for flow in status['flows'])}/{len(status['flows'])} flows have a path"
        )
    for flow in status["flows"][:1]:
        if flow["path"]:
            parts += [counted(len(flow["path"]), "hop"), flow_state(flow)]
        else:
            parts.append(f"{flow_name(flow)}: {flow_state(flow)}")
        if flow["mbps"] is not None:
            parts.append(f"iperf3 {rate_figure(flow['mbps'], 0)} Mbit/s")
    if status["failed"]:
        parts.append(f"failed: {', '.join(status['failed'])}")
    if status["late_steps"]:
        parts.append(counted(status["late_steps"], "late update"))
    return "  ".join(parts)


def print_results(summary: dict[str, Any], folder: Path, warnings_shown: int) -> None:
    """Print the measurements, why any is off its prediction, and then whatever else went wrong."""
    # This loads SciPy and the report's code, which would otherwise delay the start of the run.
    from spacenet.cli.differences import difference_lines

    run, flows = summary["emulation"], summary["flows"][:MOST_ROWS]
    if rows := [row for flow in flows for row in _flow_rows(flow)]:
        print()
        print_table(["flow", "measure", "measured", "predicted"], rows, text_columns=2)
        print_flows_left_out(summary)
    elif flows:
        print()
        print_flows(summary)
    if differences := list(difference_lines(flows, folder)):
        print("", *differences, sep="\n")
    if is_verbose() or differences or not rows:
        print_drops(run.get("drops", {}))
    if marked := run.get("marked"):
        print(f"Packets marked with ECN in place of being dropped: {marked:,}")
    if run["shaper"] == "relay" and run.get("drops", {}).get("random"):
        print(f"To lose the same probes at random again, add --set emulation.seed={run['seed']}")
    print_forwarding([flow for flow in flows if is_verbose() or _strayed_from_plan(flow)])
    if not summary["complete"]:
        print(f"\nThe run {_ENDINGS.get(run['ended'], 'ended')} before the end of the plan.")
    # Late steps also have a warning, which says what to do about them.
    if run["late_steps"] or is_verbose():
        skipped = f" ({run['skipped_steps']:,} skipped)" if run["skipped_steps"] else ""
        print(
            f"The links were to be updated every {summary['step_s']:g} s: "
            f"{run['late_steps']:,} of {counted(run['steps_done'], 'update')} came late{skipped}."
        )
    print_warnings(summary["warnings"][warnings_shown:])
    print_folder(folder)


def _strayed_from_plan(flow: dict[str, Any]) -> bool:
    """Return whether the routing notably lengthened the flow's path, or lost packets that no ping shows."""
    if not (forwarding := flow.get("forwarding")):
        return False
    if abs((forwarding["stretch"] or 1) - 1) > _NOTABLE_DETOUR_SHARE:
        return True
    undelivered_s = forwarding["loop_s"] + forwarding["dead_end_s"] + forwarding["black_hole_s"]
    is_notable = undelivered_s > _NOTABLE_UNDELIVERED_SHARE * (undelivered_s + forwarding["delivered_s"])
    return is_notable and not (flow.get("ping") or {}).get("lost")


def _flow_rows(flow: dict[str, Any]) -> list[list[str]]:
    """Return the table's rows for one flow. A name that repeats the one above it is left blank."""
    ping = flow.get("ping")
    rows = [[flow_name(flow), *row] for row in _ping_rows(ping)] if ping and ping["sent"] else []
    rows += [[flow_name(run), *row] for run in flow.get("iperf", ()) for row in _transfer_rows(run)]
    names = [row[0] for row in rows]
    return [
        ["" if row[0] == above else row[0], *row[1:]] for row, above in zip(rows, ["", *names], strict=False)
    ]


def _ping_rows(ping: dict[str, Any]) -> list[list[str]]:
    # The plan predicts an empty network, so probes that queued behind iperf3 get a row of their own.
    rows = [
        [label, figure(part["median_rtt_ms"], 2), figure(part["median_predicted_rtt_ms"], 2)]
        for label, part in (("median round trip (ms)", ping["idle"]), ("  during iperf3", ping["under_load"]))
        if part
    ]
    if is_verbose():
        rows.append(["median gap from prediction (ms)", figure(ping["median_error_ms"], 2), ""])
    return [
        *rows,
        [f"pings lost of {ping['sent']:,}", f"{ping['lost']:,}", figure(ping["predicted_lost"], 0)],
    ]


def _transfer_rows(run: dict[str, Any]) -> list[list[str]]:
    program = f"iperf3 {run['congestion']}" if run["congestion"] else "UDP"
    if run["status"] == "not-run":
        return [[f"{program} at {run['at_s']:g} s", "did not run", ""]]
    remarks = []
    if run["status"] == "cut-short":
        remarks.append(f"cut short after {run['duration_s']} of {run['planned_s']} s")
    if run["cpu_limited"]:
        remarks.append("CPU-limited")
    rows = [
        [
            ", ".join([f"{program} (Mbit/s)", *remarks]),
            *map(rate_figure, (run["mbps"], run["predicted_mbps"])),
        ]
    ]
    if run["retransmits"] is not None:
        rows.append(["  segments sent again", f"{run['retransmits']:,}", ""])
    if run["datagrams_sent"]:
        rows.append([f"  datagrams lost of {run['datagrams_sent']:,}", f"{run['datagrams_lost']:,}", ""])
        rows.append(["  jitter (ms)", figure(run["jitter_ms"], 2), ""])
    return rows
