"""Draws a sweep's curves: each main measure against the first varied key, with confidence intervals."""

import math
from collections.abc import Iterator
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from spacenet.experiments.sweep import Cell, cells_text
from spacenet.experiments.sweep_tables import CONFIDENCE, SweepResult
from spacenet.report.figures import style
from spacenet.report.figures.comparison import MARKERS, algorithm_colours, with_legend
from spacenet.scenario.keys import is_duration

_MOST_FIGURES = 24
_LONGEST_LABEL = 18


def sweep_figures(sweep: SweepResult) -> Iterator[tuple[str, str, Figure]]:
    """Yield a file name, a title and a figure for each combination of the varied keys after the first."""
    combinations = list(dict.fromkeys(values[1:] for values, _ in sweep.estimates))
    for number, fixed in enumerate(combinations[:_MOST_FIGURES], 1):
        title = cells_text(dict(zip(sweep.varied[1:], fixed, strict=True)))
        yield f"sweep-{number}" if title else "sweep", title or "The sweep", _curves(sweep, fixed, title)


def _curves(sweep: SweepResult, fixed: tuple[Cell, ...], title: str) -> Figure:
    groups = {group: estimates for group, estimates in sweep.estimates.items() if group[0][1:] == fixed}
    cells = list(dict.fromkeys(values[0] if values else "" for values, _ in groups))
    is_numeric = not any(isinstance(cell, str) for cell in cells)
    x = np.array(cells, float) if is_numeric else np.arange(len(cells), dtype=float)
    order = np.argsort(x)
    columns = sweep.main_columns
    rows = 2 if len(columns) == 4 else 1
    figure = Figure(figsize=(style.WIDTH_IN, 0.5 + 2.3 * rows), layout="constrained")
    panels = figure.subplots(rows, math.ceil(len(columns) / rows), squeeze=False).ravel()
    colours = algorithm_colours(dict.fromkeys(name for _, name in groups))
    for axes, column in zip(panels, columns, strict=True):
        for index, ((name, colour), marker) in enumerate(zip(colours.items(), cycle(MARKERS))):
            points = [
                estimates[column.key][:2] for (_, algorithm), estimates in groups.items() if algorithm == name
            ]
            mean, half_width = np.array(points, float)[order].T
            # Where the values have no order, the algorithms stand side by side, so that no error bar hides
            # another.
            shift = 0 if is_numeric else 0.6 * ((index + 0.5) / len(colours) - 0.5)
            line = {"color": colour, "marker": marker, "ls": "solid" if is_numeric else "none"}
            axes.errorbar(
                x[order] + shift, mean, half_width, ms=3.5, capsize=2, elinewidth=0.7, label=name, **line
            )
        axes.set(
            xlabel=_x_label(sweep), ylabel=f"{column.title.capitalize()} ({column.unit})", axisbelow=True
        )
        axes.set_ylim(bottom=max(axes.get_ylim()[0], -0.03 * axes.get_ylim()[1]))
        axes.grid(True, axis="y")
        if not is_numeric:
            labels = [
                text if len(text) <= _LONGEST_LABEL else f"…{text[1 - _LONGEST_LABEL :]}"
                for text in map(str, cells)
            ]
            axes.set_xticks(x, labels, fontsize=7, rotation=20, ha="right")
    repeated = ", ".join(axis.key for axis in sweep.axes if axis.is_repeat)
    bars = f"Bars: {CONFIDENCE:.0%} confidence intervals over {repeated}" if repeated else ""
    figure.supxlabel(". ".join(filter(None, (title, bars))), size=7.5)
    return with_legend(figure, panels[0])


def _x_label(sweep: SweepResult) -> str:
    return "".join(f"{key} (s)" if is_duration(key) else key for key in sweep.varied[:1])
