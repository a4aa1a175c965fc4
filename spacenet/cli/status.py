import json
from typing import Annotated

import typer

from spacenet.cli import options


def status(
    run: options.LiveFolder = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with every live node.")] = False,
) -> None:
    """Show a live run's time, paths, queues and drops. --verbose adds the routers' neighbours."""
    live = options.live_run(run)
    answer = {"run": str(live.run_folder), **live.ask("status", everywhere=as_json)}
    if as_json:
        print(json.dumps(answer, indent=2, ensure_ascii=False))
    else:
        # The import waits until now so that `--help` stays quick.
        from spacenet.cli.status_text import print_status

        print_status(answer)
        print(f"\nRun folder: {answer['run']}")
