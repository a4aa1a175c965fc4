import contextlib
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from spacenet.cli import options
from spacenet.cli.exec import run_on
from spacenet.errors import HostError, InputError


def capture(
    node: options.Node,
    out: Annotated[
        str | None,
        typer.Option(
            "--out",
            metavar="FILE",
            help="A new file, or - for stdout. Default: stdout if piped, else capture.pcap.",
        ),
    ] = None,
    match: Annotated[str, typer.Option("--filter", metavar="EXPR", help="A pcap filter, such as icmp.")] = "",
    count: Annotated[int | None, typer.Option("--count", min=1, help="Stop after this many packets.")] = None,
    duration: options.Duration = None,
    run: options.LiveFolder = None,
) -> None:
    """Write the packets at a node of a live run as pcap, until Ctrl-C."""
    options.live_run(run).ask("entry", node=node)
    if not shutil.which("tcpdump"):
        raise HostError("The program tcpdump is missing. Install it: sudo apt-get install tcpdump")
    argv = ["tcpdump", "-i", "any", "-n", "--immediate-mode", "-U", "-B", "32768", "-w", "-"]
    argv += [*(["-c", str(count)] if count else []), "--", match]
    for_s = None if duration is None else options.seconds("--duration", duration)
    out = out or ("capture.pcap" if sys.stdout.isatty() else "-")
    with contextlib.nullcontext(None) if out == "-" else _new_file(Path(out)) as file:
        status = run_on(run, node, argv, stdout=file, for_s=for_s)
    if out != "-":
        if Path(out).stat().st_size:
            print(f"Wrote {out}", file=sys.stderr)
        else:
            Path(out).unlink()
    # The end of the run kills tcpdump, and the capture up to then is whole.
    raise typer.Exit(0 if status in (0, 128 + 9) else 1)


def _new_file(path: Path) -> "contextlib.AbstractContextManager[object]":
    from spacenet.common.caller import give_to_caller

    try:
        file = path.open("xb")
    except OSError as error:
        raise InputError(f"Cannot create {path}: {error.strerror}. Give another --out.") from None
    give_to_caller(path)
    return file
