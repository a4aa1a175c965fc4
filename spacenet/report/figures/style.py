"""Styles the figures, with the width of a two-column page and Okabe and Ito's colour-blind-safe palette."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

WIDTH_IN = 7.0
VERMILLION, BLUE, GREEN = "#d55e00", "#0072b2", "#009e73"
PURPLE, ORANGE, SKY = "#cc79a7", "#e69f00", "#56b4e9"
BLACK, GREY = "#000000", "#777777"
LOAD_COLOURS = ("#c79be8", "#a25fd6", "#7224ad", "#35065c")
"""These shades of one hue darken with the load, so that their order survives printing in grey."""

_SERIES_COLOURS = (VERMILLION, BLUE, GREEN, PURPLE, ORANGE, SKY, BLACK)
_SERIES_DASHES = ("solid", "dashed", "dashdot", "dotted")

SETTINGS: dict[Any, Any] = {
    "font.size": 9,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.3,
    "savefig.dpi": 300,
    # Publishers refuse Type 3 fonts.
    "pdf.fonttype": 42,
    # A dollar sign in a name is not mathematics.
    "text.parse_math": False,
    "svg.hashsalt": "spacenet",
}


def new_axes(height_in: float, x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label, axisbelow=True)
    axes.grid(True)
    return figure, axes


def add_legend(figure: Figure, axes: Axes) -> Figure:
    """Add a legend above the axes, where it covers no data."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        columns = max(1, min(7, 105 // (max(map(len, labels)) + 6)))
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, columnspacing=1.4)
    return figure


def series_style(index: int) -> dict[str, Any]:
    """Return a series' colour and dash pattern. The dashes tell lines apart when printed in grey."""
    return {
        "color": _SERIES_COLOURS[index % len(_SERIES_COLOURS)],
        "linestyle": _SERIES_DASHES[index % len(_SERIES_DASHES)],
    }
