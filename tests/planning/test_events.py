"""These tests check the names of nodes, and what scheduled events do to a plan."""

import re

import pytest

import spacenet
from tests.emulation.rig import ring
from tests.support import events_of, rows


def nodes_for(*names):
    stations = {name: {"lat": 0, "lon": 0} for name in names}
    return spacenet.plan(ring(stations=stations, duration=1))._timeline.world.nodes


def test_host_names_are_unique_and_harmless_whatever_stations_are_called():
    nodes = nodes_for(
        "São Paulo", "sao paulo", "東京", "北京", "7", "sat-1", "localhost", "$(rm -rf /)\n!", "x" * 300
    )
    assert len(set(nodes.host_names)) == len(nodes)
    assert all(re.fullmatch("[a-z][a-z0-9-]{0,62}", name) for name in nodes.host_names)
    assert [nodes.find(name) for name in nodes.stations] == list(range(12, len(nodes)))
    assert "localhost" not in nodes.host_names


def test_a_link_is_found_even_when_a_name_holds_a_colon():
    nodes = nodes_for("08:23", "other")
    assert nodes.find_target("08:23") == (12,)
    assert nodes.find_target("08:23:SAT-3") == nodes.find_target("3:08:23") == (2, 12)
    with pytest.raises(spacenet.InputError, match="cannot be a link"):
        nodes.find_target("other:08:23")


def test_a_fault_splits_the_lifetime_of_a_link_and_is_listed(tmp_path):
    spacenet.plan(ring(duration=10, events=[{"at": 2.5, "fail": "2:1", "for": 3}]), out=tmp_path)
    up_intervals = [
        (row["start_s"], row["end_s"])
        for row in rows(tmp_path / "isls.csv")
        if (row["a"], row["b"]) == ("1", "2")
    ]
    assert up_intervals == [("0", "3"), ("6", "10")]
    assert [event["time_s"] for kind in ("fault", "restore") for event in events_of(tmp_path, kind)] == [
        2.5,
        5.5,
    ]


def test_an_event_that_would_do_nothing_is_warned_of():
    events = [{"at": 99, "fail": 1}, {"at": 0, "fail": "1:7"}]
    late, absent = spacenet.plan(ring(duration=2, events=events)).summary["warnings"]
    assert "never happens" in late
    assert "never has that link" in absent


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({"at": 1, "fail": "wset"}, r"events\[0\].fail: No satellite or station .* Did you mean 'west'"),
        ({"at": 1, "on": 99, "run": "ls"}, r"events\[0\].on: No satellite"),
        ({"at": 1, "weather": "west"}, "also needs `loss_db`"),
        ({"at": 1, "fail": 1, "loss_db": 3}, r"events\[0\].loss_db: not a key of a `fail` event"),
        ({"at": 1}, "exactly one of"),
    ],
)
def test_a_wrong_event_names_its_key(event, message):
    with pytest.raises(spacenet.InputError, match=message):
        spacenet.plan(ring(duration=2, events=[event]))


@pytest.mark.parametrize(
    ("faults", "restores_s"),
    [
        ([(1, 4), (3, 5)], [8]),
        ([(1, 7), (3, 1)], [8]),
        ([(1, 4), (3, 2)], [5]),
        ([(1, 2), (3, 2)], [5]),
        ([(1, 1), (3, 2)], [2, 5]),
        ([(1, 2), (2, 99)], []),
    ],
)
def test_overlapping_faults_are_restored_once_when_the_last_ends(tmp_path, faults, restores_s):
    events = [{"at": at_s, "fail": 2, "for": for_s} for at_s, for_s in faults]
    spacenet.plan(ring(duration=10, events=events), out=tmp_path)
    assert len(events_of(tmp_path, "fault")) == 2
    assert [event["time_s"] for event in events_of(tmp_path, "restore")] == restores_s
