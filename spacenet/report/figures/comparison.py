"""Draws the figures of a comparison, which are the paper's Figures 4, 5 and 6 for any scenario."""

import math
from collections.abc import Iterable, Iterator
from datetime import timedelta
from itertools import cycle

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spacenet.experiments.comparison import BOUND, Comparison
from spacenet.report.figures import style
from spacenet.report.figures.load_map import load_map
from spacenet.report.figures.maps import path_map

_MOST_MAPS, _MOST_BAR_GROUPS = 5, 6
_COLOURS = {
    "dotd": style.VERMILLION,
    "greedy": style.ORANGE,
    "plus-grid": style.GREEN,
    "cross-grid": style.SKY,
    "motif": style.PURPLE,
    "spanner": style.BLUE,
    BOUND: "#999999",
}
_OTHER_COLOURS = (style.BLACK, "#8c510a", "#999933", "#332288", "#882255")
MARKERS = "os^vDPX*"
_BARS = {
    "hops": "Satellites on the path",
    "one_way_ms": "One-way delay (ms)",
    "link_mbps": "Link capacity (Mbit/s)",
}


def algorithm_colours(names: Iterable[str]) -> dict[str, str]:
    """Return a colour for each algorithm. A built-in one has the same colour in every comparison."""
    spare_colours = cycle(_OTHER_COLOURS)
    return {name: _COLOURS.get(name) or next(spare_colours) for name in names}


def comparison_figures(comparison: Comparison) -> Iterator[tuple[str, str, Figure]]:
    """Yield the file name, the title and the figure for each figure of a comparison."""
    colours = algorithm_colours(comparison.overall)
    world = comparison.world
    yield "measures", "Hops, delay and link capacity", _measures(comparison, colours)
    yield "churn", "Links kept and links lost", _churn(comparison, colours)
    if comparison.carried:
        yield "load", "The load on links in orbit at the start", load_map(comparison)
    for flow, ends in enumerate(world.flows[:_MOST_MAPS].tolist()):
        name = "--".join(world.nodes.host_names[node] for node in ends)
        title = f"The path from {' to '.join(map(world.nodes.name, ends))} at the start"
        yield f"path-{name}", title, path_map(comparison, flow, colours)


def _measures(comparison: Comparison, colours: dict[str, str]) -> Figure:
    flows = comparison.world.scenario.flow_pairs
    groups: dict[int | None, str] = {None: f"All {len(flows):,} flows"}
    if len(flows) <= _MOST_BAR_GROUPS:
        groups = {flow: f"{_short(a)} to\n{_short(b)}" for flow, (a, b) in enumerate(flows)}
    # A single group of bars would be as wide as the page, so its three panels stand side by side.
    is_wide = len(groups) > 1
    figure = Figure(figsize=(style.WIDTH_IN, 6.0 if is_wide else 2.8), layout="constrained")
    panels = figure.subplots(*((3, 1) if is_wide else (1, 3)), sharex=True)
    width = 0.84 / len(colours)
    for index, (name, colour) in enumerate(colours.items()):
        rows = [comparison.measures(name, flow) for flow in groups]
        positions = np.arange(len(groups)) + (index + 0.5) * width - 0.42
        for axes, key in zip(panels, _BARS, strict=True):
            heights = np.array([row[key] for row in rows], float)
            bars = axes.bar(positions, heights, width * 0.92, color=colour, label=name)
            labels = [
                "" if np.isnan(height) else f"{height:.{0 if height >= 100 else 1}f}" for height in heights
            ]
            axes.bar_label(bars, labels, fontsize=5.5, padding=1.5, rotation=90)
    for axes, letter, label in zip(panels, "abc", _BARS.values(), strict=True):
        _finish(axes, f"({letter})", label)
        axes.set_xticks(range(len(groups)), groups.values(), fontsize=8)
        axes.set(xlim=(-0.5, len(groups) - 0.5))
        axes.margins(y=0.16)
    return with_legend(figure, panels[0])


def _churn(comparison: Comparison, colours: dict[str, str]) -> Figure:
    world = comparison.world
    start, duration_s = world.constellation.start, world.scenario.duration_s
    figure = Figure(figsize=(style.WIDTH_IN, 4.6), layout="constrained")
    kept_axes, lost_axes = figure.subplots(2, 1, sharex=True)
    for (name, colour), marker in zip(colours.items(), cycle(MARKERS)):
        if (churn := comparison.samples[name].churn) is None:
            continue
        instants = [start + timedelta(seconds=time_s) for time_s in churn.replan_s[1:].tolist()]
        marker_stride = max(1, len(instants) // 40)
        kept_axes.plot(
            instants, churn.kept[1:], color=colour, marker=marker, ms=3.5, markevery=marker_stride, label=name
        )
        times_s = np.append(world.times_s, duration_s)
        instants = [start + timedelta(seconds=time_s) for time_s in times_s.tolist()]
        lost_axes.step(
            instants, churn.lost_at_s.searchsorted(times_s, side="right"), color=colour, where="post"
        )
    if duration_s <= world.scenario.topology.interval_s:
        kept_axes.text(
            0.5, 0.5, "The run ends before its second plan", ha="center", transform=kept_axes.transAxes
        )
    _finish(kept_axes, "(a)", "Links also up at the\nre-plan before")
    _finish(lost_axes, "(b)", "Links lost so far")
    for axes in (kept_axes, lost_axes):
        axes.set_ylim(0, max(1, axes.get_ylim()[1]) * 1.03)
    lost_axes.set(
        xlim=(start, start + timedelta(seconds=duration_s)), xlabel=f"UTC, from {start:%Y-%m-%d %H:%M}"
    )
    clock = "%H:%M:%S" if duration_s < 600 else "%H:%M" if duration_s <= 86_400 else "%d %b\n%H:%M"
    lost_axes.xaxis.set_major_formatter(dates.DateFormatter(clock, tz=start.tzinfo))  # type: ignore[no-untyped-call]
    return with_legend(figure, kept_axes)


def with_legend(figure: Figure, axes: Axes) -> Figure:
    """Add a legend above the figure. It has one row if the names fit, to read in the order of the bars."""
    handles, labels = axes.get_legend_handles_labels()
    rows = math.ceil(sum(len(label) + 6 for label in labels) / 110)
    columns = math.ceil(len(labels) / rows)
    figure.legend(
        handles, labels, loc="outside upper center", ncols=columns, handlelength=1.4, columnspacing=1.2
    )
    figure.align_ylabels()
    return figure


def _finish(axes: Axes, letter: str, label: str) -> None:
    axes.set(ylabel=label, axisbelow=True)
    axes.set_title(letter, loc="left", fontsize=9, pad=3)
    axes.grid(True, axis="y")


def _short(name: str, max_length: int = 16) -> str:
    return name if len(name) <= max_length else name[: max_length - 1] + "…"
