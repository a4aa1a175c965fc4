"""Lets `--verbose` stand after a verb as well as before it."""

from functools import cache
from typing import Annotated, Any

import typer
from typer.core import TyperCommand
from typer.main import get_command


def _set_verbose(is_wanted: bool) -> None:
    if is_wanted:
        from spacenet.cli.terminal import become_verbose

        become_verbose()


Verbose = Annotated[
    bool,
    typer.Option(
        "--verbose",
        "-v",
        callback=_set_verbose,
        expose_value=False,
        help="Print every detail, and log on stderr what it does.",
    ),
]


class Verb(TyperCommand):
    """A command that takes `--verbose` besides the options that its function declares."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.params.append(_verbose_option())


@cache
def _verbose_option() -> Any:
    """Return the option as Typer builds it from a function, since its constructor varies by release."""
    donor = typer.Typer(add_completion=False)

    @donor.command()
    def declare(verbose: Verbose = False) -> None: ...

    return get_command(donor).params[0]
