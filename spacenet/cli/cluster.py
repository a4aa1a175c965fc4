from pathlib import Path
from typing import Annotated

import typer

from spacenet.cli import options
from spacenet.cli.verb import Verb
from spacenet.errors import HostError

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Join several machines, for --cluster.")

Listen = Annotated[
    str, typer.Option("--listen", metavar="ADDRESS", help="This machine's address, with or without :PORT.")
]
Credentials = Annotated[
    Path, typer.Option("--credentials", metavar="DIR", help="The cluster's key and certificate.")
]


@app.command(cls=Verb)
def start(listen: Listen, credentials: Credentials) -> None:
    """Run a cluster's head, until Ctrl-C. It makes the credentials if there are none."""
    options.require_linux()
    from spacenet.emulation.cluster.connections import HEAD_PORT, Address
    from spacenet.emulation.cluster.credentials import load_credentials, make_credentials
    from spacenet.emulation.cluster.services import run_head

    address = Address.parse(listen, HEAD_PORT)
    if make_credentials(credentials):
        _say(f"Made credentials in {credentials}. Copy them to each machine. They give root there.")
    run_head(address, load_credentials(credentials), _say)


@app.command(cls=Verb)
def join(
    head: Annotated[str, typer.Argument(metavar="HEAD", help="The head's address, with or without :PORT.")],
    listen: Listen,
    credentials: Credentials,
) -> None:
    """Let this machine carry nodes and run plans for a cluster, until Ctrl-C. Needs root."""
    from spacenet.emulation.checks import all_checks
    from spacenet.emulation.cluster.connections import HEAD_PORT, Address
    from spacenet.emulation.cluster.credentials import load_credentials
    from spacenet.emulation.cluster.services import run_machine

    head_address, own_address = Address.parse(head, HEAD_PORT), Address.parse(listen, 0)
    security = load_credentials(credentials)
    if lacks := [check.lack for check in all_checks() if check.lack and check.needed]:
        raise HostError(lacks[0])
    run_machine(head_address, own_address, security, _say)


def _say(text: str) -> None:
    print(text, flush=True)
