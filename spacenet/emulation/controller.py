"""The controller: applies each change when its time comes, and checks that the routers follow."""

import math
import threading
from collections import deque
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spacenet.emulation.context import RunContext
from spacenet.emulation.dataplane.state import Changes, Link, LinkState, Phase
from spacenet.emulation.measure.measurements import Measurements
from spacenet.emulation.routing.router import Router
from spacenet.emulation.scheduler import LinkScheduler, NetworkState, path_links
from spacenet.planning.conditions import Fault
from spacenet.planning.events import Record, condition_records, handover_records, replan_records
from spacenet.planning.timeline import Timeline

_POLL_EVERY_S = 0.003
_CHECK_EVERY_S = 0.5
_IN_FLIGHT_S = 0.25
"""How long a drained link stays after the routes have left it, for the packets already on their way."""
_LEAST_NOTICE_S = 0.1
"""That the machine gets of a change, even if working it out delays the timing of a convergence."""


class _Transition(NamedTuple):
    """A state, and the changes of links that lead to it from the one in force."""

    network: NetworkState
    urgent: Changes
    """What the flows depend on. The drift of perhaps thousands of other links follows the routes."""
    rest: Changes
    made: int
    removed: int


class Controller:
    """Keeps the network in the state that the plan and the faults give for each moment."""

    def __init__(
        self, context: RunContext, timeline: Timeline, router: Router, measurements: Measurements
    ) -> None:
        selection = context.selection
        self._context, self.router, self._measurements = context, router, measurements
        self.scheduler = LinkScheduler(
            timeline, selection.live, router.lead_s, selection.background, router.max_path_cost
        )
        self.network = self.scheduler.state_at(0, 0.0, None)
        self.late_steps = self.skipped_steps = 0
        self.longer_paths: dict[int, Record] = {}
        """By flow: the first event at which the live nodes lacked its best path."""
        self._off_best: set[int] = set()
        self._next: _Transition | None = None
        """Worked out ahead, and announced to the machine."""
        self._working_out_s = 0.0
        self.worst_lag_s = 0.0
        self.unconverged_s: list[float] = []
        self._late_after_s = min(context.world.scenario.step_s, 1.0) / 2
        self._replans = deque(replan_records(timeline))
        self._converging: list[tuple[float, str]] = []
        self._converged_s = self._check_s = 0.0
        self._changed = threading.Condition(threading.RLock())
        self._predict(self.network)

    def run(self) -> None:
        """Until the end of the plan, or a halt."""
        clock, world = self._context.clock, self._context.world
        with self._changed:
            self._log_changes(None)
            self._measurements.forwarding.sample(self.network)
            while not clock.halted:
                due_s = self._next_change_s()
                if clock.now_s() < due_s:
                    self._wait_for(due_s)
                elif due_s < world.scenario.duration_s:
                    self._advance(due_s)
                else:
                    return

    def change_faults(self, change: Callable[[tuple[Fault, ...], float], tuple[Fault, ...]]) -> float:
        """From any thread. `change` gets the faults and the time, which is also returned."""
        with self._changed:
            self._withdraw_next()
            # Strictly between this state and the next, so that no scheduled change is skipped or repeated.
            time_s = max(self._context.clock.now_s(), math.nextafter(self.network.time_s, math.inf))
            time_s = min(time_s, math.nextafter(self._next_change_s(), 0))
            schedule = self.scheduler.schedule
            self.scheduler.schedule = replace(schedule, faults=change(schedule.faults, time_s))
            self._change_to(self.network.step, time_s)
            self._compare_with_whole_constellation()
            self._changed.notify()
            return time_s

    def wake(self) -> None:
        with self._changed:
            self._changed.notify()

    def _next_change_s(self, network: NetworkState | None = None) -> float:
        world, network = self._context.world, network or self.network
        step_s = world.times_s[network.step + 1 : network.step + 2].tolist()
        edges_s = [edge_s for edge_s in self.scheduler.schedule.edges_s() if edge_s > network.time_s]
        return float(min([world.scenario.duration_s, *step_s, *edges_s]))

    def _predict(self, network: NetworkState, skipped: Sequence[int] = ()) -> None:
        """A skipped step is predicted by the plan, unless typed faults have made that untrue."""
        timeline, until_s = self.scheduler.timeline, self._next_change_s(network)
        skipped = skipped if self.scheduler.schedule is timeline.schedule else ()
        planned = [(float(timeline.world.times_s[one]), timeline.routes[one].one_way_ms) for one in skipped]
        is_last = until_s >= timeline.world.scenario.duration_s
        self._measurements.prediction.add(network, math.inf if is_last else until_s, planned)

    def _advance(self, due_s: float) -> None:
        """To the latest step that is due, but never past the start or end of a fault or of weather."""
        world, clock, first = self._context.world, self._context.clock, self.network.step + 1
        edges_s = [edge_s for edge_s in self.scheduler.schedule.edges_s() if edge_s >= due_s]
        step = world.step_at(min([clock.now_s(), *edges_s]))
        time_s = max(due_s, float(world.times_s[step]))
        self._change_to(step, time_s)
        now_s = clock.now_s()
        self.worst_lag_s = max(self.worst_lag_s, now_s - due_s)
        for skipped_s in world.times_s[first:step].tolist():
            self.skipped_steps += 1
            self._note_late(skipped_s, now_s, skipped=True)
        if now_s - time_s > self._late_after_s:
            self._note_late(time_s, now_s)
        self.scheduler.forget_before(step)
        # A controller that is behind still lets others have the lock.
        self._changed.wait(0)
        self._monitor()

    def _note_late(self, due_s: float, now_s: float, **more: bool) -> None:
        self.late_steps += 1
        late_ms = round((now_s - due_s) * 1000, 1)
        self._context.journal.add_event({"time_s": due_s, "kind": "late-step", "late_ms": late_ms, **more})

    def _prepare_next(self, due_s: float) -> None:
        """If working a state out takes a good part of a step, drained links go with it, and not before it."""
        context, began_s = self._context, self._context.clock.now_s()
        drained = self._drained_by(due_s) if self._working_out_s > context.world.scenario.step_s / 10 else ()
        step = max(self.network.step, context.world.step_at(due_s))
        self._next = self._transition(self.scheduler.state_at(step, due_s, self.network, drained))
        context.machine.prepare((self._next.urgent, self._next.rest), context.clock.monotonic_s(due_s))
        self._working_out_s = context.clock.now_s() - began_s

    def _withdraw_next(self) -> None:
        """Before any other change. If the workers have begun it by their own clocks, it is completed."""
        announced, self._next = self._next, None
        if announced and not self._context.machine.withdraw():
            self._enter(announced)

    def _compare_with_whole_constellation(self) -> None:
        """The corridor holds the way round one typed fault. Round several, it may not."""
        scheduler, network, context = self.scheduler, self.network, self._context
        if scheduler.schedule is scheduler.timeline.schedule or context.selection.live.all():
            return
        live_ms, best_ms = network.routes.one_way_ms, scheduler.best_one_way_ms(network)
        off_best = set(np.flatnonzero(~np.isnan(best_ms) & ~np.isclose(live_ms, best_ms, 0, 1e-6)).tolist())
        for flow in sorted(off_best - self._off_best):
            delays_ms = [
                None if math.isnan(one[flow]) else round(float(one[flow]), 3) for one in (live_ms, best_ms)
            ]
            source, destination = context.world.scenario.flow_pairs[flow]
            record: Record = {
                "time_s": network.time_s,
                "kind": "longer-path",
                "source": source,
                "destination": destination,
            }
            record |= dict(zip(("live_ms", "best_ms"), delays_ms, strict=True))
            self.longer_paths.setdefault(flow, record)
            context.journal.add_event(record)
        self._off_best = off_best

    def _wait_for(self, due_s: float) -> None:
        now_s = self._context.clock.now_s()
        is_pressing = due_s - now_s < _LEAST_NOTICE_S + self._working_out_s
        is_open = not self._next and due_s < self._context.world.scenario.duration_s
        if is_open and (is_pressing or not self._converging):
            self._prepare_next(due_s)
            return
        busy = self.router.run_timers() or self._converging or self.network.draining
        look_s = min(self._check_s, max(self._measurements.forwarding.due_s, now_s + _POLL_EVERY_S))
        self._changed.wait(min(due_s - now_s, _POLL_EVERY_S if busy else look_s - now_s))
        if self._context.clock.now_s() < due_s:
            self._monitor()

    def _monitor(self) -> None:
        now_s = self._context.clock.now_s()
        if now_s >= self._check_s:
            self._measurements.load.add(now_s, self._context.machine.load())
            self.router.check()
            self._compare_with_whole_constellation()
            self._check_s = now_s + _CHECK_EVERY_S
        if self._converging:
            self._check_convergence()
        self._measurements.forwarding.sample_if_due(self.network, self._next_change_s())
        drained = self._drained_by(now_s)
        if drained and not (self._next and drained.isdisjoint(self._next.network.draining)):
            self._withdraw_next()
            network = self.scheduler.state_at(self.network.step, self.network.time_s, self.network, drained)
            self._apply(self._transition(network))

    def _drained_by(self, time_s: float) -> set[Link]:
        return {link for link, since_s in self.network.draining.items() if time_s >= self._drained_s(since_s)}

    def _drained_s(self, since_s: float) -> float:
        if self._converging and self._converging[0][0] <= since_s:
            return since_s + self.router.longest_drain_s
        return min(since_s + self.router.longest_drain_s, max(since_s, self._converged_s) + _IN_FLIGHT_S)

    def _check_convergence(self) -> None:
        network, journal = self.network, self._context.journal
        converged = self.router.has_converged(network)
        now_s = self._context.clock.now_s()
        if converged:
            for since_s, cause in self._converging:
                took_ms = round((now_s - since_s) * 1000, 1)
                journal.add_event(
                    {"time_s": now_s, "kind": "reconverged", "cause": cause, "took_ms": took_ms}
                )
            self._converging, self._converged_s = [], now_s
            self._measurements.forwarding.hurry()
        elif now_s - self._converging[0][0] > self.router.patience_s:
            since_s, cause = self._converging.pop(0)
            self.unconverged_s.append(since_s)
            journal.add_event({"time_s": since_s, "kind": "not-converged", "cause": cause})

    def _change_to(self, step: int, time_s: float) -> None:
        if self._next and self._next.network.time_s == time_s:
            transition, self._next = self._next, None
        else:
            self._withdraw_next()
            transition = self._transition(self.scheduler.state_at(step, time_s, self.network))
        self._enter(transition)

    def _enter(self, transition: _Transition) -> None:
        before, network = self.network, transition.network
        self._predict(network, range(before.step + 1, network.step))
        self._apply(transition)
        kinds = self._log_changes(before)
        causes = [kind for kind in ("fault", "restore", "handover", "replan") if kind in kinds]
        if self.router.keeps_to_plan or not self.router.times_convergence:
            has_moved = network.paths != before.paths
        else:
            # Its paths are not the plan's, so any link may matter to them.
            has_moved = network.cost.keys() != before.cost.keys()
        if network.failed != before.failed or has_moved:
            if self.router.times_convergence:
                self._converging.append((network.time_s, next(iter(causes), "motion")))
            self._measurements.forwarding.hurry()

    def _transition(self, network: NetworkState) -> _Transition:
        old = self.network.links
        changes: dict[Link, LinkState | None] = {
            link: state for link, state in network.links.items() if old.get(link) != state
        }
        changes |= dict.fromkeys(removed := old.keys() - network.links.keys())
        on_paths = {link for path in network.paths for link in path_links(path)}
        background, urgent = self._context.selection.background, {}
        for link, state in list(changes.items()):
            if link in on_paths or (
                _carries(state) != _carries(old.get(link)) and background.isdisjoint(link)
            ):
                urgent[link] = changes.pop(link)
        return _Transition(
            network, urgent, changes, len(network.links) - len(old) + len(removed), len(removed)
        )

    def _apply(self, transition: _Transition) -> None:
        network = transition.network
        self._context.machine.apply(transition.urgent)
        self.router.apply(network)
        self._context.machine.apply(transition.rest)
        self.network = network
        if transition.made or transition.removed:
            self._context.logs.controller.debug(
                "%.3f s: made %d links and removed %d", network.time_s, transition.made, transition.removed
            )

    def _log_changes(self, before: NetworkState | None) -> Collection[str]:
        network, nodes, records = self.network, self._context.world.nodes, []
        while self._replans and self._replans[0]["time_s"] <= network.time_s:
            records.append(self._replans.popleft())
        records += condition_records(
            nodes, self.scheduler.schedule, before.time_s if before else -1.0, network.time_s
        )
        if before:
            records += handover_records(nodes, network.time_s, before.ground, network.ground)
        for record in records:
            self._context.journal.add_event(record)
        return {record["kind"] for record in records}


def _carries(state: LinkState | None) -> bool:
    return state is not None and state.phase is Phase.UP
