from pathlib import Path
from typing import Annotated

import typer

from spacenet.cli import options


def calibrate(
    trace: Annotated[Path, typer.Argument(metavar="TRACE", help="From ping -D, IRTT, Mahimahi, or a table.")],
    source: options.ScenarioArgument,
    out: Annotated[Path, typer.Option("--out", metavar="FILE", help="A new file for the profile.")],
    elements: options.Elements = None,
    algorithm: options.AlgorithmName = None,
    assignments: options.Assignments = None,
) -> None:
    """Fit an access profile to a recording from the scenario's terminal."""
    import shlex

    from spacenet.cli.terminal import show_progress
    from spacenet.experiments import calibration
    from spacenet.readers.recordings.reading import read_recording
    from spacenet.report.output import check_unused, replacing
    from spacenet.scenario.access import profile_yaml

    check_unused(out)
    scenario = options.scenario_from(source, elements, algorithm, None, assignments)
    notes: list[str] = []
    recording = read_recording(trace, notes)
    with show_progress() as progress:
        result = calibration.calibrate(recording, scenario, progress)
    heading = [f"Fitted to {trace.name}, from the profile {Path(result.access.profile).name}", *result.notes]
    with replacing(out) as file:
        file.write(profile_yaml(result.access, heading, result.fitted).encode(errors="replace"))
    print(*notes, *heading, "", sep="\n")
    for name in result.fitted:
        print(f"{name}: {getattr(result.access, name):g}")
    print(f"\nUse it with: spacenet plan {shlex.quote(source)} --set {shlex.quote(f'access.profile={out}')}")
