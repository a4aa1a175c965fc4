"""The public interface, which `spacenet` re-exports and the command line uses. See docs/reference/api.md."""

import contextlib
import os
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spacenet.common.progress import Progress, no_progress
from spacenet.emulation.routing import check_routing
from spacenet.errors import InputError, choices
from spacenet.planning.timeline import Timeline, make_timeline
from spacenet.results.folder import RunFolder
from spacenet.results.measured import read_columns
from spacenet.results.records import RunSummary, read_record
from spacenet.results.tables import read_events
from spacenet.results.writing import FORMAT, plan_summary, write_plan
from spacenet.scenario import loading
from spacenet.scenario.schema import Scenario
from spacenet.topology.window import Algorithm, Window

if TYPE_CHECKING:
    import networkx as nx

    from spacenet.emulation.launch import LaunchOptions
    from spacenet.emulation.session import Session

__all__ = ["Network", "Plan", "Results", "Scenario", "Window", "emulate", "load_scenario", "plan", "read_run"]

ScenarioLike = Scenario | str | os.PathLike[str] | Mapping[str, Any]
_MEASURED = ("ping", "iperf", "traffic")


def load_scenario(
    source: str | os.PathLike[str] | Mapping[str, Any], overrides: Mapping[str, Any] | None = None
) -> Scenario:
    """Load a scenario from a file, a bundled name or a mapping. `overrides` maps dotted keys to values."""
    scenario = loading.load_scenario(source, overrides)
    check_routing(scenario)
    return scenario


class Plan:
    """Holds every link and path at every step. The function `plan` makes one."""

    def __init__(self, timeline: Timeline, summary: dict[str, Any], folder: Path | None) -> None:
        self._timeline = timeline
        self.summary = summary
        self.folder = folder

    @property
    def times_s(self) -> list[float]:
        return list(self._timeline.world.times_s.tolist())

    def graph(self, time_s: float = 0.0) -> "nx.Graph":
        """Return all satellites and stations, and the links that are up, at the step in force at a time."""
        from spacenet.planning.graph import step_graph

        step = self._step(time_s)
        return step_graph(self._timeline.world, step, self._timeline.links(step))

    def path(self, source: str, destination: str, time_s: float = 0.0) -> list[str]:
        """Return the satellites that a flow passes, by catalogue number, and any stations, by name."""
        world = self._timeline.world
        flows = world.scenario.flow_pairs
        for pair, direction in (((source, destination), 1), ((destination, source), -1)):
            if pair in flows:
                path = self._timeline.routes[self._step(time_s)].path(flows.index(pair))
                return [world.nodes.labels[satellite] for satellite in path[::direction]]
        hint = choices(f"{source} to {destination}", [" to ".join(flow) for flow in flows])
        raise InputError(f"The scenario has no flow from {source} to {destination}. {hint}".strip())

    def _step(self, time_s: float) -> int:
        duration_s = self._timeline.world.scenario.duration_s
        if not 0 <= time_s < duration_s:
            raise InputError(f"{time_s:g} s is outside the plan, which runs from 0 up to {duration_s:g} s.")
        return self._timeline.world.step_at(time_s)


def plan(
    scenario: ScenarioLike,
    *,
    algorithm: Algorithm | None = None,
    out: str | os.PathLike[str] | bool = False,
    progress: Progress = no_progress,
) -> Plan:
    """Plan a scenario. `out` is a run folder to write, or True for one under `runs/`."""
    scenario = _loaded(scenario)
    if out is False:
        timeline = make_timeline(scenario, algorithm, progress=progress)
        return Plan(timeline, plan_summary(timeline), None)
    folder = RunFolder.claim(None if out is True else out, scenario.name)
    try:
        timeline = make_timeline(scenario, algorithm, progress=progress)
        return Plan(timeline, write_plan(folder, timeline, progress), folder.path)
    finally:
        folder.release_if_unused()


class Network:
    """Controls a running emulation, which `emulate` starts.

    A node is given by a station's name, or by a satellite's catalogue number or name.
    """

    def __init__(self, session: "Session") -> None:
        assert session.control is not None
        self._session = session
        self._control = session.control
        self.folder: Path = session.summary.folder.path
        self.summary: dict[str, Any] = session.summary.record

    @property
    def time_s(self) -> float:
        return self._session.clock.now_s()

    def wait(self, until_s: float | None = None) -> bool:
        """Block until that time of the plan, or until the run ends. Return whether it is still running."""
        return self._session.clock.wait_until(until_s)

    def status(self) -> dict[str, Any]:
        """Return what `spacenet status --json` prints."""
        return self._control.status()

    def popen(self, node: str | int, command: str | Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        """Start a program on a node, as `subprocess.Popen` does. Text is a shell command."""
        argv = ["sh", "-c", command] if isinstance(command, str) else command
        # With a group of its own, Ctrl-C reaches only the controller, which ends things in order.
        return self._control.programs.start(
            self._control.entry(str(node)), argv, **{"process_group": 0, **options}
        )

    def run(
        self,
        node: str | int,
        command: str | Sequence[str],
        *,
        input: str = "",
        timeout_s: float | None = None,
    ) -> "subprocess.CompletedProcess[str]":
        """Run a program on a node to its end, and return its status and output."""
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with self.popen(node, command, **pipes, text=True, errors="replace") as process:
            try:
                stdout, stderr = process.communicate(input, timeout_s)
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, 9)
        return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)

    def fail(self, target: str | int, *, for_s: float | None = None, silent: bool = False) -> None:
        """Fail a node, or a link written `A:B`. A silent fault keeps the carrier."""
        self._control.fail(str(target), for_s, silent)

    def restore(self, target: str | int) -> None:
        self._control.restore(str(target))


@contextlib.contextmanager
def emulate(
    scenario: ScenarioLike | Plan,
    *,
    out: str | os.PathLike[str] | None = None,
    _options: "LaunchOptions | None" = None,
) -> Iterator[Network]:
    """Build the network and start its clock. Leaving the block takes it down. This needs root."""
    from spacenet.emulation.launch import LaunchOptions, launch

    options = _options or LaunchOptions()
    timeline = scenario._timeline if isinstance(scenario, Plan) else None
    loaded = scenario._timeline.world.scenario if isinstance(scenario, Plan) else _loaded(scenario)
    with launch(loaded, timeline, out, options) as session:
        yield Network(session)


class Results:
    """Reads what a run measured from its folder. The function `read_run` makes one."""

    def __init__(self, folder: Path, summary: dict[str, Any]) -> None:
        self.folder = folder
        self.summary = summary

    def table(self, name: str) -> dict[str, list[Any]]:
        """Return `ping`, `iperf` or `traffic` as a list for each column, by time. An empty cell is NaN."""
        if name not in _MEASURED:
            raise InputError(f"A run measures no table called {name!r}. {choices(name, _MEASURED)}")
        return read_columns(self.folder / f"{name}.csv")

    def events(self) -> list[dict[str, Any]]:
        return read_events(self.folder / "events.jsonl")


def read_run(folder: str | os.PathLike[str]) -> Results:
    """Open the folder of a run that has ended, was killed or is still going. No plug-in is loaded."""
    return Results(Path(folder), read_record(Path(folder, "summary.json"), FORMAT, RunSummary))


def _loaded(scenario: ScenarioLike) -> Scenario:
    return scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
