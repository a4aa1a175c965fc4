"""These tests start many BIRD routers in steps, and give a start up while a daemon does not answer."""

import os
import re
import signal
import time
from collections import Counter

import networkx as nx
import pytest

import spacenet
from spacenet.emulation.control.client import LiveRun
from spacenet.emulation.routing.islands import find_islands, tree_first_stages
from tests.emulation.rig import Emulation, pinging, ring, saved
from tests.emulation.timing import timing
from tests.support import summary_of

BIRDC = "birdc -s /run/bird/bird.ctl"


def test_a_tree_comes_up_first_within_small_islands_and_then_between_them():
    torus = nx.convert_node_labels_to_integers(nx.grid_2d_graph(30, 30, True))
    graph = nx.disjoint_union(torus, nx.cycle_graph(5))
    links = sorted(tuple(sorted(edge)) for edge in graph.edges)
    within, between, rest = tree_first_stages(links, find_islands(links, 30))
    assert sorted(within + between + rest) == links
    island_sizes = [len(island) for island in nx.connected_components(nx.Graph(within))]
    assert max(island_sizes) <= 30
    assert len(island_sizes) < 2 * len(graph) / 30
    forest = nx.Graph(within + between)
    assert nx.is_forest(forest)
    assert sorted(map(len, nx.connected_components(forest))) == [5, 900]


@pytest.mark.packets
@pytest.mark.alone
@pytest.mark.parametrize(
    "ending", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.long), "stop"]
)
def test_the_start_is_given_up_at_once_while_a_daemon_does_not_answer(ending, tmp_path):
    scenario = saved(tmp_path, ring(emulation={"routing": "bird", "hello": 5}))
    with Emulation(scenario, tmp_path / "run") as emulation:
        emulation.until_printed("Forming adjacencies", "stderr")
        for pid, name in emulation.processes().items():
            if name == "bird":
                os.kill(pid, signal.SIGSTOP)
        time.sleep(0.3)
        asked_s = time.monotonic()
        if ending == "stop":
            LiveRun(emulation.out).stop()
        else:
            emulation.process.send_signal(ending)
        assert emulation.finish() == 1
        took_s = time.monotonic() - asked_s
    assert ("stopped before it was ready" if ending == "stop" else ending.name) in emulation.stderr
    assert emulation.processes() == {}
    assert not summary_of(emulation.out)["complete"]
    with timing():
        assert took_s < 2


@pytest.mark.packets
@pytest.mark.long
@pytest.mark.alone
def test_many_bird_routers_announce_once_and_then_have_their_steady_timers(tmp_path):
    shell = {"satellites": 180, "planes": 12, "altitude_km": 1200, "inclination_deg": 55}
    emulation = {"nodes": "all", "routing": "bird", "ip": "dual", "cost_updates": "once", "hello": 2}
    scenario = ring(east_lon=60, duration=8, emulation=emulation, measure=pinging("20ms"))
    scenario |= {
        "constellation": {"shells": [shell]},
        "topology": {"algorithm": "plus-grid", "horizon": "0s"},
    }
    niceness = os.getpriority(os.PRIO_PROCESS, 0)
    with spacenet.emulate(scenario, out=tmp_path) as net:
        assert os.getpriority(os.PRIO_PROCESS, 0) == niceness
        assert "lock_watch_process" in net.run("west", "ps -eww -o args").stdout
        databases = [net.run("west", f"{BIRDC} show ospf lsadb ospf{version}").stdout for version in (4, 6)]
        timers = Counter(
            timer
            for node in ("west", *range(1, 181, 9))
            for timer in re.findall(
                r"(?s)Hello timer: (\d+).*?Dead timer: (\d+).*?Retransmit timer: (\d+)",
                net.run(node, f"{BIRDC} show ospf interface ospf4").stdout,
            )
        )
        net.wait()
    assert timers.keys() == {("2", "8", "2"), ("20", "80", "15")}
    for database in databases:
        sequence_numbers = re.findall(r"(?m)^ [02]001 +\S+ +\S+ +(\w+)", database)
        assert len(sequence_numbers) == 182
        with timing():
            assert set(sequence_numbers) == {"80000002"}
    with timing():
        assert net.summary["flows"][0]["ping"]["lost"] == 0
