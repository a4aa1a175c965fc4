"""The controller applies each change of the network when its time comes, and checks that the routers follow.

It works out the next state while it waits, and announces the changes to the data plane, so that little is
left to do when they fall due. It reads the time only from the clock that it is given.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from spacenet.emulation.clock import Clock
from spacenet.emulation.context import RunContext
from spacenet.emulation.convergence import ConvergenceTimer
from spacenet.emulation.dataplane.state import Changes, Link, LinkState, Phase
from spacenet.emulation.longer_paths import LongerPaths
from spacenet.emulation.measure.measurements import Measurements
from spacenet.emulation.routing.router import Router
from spacenet.emulation.scheduler import LinkScheduler, NetworkState, path_links
from spacenet.planning.conditions import Fault
from spacenet.planning.events import condition_records, handover_records, replan_records

_POLL_EVERY_S = 0.003
_CHECK_EVERY_S = 0.5
_LEAST_NOTICE_S = 0.1
"""The data plane hears of a change at least this early, even if that delays the timing of a convergence."""

FaultChange = Callable[[tuple[Fault, ...], float], tuple[Fault, ...]]
"""This takes the faults so far and the present time, and returns the faults as they are to be."""


class _Transition(NamedTuple):
    """Holds a state, and the changes of links that lead to it from the state in force."""

    network: NetworkState
    urgent: Changes
    """The flows depend on these changes, so they come before the routes."""
    rest: Changes
    """These come after the routes. Most are the drift in delay of links that carry no flow."""
    made: int
    removed: int


class Controller:
    """Keeps the network in the state that the plan and the faults give for each moment."""

    def __init__(self, clock: Clock, context: RunContext, router: Router, measurements: Measurements) -> None:
        self._clock = clock
        self._context = context
        self._scenario = context.world.scenario
        self.router = router
        self._measurements = measurements
        selection = context.selection
        self.scheduler = LinkScheduler(
            context.timeline, selection.live, router.lead_s, selection.background, router.max_path_cost
        )
        self.convergence = ConvergenceTimer(clock, router, context.journal)
        self.longer_paths = LongerPaths(context, self.scheduler)
        self.network = self.scheduler.state_at(0, 0.0, None)
        self.late_steps = self.skipped_steps = 0
        self.worst_lag_s = 0.0
        self._late_after_s = min(self._scenario.step_s, 1.0) / 2
        self._announced: _Transition | None = None
        """This is the next transition, once it has been worked out and announced to the data plane."""
        self._working_out_s = 0.0
        """The last transition took this long to work out and to announce."""
        self._next_check_s = 0.0
        self._replans_to_log = deque(replan_records(context.timeline))
        self._changed = clock.new_condition()
        self._predict(self.network)

    def run(self) -> None:
        """Apply the changes until the plan ends or the clock halts."""
        with self._changed:
            self._log_changes(None)
            self._measurements.forwarding.sample(self.network)
            while not self._clock.halted:
                due_s = self._next_change_s(self.network)
                if self._clock.now_s() < due_s:
                    self._wait_for(due_s)
                elif due_s < self._scenario.duration_s:
                    self._advance(due_s)
                else:
                    return

    def change_faults(self, change: FaultChange) -> float:
        """Put a change of the faults into force, from any thread, and return its time.

        `change` may refuse by raising an error, and the run then goes on as it was.
        """
        with self._changed:
            with self._halting_on_error():
                self._withdraw_announced()
            # The time lies strictly between this state and the next, so no change is skipped or repeated.
            time_s = max(self._clock.now_s(), math.nextafter(self.network.time_s, math.inf))
            time_s = min(time_s, math.nextafter(self._next_change_s(self.network), 0))
            schedule = self.scheduler.schedule
            self.scheduler.schedule = replace(schedule, faults=change(schedule.faults, time_s))
            with self._halting_on_error():
                self._change_to(self.network.step, time_s)
                self.longer_paths.check(self.network)
            self._changed.notify()
            return time_s

    def stop_node(self, node: int, fail_it: FaultChange) -> None:
        """Stop a node, from any thread. `fail_it` adds the fault that takes the node's links down."""
        with self._halting_on_error():
            with self._changed:
                self._context.stopped_nodes.add(node)
                self.change_faults(fail_it)
                self.router.remove_node(node)
            # The node has no links now, so this needs no lock, and the steps can go on.
            self._context.machine.stop_nodes([node])

    def start_node(self, node: int, restore_it: FaultChange) -> None:
        """Start a stopped node, from any thread. `restore_it` ends the fault that `stop_node` added."""
        with self._halting_on_error():
            # The node has no links yet, so this needs no lock. In a worker, steps may wait for each call.
            self._context.machine.start_nodes([node])
            self.router.add_node(node)
            with self._changed:
                self._context.stopped_nodes.remove(node)
                self.change_faults(restore_it)

    def wake(self) -> None:
        with self._changed:
            self._changed.notify()

    @contextlib.contextmanager
    def _halting_on_error(self) -> Iterator[None]:
        """End the run if a change fails half way, because the network is then in no state that we know."""
        try:
            yield
        except Exception as error:
            self._clock.halt(error)
            raise

    def _next_change_s(self, network: NetworkState) -> float:
        """Return when the next step begins, a fault or weather starts or ends, or the plan ends."""
        next_step_s = self._context.world.times_s[network.step + 1 : network.step + 2].tolist()
        edges_s = [edge_s for edge_s in self.scheduler.schedule.edges_s() if edge_s > network.time_s]
        return float(min([self._scenario.duration_s, *next_step_s, *edges_s]))

    def _wait_for(self, due_s: float) -> None:
        """Do one piece of the work between changes: announce the next change, or sleep and then monitor."""
        now_s = self._clock.now_s()
        is_pressing = due_s - now_s < _LEAST_NOTICE_S + self._working_out_s
        needs_announcing = not self._announced and due_s < self._scenario.duration_s
        if needs_announcing and (is_pressing or not self.convergence.is_pending):
            self._announce(due_s)
            return
        is_busy = self.router.run_timers() or self.convergence.is_pending or self.network.draining
        wake_s = min(self._next_check_s, max(self._measurements.forwarding.due_s, now_s + _POLL_EVERY_S))
        self._changed.wait(min(due_s - now_s, _POLL_EVERY_S if is_busy else wake_s - now_s))
        if self._clock.now_s() < due_s:
            self._monitor()

    def _announce(self, due_s: float) -> None:
        began_s = self._clock.now_s()
        # If a state takes a good part of a step to work out, there is no time for a state in between. The
        # links that will have drained are then removed with the step.
        is_slow = self._working_out_s > self._scenario.step_s / 10
        drained = self.convergence.drained_by(self.network, due_s) if is_slow else ()
        step = max(self.network.step, self._context.world.step_at(due_s))
        self._announced = self._transition(self.scheduler.state_at(step, due_s, self.network, drained))
        batches = (self._announced.urgent, self._announced.rest)
        self._context.dataplane.prepare(batches, self._clock.to_monotonic_s(due_s))
        self._working_out_s = self._clock.now_s() - began_s

    def _withdraw_announced(self) -> None:
        """Make way for another change. If the workers have begun the announced one, complete it instead."""
        announced, self._announced = self._announced, None
        if announced and not self._context.dataplane.withdraw():
            self._enter(announced)

    def _advance(self, due_s: float) -> None:
        """Go to the latest step that is due, but never past the start or end of a fault or of weather."""
        world = self._context.world
        first_due_step = self.network.step + 1
        edges_s = [edge_s for edge_s in self.scheduler.schedule.edges_s() if edge_s >= due_s]
        step = world.step_at(min([self._clock.now_s(), *edges_s]))
        time_s = max(due_s, float(world.times_s[step]))
        self._change_to(step, time_s)
        now_s = self._clock.now_s()
        self.worst_lag_s = max(self.worst_lag_s, now_s - due_s)
        for skipped_s in world.times_s[first_due_step:step].tolist():
            self.skipped_steps += 1
            self._note_late(skipped_s, now_s, skipped=True)
        if now_s - time_s > self._late_after_s:
            self._note_late(time_s, now_s)
        self.scheduler.forget_before(step)
        # A controller that is behind must still let other threads have the lock.
        self._changed.wait(0)
        self._monitor()

    def _note_late(self, due_s: float, now_s: float, **flags: bool) -> None:
        self.late_steps += 1
        late_ms = round((now_s - due_s) * 1000, 1)
        self._context.journal.add_event({"time_s": due_s, "kind": "late-step", "late_ms": late_ms, **flags})

    def _monitor(self) -> None:
        """Check the machine and the routers, sample the forwarding paths, and remove drained links."""
        now_s = self._clock.now_s()
        if now_s >= self._next_check_s:
            self._measurements.load.add(now_s, self._context.machine.load())
            self.router.check()
            self.longer_paths.check(self.network)
            self._next_check_s = now_s + _CHECK_EVERY_S
        if self.convergence.poll(self.network):
            self._measurements.forwarding.hurry()
        self._measurements.forwarding.sample_if_due(self.network, self._next_change_s(self.network))
        drained = self.convergence.drained_by(self.network, now_s)
        if drained and not (self._announced and drained.isdisjoint(self._announced.network.draining)):
            self._withdraw_announced()
            network = self.scheduler.state_at(self.network.step, self.network.time_s, self.network, drained)
            self._apply(self._transition(network))

    def _change_to(self, step: int, time_s: float) -> None:
        if self._announced and self._announced.network.time_s == time_s:
            transition, self._announced = self._announced, None
        else:
            self._withdraw_announced()
            transition = self._transition(self.scheduler.state_at(step, time_s, self.network))
        self._enter(transition)

    def _enter(self, transition: _Transition) -> None:
        """Apply a transition to a new moment, record it, and start timing the routers' response."""
        before, network = self.network, transition.network
        self._predict(network, range(before.step + 1, network.step))
        self._apply(transition)
        kinds = self._log_changes(before)
        if self.router.keeps_to_plan or not self.router.times_convergence:
            has_moved = network.paths != before.paths
        else:
            # This router's paths are not the plan's, so any link may matter to them.
            has_moved = network.cost.keys() != before.cost.keys()
        if network.failed != before.failed or has_moved:
            causes = (kind for kind in ("fault", "restore", "handover", "replan") if kind in kinds)
            self.convergence.begin(network.time_s, next(causes, "motion"))
            self._measurements.forwarding.hurry()

    def _predict(self, network: NetworkState, skipped_steps: Sequence[int] = ()) -> None:
        """Tell the measurements what to expect from this state on, and during the steps that were skipped.

        The plan predicts a skipped step, unless faults that were injected by hand have made the plan untrue.
        """
        timeline = self._context.timeline
        if self.scheduler.schedule is not timeline.schedule:
            skipped_steps = ()
        planned = [
            (float(timeline.world.times_s[step]), timeline.routes[step].one_way_ms) for step in skipped_steps
        ]
        until_s = self._next_change_s(network)
        is_last = until_s >= self._scenario.duration_s
        self._measurements.prediction.add(network, math.inf if is_last else until_s, planned)

    def _transition(self, network: NetworkState) -> _Transition:
        if self._context.stopped_nodes:
            network = _without_links_of(self._context.stopped_nodes, network)
        old_links = self.network.links
        removed = old_links.keys() - network.links.keys()
        changes: dict[Link, LinkState | None] = {
            link: state for link, state in network.links.items() if old_links.get(link) != state
        }
        changes |= dict.fromkeys(removed)
        on_paths = {link for path in network.paths for link in path_links(path)}
        background = self._context.selection.background
        urgent = {}
        for link, state in list(changes.items()):
            if link in on_paths or (
                _carries(state) != _carries(old_links.get(link)) and background.isdisjoint(link)
            ):
                urgent[link] = changes.pop(link)
        made = len(network.links) - len(old_links) + len(removed)
        return _Transition(network, urgent, changes, made, len(removed))

    def _apply(self, transition: _Transition) -> None:
        network = transition.network
        self._context.dataplane.apply(transition.urgent)
        self.router.apply(network)
        self._context.dataplane.apply(transition.rest)
        self.network = network
        if transition.made or transition.removed:
            self._context.logs.controller.debug(
                "%.3f s: made %d links and removed %d", network.time_s, transition.made, transition.removed
            )

    def _log_changes(self, before: NetworkState | None) -> Collection[str]:
        """Write the events that happened since the state before, and return their kinds."""
        network = self.network
        nodes = self._context.world.nodes
        events = []
        while self._replans_to_log and self._replans_to_log[0]["time_s"] <= network.time_s:
            events.append(self._replans_to_log.popleft())
        since_s = before.time_s if before else -1.0
        events += condition_records(nodes, self.scheduler.schedule, since_s, network.time_s)
        if before:
            events += handover_records(nodes, network.time_s, before.ground, network.ground)
        for event in events:
            self._context.journal.add_event(event)
        return {event["kind"] for event in events}


def _carries(state: LinkState | None) -> bool:
    return state is not None and state.phase is Phase.UP


def _without_links_of(nodes: set[int], network: NetworkState) -> NetworkState:
    """Return the state without the links of stopped nodes. A node that has only failed keeps its devices."""
    links = {link: state for link, state in network.links.items() if nodes.isdisjoint(link)}
    draining = {link: since_s for link, since_s in network.draining.items() if link in links}
    return replace(network, links=links, draining=draining)
