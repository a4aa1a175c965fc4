"""Defines the `spacenet` command. Verbs import their heavy modules when they run, so `--help` is quick."""

import io
import signal
import sys
from types import FrameType
from typing import Annotated

import typer

from spacenet.cli import (
    attach,
    calibrate,
    capture,
    clean,
    cluster,
    compare,
    doctor,
    elements,
    emulate,
    exec,
    export,
    fail,
    plan,
    report,
    restore,
    schema,
    shell,
    status,
    stop,
    validate,
)
from spacenet.cli.verb import Verb, Verbose
from spacenet.common.code_cache import spare_the_owner
from spacenet.errors import Interrupted, RunError, SpaceNetError
from spacenet.version import __version__

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command(cls=Verb)(emulate.emulate)
app.command(cls=Verb)(plan.plan)
app.command(cls=Verb)(compare.compare)
app.command(cls=report.ReportCommand)(report.report)
app.command(cls=Verb)(export.export)
app.command(cls=Verb)(calibrate.calibrate)
app.command(cls=Verb)(validate.validate)
app.command(cls=Verb)(elements.elements)
app.command(cls=Verb)(schema.schema)
app.command(cls=Verb)(doctor.doctor)
app.command(cls=Verb)(status.status)
# `exec` and `capture` pass arguments on to another program, to which a `-v` may belong.
app.command("exec")(exec.execute)
app.command(cls=Verb)(shell.shell)
app.command()(capture.capture)
app.command(cls=Verb)(attach.attach)
app.command(cls=Verb)(fail.fail)
app.command(cls=Verb)(restore.restore)
app.command(cls=Verb)(stop.stop)
app.command(cls=Verb)(clean.clean)
app.add_typer(cluster.app, name="cluster")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"spacenet {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
    verbose: Verbose = False,
) -> None:
    """Real packets across a moving LEO constellation. Start with: sudo spacenet emulate s4"""


def _ending_signals() -> list[int]:
    """Return the signals that end a command. SIGHUP is left out where it is ignored, as under nohup."""
    heeds_hang_up = hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if heeds_hang_up else [])]


def _interrupt(number: int, frame: FrameType | None) -> None:
    # Further signals are ignored, because a second Ctrl-C must not cut the teardown short.
    for ending_signal in _ending_signals():
        signal.signal(ending_signal, signal.SIG_IGN)
    raise Interrupted(signal.Signals(number).name)


def main() -> None:
    spare_the_owner()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A station's name may have letters that the terminal's encoding lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    for number in _ending_signals():
        signal.signal(number, _interrupt)
    try:
        app(prog_name="spacenet")
    except SpaceNetError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1 if isinstance(error, RunError) else 2)
    except MemoryError:
        print("error: Out of memory. Free some, or use fewer satellites, flows or steps.", file=sys.stderr)
        sys.exit(2)
    except Interrupted as interruption:
        # The code that owned a run folder has added a note that says what is left in the folder.
        notes = getattr(interruption, "__notes__", [])
        print(f"error: Interrupted by {interruption}.", *notes, file=sys.stderr)
        sys.exit(1)
