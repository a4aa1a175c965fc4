"""Runs `compare` with --vary or --repeat, which sweeps scenario keys over several values."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from spacenet.cli.terminal import note, show_progress, warn
from spacenet.errors import Interrupted
from spacenet.experiments.remote import PlanRunner
from spacenet.experiments.sweep import Axis, sweep_points
from spacenet.experiments.sweep_runner import kept_records, open_sweep, run_points
from spacenet.experiments.sweep_tables import SweepResult, write_sweep
from spacenet.report.figures.sweep import sweep_figures
from spacenet.report.figures.writing import write_listed_figures

_MOST_WARNINGS = 5


def run_sweep(
    source: str,
    overrides: Mapping[str, Any],
    axes: Sequence[Axis],
    algorithms: Sequence[str] | None,
    *,
    out: Path | None,
    jobs: int | None,
    suffix: str,
    cluster: PlanRunner | None,
) -> None:
    """Run the points that the folder does not hold yet, and print the file `sweep.SUFFIX`."""
    points = sweep_points(source, overrides, axes, algorithms)
    folder = open_sweep(out, f"{points[0].variants[0].scenario.name}-sweep")
    kept = kept_records(points, folder)
    points_done = sum(point.digest in kept for point in points)
    note(f"Points of the sweep: {len(points):,}, of which {folder.path} holds {points_done:,} already.")
    try:
        with show_progress() as progress:
            sweep = SweepResult(axes, points, run_points(points, folder, jobs, progress, cluster))
            write_sweep(sweep, folder, write_listed_figures(sweep_figures(sweep), folder.path))
    except Interrupted as error:
        error.add_note(f"To carry on, run the command again with --out {shlex.quote(str(folder.path))}")
        raise
    for line in dict.fromkeys(line for record in sweep.records for line in record["notes"]):
        note(line)
    for warning in sweep.warnings[:_MOST_WARNINGS]:
        warn(warning)
    if len(sweep.warnings) > _MOST_WARNINGS:
        warn(f"sweep.json lists {len(sweep.warnings) - _MOST_WARNINGS:,} more warnings.")
    print((folder.path / f"sweep.{suffix}").read_text(encoding="utf-8"), end="")
    note(f"Every measure of every run, and the curves: {folder.path}")
