"""The arguments that `plan`, `emulate`, `compare` and `validate` share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from spacenet.scenario.schema import Scenario

ScenarioArgument = Annotated[
    str, typer.Argument(metavar="SCENARIO", help="A YAML file, or a bundled name such as s4.")
]
Elements = Annotated[
    str | None, typer.Option("--elements", metavar="SOURCE", help="Use these orbital elements instead.")
]
AlgorithmName = Annotated[
    str | None, typer.Option("--algorithm", metavar="NAME", help="Choose links with this algorithm.")
]
Duration = Annotated[str | None, typer.Option("--duration", metavar="D", help="Such as 90s or 10min.")]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Override a scenario key, such as emulation.nodes=all."),
]
Out = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="A new or empty run folder. Default: runs/NAME-TIMESTAMP."),
]


def scenario_from(
    source: str,
    elements: str | None,
    algorithm: str | None,
    duration: str | None,
    assignments: list[str] | None,
) -> "Scenario":
    from spacenet.scenario.loading import load_scenario, parse_overrides

    flags = {"constellation.elements": elements, "topology.algorithm": algorithm, "duration": duration}
    given = {key: value for key, value in flags.items() if value is not None}
    return load_scenario(source, {**parse_overrides(assignments or []), **given})
