"""This module loads a user's own routing, named as `file.py:name`, and follows a next-hop function."""

import ctypes
import inspect
import math
import sys
import threading
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

from spacenet.common.progress import Progress
from spacenet.common.user_code import UserCode
from spacenet.errors import InputError
from spacenet.planning.conditions import named_nodes
from spacenet.planning.forwarding import Ends, ForwardingTally, Journey, PathChange, Weights, journeys
from spacenet.planning.network import Links
from spacenet.planning.routes import Routes
from spacenet.planning.world import World
from spacenet.scenario.network import split_plugin

T = TypeVar("T")
Tables = dict[int, dict[int, Weights]]
"""These are next hops, by destination and then by node."""

_LOADING_LIMIT_S = 60.0
"""This is long enough to import a large library on a busy machine."""


class RoutingCode(UserCode):
    """This is a user's next-hop function, or a class that describes a daemon. Each call has a time limit."""

    def __init__(self, name: str, limit_s: float = _LOADING_LIMIT_S) -> None:
        file, target = split_plugin(name) or ("", "")
        self._limit_s, self._advice = _LOADING_LIMIT_S, ""
        super().__init__(Path(file), target, "routing", "graph, destination")
        self._limit_s, self._advice = limit_s, "\nIf it needs longer, raise emulation.plugin_timeout."
        self.is_daemon = inspect.isclass(self.target)

    def call(self, when: str, work: Callable[[], T]) -> T:
        """Return the result of `work`, or raise InputError if it fails or exceeds the time limit.

        The work runs in a thread of its own, since a signal could interrupt only the main thread.
        """
        result: Future[T] = Future()

        def run() -> None:
            try:
                result.set_result(work())
            except BaseException as error:
                result.set_exception(error)

        thread = threading.Thread(target=run, daemon=True)
        # Redirecting stdout would take the prints of a live run's other threads along.
        with self.running(when, redirect=False):
            thread.start()
            if wait([result], self._limit_s).done:
                return result.result()
        frame = sys._current_frames().get(thread.ident or 0)
        place = self.place(traceback.extract_stack(frame)) if frame else ""
        # The thread is told to exit, so that a busy loop does not occupy a core in a program that carries on.
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(thread.ident or 0), ctypes.py_object(SystemExit)
        )
        raise self.error(when, f"it did not return within {self._limit_s:g} s.{place}{self._advice}")

    def bad_answer(self, when: str, problem: str, source: Any = None) -> InputError:
        """Return an error about a bad answer, at the line that defines `source` or else the plug-in."""
        source = source or self.target
        code = getattr(source, "__code__", None)
        line = 0
        if code and code.co_filename == str(self.path):
            line = code.co_firstlineno
        else:
            starts = (f"class {self.function}".encode(), f"{self.function} =".encode())
            lines = enumerate(self.source.splitlines(), 1)
            line = next((number for number, text in lines if text.startswith(starts)), 0)
        frames = [traceback.FrameSummary(str(self.path), line, "")] if line else []
        return self.error(when, problem + self.place(frames))


def load_routing(world: World) -> RoutingCode | None:
    """Return the user's routing code, or None if the scenario names none.

    The code is loaded afresh, so that its globals last for one pass through the plan.
    """
    settings = world.scenario.emulation
    return (
        RoutingCode(settings.routing, settings.plugin_timeout_s) if split_plugin(settings.routing) else None
    )


class NextHopFunction:
    """This asks a user's function for next hops, and checks its answers."""

    def __init__(self, code: RoutingCode, world: World) -> None:
        from spacenet.planning.graph import distinct

        self._code = code
        self._world = world
        self._names = distinct(world.nodes.labels)
        self._indices = {name: node for node, name in enumerate(self._names)}
        self.destinations = sorted({*world.flows.ravel().tolist(), *named_nodes(world.scenario, world.nodes)})

    def tables(self, step: int, time_s: float, links: Links) -> Tables:
        from spacenet.planning.graph import step_graph

        graph = step_graph(self._world, step, links)
        graph.graph["time_s"] = time_s
        for name, forwards in zip(self._names, self._world.nodes.forwards.tolist(), strict=True):
            graph.nodes[name]["forwards"] = forwards
        linked = set(map(tuple, links.ends.tolist()))
        tables = {}
        for destination in self.destinations:
            name = self._names[destination]
            when = f"at {time_s:g} s, for {name}"
            answer = self._code.call(when, partial(self._code.target, graph, name))
            try:
                tables[destination] = self._checked(answer, destination, linked)
            except ValueError as problem:
                raise self._code.bad_answer(when, str(problem)) from None
        return tables

    def _checked(self, answer: Any, destination: int, linked: set[tuple[int, ...]]) -> dict[int, Weights]:
        if not isinstance(answer, Mapping):
            raise ValueError(f"it returned {answer!r:.60}. Return a dict from each node to its next hop.")
        table: dict[int, Weights] = {}
        for name, given in answer.items():
            node = self._index(name)
            hops = {}
            for next_name, weight in _weighted(given):
                hop = self._index(next_name)
                if (min(node, hop), max(node, hop)) not in linked:
                    raise ValueError(f"it sends from {name} to {next_name}, but no link joins them now.")
                if not (isinstance(weight, Real) and 0 <= float(weight) < math.inf):
                    raise ValueError(f"{name} gives {next_name} the weight {weight!r:.40}. Give 0 or more.")
                hops[hop] = float(weight)
            if node != destination and any(hops.values()):
                table[node] = {hop: weight for hop, weight in hops.items() if weight}
        return table

    def _index(self, name: Any) -> int:
        if not isinstance(name, str) or name not in self._indices:
            raise ValueError(
                f"{name!r:.60} is not a node. Use the graph's names, such as {self._names[0]!r}."
            )
        return self._indices[name]


def _weighted(given: Any) -> Iterable[tuple[Any, Any]]:
    """Return (next hop, weight) pairs from a dict of weights, a collection of names, one name, or None."""
    if isinstance(given, Mapping):
        return given.items()
    names = given if isinstance(given, list | tuple | set) else [] if given is None else [given]
    return [(name, 1.0) for name in names]


@dataclass(frozen=True)
class PlannedForwarding:
    """This records where a next-hop function takes the flows' packets throughout a plan."""

    changes: list[PathChange]
    figures: dict[int, dict[str, Any]]
    """The keys are the flows' indices."""


def follow_function(
    code: RoutingCode,
    world: World,
    links_at: Callable[[int], Links],
    routes: Sequence[Routes],
    progress: Progress,
) -> PlannedForwarding:
    function = NextHopFunction(code, world)
    tally = ForwardingTally(world)
    changes = list[PathChange]()
    forwards = world.nodes.forwards.tolist()
    for step, time_s in enumerate(world.times_s.tolist()):
        links = links_at(step)
        follow = partial(_follow, function.tables(step, time_s, links), forwards)
        delays_ms = dict(zip(map(tuple, links.ends.tolist()), links.delay_ms.tolist(), strict=True))
        for flow, planned_ms in enumerate(routes[step].one_way_ms.tolist()):
            changes += tally.add(time_s, flow, follow, partial(_of_link, delays_ms), planned_ms)
        progress("Following the routing", step + 1, len(world.times_s))
    return PlannedForwarding(changes, tally.figures(world.scenario.duration_s))


def _follow(tables: Tables, forwards: list[bool], ends: Ends) -> list[Journey]:
    return journeys(ends, lambda node: tables[ends[1]].get(node, {}), lambda *_: True, forwards)


def _of_link(values: Mapping[tuple[int, ...], float], a: int, b: int) -> float:
    return values[min(a, b), max(a, b)]
