"""The `spacenet` command. Verbs import their heavy modules when they run, so `--help` is quick."""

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
from spacenet.common.code_cache import spare_the_owner
from spacenet.errors import Interrupted, RunError, SpaceNetError
from spacenet.version import __version__

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)
app.command()(emulate.emulate)
app.command()(plan.plan)
app.command()(compare.compare)
app.command(cls=report.ReportCommand)(report.report)
app.command()(export.export)
app.command()(calibrate.calibrate)
app.command()(validate.validate)
app.command()(elements.elements)
app.command()(schema.schema)
app.command()(doctor.doctor)
app.command()(status.status)
app.command("exec")(exec.execute)
app.command()(shell.shell)
app.command()(capture.capture)
app.command()(attach.attach)
app.command()(fail.fail)
app.command()(restore.restore)
app.command()(stop.stop)
app.command()(clean.clean)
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
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Tell on stderr what it does.")] = False,
) -> None:
    """Real packets across a moving LEO constellation. Start with: sudo spacenet emulate s4"""
    if verbose:
        from spacenet.cli.terminal import show_log

        show_log()


def _ending_signals() -> list[int]:
    """Under nohup, a hang-up is meant to be ignored."""
    heeds_hang_up = hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([signal.SIGHUP] if heeds_hang_up else [])]


def _interrupt(number: int, frame: FrameType | None) -> None:
    # One is enough: a second Ctrl-C must not cut the clearing up short.
    for each in _ending_signals():
        signal.signal(each, signal.SIG_IGN)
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
    except Interrupted as signal_name:
        # Whoever owned a run folder has added a note of what is left in it.
        notes = getattr(signal_name, "__notes__", [])
        print(f"error: Interrupted by {signal_name}.", *notes, file=sys.stderr)
        sys.exit(1)
