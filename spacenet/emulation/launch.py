"""Leads from a scenario to a running session: every check first, then the plan, then the network."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from spacenet.common.arrays import Bools
from spacenet.common.progress import Progress, no_progress
from spacenet.emulation.checks import require_fit_host
from spacenet.emulation.measure.transfers import check_measurements
from spacenet.emulation.shaper_choice import MOST_NETEM_LINKS, live_link_count, slow_netem_warning
from spacenet.errors import HostError, RunError
from spacenet.planning.outcome import has_any_path, outage_warnings
from spacenet.planning.timeline import Timeline, load_world, make_timeline
from spacenet.results.folder import RunFolder
from spacenet.results.writing import write_inputs, write_plan, write_summary, write_timeline
from spacenet.scenario.experiment import CODEL_DISCIPLINES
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

    folder = RunFolder.claim(out, scenario.name)
    try:
        # A run that `auto` moves to the relay for its size must not be refused for the memory of netem.
        early_shaper = "relay" if scenario.emulation.shaper == "auto" else shaper
        timeline = _planned(
            scenario, timeline, folder, Hosting(scenario, early_shaper, options.cluster), options
        )
        selection = select_nodes(timeline, options.progress)
        _require_marking_queue(timeline, selection.live)
        shaper, warnings = _shaper_for_size(shaper, timeline, selection.live, options)
        hosting = Hosting(scenario, shaper, options.cluster)
        placed = hosting.place(timeline, selection)
        write_inputs(folder, timeline)
        write_timeline(folder, timeline)
        seed = run_seed(scenario, shaper)
        summary = EmulationSummary(folder, timeline, selection.live, shaper, options.command, seed)
        summary.record["warnings"] += warnings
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


def _require_marking_queue(timeline: Timeline, live: Bools) -> None:
    """Refuse `ecn: true` if only the terminals' queues could mark packets, and no terminal is live."""
    world = timeline.world
    settings = world.scenario.emulation
    has_terminal = any(live[world.nodes.station(name)] for name in world.scenario.with_role("terminal"))
    if settings.ecn and settings.queue_discipline not in CODEL_DISCIPLINES and not has_terminal:
        problem = "only the terminals' queues mark packets, and no flow has a terminal. Add such a flow"
        raise world.scenario.error(("emulation", "ecn"), problem)


def _shaper_for_size(
    shaper: str, timeline: Timeline, live: Bools, options: LaunchOptions
) -> tuple[str, list[str]]:
    """Return the shaper to use, now that the number of links is known, and any warning about it."""
    if shaper != "netem" or (link_count := live_link_count(timeline, live)) <= MOST_NETEM_LINKS:
        return shaper, []
    scenario = timeline.world.scenario
    if scenario.emulation.shaper == "netem":
        # The run's warnings are shown only once it is ready, which is after the wait.
        options.note(f"Making {link_count:,} links with netem, which is slow at this size")
        return shaper, [slow_netem_warning(link_count)]
    emulation = scenario.emulation.model_copy(update={"shaper": "relay"})
    try:
        return require_fit_host(
            scenario.model_copy(update={"emulation": emulation}), options.cluster or ()
        ), []
    except HostError as error:
        raise HostError(
            f"With {link_count:,} links this run needs the relay, unless you set emulation.shaper=netem and "
            f"wait for it. {error}"
        ) from None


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
