import shlex
import sys
import time
from typing import Annotated

import typer

from spacenet.cli import options

_STARTED_S = time.monotonic()
"""This is when the command started, taken before the heavy imports. The kernel's start time for the process
would also count a script that ran first and then called exec."""


def emulate(
    source: options.ScenarioArgument,
    elements: options.Elements = None,
    algorithm: options.AlgorithmName = None,
    duration: options.Duration = None,
    assignments: options.Assignments = None,
    out: options.Out = None,
    cli: Annotated[
        bool, typer.Option("--cli", help="Open Mininet's prompt while the network moves.")
    ] = False,
    head: options.ClusterHead = None,
    credentials: options.Credentials = None,
) -> None:
    """Run the network with real hosts, routers and packets. Needs root."""
    import contextlib

    from spacenet import api
    from spacenet.cli import emulate_text
    from spacenet.cli.terminal import note, show_progress
    from spacenet.emulation.launch import LaunchOptions

    scenario = options.scenario_from(source, elements, algorithm, duration, assignments)
    command = shlex.join(["sudo", "spacenet", *sys.argv[1:]])
    with contextlib.ExitStack() as outer, contextlib.ExitStack() as running:
        cluster = running.enter_context(options.cluster_from(head, credentials))
        with show_progress() as progress:
            launch_options = LaunchOptions(
                _STARTED_S,
                command,
                progress,
                note,
                cluster=cluster.sites if cluster else None,
            )
            network = running.enter_context(api.emulate(scenario, out=out, _options=launch_options))
        # The results are printed once the network is down, however the run ends.
        outer.callback(
            emulate_text.print_results, network.summary, network.folder, len(network.summary["warnings"])
        )
        emulate_text.print_start(network.summary, network.folder)
        if cli:
            from spacenet.cli.prompt import run_prompt

            run_prompt(network)
        else:
            emulate_text.follow(network)
