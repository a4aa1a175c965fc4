"""Declares and parses the arguments that several verbs share."""

import contextlib
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from spacenet.errors import HostError, InputError

if TYPE_CHECKING:
    from spacenet.emulation.cluster.client import Cluster
    from spacenet.emulation.control.client import LiveRun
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
    from spacenet.emulation.routing import check_routing
    from spacenet.scenario.loading import load_scenario

    scenario = load_scenario(source, overrides_from(elements, algorithm, duration, assignments))
    check_routing(scenario)
    return scenario


def overrides_from(
    elements: str | None, algorithm: str | None, duration: str | None, assignments: list[str] | None
) -> dict[str, Any]:
    from spacenet.scenario.loading import parse_overrides

    flags = {"constellation.elements": elements, "topology.algorithm": algorithm, "duration": duration}
    return parse_overrides(assignments or []) | {
        key: value for key, value in flags.items() if value is not None
    }


ClusterHead = Annotated[
    str | None, typer.Option("--cluster", metavar="HEAD", help="Use the machines that have joined this head.")
]
Credentials = Annotated[
    Path | None, typer.Option("--credentials", metavar="DIR", help="The folder that the cluster's head made.")
]


def cluster_from(
    head: str | None, credentials: Path | None
) -> "contextlib.AbstractContextManager[Cluster | None]":
    if head is None and credentials is None:
        return contextlib.nullcontext()
    if head is None or credentials is None:
        raise InputError(
            "Give both --cluster HEAD and --credentials DIR: a cluster lets nobody in without them."
        )
    from spacenet.emulation.cluster.client import open_cluster

    return open_cluster(head, credentials)


LiveFolder = Annotated[
    Path | None, typer.Option("--run", metavar="DIR", help="The run's folder, if more than one run is live.")
]
Node = Annotated[str, typer.Argument(metavar="NODE", help="A station, or a satellite's number or name.")]
Target = Annotated[str, typer.Argument(metavar="TARGET", help="A station, a satellite, or a link as A:B.")]


def live_run(folder: Path | None) -> "LiveRun":
    require_linux()
    from spacenet.emulation.control.client import LiveRun

    return LiveRun(folder)


def seconds(flag: str, text: str) -> float:
    """Return the duration that `text` gives, in seconds. An error names the flag."""
    from spacenet.readers.units import parse_duration_s

    try:
        return parse_duration_s(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None


def require_linux() -> None:
    if sys.platform != "linux":
        raise HostError("Live runs exist only on Linux. Use this inside the Vagrant VM.")
