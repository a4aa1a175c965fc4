"""The table of flows below the map."""

from collections.abc import Sequence
from typing import Any

from spacenet.report.agreement import mean_throughput_mbps, ping_agreement
from spacenet.report.words import flow_name, number, percent
from spacenet.results.reading import Run
from spacenet.results.series import NO_SAMPLES
from spacenet.scenario.schema import Flow

_PLANNED = ["Flow", "Time with a path, %", "Planned round trip, ms", "Hops", "Bottleneck, Mbit/s"]
_MEASURED = ["Median round trip, ms", "Off the plan, ms", "Probes lost", "Throughput, Mbit/s"]


def flow_table(runs: Sequence[Run], flows: Sequence[Flow]) -> list[list[str]]:
    """The header, then a row for each flow."""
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
            number(planned["bottleneck_mbps"]),
        ]
        table.append(row if run.emulation is None else row + _measured(run, flow))
    return table


def delay_table(runs: Sequence[Run], flows: Sequence[Flow]) -> list[list[str]]:
    """For a comparison: each flow's mean delay under each algorithm, with its outages beside it."""
    figures = [_by_flow(run) for run in runs]
    rows = [[flow_name(flow), *(_delay(one[flow]) for one in figures)] for flow in flows]
    return [["Mean one-way delay, ms", *(run.path.name for run in runs)], *rows]


def _by_flow(run: Run) -> dict[Flow, dict[str, Any]]:
    return {(flow["source"], flow["destination"]): flow for flow in run.summary["flows"]}


def _delay(planned: dict[str, Any]) -> str:
    steps = sum(planned["steps"].values())
    down = steps - planned["steps"]["ok"]
    return (f"({percent(down, steps)}% no path) " if down else "") + number(planned["one_way_ms"], 2)


def _measured(run: Run, flow: Flow) -> list[str]:
    pings = ping_agreement(run.pings.get(flow, NO_SAMPLES))
    forward, reverse = (mean_throughput_mbps(run.iperf.get(ends, NO_SAMPLES)) for ends in (flow, flow[::-1]))
    return [
        number(pings.median_rtt_ms, 2),
        number(pings.median_error_ms, 2),
        f"{pings.lost:,} of {pings.sent:,}",
        number(forward[0] if forward else None) + (f" ({number(reverse[0])} back)" if reverse else ""),
    ]
