"""Draws the charts of one flow, and those of a comparison."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spacenet.common.arrays import Floats
from spacenet.report import load
from spacenet.report.agreement import reached_s, transfer_spans_s
from spacenet.report.figures import style
from spacenet.report.inputs import SHARES, Ranking, links_lost
from spacenet.report.words import flow_name, hop_noun
from spacenet.results.measured import NO_PROBES, NO_SECONDS, LinkTraffic
from spacenet.results.reading import FlowPaths, Run
from spacenet.scenario.schema import Flow

_HEIGHT_IN = 2.6
_MOST_VECTOR_POINTS = 5000
_MOST_EVENT_LINES = 40
_TRANSFER_FIGURES = {
    "retransmissions": ("retransmits", "TCP retransmissions a second"),
    "datagrams-lost": ("datagrams_lost", "UDP datagrams lost a second"),
    "jitter": ("jitter_ms", "UDP jitter (ms)"),
}
_MARKS = {
    "handover": ("Handover", "v", style.GREEN),
    "replan": ("Re-plan", "s", style.GREY),
    "fault": ("Fault", "X", style.PURPLE),
    "restore": ("Restored", "o", style.PURPLE),
    "weather": ("Weather", "D", style.SKY),
}


def round_trip(run: Run, flow: Flow, paths: FlowPaths, ceiling_ms: float | None = None) -> Figure:
    """Draw a flow's planned and measured round trips.

    Probes slower than `ceiling_ms` are marked along the top edge, so that they do not set the axis's scale.
    """
    figure, axes = _over_time(run, "Round trip (ms)")
    label = "Propagation" if flow in run.expected else "Planned"
    _stairs(axes, run, 2 * paths.one_way_ms, color=style.VERMILLION, label=label)
    if run.emulation is None and flow in run.expected:
        _dots(axes, run.expected[flow][0], run.expected[flow][1], ".", style.BLUE, "Expected")
    pings = run.pings.get(flow, NO_PROBES)
    above = pings.rtt_ms > (ceiling_ms or np.inf)
    _dots(axes, pings.time_s[~above], pings.rtt_ms[~above], ".", style.BLUE, "Measured")
    if above.any():
        _along_edge(
            axes, pings.time_s[above], 0.97, marker="^", mew=0, color=style.BLUE, label="Off the scale"
        )
    for index, (start_s, end_s) in enumerate(transfer_spans_s(run)):
        axes.axvspan(start_s, end_s, color=style.SKY, alpha=0.15, lw=0, label=None if index else "iperf3")
    if len(lost_s := pings.time_s[np.isnan(pings.rtt_ms)]):
        _along_edge(axes, lost_s, 0.03, marker="|", color=style.BLACK, label="Lost probe")
    return _marked(figure, axes, run, flow, paths)


def throughput(run: Run, flow: Flow, paths: FlowPaths) -> Figure:
    figure, axes = _over_time(run, "Throughput (Mbit/s)" if run.iperf else "Bottleneck (Mbit/s)")
    _stairs(axes, run, paths.bottleneck_mbps, color=style.VERMILLION, label="Planned bottleneck")
    forward, reverse = (run.iperf.get(ends, NO_SECONDS) for ends in (flow, flow[::-1]))
    _dots(axes, forward.time_s, forward.mbps, "o", style.BLUE, "Measured")
    _dots(axes, reverse.time_s, reverse.mbps, "^", style.BLACK, "Reverse")
    axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    return _marked(figure, axes, run, flow, paths)


def queue(run: Run, flow: Flow, paths: FlowPaths, directions: tuple[LinkTraffic, LinkTraffic]) -> Figure:
    figure, axes = _over_time(run, "Queue (ms)")
    _stairs(
        axes, run, load.buffer_ms(run, flow, paths.bottleneck_mbps), color=style.VERMILLION, label="Buffer"
    )
    _dots(axes, directions[0].time_s, directions[0].queue_ms, "o", style.BLUE, "Forward")
    _dots(axes, directions[1].time_s, directions[1].queue_ms, "^", style.BLACK, "Reverse")
    axes.set_ylim(0, 1.08 * axes.get_ylim()[1])
    return _marked(figure, axes, run, flow, paths)


def drops(run: Run) -> Figure:
    figure, axes = _over_time(run, "Packets dropped a second")
    labels = {**load.CAUSES, "emulator": "The emulator's own, not the network's"}
    for index, (cause, counts) in enumerate(load.drops_each_second(run.traffic).items()):
        emulator_style = {"color": style.BLACK, "hatch": "////", "lw": 0.6}
        if counts.any():
            axes.stairs(
                counts,
                label=labels[cause],
                **(emulator_style if cause == "emulator" else style.series_style(index)),
            )
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return style.add_legend(figure, axes)


def transfer_figures(run: Run, flow: Flow, paths: FlowPaths) -> Iterator[tuple[str, Figure]]:
    """Yield a name and a figure for each column of iperf.csv that applies to the flow's transfers."""
    forward, reverse = (run.iperf.get(ends, NO_SECONDS) for ends in (flow, flow[::-1]))
    for name, (column, label) in _TRANSFER_FIGURES.items():
        forward_rows, reverse_rows = (
            seconds.only(~np.isnan(getattr(seconds, column))) for seconds in (forward, reverse)
        )
        if len(forward_rows) or len(reverse_rows):
            figure, axes = _over_time(run, label)
            _dots(axes, forward_rows.time_s, getattr(forward_rows, column), "o", style.BLUE, "Forward")
            _dots(axes, reverse_rows.time_s, getattr(reverse_rows, column), "^", style.BLACK, "Reverse")
            top = max(1.0, 1.08 * axes.get_ylim()[1])
            axes.set_ylim(-0.03 * top, top)
            yield name, _marked(figure, axes, run, flow, paths)


def hops(run: Run, flow: Flow, paths: FlowPaths) -> Figure:
    figure, axes = _over_time(run, f"Hops ({hop_noun(run.world)}s)")
    _stairs(axes, run, paths.hops, color=style.VERMILLION, label="Planned")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return _marked(figure, axes, run, flow, paths)


def delay_distribution(ranking: Ranking) -> Figure:
    figure, axes = style.new_axes(_HEIGHT_IN, "One-way delay (ms)", "Samples at or below (%)")
    for index, (run, quantiles_ms) in enumerate(zip(ranking.runs, ranking.delay_quantiles_ms, strict=True)):
        if len(quantiles_ms):
            axes.plot(quantiles_ms, 100 * SHARES, label=run.path.name, **style.series_style(index))
    return style.add_legend(figure, axes)


def delay_by_algorithm(ranking: Ranking, flow: Flow, paths: list[FlowPaths]) -> Figure:
    figure, axes = _over_time(ranking.runs[0], "One-way delay (ms)")
    axes.set_title(flow_name(flow), loc="left", fontsize=9)
    for index, (run, run_paths) in enumerate(zip(ranking.runs, paths, strict=True)):
        _stairs(axes, run, run_paths.one_way_ms, label=run.path.name, **style.series_style(index))
    return style.add_legend(figure, axes)


def churn(ranking: Ranking) -> Figure:
    figure, axes = _over_time(ranking.runs[0], "Links lost so far")
    for index, run in enumerate(ranking.runs):
        _stairs(axes, run, links_lost(run).astype(float), label=run.path.name, **style.series_style(index))
    return style.add_legend(figure, axes)


def _over_time(run: Run, y_label: str) -> tuple[Figure, Axes]:
    figure, axes = style.new_axes(_HEIGHT_IN, "Time (s)", y_label)
    axes.set_xlim(0, run.world.scenario.duration_s)
    axes.margins(y=0.1)
    return figure, axes


def _stairs(axes: Axes, run: Run, values: Floats, **line_style: Any) -> None:
    """Draw a step line on which each value lasts for its whole step, even the last value before a gap."""
    edges_s = np.append(run.world.times_s, run.world.scenario.duration_s)
    axes.plot(np.repeat(edges_s, 2)[1:-1], np.repeat(values, 2), **line_style)


def _dots(axes: Axes, time_s: Floats, values: Floats, marker: str, colour: str, label: str) -> None:
    if len(time_s):
        is_dense = len(time_s) > _MOST_VECTOR_POINTS
        axes.plot(time_s, values, marker, color=colour, label=label, ms=3, mew=0, rasterized=is_dense)


def _along_edge(axes: Axes, time_s: Floats, height: float, **line_style: Any) -> None:
    heights = np.full(len(time_s), height)
    axes.plot(time_s, heights, transform=axes.get_xaxis_transform(), ls="", ms=4, clip_on=False, **line_style)


def _marked(figure: Figure, axes: Axes, run: Run, flow: Flow, paths: FlowPaths) -> Figure:
    """Finish a flow's chart: mark its events, shade any time that was not run, and add the legend."""
    events = [
        event for event in run.events if event["kind"] in _MARKS and event.get("station", flow[0]) in flow
    ]
    events = [event for event in events if event["kind"] != "replan" or event["time_s"] > 0]
    for kind, (label, marker, colour) in _MARKS.items():
        if times_s := [event["time_s"] for event in events if event["kind"] == kind]:
            _along_edge(axes, np.array(times_s), 1.0, marker=marker, color=colour, label=label)
            for time_s in times_s if len(events) <= _MOST_EVENT_LINES else ():
                axes.axvline(time_s, color=colour, lw=0.5, alpha=0.6, zorder=1)
    if not run.summary["complete"]:
        axes.axvspan(
            reached_s(run), run.world.scenario.duration_s, color="#eeeeee", zorder=0, label="Not run"
        )
    if not any(paths.paths):
        axes.text(0.5, 0.5, "No path at any time", transform=axes.transAxes, ha="center")
        axes.set_yticks([])
    return style.add_legend(figure, axes)
