"""Leads from a scenario to a running session: every check first, then the plan, then the network."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from spacenet.common.progress import Progress, no_progress
from spacenet.emulation.checks import require_fit_host
from spacenet.emulation.measure.transfers import check_measurements
from spacenet.errors import RunError
from spacenet.planning.outcome import has_any_path, outage_warnings
from spacenet.planning.timeline import Timeline, load_world, make_timeline
from spacenet.results.folder import RunFolder
from spacenet.results.writing import write_inputs, write_plan, write_summary, write_timeline
from spacenet.scenario.schema import Scenario

if TYPE_CHECKING:
    from spacenet.emulation.hosting import Hosting
    from spacenet.emulation.machines.forwarded import UsersFactory
    from spacenet.emulation.machines.workers.sites import Site
    from spacenet.emulation.session import Session


@dataclass(frozen=True)
class LaunchOptions:
    """Says how a run was asked for, where it is to run, and how to keep its user informed."""

    began_s: float = field(default_factory=time.monotonic)
    command: str | None = None
    progress: Progress = no_progress
    note: Callable[[str], None] = lambda text: None
    make_machine: "UsersFactory | None" = None
    """If this is given, it makes the machine in place of `Hosting`."""
    cluster: "Sequence[Site] | None" = None
    """If this is None, the nodes are on this machine."""


class _SignalPending(BaseException):
    """Gives the start-up up at a safe point, so that a signal that was held back can be handled."""


@contextlib.contextmanager
def launch(
    scenario: Scenario, timeline: Timeline | None, out: str | os.PathLike[str] | None, options: LaunchOptions
) -> Iterator["Session"]:
    """Yield a session whose clock has started, and close it when the block ends."""
    check_measurements(scenario)
    shaper = require_fit_host(scenario, options.cluster or ())
    # These import what only Linux has, so they wait until the host has been checked.
    from spacenet.emulation.clock import Clock
    from spacenet.emulation.hosting import Hosting
    from spacenet.emulation.kernel.limits import descriptors_for
    from spacenet.emulation.machine_settings import run_seed, with_seed
    from spacenet.emulation.machines.forwarded import as_machine_factory
    from spacenet.emulation.selection import select_nodes
    from spacenet.emulation.session import Session
    from spacenet.emulation.summary import EmulationSummary

    hosting = Hosting(scenario, shaper, options.cluster)
    folder = RunFolder.claim(out, scenario.name)
    try:
        timeline = _planned(scenario, timeline, folder, hosting, options)
        selection = select_nodes(timeline, options.progress)
        placed = hosting.place(timeline, selection)
        write_inputs(folder, timeline)
        write_timeline(folder, timeline)
        seed = run_seed(scenario, shaper)
        summary = EmulationSummary(folder, timeline, selection.live, shaper, options.command, seed)
    finally:
        folder.release_if_unused()
    session = Session(timeline, selection, summary, Clock())
    make_machine = as_machine_factory(
        options.make_machine or hosting.factory(placed, folder.path, session.clock)
    )
    error = None
    with contextlib.nullcontext() if options.cluster else descriptors_for(placed[0].size):
        try:
            with _signals_held(options.progress) as progress:
                session.start(with_seed(make_machine, seed), shaper, options.began_s, progress)
            yield session
        except BaseException as caught:
            error = caught
            if not isinstance(caught, Exception):
                caught.add_note(f"The results so far are in {folder.path}")
            raise
        finally:
            with _signals_held():
                session.close(error)


def _planned(
    scenario: Scenario,
    timeline: Timeline | None,
    folder: RunFolder,
    hosting: "Hosting",
    options: LaunchOptions,
) -> Timeline:
    """Return the plan, making it if there is none. Refuse a plan in which no flow ever has a path."""
    from spacenet.emulation.control.registry import clean

    for run_folder in clean():
        options.note(f"Removed what a killed run left behind. Its results are still in {run_folder}")
    world = timeline.world if timeline else load_world(scenario)[0]
    if scenario.emulation.nodes == "all":
        # The size is then known before the planning, which can take minutes.
        hosting.checked_shares(len(world.nodes), len(scenario.stations))
    timeline = timeline or make_timeline(
        scenario, constellation=world.constellation, progress=options.progress
    )
    if len(world.flows) and not has_any_path(timeline):
        causes = " ".join(outage_warnings(timeline)[:2]) or "Faults leave no flow a path."
        write_summary(folder, {**write_plan(folder, timeline), "complete": False, "error": causes})
        raise RunError(f"{causes} With no path there is nothing to emulate. The plan is in {folder.path}")
    return timeline


@contextlib.contextmanager
def _signals_held(progress: Progress = no_progress) -> Iterator[Progress]:
    """Keep a network from being left half built or half taken down.

    The first SIGINT, SIGTERM or SIGHUP reaches its handler only when the block ends. The progress function
    that this yields ends the block early if one is waiting.
    """
    waiting: list[int] = []

    def at_safe_point(stage: str, done: int, total: int) -> None:
        if waiting:
            raise _SignalPending
        progress(stage, done, total)

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if is_main else ()
    handlers = {
        number: handler
        for number in numbers
        if (handler := signal.getsignal(number)) not in (signal.SIG_IGN, None)
    }
    for number in handlers:
        signal.signal(number, lambda caught, _: waiting.append(caught))
    try:
        yield at_safe_point
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if waiting:
            signal.raise_signal(waiting[0])
