"""Chooses the figures of a run or a comparison, and saves them."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib.style
from matplotlib.figure import Figure

from spacenet.experiments.comparison import Comparison, Record
from spacenet.report.against import Overlay
from spacenet.report.agreement import round_trip_ceiling_ms
from spacenet.report.figures import charts, style
from spacenet.report.figures.against import overlay_figures
from spacenet.report.figures.comparison import comparison_figures
from spacenet.report.figures.maps import world_map
from spacenet.report.inputs import ReportInputs
from spacenet.report.load import bottleneck_queues, drops_each_second, is_busy
from spacenet.report.output import replacing
from spacenet.results.measured import NO_PROBES

_NO_DATE: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
"""This metadata leaves the date out of each format, so that the same run always gives the same bytes."""


def write_figures(
    inputs: ReportInputs, folder: Path, formats: Sequence[str], overlay: Overlay | None = None
) -> tuple[list[Path], list[str]]:
    """Save a report's figures in each format, and return the files and any warnings for the user."""
    with (
        matplotlib.style.context(["default", style.SETTINGS]),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        written = [
            _save(figure, folder / f"{name}.{kind}")
            for name, figure in draw_figures(inputs, overlay)
            for kind in formats
        ]
    if any("missing from" in str(warning.message) for warning in caught):
        return written, ["The figures' font lacks some letters of the names, which show as boxes."]
    return written, []


def write_comparison_figures(comparison: Comparison, folder: Path) -> list[Record]:
    """Save the figures of a comparison, and return their entries for comparison.json."""
    return write_listed_figures(comparison_figures(comparison), folder)


def write_listed_figures(figures: Iterator[tuple[str, str, Figure]], folder: Path) -> list[Record]:
    """Save each (file name, title, figure) as PNG and PDF, and return an entry for each.

    `figures` must draw each figure only when it is asked for, because the style is applied here.
    """
    written = []
    with matplotlib.style.context(["default", style.SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for name, title, figure in figures:
            paths = {kind: f"figures/{name}.{kind}" for kind in ("png", "pdf")}
            for path in paths.values():
                _save(figure, folder / path)
            written.append({"title": title, **paths})
    return written


def _save(figure: Figure, path: Path) -> Path:
    kind = path.suffix[1:]
    with replacing(path) as file:
        figure.savefig(file, format=kind, metadata=_NO_DATE[kind])
    return path


def draw_figures(inputs: ReportInputs, overlay: Overlay | None = None) -> Iterator[tuple[str, Figure]]:
    """Yield the name and the figure for each figure that applies to the run or the comparison."""
    runs, flow, ranking = inputs.runs, inputs.flow, inputs.ranking
    step = runs[0].world.step_at(inputs.time_s)
    paths = [run.paths([flow])[flow] for run in runs] if flow else []
    for index, run in enumerate(runs):
        path = paths[index].paths[step] if paths else ()
        yield f"map-{run.path.name}" if ranking else "map", world_map(run, inputs.time_s, flow, path)
    if ranking:
        yield "links-lost", charts.churn(ranking)
    if ranking and flow:
        yield "delay-distribution", charts.delay_distribution(ranking)
        yield "delay-over-time", charts.delay_by_algorithm(ranking, flow, paths)
    elif flow:
        yield "round-trip", charts.round_trip(runs[0], flow, paths[0])
        pings = runs[0].pings.get(flow, NO_PROBES)
        if ceiling_ms := round_trip_ceiling_ms(pings, 2 * paths[0].one_way_ms):
            yield "round-trip-detail", charts.round_trip(runs[0], flow, paths[0], ceiling_ms)
        yield "throughput", charts.throughput(runs[0], flow, paths[0])
        yield "hops", charts.hops(runs[0], flow, paths[0])
        directions = bottleneck_queues(runs[0], flow, paths[0])
        if any(is_busy(traffic).any() for traffic in directions):
            yield "queue", charts.queue(runs[0], flow, paths[0], directions)
        yield from charts.transfer_figures(runs[0], flow, paths[0])
    if not ranking and any(counts.any() for counts in drops_each_second(runs[0].traffic).values()):
        yield "drops", charts.drops(runs[0])
    if overlay:
        yield from overlay_figures(overlay, runs[0].world.scenario.duration_s)
