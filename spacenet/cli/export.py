import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from spacenet.cli.report import At

if TYPE_CHECKING:
    from spacenet.results.reading import Run


class ExportFormat(StrEnum):
    """A tool that a run can be written for."""

    GRAPHML = "graphml"
    CZML = "czml"
    HYPATIA = "hypatia"
    CONTAINERLAB = "containerlab"


Out = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="PATH",
        help="A new file (default: stdout), or for hypatia and containerlab a folder (default: RUN/FORMAT).",
    ),
]


def export(
    folder: Annotated[Path, typer.Argument(metavar="RUN", help="A folder that plan or emulate wrote.")],
    kind: Annotated[ExportFormat, typer.Option("--format", help="The tool to write for.")],
    at: At = None,
    out: Out = None,
) -> None:
    """Write a run in another tool's format."""
    from spacenet.report.inputs import time_in_run_s
    from spacenet.results.reading import Run

    run = Run(folder)
    step = run.world.step_at(time_in_run_s(run, at))
    if kind in (ExportFormat.GRAPHML, ExportFormat.CZML):
        _to_file(run, step, kind, None if out == Path("-") else out)
    else:
        _to_folder(run, step, kind, out or folder / kind.value)


def _to_file(run: "Run", step: int, kind: ExportFormat, out: Path | None) -> None:
    from spacenet.report.export.czml import write_czml
    from spacenet.report.export.graphml import write_graphml
    from spacenet.report.output import check_unused, replacing, writing

    write = write_graphml if kind is ExportFormat.GRAPHML else write_czml
    if out is None:
        with writing("the output"):
            write(run, step, sys.stdout.buffer)
            sys.stdout.flush()
        return
    check_unused(out)
    with replacing(out) as file:
        write(run, step, file)
    print(out)


def _to_folder(run: "Run", step: int, kind: ExportFormat, out: Path) -> None:
    from spacenet.cli.terminal import note
    from spacenet.errors import InputError
    from spacenet.report.export.containerlab import containerlab_files
    from spacenet.report.export.hypatia import hypatia_files
    from spacenet.report.output import check_unused, write_folder

    if out == Path("-"):
        raise InputError(f"{kind.value} is several files, so it cannot go to stdout. Give --out a folder.")
    check_unused(out, folder=True)
    files, notes = (hypatia_files if kind is ExportFormat.HYPATIA else containerlab_files)(run, step)
    write_folder(out, files)
    for text in notes:
        note(text)
    print(out)
