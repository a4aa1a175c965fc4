"""This module works out what a probe would see on an idle network, for the flows that have a terminal."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.links.access import Draw
from spacenet.links.models import loss_percent
from spacenet.links.timetable import DOWN, UP, Timetable
from spacenet.planning.timeline import Timeline
from spacenet.planning.world import World
from spacenet.scenario.access import IDEAL
from spacenet.scenario.experiment import CODEL_DISCIPLINES, Ping
from spacenet.scenario.schema import Scenario

Tables = tuple[Timetable, Timetable]
"""These are a terminal's timetables for the downlink and the uplink."""

LONGEST_HOLD_S = 60.0
"""Timetables are read this far ahead. A probe that a recorded outage holds for longer may count as lost."""
_WINDOW_S = 60.0
"""Probes are worked out this many seconds at a time."""
_NOTABLE_SHARE = 0.01


class Serialisation(NamedTuple):
    """Holds what decides how long the links of a round trip take to send a probe."""

    frame_bytes: int
    rates_mbps: tuple[Sequence[float], Sequence[float]]
    """These are the links' own rates in the order crossed, first by the request and then by the reply."""


def terminal_flows(world: World) -> list[int]:
    terminals = world.segment.slotted if world.segment else {}
    return np.flatnonzero(np.isin(world.flows, list(terminals)).any(axis=1)).tolist() if terminals else []


def probe_times_s(world: World) -> Floats:
    interval_s = (world.scenario.measure.ping or Ping()).interval_s
    return np.round(
        np.arange(max(1, math.ceil(world.scenario.duration_s / interval_s - 1e-9))) * interval_s, 9
    )


def round_trips_ms(
    sent_s: Floats,
    one_way_ms: Floats | float,
    source: Tables | None,
    destination: Tables | None,
    serialisation: Serialisation | None = None,
) -> tuple[Floats, Floats]:
    """Return each probe's round-trip time, and its probability of being lost.

    The probes must be in the order sent. An end that has no timetable adds nothing.
    """
    at_s = sent_s
    survival = np.ones(len(sent_s))
    path_s = np.nan_to_num(one_way_ms) / 1000
    frame_bytes, rates_by_leg_mbps = serialisation or (0, ([math.inf], [math.inf]))
    frame_mbit = frame_bytes / 125_000
    legs = ((source, destination), (destination, source))
    for (sender, receiver), rates_mbps in zip(legs, rates_by_leg_mbps, strict=True):
        # On a terminal's link, the timetable may have another rate than the link's own.
        untimed_mbps = rates_mbps[bool(sender) : len(rates_mbps) - bool(receiver)]
        between_s = path_s + sum(frame_mbit / rate_mbps for rate_mbps in untimed_mbps)
        ends = ((sender, UP, rates_mbps[0], between_s), (receiver, DOWN, rates_mbps[-1], 0.0))
        for tables, direction, own_rate_mbps, onward_s in ends:
            if tables:
                sending_s = frame_mbit / tables[direction].rate_met_mbps(at_s, own_rate_mbps)
                at_s, loss = tables[direction].crossing(at_s)
                at_s = np.maximum.accumulate(at_s + sending_s)
                survival = survival * (1 - loss)
            at_s = at_s + onward_s
    is_lost = np.isinf(at_s) | np.isnan(one_way_ms)
    return np.where(is_lost, np.nan, 1000 * (at_s - sent_s)), np.where(is_lost, 1.0, 1 - survival)


def _terminal_queue_notes(scenario: Scenario) -> Iterator[str]:
    """Yield a note for each key of `emulation` that `access` overrides in the queues of terminals.

    A terminal's link is usually the bottleneck, so such a key would seem to have no effect.
    """
    if not scenario.with_role("terminal"):
        return
    access, emulation = scenario.access, scenario.emulation
    # A user who has chosen CoDel for the terminals knows of their own key.
    is_overridden = access.queue_discipline not in (None, emulation.queue_discipline, *CODEL_DISCIPLINES)
    if is_overridden and emulation.queue_discipline != "drop-tail":
        yield (
            f"Terminals' queues are {access.queue_discipline}, not {emulation.queue_discipline}. "
            "To change them, set access.queue_discipline"
        )
    if access.queue_s is not None and (emulation.queue_bytes or emulation.queue_packets):
        key = "queue_bytes" if emulation.queue_bytes else "queue_packets"
        yield (
            f"Terminals' buffers hold {1000 * access.queue_s:g} ms. "
            f"To size them by emulation.{key} too, set access.queue=null"
        )


class Expectation:
    """This holds the timetables of a plan's terminals, and works out the round trips that follow."""

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        self._world = timeline.world
        self.flows = terminal_flows(self._world)
        timed = [self._world.nodes.station(name) for name in self._world.scenario.timed_terminals]
        self.timed_flows = {flow for flow in self.flows if np.isin(self._world.flows[flow], timed).any()}
        self._window = lru_cache(maxsize=4 * len(self.flows) + 1)(self._make_window)

    @cached_property
    def timetables(self) -> dict[int, Callable[[int, float, float], Timetable]]:
        """Return, by terminal, a function from a direction, a start and an end to a timetable.

        Terminals that need no timetable are left out.
        """
        world = self._world
        if not (segment := world.segment):
            return {}
        is_timed = world.scenario.access.is_timed
        makers: dict[int, Callable[[int, float, float], Timetable]] = {
            node: link.timetable for node, link in segment.slotted.items() if is_timed
        }
        for node, link in segment.replayed.items():
            makers[node] = partial(
                link.timetable, steps_s=world.times_s, path_ms=self._recorded_path_ms(node)
            )
        return makers

    def at(
        self,
        flow: int,
        sent_s: Floats,
        one_way_ms: Floats | float,
        serialisation: Serialisation | None = None,
    ) -> tuple[Floats, Floats]:
        """Return the round-trip times and probabilities of loss of probes that are sent in one window."""
        window = math.floor(sent_s[0] / _WINDOW_S)
        source, destination = (self._window(end, window) for end in self._world.flows[flow].tolist())
        return round_trips_ms(sent_s, one_way_ms, source, destination, serialisation)

    def probes_ms(self, flow: int) -> Floats:
        """Return the round-trip time of a flow's probe at each of `probe_times_s`, or NaN if it is lost."""
        world = self._world
        sent_s = probe_times_s(self._world)
        steps = np.searchsorted(world.times_s, sent_s + 1e-9) - 1
        one_way_ms, survival = self.paths[flow][:, steps]
        cuts = np.flatnonzero(np.diff(sent_s // _WINDOW_S)) + 1
        parts = map(partial(self.at, flow), np.split(sent_s, cuts), np.split(one_way_ms, cuts))
        rtt_ms, loss = np.hstack(list(parts))
        assert world.segment is not None
        link = world.segment.slotted[min(set(world.flows[flow].tolist()) & set(world.segment.slotted))]
        arrives = link.random(flow, Draw.LOSS).random(len(sent_s)) < survival * (1 - loss)
        return np.where(arrives, rtt_ms, np.nan)

    def figures(self, flow: int) -> dict[str, Any]:
        rtt_ms = self.probes_ms(flow)
        answered = rtt_ms[~np.isnan(rtt_ms)]
        median, p95 = np.percentile(answered, [50, 95]).round(3).tolist() if len(answered) else (None, None)
        return {
            "sent": len(rtt_ms),
            "lost": len(rtt_ms) - len(answered),
            "median_rtt_ms": median,
            "p95_rtt_ms": p95,
        }

    def notes(self) -> Iterator[str]:
        world = self._world
        access = self._world.scenario.access
        if (
            world.segment
            and access.profile != IDEAL
            and world.segment.slotted.keys() - world.segment.replayed.keys()
        ):
            yield f"Terminals have the access profile {Path(access.profile).name}, with seed {access.seed}"
        yield from _terminal_queue_notes(world.scenario)
        for node, link in world.segment.replayed.items() if world.segment else ():
            repeats = link.skipped_s + world.scenario.duration_s > link.period_s + 1
            yield (
                f"{world.nodes.labels[node]} replays {link.period_s:,.4g} s of recording, "
                f"from {max(link.skipped_s, 0):,.4g} s{', over and over' if repeats else ''}"
            )

    def warnings(self) -> Iterator[str]:
        world = self._world
        scenario = self._world.scenario
        if scenario.access.profile != IDEAL and not scenario.with_role("terminal"):
            yield "`access` applies to terminals, and no station has `role: terminal`."
        for node, link in world.segment.replayed.items() if world.segment else ():
            if hole_s := link.longest_hole_s(scenario.duration_s):
                yield (
                    f"The recording that {world.nodes.labels[node]} replays has no sample for "
                    f"{hole_s:,.0f} s, through which the link stays as it was."
                )
            path_ms = self._recorded_path_ms(node)
            rtts_ms = (
                2 * np.quantile(known, np.linspace(0, 1, 21)) if len(known := path_ms[path_ms > 0]) else ()
            )
            shares = [link.share_quicker_than(rtt_ms) for rtt_ms in rtts_ms]
            if shares and (share := float(np.mean(shares))) > _NOTABLE_SHARE:
                yield (
                    f"About {share:.0%} of the round trips that {world.nodes.labels[node]} replays are "
                    "quicker than its planned path, and come out too long. Move the flow's other end nearer."
                )

    @cached_property
    def paths(self) -> dict[int, Floats]:
        """Return, by flow, a row of one-way delays in ms and a row of probabilities, a column per step.

        Each probability is that of a probe surviving the links' random loss in both directions.
        """
        world = self._world
        scenario = self._world.scenario
        isl_survival, ground_survival = (1 - loss_percent(scenario, kind) / 100 for kind in ("isl", "ground"))
        paths = np.ones((len(self.flows), 2, len(world.times_s)))
        for step, routes in enumerate(self._timeline.routes if self.flows else ()):
            paths[:, 0, step] = routes.one_way_ms[self.flows]
            for row, flow in enumerate(self.flows if isl_survival * ground_survival < 1 else ()):
                on_ground = np.array(world.node_path(routes, flow)) >= world.nodes.satellites
                ends_on_ground = on_ground[:-1].astype(int) + on_ground[1:]
                paths[row, 1, step] = (
                    np.array([isl_survival, ground_survival, 1.0])[ends_on_ground].prod() ** 2
                )
        return dict(zip(self.flows, paths, strict=True))

    def _recorded_path_ms(self, terminal: int) -> Floats:
        """Return the one-way delay at each step of the terminal's first flow.

        A terminal's recording is taken to be of that flow.
        """
        flows = [flow for flow in self.flows if terminal in self._world.flows[flow]]
        return np.nan_to_num(self.paths[flows[0]][0]) if flows else np.zeros(len(self._world.times_s))

    def _make_window(self, node: int, window: int) -> Tables | None:
        if not (make := self.timetables.get(node)):
            return None
        from_s, until_s = window * _WINDOW_S, (window + 1) * _WINDOW_S + LONGEST_HOLD_S
        return make(DOWN, from_s, until_s), make(UP, from_s, until_s)
