"""Links take time to point, and terminals turn only so fast."""

import math

import numpy as np
import pytest
from sgp4.api import jday

import spacenet
from spacenet.errors import InputError
from spacenet.links.slew import orbital_motion, slew_deg_per_s
from spacenet.planning.timeline import load_world, make_timeline
from spacenet.scenario.loading import load_scenario
from spacenet.topology.window import ReservedLinks
from tests.support import rows
from tests.topology.cases import can_link, links_at, planned, scenario


def planned_with(algorithm, duration="4min", step="1s", **topology):
    settings = {"duration": duration, "step": step, "flows": []}
    return make_timeline(load_scenario(scenario(**{"interval": "1min", **topology}), settings), algorithm)


def up_intervals(timeline):
    """Return (a, b, start_s, end_s) for each interval in which a link between satellites is up."""
    times_s = [*timeline.world.times_s.tolist(), timeline.world.scenario.duration_s]
    intervals = zip(timeline.isls.links.tolist(), timeline.isls.start, timeline.isls.end, strict=True)
    return {(a, b, times_s[start], times_s[end]) for (a, b), start, end in intervals}


def switching(window):
    return [(0, 1), (2, 3) if window.time_s % 120 == 0 else (3, 4)]


def test_a_new_link_waits_but_those_of_the_start_and_those_that_are_kept_do_not():
    assert up_intervals(planned_with(switching, acquisition="12.5s")) == {
        (0, 1, 0, 240),
        (2, 3, 0, 60),
        (3, 4, 73, 120),
        (2, 3, 133, 180),
        (3, 4, 193, 240),
    }


def test_pointing_goes_on_across_a_replan_and_a_link_dropped_sooner_is_never_up():
    def choose(window):
        return {0: [], 60: [(0, 1), (2, 3)]}.get(window.time_s, [(0, 1)])

    assert up_intervals(planned_with(choose, acquisition="100s")) == {(0, 1, 160, 240)}


@pytest.mark.parametrize("step_s", [10, 70])
def test_a_link_that_comes_back_into_sight_points_again_whatever_the_step(step_s):
    links = [(a, b) for a in range(8) for b in (8 + a, 16 + (a + 7) % 8, 32 + (a + 4) % 8)]
    reserved = ReservedLinks.always(np.array(links))
    timeline = planned_with(
        lambda _: reserved, "70min", step_s, acquisition="45s", max_range_km=9000, interval="10min"
    )
    track_km = [timeline.world.constellation.position_ecef_km(time_s) for time_s in range(0, 4200, 5)]
    is_feasible = {
        (a, b): [can_link(position_km[a], position_km[b], 9000) for position_km in track_km] for a, b in links
    }
    waiting = 0
    for step, time_s in enumerate(timeline.world.times_s):
        sample = int(time_s) // 5
        expected = {link for link in links if all(is_feasible[link][max(0, sample - 9) : sample + 1])}
        assert links_at(timeline, step) == expected
        waiting += sum(is_feasible[link][sample] for link in links) - len(expected)
    assert waiting


def spreading(window):
    now_s = window.time_s
    old, new = ((0, 1), (1, 2)) if now_s % 120 == 0 else ((1, 2), (0, 1))
    return [(*old, now_s, now_s + 20), (*new, now_s + 20, math.inf), (4, 5)]


def test_an_algorithm_may_spread_its_changes():
    timeline = planned_with(spreading, "2min", acquisition="10s", ports=1)
    assert up_intervals(timeline) == {(0, 1, 0, 20), (1, 2, 30, 80), (0, 1, 90, 120), (4, 5, 0, 120)}
    assert [(replan.made, replan.broken) for replan in timeline.replans[1:]] == [(1, 1)]


def test_letting_go_for_a_moment_between_steps_counts():
    timeline = planned_with(lambda _: [(0, 1, 0, 11), (0, 1, 11.5, 60)], "1min", "10s", acquisition="20s")
    assert up_intervals(timeline) == {(0, 1, 0, 20), (0, 1, 40, 60)}


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ([(0, 1, 0, 40), (1, 2, 30, 60)], r"at 30 s: .* C1 \(ports\): satellite 2 has 2 links"),
        ([(0, 1, 5, 5)], "is not .a, b, start_s, end_s."),
        ([(0, 1, 0, math.nan)], "is not .a, b, start_s, end_s."),
        ([(0, 1, "0", None)], "is not .a, b, start_s, end_s."),
        ([(0, 1, 0, 30)], "at 60 s: .* Times count from the start of the run"),
        ([(0, 99, 0, 30)], "does not exist"),
    ],
)
def test_a_pointing_link_has_its_ports_and_bad_times_are_refused(links, message):
    with pytest.raises(InputError, match=message):
        planned_with(lambda _: links, acquisition="10s", ports=1)


def test_a_run_of_a_callable_repeats_without_pointing_twice(tmp_path):
    loaded = load_scenario(scenario(interval="1min", acquisition="10s", ports=1), {"step": "7s"})
    spacenet.plan(loaded, algorithm=spreading, out=tmp_path / "first")
    spacenet.plan(load_scenario(tmp_path / "first"), out=tmp_path / "again")
    assert len(rows(tmp_path / "first/isls.csv")) > 10
    assert rows(tmp_path / "again/isls.csv") == rows(tmp_path / "first/isls.csv")


def turned_deg_per_s(constellation, time_s, a, b):
    """Return a link's slew rate, from the angle between its directions a moment apart.

    Each direction is taken in the satellite's own axes, which come from SGP4's position and velocity.
    """
    day, fraction = jday(*constellation.start.timetuple()[:6])

    def direction(observer, partner, at_s):
        (_, position, velocity), (_, target, _) = (
            constellation.elements[satellite].satrec().sgp4(day, fraction + at_s / 86400)
            for satellite in (observer, partner)
        )
        normal = np.cross(position, velocity)
        axes = [
            axis / np.linalg.norm(axis) for axis in (np.array(position), normal, np.cross(normal, position))
        ]
        return np.array(axes) @ np.subtract(target, position) / math.dist(target, position)

    return max(
        math.degrees(math.dist(direction(*ends, time_s - 0.1), direction(*ends, time_s + 0.1))) / 0.2
        for ends in ((a, b), (b, a))
    )


def test_the_slew_rate_is_that_seen_from_the_satellite():
    constellation = load_world(load_scenario(scenario()))[0].constellation
    pairs = np.array([(0, b) for b in range(1, 64)])
    rates = slew_deg_per_s(orbital_motion(constellation, 500), pairs)
    assert rates == pytest.approx([turned_deg_per_s(constellation, 500, *pair) for pair in pairs], abs=1e-4)
    assert rates[0] < 1e-3
    assert rates.max() > 0.1


@pytest.mark.parametrize("algorithm", ["dotd", "greedy", "spanner", "plus-grid"])
def test_no_link_is_up_while_it_turns_too_fast(algorithm):
    def fastest(timeline):
        world = timeline.world
        return max(
            turned_deg_per_s(world.constellation, world.times_s[step], *link)
            for step in (0, 7, 19)
            for link in links_at(timeline, step)
        )

    limited = planned(algorithm=algorithm, max_slew_deg_per_s=0.03)
    assert fastest(limited) < 0.0301 < fastest(planned(algorithm=algorithm))
    if algorithm in ("dotd", "spanner"):
        assert links_at(limited, 0) == links_at(limited, 9), "they look ahead, so they lose none"


def test_a_pair_that_turns_too_fast_is_refused():
    with pytest.raises(InputError, match=r"link 1:9 .* slew limit: a terminal must turn at 0.0\d+°/s"):
        planned_with(lambda _: [(0, 8)], max_slew_deg_per_s=0.001, max_range_km=11_000)


def test_a_limit_that_binds_no_pair_leaves_dotd_as_it_is():
    assert up_intervals(planned(max_slew_deg_per_s=1e6)) == up_intervals(planned())
