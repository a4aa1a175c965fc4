"""These tests examine one real run of the scenario `s4`, across a handover and two re-plans."""

import os
import statistics
from itertools import pairwise
from types import SimpleNamespace

import pytest

from tests.emulation.rig import Emulation, excess_ms, host_state, probes_between
from tests.emulation.timing import timing
from tests.support import ROOT, events_of, rows, spacenet, summary_of

pytestmark = [pytest.mark.packets, pytest.mark.alone]

CALLER_UID = 4321
SETTINGS = [
    "start=2024-06-10T08:23:52Z",
    "topology.interval=5s",
    "emulation.max_rate_mbps=50",
    "measure.ping.interval=20ms",
    "measure.iperf={at: 9s, duration: 5s}",
]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    out = tmp_path_factory.mktemp("s4") / "new" / "run"
    host_before = host_state()
    arguments = ["--duration", "14s", *(f"--set={setting}" for setting in SETTINGS)]
    sudo = {"SUDO_UID": str(CALLER_UID), "SUDO_GID": str(CALLER_UID)}
    with Emulation(ROOT / "configs/s4.yaml", out, *arguments, env=sudo) as emulation:
        emulation.until_printed("Checking paths", "stderr")
        early_processes = emulation.processes()
        emulation.until_printed("10/14 s", "stderr")
        late_processes = emulation.processes()
        probes_written_by_10_s = len(rows(out / "ping.csv"))
        assert emulation.finish() == 0, emulation.stderr
    return SimpleNamespace(**locals(), summary=summary_of(out))


def test_it_says_what_ran_and_prints_measured_beside_predicted(run):
    text = run.emulation.stdout
    live_satellites = run.summary["emulation"]["live_satellites"]
    assert "907 synthetic satellites" in text
    assert f"{live_satellites} of 907 satellites are live" in text
    assert "capped at 50 Mbit/s" in text
    assert f"{run.summary['flows'][0]['ping']['idle']['median_rtt_ms']:.2f}" in text
    assert "\x1b" not in text + run.emulation.stderr


def test_every_node_has_its_own_daemons_and_none_restarts(run):
    early_daemons, late_daemons = (
        {pid for pid, name in processes.items() if name in ("zebra", "ospfd")}
        for processes in (run.early_processes, run.late_processes)
    )
    assert early_daemons == late_daemons
    assert len(early_daemons) == 2 * (run.summary["emulation"]["live_satellites"] + 2)


def test_the_network_really_moved(run):
    assert events_of(run.out, "handover")
    assert [event["time_s"] for event in events_of(run.out, "replan")] == [0, 5, 10]
    assert len({row["path"] for row in rows(run.out / "paths.csv")}) > 1
    assert events_of(run.out, "reconverged")
    assert not events_of(run.out, "not-converged")


def test_round_trips_follow_the_planned_paths_and_no_probe_is_lost_to_a_handover(run):
    planned_ms = {int(row["time_s"]): 2 * float(row["one_way_ms"]) for row in rows(run.out / "paths.csv")}
    probes_by_second = {second: probes_between(run.out, second + 0.3, second + 0.9) for second in range(9)}
    for second, probes in probes_by_second.items():
        assert float(probes[0]["predicted_rtt_ms"]) == pytest.approx(planned_ms[second], abs=0.001)
    with timing():
        idle_probes = probes_between(run.out, 0, 9)
        assert all(probe["rtt_ms"] for probe in idle_probes)
        assert statistics.median(map(abs, excess_ms(idle_probes))) < 1
        for second, probes in probes_by_second.items():
            assert min(float(probe["rtt_ms"]) for probe in probes) == pytest.approx(planned_ms[second], abs=2)


def test_every_step_is_on_time(run):
    record = run.summary["emulation"]
    assert record["late_steps"] == len(events_of(run.out, "late-step"))
    with timing():
        assert (record["late_steps"], record["skipped_steps"]) == (0, 0)
        assert 0 < record["worst_lag_ms"] < 500


def test_there_is_a_row_for_each_probe_in_order_written_as_it_arrived(run):
    times_s = [float(row["time_s"]) for row in rows(run.out / "ping.csv")]
    assert len(times_s) == run.summary["flows"][0]["ping"]["sent"] == 700
    assert all(0 <= earlier <= later for earlier, later in pairwise(times_s))
    with timing():
        assert times_s[-1] < 14
        assert run.probes_written_by_10_s > 8 / 0.02


def test_one_tcp_connection_fills_the_link_across_a_replan(run):
    assert run.summary["flows"][0]["iperf"][0]["error"] is None
    seconds = rows(run.out / "iperf.csv")
    assert [float(row["predicted_mbps"]) for row in seconds] == [50] * 5
    with timing():
        assert 0.7 * 50 <= statistics.mean(float(row["mbps"]) for row in seconds[1:]) <= 1.05 * 50


def test_the_folder_is_complete_and_belongs_to_the_caller_of_sudo(run):
    assert run.summary["complete"] is True
    record = run.summary["emulation"]
    assert (record["nodes"], record["routing"], record["steps_done"]) == ("corridor", "ospf", 14)
    assert {os.stat(path).st_uid for path in (run.out.parent, run.out, *run.out.iterdir())} == {CALLER_UID}


def test_planning_its_stored_scenario_gives_the_same_links_and_paths(run, tmp_path):
    assert spacenet("plan", run.out / "scenario.yaml", "--out", tmp_path).returncode == 0
    for name in ("isls.csv", "ground.csv", "paths.csv"):
        assert (tmp_path / name).read_bytes() == (run.out / name).read_bytes()
    assert events_of(tmp_path, "handover") == events_of(run.out, "handover")


def test_it_leaves_the_host_as_it_found_it(run):
    assert run.emulation.processes() == {}
    assert host_state() == run.host_before
