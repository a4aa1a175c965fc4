"""Draws the figures of a comparison of routings."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spacenet.experiments.comparison import Record
from spacenet.experiments.routing_comparison import CHANGES, MEASURES, changes_of, shown_measures
from spacenet.report.figures import style
from spacenet.results.measured import read_columns
from spacenet.results.tables import read_events

_COSTS = {
    "stretch": "Delay / planned",
    "control_kbps": "Control traffic (kbit/s)",
    "cpu_percent": "CPU (% of a core)",
    "memory_mb": "Memory (MB)",
}
_MARKS = {"silent_fault": "S", "fault": "F", "restore": "R", "handover": "H", "replan": "P"}
_MOST_MARKS = 40


def routing_figures(record: Record, folder: Path) -> Iterator[tuple[str, str, Figure]]:
    """Yield the file name, the title and the figure for each figure of the comparison."""
    rows = [row for row in record["routings"] if not row["error"]]
    if not rows:
        return
    shown = shown_measures(record)
    outages = {f"{kind}_outage_ms": f"{title.capitalize()} (ms)" for kind, title in CHANGES.items()}
    losses = {
        "loss_percent": "Probes lost (%)",
        **{key: text for key, text in outages.items() if key in shown},
    }
    yield "round-trips", "The first flow's round trips and lost probes", _round_trips(rows, folder)
    yield "outages", "Loss, and the mean outage after each kind of change", _bars(rows, losses)
    yield "costs", "Delay against the plan, and what one router's daemons use", _bars(rows, _COSTS)


def _bars(rows: list[Record], titles: dict[str, str]) -> Figure:
    columns = 3 if len(titles) > 4 else len(titles)
    lines = -(-len(titles) // columns)
    figure = Figure(figsize=(style.WIDTH_IN, lines * (0.7 + 0.24 * len(rows))), layout="constrained")
    panels = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()
    colours = [style.series_style(index)["color"] for index in range(len(rows))]
    for axes, (key, title) in zip(panels, titles.items(), strict=False):
        values = [row[key] or 0 for row in rows]
        bars = axes.barh([row["routing"] for row in rows], values, color=colours, height=0.65)
        labels = ["–" if row[key] is None else f"{row[key]:,.{MEASURES[key][2]}f}" for row in rows]
        axes.bar_label(bars, labels, padding=2, fontsize=7.5)
        # Outages share one scale.
        same_scale = (
            [measure for measure in titles if measure.endswith("_outage_ms")]
            if key.endswith("_outage_ms")
            else [key]
        )
        largest = max(row[measure] or 0 for row in rows for measure in same_scale)
        axes.set(xlabel=title, xlim=(0, 1.4 * largest or 1), ylim=(len(rows) - 0.5, -0.5))
        axes.tick_params(axis="y", length=0)
    for axes in panels[len(titles) :]:
        axes.remove()
    return figure


def _round_trips(rows: list[Record], folder: Path) -> Figure:
    figure = Figure(figsize=(style.WIDTH_IN, 0.9 + 0.8 * len(rows)), layout="constrained")
    panels = figure.subplots(len(rows), sharex=True, sharey=True, squeeze=False).ravel()
    for index, (axes, row) in enumerate(zip(panels, rows, strict=True)):
        _draw_probes(axes, folder / row["folder"], style.series_style(index)["color"])
        axes.set_title(row["routing"], loc="right", fontsize=8, pad=2)
    changes = changes_of(read_events(folder / rows[0]["folder"] / "events.jsonl"))
    marks_legend = ""
    if len(changes) <= _MOST_MARKS:
        for time_s, kind in changes:
            panels[0].text(
                time_s, 1.03, _MARKS[kind], transform=panels[0].get_xaxis_transform(), ha="center", size=7
            )
            for axes in panels:
                axes.axvline(time_s, color=style.GREY, lw=0.4, zorder=0)
        marks_legend = ", ".join(
            f"{_MARKS[kind]} {title}" for kind, title in CHANGES.items() if kind in dict(changes).values()
        )
    panels[-1].set_xlabel("Time (s)")
    figure.supylabel("Round trip (ms)", size=9)
    figure.supxlabel(f"Dashed: planned. Shaded: lost. {marks_legend}", size=7.5)
    return figure


def _draw_probes(axes: Axes, run: Path, colour: str) -> None:
    probes = {key: np.array(column) for key, column in read_columns(run / "ping.csv").items()}
    is_first_flow = (probes["source"] == probes["source"][0]) & (
        probes["destination"] == probes["destination"][0]
    )
    time_s, rtt_ms, planned_ms = (
        probes[key][is_first_flow] for key in ("time_s", "rtt_ms", "predicted_rtt_ms")
    )
    axes.plot(time_s, rtt_ms, color=colour, lw=1.1)
    axes.plot(time_s, planned_ms, color=style.BLACK, lw=0.6, ls="dashed")
    whole_height = axes.get_xaxis_transform()
    axes.fill_between(
        time_s, np.isnan(rtt_ms), color=style.GREY, alpha=0.35, step="post", lw=0, transform=whole_height
    )
    axes.margins(x=0)
