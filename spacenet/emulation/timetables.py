"""Hands the machine each terminal's timetable ahead of time, so that no packet waits for the controller."""

import contextlib
from itertools import product

from spacenet.emulation.context import NodeSelection, RunContext
from spacenet.emulation.dataplane.state import Spans, TimedTerminals
from spacenet.links.timetable import DOWN, UP
from spacenet.planning.expected import LONGEST_HOLD_S, Expectation
from spacenet.planning.world import World

_STRETCH_S = 1.0
_LEAD_S = 4.0


def timed_terminals(world: World, selection: NodeSelection) -> TimedTerminals:
    nodes = frozenset(map(world.nodes.station, world.scenario.timed_terminals)).intersection(selection.specs)
    access = world.scenario.access
    return TimedTerminals(nodes, access.queue_discipline, access.queue_s is not None)


class TimetableFeed:
    """Keeps the timetables of the live terminals ahead of the clock."""

    def __init__(self, context: RunContext, expectation: Expectation) -> None:
        self._context, self._timetables = context, expectation.timetables
        terminals = timed_terminals(context.world, context.selection).nodes
        self._handed_s = dict.fromkeys(product(terminals, (DOWN, UP)), 0.0)

    def start(self, on_exit: contextlib.ExitStack) -> None:
        """As soon as the clock has started, and before anything is sent."""
        # Read once: a later, better reading of the clock could put a stretch before the one that it follows.
        self._zero_s = {terminal: self._context.node_time_s(terminal, 0) for terminal, _ in self._handed_s}
        if self._handed_s:
            self._hand_over(_STRETCH_S)
            on_exit.callback(self._context.clock.in_background(self._run).join)

    def _run(self) -> None:
        clock = self._context.clock
        while True:
            self._hand_over(clock.now_s() + _LEAD_S)
            if not clock.wait_until(clock.now_s() + _STRETCH_S):
                return

    def _hand_over(self, until_s: float) -> None:
        """And on to the end of a hold, so that the machine knows when to send again."""
        for (terminal, way), from_s in self._handed_s.items():
            is_held, zero_s = False, self._zero_s[terminal]
            while from_s < until_s + is_held * LONGEST_HOLD_S:
                table = self._timetables[terminal](way, from_s, from_s + _STRETCH_S)
                columns = (
                    table.start_s + zero_s,
                    table.rate_mbps,
                    table.delay_ms,
                    table.loss,
                    table.opportunities_s + zero_s,
                )
                self._context.machine.extend_timetable(
                    terminal, way, Spans(*(one.tolist() for one in columns))
                )
                from_s, is_held = from_s + _STRETCH_S, table.rate_mbps[-1] == 0
            self._handed_s[terminal, way] = from_s
