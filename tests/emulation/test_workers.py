"""Several worker processes on one machine, and how nodes are placed among them."""

import contextlib
import os
import resource
import signal
import subprocess
import time
from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import spacenet
from spacenet.emulation.dataplane.state import Direction, LinkState, Phase
from spacenet.emulation.kernel.limits import RunSize, room
from spacenet.emulation.machines.interface import MachineSettings
from spacenet.emulation.machines.workers.placement import partition, shares
from spacenet.emulation.machines.workers.pool import WorkerPool
from spacenet.emulation.machines.workers.sites import LocalSite, SiteShare
from spacenet.emulation.nodes.spec import NodeSpec
from tests.emulation.rig import QUIET, Emulation, before_a_handover, eventually, host_state, ring, saved
from tests.emulation.timing import timing
from tests.support import events_of, rows, summary_of

PROBED = {"ping": {"interval": 0.01}, "iperf": None}


def test_shares_follow_the_cores_until_memory_runs_out():
    assert shares(120, [2, 4, 6], [1000] * 3) == [20, 40, 60]
    assert shares(120, [2, 4, 6], [1000, 1000, 30]) == [30, 60, 30]
    assert sum(shares(120, [1, 1], [10, -5])) == 120


@pytest.mark.parametrize(("rows_of_grid", "counts"), [(8, [80, 80]), (8, [40, 120]), (80, [400] * 4)])
def test_a_shuffled_grid_is_cut_nearly_straight_across(rows_of_grid, counts):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows_of_grid, 20))
    names = 3 * np.random.default_rng(1).permutation(len(graph))
    parts = partition(np.sort(names), names[np.array(graph.edges)], np.ones(len(graph.edges)), counts)
    part_of = {node: number for number, part in enumerate(parts) for node in part}
    assert list(map(len, parts)) == counts
    assert sorted(part_of) == sorted(names)
    cut = sum(part_of[names[a]] != part_of[names[b]] for a, b in graph.edges)
    assert cut == (len(counts) - 1) * min(rows_of_grid, 20)


def test_nodes_with_no_links_are_placed_too():
    parts = partition(np.arange(5), np.zeros((0, 2), int), np.zeros(0), [2, 2, 1])
    assert sorted(node for part in parts for node in part) == list(range(5))


@pytest.mark.packets
class TestChangesSentAhead:
    UP = LinkState(Phase.UP, (Direction(1000, 10, 0, 10**5, 1),) * 2)

    @pytest.fixture
    def pool(self, tmp_path):
        nodes = tuple(
            NodeSpec(node, f"n{node}", (), f"10.0.0.{node + 1}", f"to-n{node}", True) for node in range(2)
        )
        share = SiteShare(LocalSite(), room(), RunSize(2, 1, 0, 0, 0, workers=2), [[0], [1]])
        pool = WorkerPool([share], tmp_path, print, MachineSettings(nodes, "relay"), tmp_path)
        try:
            pool.start_nodes([0, 1])
            yield pool
        finally:
            pool.release()

    @staticmethod
    def has_link(pool):
        argv = ["nsenter", f"--net={pool.entry(0).namespace_files[0]}", "ip", "link"]
        return "to-n1" in subprocess.check_output(argv, text=True)

    def test_they_are_made_at_their_time_with_no_further_word(self, pool):
        pool.dataplane().prepare([{(0, 1): self.UP}, {}], due_s := time.monotonic() + 0.5)
        eventually(lambda: self.has_link(pool))
        assert time.monotonic() >= due_s
        assert not pool.dataplane().withdraw()

    def test_they_are_not_made_once_withdrawn(self, pool):
        pool.dataplane().prepare([{(0, 1): self.UP}, {}], time.monotonic() + 1)
        assert pool.dataplane().withdraw()
        time.sleep(1.2)
        assert not self.has_link(pool)


@pytest.mark.packets
class TestRuns:
    @pytest.mark.alone
    @pytest.mark.parametrize("routing", ["ospf", pytest.param("static", marks=pytest.mark.long)])
    def test_three_workers_lose_nothing_at_a_handover_and_leave_nothing(self, tmp_path, routing):
        before = host_state()
        settings = {"routing": routing, "workers": 3, "nodes": "all"}
        scenario = before_a_handover(6, east_lon=170, duration=9, emulation=settings, measure=PROBED)[0]
        with Emulation(saved(tmp_path, scenario), tmp_path / "run") as run:
            assert run.finish() == 0, run.stderr
            assert not run.processes()
        summary = summary_of(run.out)
        assert [(machine["nodes"], machine["workers"]) for machine in summary["emulation"]["machines"]] == [
            (14, 3)
        ]
        assert events_of(run.out, "handover")
        assert host_state() == before
        with timing():
            assert summary["flows"][0]["ping"]["lost"] == 0
            assert summary["flows"][0]["ping"]["median_error_ms"] <= 0.5

    def test_faults_by_hand_among_short_steps_leave_the_links_as_the_controller_has_them(self, tmp_path):
        """Many of the faults come just as the workers begin a step by themselves."""
        scenario = ring(step=0.01, duration=60, emulation={"routing": "static", "workers": 2, "nodes": "all"})
        with spacenet.emulate(scenario, out=tmp_path) as net:
            path = net.status()["flows"][0]["path"]
            for _ in range(40):
                net.fail(path[1]), time.sleep(0.013), net.restore(path[1]), time.sleep(0.007)
            assert " 0% packet loss" in net.run("west", "ping -c 5 -i 0.01 east").stdout
            net.fail(path[1])
            assert "LOWER_UP" not in net.run(path[0], f"ip link show to-{path[1]}").stdout

    @pytest.mark.alone
    def test_drops_are_counted_once_whichever_worker_has_the_link(self, tmp_path):
        flood = {"at": 0, "duration": 3, "protocol": "udp", "rate_mbps": 6}
        settings = {"routing": "static", "workers": 3, "max_rate_mbps": 5, "loss": {"isl_percent": 2}}
        with spacenet.emulate(
            ring(duration=5, emulation=settings, measure={**QUIET, "iperf": flood}), out=tmp_path
        ) as net:
            net.wait()
        lost = net.summary["flows"][0]["iperf"][0]["datagrams_lost"]
        assert sum(net.summary["emulation"]["drops"].values()) == lost > 100

    @pytest.mark.long
    def test_a_low_limit_on_open_files_brings_more_workers_and_any_node_can_be_reached(self, tmp_path):
        def limit():
            resource.setrlimit(resource.RLIMIT_NOFILE, (2000, 2000))

        settings = {"routing": "static", "nodes": "all", "include": [17, 300]}
        scenario = saved(
            tmp_path,
            ring(400, altitude_km=550, east_lon=20, emulation=settings) | {"topology": {"horizon": "0s"}},
        )
        without_raising = ["setpriv", "--bounding-set=-sys_resource"]
        with Emulation(scenario, tmp_path / "run", prefix=without_raising, preexec_fn=limit) as run:
            run.ready()
            assert summary_of(run.out)["emulation"]["machines"][0]["workers"] > 1
            assert " 1 received" in run.verb("exec", "17", "--", "ping", "-c", "1", "sat-300").stdout
            assert " 1 received" in run.verb("exec", "40", "--", "ping", "-c", "1", "sat-40").stdout

    def test_a_killed_worker_ends_the_run_and_a_killed_controller_its_workers(self, tmp_path):
        before = host_state()
        scenario = saved(tmp_path, ring(emulation={"workers": 2}, measure=PROBED))
        with Emulation(scenario, tmp_path / "first") as run:
            run.ready()
            eventually(lambda: (run.out / "ping.csv").exists() and len(rows(run.out / "ping.csv")) > 10)
            os.kill(next(filter(is_worker, run.processes())), signal.SIGKILL)
            assert run.finish() == 1
        assert "A worker process of this run died" in summary_of(run.out)["error"]
        with Emulation(scenario, tmp_path / "second") as second:
            second.ready().process.kill()
            eventually(lambda: not run.processes() and not second.processes())
        second.verb("clean")
        assert host_state() == before


def is_worker(pid):
    with contextlib.suppress(OSError):
        return b"spacenet-worker" in Path(f"/proc/{pid}/cmdline").read_bytes()
