from typing import Annotated

import typer

from spacenet.cli import options


def fail(
    target: options.Target,
    lasting: Annotated[
        str | None, typer.Option("--for", metavar="D", help="Restore it after this long.")
    ] = None,
    silent: Annotated[
        bool,
        typer.Option("--silent", help="Keep the carrier, so that only the routers' timers find the fault."),
    ] = False,
    run: options.LiveFolder = None,
) -> None:
    """Fail a satellite, station or link of a live run."""
    for_s = None if lasting is None else options.seconds("--for", lasting)
    answer = options.live_run(run).ask("fail", target=target, for_s=for_s, silent=silent)
    print(f"Failed {answer['target']} at {answer['time_s']:.3f} s")
