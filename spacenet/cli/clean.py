from pathlib import Path
from typing import Annotated

import typer

from spacenet.cli import options


def clean(
    run: Annotated[Path | None, typer.Option("--run", metavar="DIR", help="Only what this run left.")] = None,
) -> None:
    """Remove what killed runs left behind. Run folders and live runs stay."""
    options.require_linux()
    from spacenet.emulation.control import registry

    cleaned = registry.clean(run.resolve() if run else None)
    for folder in cleaned:
        print(f"Removed what a killed run left behind. Its results are still in {folder}")
    if not cleaned:
        print("Nothing to clean.")
