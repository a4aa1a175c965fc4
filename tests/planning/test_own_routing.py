"""These tests check how `plan` follows a user's next-hop function."""

import math
import random
import textwrap

import numpy as np
import pytest

import spacenet
from spacenet.planning import own_routing
from spacenet.planning.forwarding import journeys
from tests.emulation.rig import ring
from tests.support import ROOT, rows
from tests.support import spacenet as command


def scenario(folder, code, **more):
    (folder / "Mine.py").write_text(textwrap.dedent(code).lstrip("\n"))
    return ring(duration=3, emulation={"routing": f"{folder}/Mine.py:Route", "plugin_timeout": 1}, **more)


def test_shortest_paths_by_networkx_have_no_stretch_and_the_folder_repeats_them(tmp_path):
    code = """
        import networkx as nx
        def Route(graph, destination):
            paths = nx.shortest_path(graph, target=destination, weight="delay_ms")
            return {node: path[1] for node, path in paths.items() if node != destination}
    """
    plan = spacenet.plan(scenario(tmp_path, code, events=[{"at": 2, "fail": "east"}]), out=tmp_path / "a")
    figures = {
        "delivered_s": 2,
        "loop_s": 0,
        "dead_end_s": 0,
        "black_hole_s": 0,
        "no_path_s": 1,
        "stretch": 1,
    }
    assert plan.summary["flows"][0]["forwarding"] == figures
    assert rows(tmp_path / "a/forwarding.csv")[0]["path"].split()[1:-1] == plan.path("west", "east")
    (tmp_path / "Mine.py").unlink()
    spacenet.plan(tmp_path / "a", out=tmp_path / "b")
    assert rows(tmp_path / "b/forwarding.csv") == rows(tmp_path / "a/forwarding.csv")
    (tmp_path / "a/routing/Mine.py").write_text("raise SystemExit")
    assert command("report", tmp_path / "a").returncode == 0


def test_the_long_way_round_has_its_stretch(tmp_path):
    code = """
        def Route(graph, destination):
            (first,) = graph["west" if destination == "east" else "east"]
            (last,) = graph[destination]
            onward = {str(n): str(n % 12 + 1) for n in range(1, 13)}
            return onward | {"west": first, "east": first} | {last: destination, destination: None}
    """
    plan = spacenet.plan(scenario(tmp_path, code), out=tmp_path / "run")
    graph, path = plan.graph(), plan.path("west", "east")
    short_ms = sum(graph[a][b]["delay_ms"] for a, b in zip(["west", *path], [*path, "east"], strict=True))
    extra_ms = (12 - 2 * (len(path) - 1)) * graph["1"]["2"]["delay_ms"]
    stretch = plan.summary["flows"][0]["forwarding"]["stretch"]
    assert stretch == pytest.approx(1 + extra_ms / short_ms / 2, rel=0.01)


def test_the_bundled_function_is_reported_on_the_command_line(tmp_path):
    routing = f"emulation.routing={ROOT}/routing/geographic.py:next_hops"
    result = command("plan", "s3", "--duration", "2s", "--set", routing, "--out", tmp_path)
    assert "dead end s" in result.stdout
    for row in rows(tmp_path / "forwarding.csv"):
        assert row["outcome"] == "delivered"
        assert float(row["one_way_ms"]) >= float(row["planned_one_way_ms"]) - 1e-6


@pytest.mark.parametrize("seed", range(20))
def test_the_delivered_share_is_that_of_an_absorbing_markov_chain(seed):
    draw = random.Random(seed)
    count = 7
    table = {n: {m: draw.random() for m in range(n + 1, count) if draw.random() < 0.6} for n in range(count)}
    chain = np.array([[table[n].get(m, 0) / (sum(table[n].values()) or 1) for m in table] for n in table])
    all_journeys = journeys((0, count - 1), table.get, lambda *_: True, [True] * count)
    assert sum(journey.share for journey in all_journeys) == pytest.approx(1)
    delivered = sum(journey.share for journey in all_journeys if journey.outcome == "delivered")
    assert delivered == pytest.approx(np.linalg.inv(np.eye(count) - chain)[0, -1])


def test_each_way_of_not_arriving_has_its_name():
    table = {0: dict.fromkeys((1, 2, 3, 4), 1), 1: {0: 1}, 2: {}, 3: {9: 1}, 4: {9: 1}}
    all_journeys = journeys((0, 9), table.get, lambda a, b: a != 4, [True, True, True, False, True])
    assert {journey.nodes: journey.outcome for journey in all_journeys} == {
        (0, 1, 0): "loop",
        (0, 2): "dead-end",
        (0, 3): "dead-end",
        (0, 4, 9): "black-hole",
    }


def test_forks_at_every_hop_give_a_bounded_number_of_paths():
    all_journeys = journeys((0, 99), lambda n: {n + 1: 1, min(n + 2, 99): 1}, lambda *_: True, [True] * 100)
    assert len(all_journeys) <= 64
    assert math.fsum(journey.share for journey in all_journeys) == pytest.approx(1)


@pytest.mark.parametrize(
    ("body", "message", "line"),
    [
        ("return graph['nowhere']", "KeyError", 2),
        ("raise SystemExit", "SystemExit", 2),
        ("while True: pass", "did not return within 1 s", 2),
        ("pass", "returned None", 1),
        ("return {1: 2}", "1 is not a node", 1),
        ("return {'1': [['2']]}", "is not a node", 1),
        ("return {'1': '7'}", "no link joins them", 1),
        ("return {'1': {'2': float('nan')}}", "the weight nan", 1),
        ("return {'1': {'2': -1}}", "the weight -1", 1),
    ],
)
def test_a_broken_function_is_told_with_its_file_and_line(body, message, line, tmp_path):
    with pytest.raises(
        spacenet.InputError, match=rf"at 0 s, for west: .*{message}.*\n.*Mine.py, line {line}:"
    ):
        spacenet.plan(scenario(tmp_path, f"def Route(graph, destination):\n    {body}"), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_file_that_hangs_as_it_loads_is_told_too(tmp_path, monkeypatch):
    monkeypatch.setattr(own_routing, "_LOADING_LIMIT_S", 0.2)
    with pytest.raises(spacenet.InputError, match=r"on loading: it did not return.*\n.*Mine.py, line 2"):
        spacenet.plan(scenario(tmp_path, "import time\ntime.sleep(3)"))
