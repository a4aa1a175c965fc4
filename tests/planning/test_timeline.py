import random
from collections import Counter, defaultdict

import numpy as np
import pytest

from spacenet.planning.conditions import Fault, Schedule
from spacenet.planning.outcome import outage_warnings
from spacenet.planning.routes import STATUSES
from spacenet.planning.timeline import make_timeline, reroute
from spacenet.scenario.loading import load_scenario
from tests import oracle
from tests.planning.small import STATIONS, as_set, small
from tests.support import shared


def statuses(timeline):
    return {STATUSES[status] for routes in timeline.routes for status in routes.status}


def plan_by_names(timeline):
    """Return the plan in names and catalogue numbers, which no reordering of the input may change."""
    labels = timeline.world.nodes.labels
    plan = []
    for step, routes in enumerate(timeline.routes):
        links = {(labels[a], labels[b]) for a, b in timeline.links(step).ends.tolist()}
        flows = enumerate(timeline.world.scenario.flow_pairs)
        plan.append((links, {flow: [labels[node] for node in routes.path(index)] for index, flow in flows}))
    return plan


def test_s4_starts_and_ends_on_the_papers_satellites():
    timeline = make_timeline(
        load_scenario("s4", {"constellation.elements": str(shared("elements/paper-907.tle"))})
    )
    numbers = timeline.world.constellation.numbers[list(timeline.routes[0].path(0))]
    assert (numbers[0], numbers[-1]) == (48473, 46712)
    assert statuses(timeline) == {"ok"}
    # The straight line from New York to San Francisco, through the Earth, is 4,067 km.
    assert all(4067 / 299.8 < routes.one_way_ms[0] < 50 for routes in timeline.routes)


def test_the_order_of_an_element_file_does_not_matter(tmp_path):
    lines = shared("elements/paper-907.tle").read_text().splitlines()
    records = ["\n".join(lines[first : first + 3]) for first in range(0, 907 * 3, 3)]
    plans = []
    for name in ("given.tle", "shuffled.tle"):
        (tmp_path / name).write_text("\n".join(records))
        overrides = {"constellation.elements": str(tmp_path / name), "step": "30s", "topology.slot": "1min"}
        plans.append(plan_by_names(make_timeline(load_scenario("s4", overrides))))
        random.Random(0).shuffle(records)
    assert len(plans[0][0][0]) > 1750
    assert plans[0] == plans[1]


@pytest.mark.parametrize("selection", ["nearest", "longest", "route"])
def test_the_order_of_stations_and_flows_does_not_matter(selection):
    flows = [["quito", "oslo"], ["perth", "dakar"], ["oslo", "perth"]]
    given = {"ground.selection": selection, "flows": flows}
    backwards = {**given, "flows": flows[::-1], "stations": dict(reversed(STATIONS.items()))}
    assert plan_by_names(small(given)) == plan_by_names(small(backwards))


def test_a_held_link_is_up_exactly_while_it_is_feasible():
    timeline = small({"topology.interval": "2h", "duration": "70min", "step": "2min"})
    held, world = as_set(timeline.isls.at(0)), timeline.world
    assert max(Counter(end for link in held for end in link).values()) == 4
    for step, time_s in enumerate(world.times_s):
        feasible = oracle.feasible(world.constellation.position_ecef_km(time_s).tolist(), 4300)
        assert as_set(timeline.isls.at(step)) == held & feasible.keys()
    assert timeline.isls.start.max() > 0, "no link came back"


def test_step_and_slot_are_independent():
    fine, coarse = small({"step": "10s"}), small({"step": "70s"})
    assert plan_by_names(coarse) == plan_by_names(fine)[::7]
    assert coarse.replans == fine.replans


@pytest.mark.parametrize(
    ("duration", "step", "times_s"),
    [
        ("3s", "1s", [0, 1, 2]),
        ("2.5s", "1s", [0, 1, 2]),
        ("1s", "1min", [0]),
        ("2.1s", "0.7s", [0, 0.7, 1.4]),
    ],
)
def test_steps_run_up_to_the_duration_and_leave_it_out(duration, step, times_s):
    world = small({"duration": duration, "step": step}).world
    assert world.times_s.tolist() == times_s
    assert [world.step_at(time_s) for time_s in times_s] == list(range(len(times_s)))
    assert world.step_at(times_s[-1] - 1e-4) == max(0, len(times_s) - 2)


@pytest.mark.parametrize("selection", ["nearest", "longest", "route"])
@pytest.mark.parametrize("cost", ["delay", "hops", "score"])
@pytest.mark.parametrize(("satellites", "links"), [(1, 0), (2, 0), (3, 3)])
def test_one_two_and_three_satellites(satellites, links, cost, selection):
    """Two satellites in one plane have the Earth between them. Three, this high, all see each other."""
    shell = {"satellites": satellites, "planes": 1, "altitude_km": 20_000, "inclination_deg": 0}
    timeline = small(
        {
            "constellation": {"shells": [shell]},
            "topology.max_range_km": 60_000,
            "step": "5min",
            "stations": {name: {"lat": 0, "lon": lon} for name, lon in (("a", -40), ("b", -60), ("c", 170))},
            "ground": {"selection": selection, "min_elevation_deg": 0},
            "emulation.cost": cost,
        }
    )
    assert len(timeline.isls.at(0)) == links
    assert statuses(timeline) == [{"ok", "no-coverage"}, {"ok", "partitioned"}, {"ok"}][satellites - 1]


def test_one_station_has_no_flow():
    timeline = small({"stations": {"oslo": STATIONS["oslo"]}})
    assert {len(routes.status) for routes in timeline.routes} == {0}
    assert len(timeline.ground.at(0)) == 1


def test_no_coverage_and_a_partition_are_told_apart():
    uncovered = small({"stations": {"oslo": STATIONS["oslo"], "pole": {"lat": -90, "lon": 0}}})
    assert statuses(uncovered) == {"no-coverage"}
    (warning,) = outage_warnings(uncovered)
    assert "No satellite is overhead at pole for 30 of 30 steps" in warning
    cut = small({"topology.max_range_km": 1, "flows": [["oslo", "perth"]]})
    assert statuses(cut) == {"partitioned"}
    (warning,) = outage_warnings(cut)
    assert "partitioned between oslo and perth for 30 of 30 steps" in warning


def test_a_failed_satellite_carries_nothing_until_it_is_restored():
    whole = small()
    satellite = whole.routes[5].path(0)[0]
    fault = {"at": "100s", "for": "40s", "fail": whole.world.nodes.labels[satellite]}
    failed = small({"events": [fault]})
    steps = zip(plan_by_names(whole), plan_by_names(failed), strict=True)
    assert [step for step, (a, b) in enumerate(steps) if a != b] == [5, 6]
    assert satellite not in failed.links(5).ends
    assert satellite not in failed.routes[5].satellites
    everyone = np.ones(len(whole.world.nodes), bool)
    assert plan_by_names(
        reroute(whole, Schedule((Fault((satellite,), 100, 140),)), everyone)
    ) == plan_by_names(failed)


def test_paths_keep_to_the_live_nodes():
    whole = small()
    live = np.ones(len(whole.world.nodes), bool)
    live[list(whole.routes[0].path(0))] = False
    routes = reroute(whole, Schedule(), live).routes[0]
    assert len(routes.satellites)
    assert live[routes.satellites].all()


def test_progress_only_advances_and_reaches_its_end():
    reports = defaultdict(list)
    small(progress=lambda stage, done, total: reports[stage].append((done, total)))
    assert reports == {
        "Choosing links": [(slot + 1, 6) for slot in range(6)],
        "Finding paths": [(step + 1, 30) for step in range(30)],
    }
