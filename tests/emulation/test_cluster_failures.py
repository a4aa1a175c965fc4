"""These tests kill or cut off a part of a cluster during a run, and check what is left."""

import pytest

from tests.emulation.cluster_rig import ADDRESSES, FIRST, SECOND
from tests.emulation.rig import before_a_handover, eventually, pinging, ring, saved
from tests.support import rows, summary_of

pytestmark = [pytest.mark.packets, pytest.mark.long]

PROBED = pinging("20ms")
STATIC = {"routing": "static"}


@pytest.fixture
def run(cluster, tmp_path):
    scenario = before_a_handover(30, east_lon=170, measure=PROBED)[0]
    with cluster.emulation(saved(tmp_path, scenario), tmp_path / "run") as running:
        running.ready()
        probes = running.out / "ping.csv"
        eventually(lambda: probes.exists() and len(rows(probes)) > 50)
        yield running


def assert_ends_naming_the_second_machine(cluster, run):
    assert run.process.wait(15) == 1
    run.finish()
    summary = summary_of(run.out)
    assert ADDRESSES[SECOND] in run.stderr
    assert ADDRESSES[SECOND] in summary["error"]
    assert not summary["complete"]
    assert sum(bool(probe["rtt_ms"]) for probe in rows(run.out / "ping.csv")) >= 50
    eventually(lambda: cluster.is_idle(FIRST))


def test_a_killed_worker_ends_the_run(cluster, run):
    cluster.processes[SECOND].kill()
    assert_ends_naming_the_second_machine(cluster, run)
    eventually(lambda: cluster.is_idle(SECOND))
    cluster.start(SECOND)
    cluster.await_line(SECOND, "Joined")


def test_a_worker_that_is_cut_off_ends_the_run_and_joins_again(cluster, run):
    joins = cluster.log(SECOND).count("Joined")
    cluster.underlay.connect(SECOND, False)
    try:
        assert_ends_naming_the_second_machine(cluster, run)
        eventually(lambda: cluster.is_idle(SECOND))
    finally:
        cluster.underlay.connect(SECOND, True)
    cluster.await_line(SECOND, "Joined", joins + 1)


def test_workers_clear_up_after_a_killed_controller_and_take_the_next_run(cluster, run, tmp_path):
    assert not cluster.is_idle(FIRST)
    run.process.kill()
    eventually(lambda: cluster.is_idle(FIRST) and cluster.is_idle(SECOND))
    scenario = saved(tmp_path, ring(east_lon=170, duration=2, emulation=STATIC, measure=PROBED))
    with cluster.emulation(scenario, tmp_path / "next") as following:
        assert following.finish() == 0
    assert len(summary_of(following.out)["emulation"]["machines"]) == 2
    assert summary_of(following.out)["flows"][0]["ping"]["lost"] == 0
