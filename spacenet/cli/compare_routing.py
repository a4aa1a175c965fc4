"""Runs `compare --routing`, which emulates one scenario under each of several routings."""

import shlex
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from spacenet.cli.plan_text import period_line, print_warnings, satellites_line
from spacenet.cli.terminal import note, show_progress
from spacenet.emulation.launch import LaunchOptions
from spacenet.errors import RunError
from spacenet.experiments.routing_comparison import emulate_each, routing_variants, write_routing_tables
from spacenet.report.figures.routing import routing_figures
from spacenet.report.figures.writing import write_listed_figures
from spacenet.report.output import write_page
from spacenet.report.page.document import routings_html
from spacenet.results.folder import RunFolder
from spacenet.scenario.schema import Scenario

if TYPE_CHECKING:
    from spacenet.emulation.cluster.client import Cluster


def compare_routings(
    scenario: Scenario, routings: Sequence[str], out: Path | None, suffix: str, cluster: "Cluster | None"
) -> None:
    """Run the comparison, and print the file `comparison.SUFFIX`."""
    command = shlex.join(["sudo", "spacenet", *sys.argv[1:]])
    launch_options = LaunchOptions(command=command, note=note, cluster=cluster.sites if cluster else None)
    variants = routing_variants(scenario, routings, launch_options)
    folder = RunFolder.claim(out, f"{scenario.name}-routing")
    try:
        with show_progress() as progress:
            record = emulate_each(variants, folder, replace(launch_options, progress=progress))
        record["figures"] = write_listed_figures(routing_figures(record, folder.path), folder.path)
        write_page(folder.path / "report.html", routings_html(record, folder.path))
        write_routing_tables(record, folder)
    finally:
        folder.release_if_unused()
    say = print if suffix == "txt" else note
    print((folder.path / f"comparison.{suffix}").read_text(encoding="utf-8"), end="")
    say(f"\n{satellites_line(record)}\n{period_line(record)}")
    print_warnings(record["warnings"])
    say(f"\nTables, figures and a run folder for each routing: {folder.path}")
    say(f"The page: {folder.path / 'report.html'}")
    if failed := [row["routing"] for row in record["routings"] if row["error"]]:
        raise RunError(f"Not every routing ran to the end: {', '.join(failed)}. The warnings say why.")
