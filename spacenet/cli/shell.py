import typer

from spacenet.cli import options
from spacenet.cli.exec import run_on


def shell(node: options.Node, run: options.LiveFolder = None) -> None:
    """Open a shell on a node of a live run."""
    raise typer.Exit(run_on(run, node, ["bash", "--norc"], with_prompt=True))
