from enum import StrEnum
from typing import Annotated

import typer

from spacenet.cli import options
from spacenet.errors import InputError


class TableFormat(StrEnum):
    """A form in which the table can be printed."""

    TEXT = "text"
    CSV = "csv"
    JSON = "json"


Algorithms = Annotated[
    str | None,
    typer.Option(
        "--algorithms",
        metavar="A,B,...",
        help="Names or FILE.py:FUNCTION. Default: every built-in one, and the scenario's own.",
    ),
]
PrintedFormat = Annotated[
    TableFormat, typer.Option("--format", help="How to print the table. All three are saved.")
]
Varied = Annotated[
    list[str] | None,
    typer.Option("--vary", metavar="KEY=A,B,...", help="Sweep a scenario key, such as topology.ports=3,4,5."),
]
Repeated = Annotated[
    list[str] | None,
    typer.Option(
        "--repeat", metavar="KEY=A,B,...", help="Average over these values, such as start=+0h,+7h,+14h."
    ),
]
Jobs = Annotated[
    int | None,
    typer.Option(
        "--jobs", min=1, metavar="N", help="Points of a sweep to run at once. Default: one for each core."
    ),
]
Routings = Annotated[
    str | None,
    typer.Option(
        "--routing", metavar="A,B,...", help="Emulate with each of these routings instead. Needs root."
    ),
]


def compare(
    context: typer.Context,
    source: options.ScenarioArgument,
    algorithms: Algorithms = None,
    elements: options.Elements = None,
    algorithm: options.AlgorithmName = None,
    duration: options.Duration = None,
    assignments: options.Assignments = None,
    out: options.Out = None,
    printed_format: PrintedFormat = TableFormat.TEXT,
    varied: Varied = None,
    repeated: Repeated = None,
    jobs: Jobs = None,
    routings: Routings = None,
    head: options.ClusterHead = None,
    credentials: options.Credentials = None,
) -> None:
    """Rank topology algorithms on one scenario, with no root and no packets. Or rank routings."""
    from spacenet.cli.compare_text import print_comparison
    from spacenet.cli.terminal import show_progress
    from spacenet.experiments.comparison import write_comparison
    from spacenet.experiments.runner import run_comparison, variants_of
    from spacenet.report.figures.writing import write_comparison_figures
    from spacenet.results.folder import RunFolder

    if head and jobs:
        raise InputError("A cluster runs a plan on each of its cores. Leave out --jobs.")
    cluster = context.with_resource(options.cluster_from(head, credentials))
    names = None
    if algorithms is not None:
        names = [name.strip() for name in [*algorithms.split(","), algorithm or ""] if name.strip()]
    suffix = "txt" if printed_format is TableFormat.TEXT else str(printed_format)
    if routings is not None:
        from spacenet.cli.compare_routing import compare_routings

        if algorithms is not None or varied or repeated or jobs:
            raise InputError(
                "--routing compares on one topology. Leave out --algorithms, --vary, --repeat and --jobs."
            )
        scenario = options.scenario_from(source, elements, algorithm, duration, assignments)
        compare_routings(
            scenario, [name.strip() for name in routings.split(",") if name.strip()], out, suffix, cluster
        )
        return
    if varied or repeated:
        from spacenet.cli.sweep import run_sweep
        from spacenet.experiments.sweep import Axis

        axes = [Axis.parse(text, is_repeat=False) for text in varied or ()]
        axes += [Axis.parse(text, is_repeat=True) for text in repeated or ()]
        overrides = options.overrides_from(elements, algorithm, duration, assignments)
        run_sweep(source, overrides, axes, names, out=out, jobs=jobs, suffix=suffix, cluster=cluster)
        return
    scenario = options.scenario_from(source, elements, algorithm, duration, assignments)
    variants = variants_of(scenario, names)
    folder = RunFolder.claim(out, f"{scenario.name}-compare")
    try:
        with show_progress() as progress:
            comparison = run_comparison(variants, folder, progress, cluster)
            record = write_comparison(comparison, folder, write_comparison_figures(comparison, folder.path))
    finally:
        folder.release_if_unused()
    print_comparison(record, folder.path, suffix)
