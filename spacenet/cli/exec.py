import os
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from spacenet.cli import options


def execute(
    node: options.Node,
    command: Annotated[
        list[str], typer.Argument(metavar="-- COMMAND...", help="The program and its arguments.")
    ],
    run: options.LiveFolder = None,
) -> None:
    """Run a command on a node of a live run."""
    raise typer.Exit(run_on(run, node, command))


def run_on(
    run: Path | None, node: str, argv: list[str], *, with_prompt: bool = False, **popen_options: Any
) -> int:
    live = options.live_run(run)
    from spacenet.emulation.nodes.spec import NodeEntry
    from spacenet.emulation.nodes.user_programs import run_in_foreground

    entry = NodeEntry(*live.ask("entry", node=node))
    if with_prompt:
        popen_options["env"] = {**os.environ, "PS1": f"{entry.host_name}:\\w# ", "HISTFILE": ""}
    try:
        return run_in_foreground(entry, argv, **popen_options)
    except OSError as error:
        print(f"error: cannot run {argv[0]} on {entry.host_name}: {error.strerror}.", file=sys.stderr)
        # These are the statuses that a shell would give.
        return 127 if isinstance(error, FileNotFoundError) else 126
