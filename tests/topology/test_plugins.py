"""These tests check users' own algorithms, given as files or as callables, and the errors in them."""

import shutil

import numpy as np
import pytest
import yaml

from spacenet.errors import InputError
from spacenet.planning.timeline import make_timeline
from spacenet.results.folder import RunFolder
from spacenet.results.writing import write_plan
from spacenet.scenario.loading import load_scenario
from tests.support import ROOT, spacenet, summary_of
from tests.topology.cases import TWO_SHELLS, can_link, links_at, planned, scenario


def with_plugin(tmp_path, source, **topology):
    (tmp_path / "mine.py").write_text(source, encoding="utf-8")
    return planned(algorithm=f"{tmp_path / 'mine.py'}:choose", **topology)


def returning(value, **topology):
    return make_timeline(load_scenario(scenario(**topology)), lambda window: value)


def test_the_example_runs_and_its_run_folder_repeats_without_it(tmp_path):
    (tmp_path / "study").mkdir()
    shutil.copy(ROOT / "topologies" / "longest_lasting.py", tmp_path / "study")
    (tmp_path / "study" / "s.yaml").write_text(
        yaml.safe_dump(scenario(algorithm="longest_lasting.py:choose"))
    )
    assert spacenet("plan", "study/s.yaml", "--out", "first", cwd=tmp_path).returncode == 0
    assert sorted(path.name for path in (tmp_path / "study").iterdir()) == ["longest_lasting.py", "s.yaml"]
    shutil.rmtree(tmp_path / "study")
    (tmp_path / "first").rename(tmp_path / "moved")

    again = make_timeline(load_scenario(tmp_path / "moved" / "scenario.yaml"))
    write_plan(RunFolder.claim(tmp_path / "again", "again"), again)

    assert len(links_at(again, 0)) > 100
    assert (tmp_path / "again" / "isls.csv").read_text() == (tmp_path / "moved" / "isls.csv").read_text()
    assert summary_of(tmp_path / "moved")["algorithm"] == "longest_lasting.py:choose"


def test_a_callable_s_run_bears_its_name_and_repeats_from_its_links(tmp_path):
    def rings(window):
        window.note("Only rings.")
        return [(a, a + 1) for a in range(int(window.time_s > 0), window.satellites - 1) if a % 8 != 7]

    first = make_timeline(load_scenario(scenario()), rings)
    summary = write_plan(RunFolder.claim(tmp_path / "run", "run"), first)
    again = make_timeline(load_scenario(tmp_path / "run" / "scenario.yaml"))

    assert (summary["algorithm"], summary["topology"]) == ("python:rings", {"notes": ["Only rings."]})
    assert [len(links_at(again, step)) for step in (0, 19)] == [56, 55]
    assert all(links_at(again, step) == links_at(first, step) for step in range(20))


@pytest.mark.parametrize(
    "value", [[(0, 1)], [[1, 0], (0, 1)], {frozenset((0, 1))}, np.array([[1, 0]], np.uint8), {(0, 1): "x"}]
)
def test_any_collection_of_pairs_will_do_either_way_round(value):
    assert links_at(returning(value), 0) == {(0, 1)}


@pytest.mark.parametrize("value", [[], np.array([]), np.empty((0, 2), int)])
def test_no_links_is_an_answer(value):
    assert links_at(returning(value), 0) == set()


@pytest.mark.parametrize(
    ("value", "topology", "message"),
    [
        ([(0, 1), (1, 2)], {"ports": 1}, r"link 2:3 .* C1 \(ports\): satellite 2 has 2 links"),
        ([(5, 5)], {}, r"link 6:6 .* C2 \(duplex\)"),
        ([(0, 3)], {"max_range_km": 20_000}, r"link 1:4 .* C3 \(line of sight\): it passes 3,\d+ km"),
        ([(0, 1)], {"max_range_km": 5000}, r"link 1:2 .* C4 \(range\): it is 6,\d+ km long"),
        ([(0, 64)], {}, r"link \(0, 64\) names a satellite that does not exist.* 0 to 63"),
        (np.array([[0, -1]]), {}, r"link \(0, -1\) names a satellite that does not exist"),
        ([(0, 2**70)], {}, "does not exist"),
        ([(0, 1.7)], {}, r"\(0, 1.7\) is not a pair of whole numbers"),
        ([(0, 1, 2), (3, 4, 5)], {}, r"\(0, 1, 2\) is not a pair"),
        ([0, 1], {}, "0 is not a pair"),
        (["01"], {}, "'01' is not a pair"),
        (np.array([[True, False]]), {}, "is not a pair"),
        (np.array(3), {}, "it returned 3"),
        (None, {}, "it returned None. Return pairs"),
    ],
)
def test_a_bad_answer_names_the_link_and_the_constraint(value, topology, message):
    with pytest.raises(InputError, match=message):
        returning(value, **topology)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (
            "def choose(window):\n    return 1 / 0",
            r"at 0 s: it raised ZeroDivisionError.*\n.*line 2: return 1 / 0",
        ),
        ("def choose(window):\n    yield 0, 1\n    raise KeyError('x')", r"KeyError: 'x'\n.*line 3"),
        (
            "def choose(window):\n    assert not window.time_s\n    return []",
            "at 300 s: it raised AssertionError",
        ),
        ("import sys\ndef choose(window):\n    sys.exit(0)", "SystemExit"),
        ("def choose(window:\n", r"on loading: it raised SyntaxError.*line 1"),
        ("import no_such_module", "No module named 'no_such_module'"),
        ("def chose(window): pass", "no function called 'choose'. Did you mean 'chose'"),
        ("def choose(): pass", "must take one argument"),
    ],
)
def test_a_plugin_that_raises_is_located(tmp_path, source, message):
    with pytest.raises(InputError, match=message):
        with_plugin(tmp_path, source)


def test_a_broken_plugin_ends_the_command_with_status_2_and_leaves_no_folder(tmp_path):
    (tmp_path / "bad.py").write_text("def choose(window):\n    print('thinking')\n    return [(0, 11)]")
    result = spacenet("plan", "s4", "--algorithm", "bad.py:choose", "--out", "run", cwd=tmp_path)
    assert (result.returncode, result.stdout) == (2, "")
    assert "link 1:12" in result.stderr
    assert "Traceback" not in result.stderr
    assert not (tmp_path / "run").exists()


def test_a_plugin_may_import_its_neighbours_keep_state_and_spoil_what_it_is_given(tmp_path):
    (tmp_path / "neighbour_of_mine.py").write_text("FIRST = 2")
    source = (
        "\ufefffrom dataclasses import dataclass\nfrom neighbour_of_mine import FIRST\n"
        "@dataclass\nclass Count:\n    calls: 'int' = 0\ncount = Count()\n"
        "def choose(window):\n    window.links_in_force[:] = 0\n    count.calls += 1\n"
        "    return [(0, 1), (FIRST + count.calls, FIRST + count.calls + 1)]"
    )
    timeline = with_plugin(tmp_path, source)
    assert [links_at(timeline, step) for step in (0, 10)] == [{(0, 1), (3, 4)}, {(0, 1), (4, 5)}]
    assert (timeline.replans[1].made, timeline.replans[1].broken) == (1, 1)
    assert not (tmp_path / "__pycache__").exists()


def test_the_window_s_lasting_pairs_and_demands_are_true():
    windows = []
    timeline = make_timeline(load_scenario(scenario(TWO_SHELLS)), lambda window: windows.append(window) or [])
    window = windows[1]
    track_km = [window.position_km(time_s) for time_s in window.slot_times_s]
    feasible_now = window.feasible_pairs()[0].tolist()
    lasting = [
        [a, b]
        for a, b in feasible_now
        if all(can_link(position_km[a], position_km[b]) for position_km in track_km)
    ]
    assert window.feasible_pairs(lasting=True)[0].tolist() == lasting != feasible_now

    expected = []
    for step in range(10, 20):
        satellite_of = {station: satellite for satellite, station in timeline.ground.at(step).tolist()}
        flows = timeline.world.flows.tolist()
        expected += [
            (30.0 * step, satellite_of[a], satellite_of[b])
            for a, b in flows
            if a in satellite_of and b in satellite_of
        ]
    assert window.demands() == expected != []
