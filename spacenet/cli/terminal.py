"""Prints for the verbs: results on stdout, progress and warnings on stderr, and no styling in a pipe."""

import contextlib
import logging
import sys
import time
from collections.abc import Iterator, Sequence

from rich import progress as bars
from rich.cells import cell_len
from rich.console import Console

from spacenet.common.progress import Progress
from spacenet.common.rates import rate_decimals

_LONGEST_SILENCE_S = 30.0
_log = logging.getLogger("spacenet")

# Markup is off because station names are users' text.
stderr = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


def note(text: str) -> None:
    stderr.print(text)


def warn(text: str) -> None:
    stderr.print(f"warning: {text}", style="yellow")


class _StderrHandler(logging.Handler):
    """Prints through the console, so that log lines scroll above a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        note(f"{record.relativeCreated / 1000:8.3f} {record.name.split('.')[1]}: {record.getMessage()}")


def become_verbose() -> None:
    """Show the log on stderr, and make the verbs print every detail."""
    if not is_verbose():
        _log.setLevel(logging.DEBUG)
        _log.addHandler(_StderrHandler())


def is_verbose() -> bool:
    return any(isinstance(handler, _StderrHandler) for handler in _log.handlers)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    """Print aligned columns, the first `text_columns` to the left and the rest to the right.

    Lines are never wrapped or cut to the terminal's width, because a cut number is a wrong one.
    """
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, *rows):
        padding = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        cells = [cell + padding[i] if i < text_columns else padding[i] + cell for i, cell in enumerate(row)]
        line = "  ".join(cells).rstrip()
        print(f"\033[1m{line}\033[0m" if row is header and sys.stdout.isatty() else line)


def figure(value: float | None, decimals: int = 1) -> str:
    return "-" if value is None else f"{value:,.{decimals}f}"


def counted(count: int, noun: str) -> str:
    """Return the count with its noun, such as "1 ping" or "7 pings"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def rate_figure(mbps: float | None, decimals: int = 1) -> str:
    return figure(mbps, rate_decimals(mbps, decimals))


@contextlib.contextmanager
def show_progress() -> Iterator[Progress]:
    """Show a bar for each stage. In a pipe, print a line as a stage begins, and then now and again."""
    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
    )
    display = bars.Progress(
        *columns, bars.TimeRemainingColumn(), console=stderr, transient=True, disable=not stderr.is_terminal
    )
    tasks: dict[str, bars.TaskID] = {}
    printed_s = time.monotonic()

    def update(stage: str, done: int, total: int) -> None:
        nonlocal printed_s
        if is_new := stage not in tasks:
            tasks[stage] = display.add_task(stage, total=total)
        if not stderr.is_terminal and (is_new or time.monotonic() - printed_s >= _LONGEST_SILENCE_S):
            note(f"{stage}..." if is_new else f"{stage}: {done / total:.0%}")
            printed_s = time.monotonic()
        display.update(tasks[stage], completed=done, total=total)

    with _show_announcements(), display if stderr.is_terminal else contextlib.nullcontext():
        yield update


class _AnnouncementHandler(logging.Handler):
    """Prints a message as it is, with none of the log's columns."""

    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


@contextlib.contextmanager
def _show_announcements() -> Iterator[None]:
    from spacenet.planning.estimate import announcements

    handler = _AnnouncementHandler(logging.INFO)
    # Under --verbose, the announcements are in the log already.
    if not announcements.isEnabledFor(logging.DEBUG):
        announcements.setLevel(logging.INFO)
        announcements.addHandler(handler)
    try:
        yield
    finally:
        announcements.removeHandler(handler)
