from pathlib import Path
from typing import Annotated

import typer

from spacenet.cli import options
from spacenet.errors import InputError, RunError


def attach(
    node: Annotated[str, typer.Argument(metavar="NODE", help="The station to put it behind.")],
    device: Annotated[
        str | None, typer.Option("--device", metavar="DEV", help="An Ethernet device of this host.")
    ] = None,
    netns: Annotated[
        Path | None,
        typer.Option("--netns", metavar="PATH", help="A network namespace, such as /proc/PID/ns/net."),
    ] = None,
    ports: Annotated[
        list[int] | None,
        typer.Option("--publish", metavar="PORT", min=1, max=65535, help="Pass this port of the station on."),
    ] = None,
    run: options.LiveFolder = None,
) -> None:
    """Put a real device or a container behind a station of a live run."""
    if (device is None) == (netns is None):
        raise InputError("Give either --device DEV or --netns PATH.")
    live = options.live_run(run)
    from spacenet.emulation.nodes.attachment import GATEWAY, GUEST, SUBNET, Attachment
    from spacenet.emulation.nodes.spec import NodeEntry

    station = NodeEntry(*live.ask("entry", node=node))
    try:
        attachment = Attachment(station, ports or [])
        if netns:
            attachment.to_namespace(netns)
        else:
            attachment.to_device(str(device))
    except OSError as error:
        raise RunError(f"Nothing was attached: {error.strerror}. The run may have ended.") from None
    print(f"{netns or device} is behind {station.host_name} until the run ends, as {attachment.address}.")
    if device:
        print(
            f"Give the machine on {device} the address {GUEST}/{SUBNET.prefixlen} and the gateway {GATEWAY}."
        )
