"""These tests check links that are too weak to be up, and what a plan says of each kind of outage."""

import math

import pytest

import spacenet
from spacenet.cli.plan_text import print_flows
from spacenet.planning.outcome import outage_warnings
from spacenet.planning.routes import STATUSES
from tests import oracle
from tests.emulation.rig import ring
from tests.planning.small import as_set, small
from tests.support import rows

GEO = {"shells": [{"satellites": 3, "planes": 1, "altitude_km": 35786, "inclination_deg": 0}]}
POLAR = {"west": {"lat": 0, "lon": 0}, "east": {"lat": 60, "lon": 90}}


def test_a_deep_fade_takes_the_link_down_for_as_long_as_it_lasts():
    timeline = small({"events": [{"at": "40s", "for": "60s", "weather": "oslo", "loss_db": 100}]})
    down = [step for step, routes in enumerate(timeline.routes) if STATUSES[routes.status[0]] != "ok"]
    assert down == [2, 3, 4]
    assert [151 in timeline.links(step).ends for step in (1, 2, 4, 5)] == [True, False, False, True]
    assert outage_warnings(timeline) == [
        "oslo has no link for 3 of 30 steps. "
        "The weather takes its rate below 1 kbit/s, at which a link counts as down."
    ]


def test_the_link_budget_takes_down_just_the_links_below_1_kbit_per_s():
    timeline = small({"radio.misalignment_loss_db": 75.5})
    position_km = timeline.world.position_km(3).tolist()
    intended = as_set(timeline.intended.at(3))
    strong = {
        (a, b)
        for a, b in intended
        if oracle.shannon_mbps(math.dist(position_km[a], position_km[b]), 0) >= 0.001
    }
    assert 0 < len(strong) < len(intended)
    assert (
        as_set(timeline.isls.at(3))
        == strong
        == {link for link in as_set(timeline.links(3).ends) if link[1] < 150}
    )


@pytest.mark.parametrize(("cap_mbps", "text"), [(0.01, "0.010"), (0.028, "0.028"), (400, "400.0")])
def test_a_narrow_link_stays_up_and_its_rate_can_be_read(cap_mbps, text, tmp_path, capsys):
    plan = spacenet.plan(ring(duration=1, emulation={"max_rate_mbps": cap_mbps}), out=tmp_path)
    print_flows(plan.summary)
    assert capsys.readouterr().out.split()[-2:] == [text, "1/1"]
    assert float(rows(tmp_path / "paths.csv")[0]["bottleneck_mbps"]) == cap_mbps


@pytest.mark.parametrize(
    ("changes", "advice"),
    [
        (
            {"constellation": GEO, "east_lon": 140},
            "Raise topology.max_range_km (now 7000): links of up to 73,0",
        ),
        ({"stations": POLAR}, "does not reach latitude 60°: its satellites rise only up to about 40°"),
        ({"stations": POLAR, "ground": {"min_elevation_deg": 0}}, "steps. The constellation does not reach"),
        (
            {"ground": {"min_elevation_deg": 89.9}},
            "Lower ground.min_elevation_deg (now 89.9), or use more sat",
        ),
        ({"ground": {"min_elevation_deg": 0, "max_range_km": 9}}, "steps. Raise ground.max_range_km (now 9)"),
        (
            {"stations": {**POLAR, "east": {"lat": 30, "lon": 0, "min_elevation_deg": 70}}},
            "Lower stations.east.min_elevation_deg (now 70), or use higher",
        ),
        ({"radio": {"station_gain_dbi": -60}}, "The link budget gives it a rate below 1 kbit/s"),
        ({"radio": {"misalignment_loss_db": 99}}, "Links in orbit have rates below 1 kbit/s"),
        ({"topology": {"algorithm": "none"}}, "both ends need the same satellite"),
        ({"topology": {"ports": 1}}, "Try another algorithm or more ports"),
        ({"satellites": 4}, "No links in sight would join them"),
        (
            {"events": [{"at": 0, "fail": number} for number in (6, 12, 9, 10)], "flows": [[7, 3]]},
            "Faults or weather cut",
        ),
    ],
)
def test_a_warning_names_the_cause(changes, advice):
    assert advice in spacenet.plan(ring(duration=2, **changes)).summary["warnings"][0]


def test_a_failed_end_is_no_cause_for_a_warning():
    events = [{"at": 0, "fail": 7}, {"at": 0, "fail": "east"}]
    summary = spacenet.plan(ring(duration=2, flows=[["west", 7], ["west", "east"]], events=events)).summary
    assert ([flow["steps"]["ok"] for flow in summary["flows"]], summary["warnings"]) == ([0, 0], [])


def test_with_no_links_in_orbit_a_flow_crosses_one_satellite(tmp_path):
    bent = ring(east_lon=20, duration=2, topology={"algorithm": "none"}, ground={"selection": "route"})
    assert spacenet.plan(bent, out=tmp_path).summary["flows"][0]["hops"] == 1
    assert rows(tmp_path / "isls.csv") == []
    with pytest.raises(spacenet.InputError, match=r"set topology\.algorithm: none"):
        spacenet.plan(ring(topology={"ports": 0}))
