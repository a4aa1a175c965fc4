"""Hands the relay each terminal's timetable ahead of time, so that no packet waits for the controller."""

from itertools import product

from spacenet.emulation.context import NodeSelection, RunContext
from spacenet.emulation.dataplane.state import Spans
from spacenet.emulation.teardown import Teardown
from spacenet.links.timetable import DOWN, UP
from spacenet.planning.expected import LONGEST_HOLD_S, Expectation
from spacenet.planning.world import World

_PART_S = 1.0
"""A timetable is handed over in parts of this length."""
_LEAD_S = 4.0


def timed_terminals(world: World, selection: NodeSelection) -> frozenset[int]:
    """Return the live terminals whose links follow a timetable."""
    return frozenset(map(world.nodes.station, world.scenario.timed_terminals)).intersection(selection.specs)


class TimetableFeed:
    """Keeps the timetables of the live terminals ahead of the clock."""

    def __init__(self, context: RunContext, expectation: Expectation) -> None:
        self._context = context
        self._timetables = expectation.timetables
        terminals = timed_terminals(context.world, context.selection)
        self._handed_until_s = dict.fromkeys(product(terminals, (DOWN, UP)), 0.0)

    def start(self, on_exit: Teardown) -> None:
        """Begin the handing over. Call this once the clock has started, before anything is sent."""
        # The clocks are read only once. A later, better reading could put a part before the previous one.
        self._zero_s = {
            terminal: self._context.node_time_s(terminal, 0) for terminal, _ in self._handed_until_s
        }
        if self._handed_until_s:
            self._hand_over(_PART_S)
            on_exit.callback(self._context.clock.in_background(self._run).join)

    def _run(self) -> None:
        clock = self._context.clock
        while True:
            self._hand_over(clock.now_s() + _LEAD_S)
            if not clock.wait_until(clock.now_s() + _PART_S):
                return

    def _hand_over(self, until_s: float) -> None:
        """Hand the timetables over up to this time, and on to the end of a hold that is then under way.

        The relay must know when a hold ends, or it could not tell when to send again.
        """
        for (terminal, direction), from_s in self._handed_until_s.items():
            zero_s = self._zero_s[terminal]
            is_held = False
            while from_s < until_s + is_held * LONGEST_HOLD_S:
                table = self._timetables[terminal](direction, from_s, from_s + _PART_S)
                spans = Spans(
                    (table.start_s + zero_s).tolist(),
                    table.rate_mbps.tolist(),
                    table.delay_ms.tolist(),
                    table.loss.tolist(),
                    (table.opportunities_s + zero_s).tolist(),
                )
                self._context.dataplane.extend_timetable(terminal, direction, spans)
                from_s += _PART_S
                is_held = table.rate_mbps[-1] == 0
            self._handed_until_s[terminal, direction] = from_s
