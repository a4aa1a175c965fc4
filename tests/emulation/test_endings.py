"""These tests refuse, break and end runs in every possible way, and check what is left afterwards."""

import json
import os
import re
import resource
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import spacenet as api
from spacenet.emulation.control import registry
from spacenet.emulation.kernel import limits
from tests.emulation.rig import Emulation, eventually, host_state, pinging, ring, saved
from tests.emulation.timing import timing
from tests.support import COMMAND, environment, events_of, rows, spacenet, summary_of

pytestmark = pytest.mark.packets
PINGING = pinging("50ms")


@pytest.fixture(autouse=True)
def host_is_left_as_it_was():
    before = host_state()
    yield
    assert host_state() == before


@pytest.mark.parametrize(
    ("stage", "signal_number"),
    [
        ("Choosing links", signal.SIGINT),
        ("Starting hosts", signal.SIGTERM),
        ("Starting zebra", signal.SIGINT),
        ("Forming adjacencies", signal.SIGTERM),
    ],
)
def test_a_signal_during_start_up_tears_everything_down(stage, signal_number, tmp_path):
    with Emulation("s4", tmp_path / "run") as emulation:
        emulation.until_printed(stage, "stderr").process.send_signal(signal_number)
        assert emulation.finish() == 1
    assert f"Interrupted by {signal_number.name}" in emulation.stderr
    assert emulation.processes() == {}


def test_ctrl_c_again_and_again_still_tears_down_and_keeps_the_results(tmp_path):
    scenario = saved(tmp_path, ring(measure={**PINGING, "iperf": {"at": 0, "duration": 60}}))
    with Emulation(scenario, tmp_path / "run", start_new_session=True) as emulation:
        emulation.ready()
        eventually(lambda: rows(emulation.out / "iperf.csv"))
        while emulation.process.poll() is None:
            os.killpg(emulation.process.pid, signal.SIGINT)
            time.sleep(0.01)
        assert emulation.finish() == 1
    summary = summary_of(emulation.out)
    assert (summary["complete"], summary["emulation"]["ended"]) == (False, "interrupted")
    assert summary["flows"][0]["ping"]["sent"] == len(rows(emulation.out / "ping.csv")) > 0
    assert "median round trip" in emulation.stdout
    assert emulation.processes() == {}


def test_after_sigkill_the_children_die_and_clean_removes_that_run_alone(tmp_path):
    scenario = saved(
        tmp_path, ring(measure=PINGING, events=[{"at": 0, "on": "west", "run": "setsid sleep 600 &"}])
    )
    bystander = subprocess.Popen(["ping", "-c", "120", "127.0.0.1"], stdout=subprocess.DEVNULL)
    with (
        bystander,
        Emulation(scenario, tmp_path / "a") as victim,
        Emulation(scenario, tmp_path / "b") as survivor,
    ):
        victim.ready()
        survivor.ready()
        assert "2 runs are live" in spacenet("status").stderr
        killed_after_s = eventually(lambda: (time_s := victim.status()["time_s"]) > 2 and time_s)
        victim.process.kill()
        victim.finish()
        eventually(lambda: not victim.processes())
        assert str(victim.out) in spacenet("clean").stdout
        assert [entry.run_folder for entry in registry.entries()] == [survivor.out]
        assert survivor.verb("exec", "west", "--", "ping", "-c1", "east").returncode == 0
        assert bystander.poll() is None
        bystander.terminate()
    assert summary_of(victim.out)["complete"] is False
    assert max(float(row["time_s"]) for row in rows(victim.out / "ping.csv")) > killed_after_s - 1
    assert spacenet("report", victim.out).returncode == 0


def test_the_next_run_clears_leftovers_and_a_reused_process_number_is_spared(tmp_path):
    with subprocess.Popen(["sleep", "120"]) as stranger:
        import_line = (
            "from pathlib import Path; from spacenet.emulation.control.registry import ScratchFolder as S"
        )
        folder = subprocess.check_output(
            [sys.executable, "-c", f"{import_line}; print(S(Path('/gone')).path)"],
            env=environment(),
            text=True,
        )
        record = {"run_folder": "/gone", "keeper": [stranger.pid, 1]}
        Path(folder.strip(), "run.json").write_text(json.dumps(record))
        done = spacenet("emulate", saved(tmp_path, ring(duration=0.2)), "--out", tmp_path / "run")
        assert stranger.poll() is None
        stranger.terminate()
    assert (done.returncode, "Removed what a killed run left behind" in done.stderr) == (0, True)


@pytest.mark.long
def test_twenty_runs_in_a_row_leak_nothing(tmp_path):
    def in_use():
        children = "".join(path.read_text() for path in Path("/proc/self/task").glob("*/children"))
        return len(os.listdir("/proc/self/fd")), threading.active_count(), children

    ospf_plan, static_plan = [
        api.plan(ring(duration=20, measure=PINGING, emulation={"routing": routing}))
        for routing in ("ospf", "static")
    ]
    for number in range(21):
        with api.emulate(static_plan if number % 4 else ospf_plan, out=tmp_path / str(number)) as net:
            assert net.status()["flows"][0]["forwarding_path"]
        # The first run may start what the process keeps for good.
        if number == 0:
            before = in_use()
    assert in_use() == before


@pytest.mark.parametrize("daemon", ["zebra", "ospfd"])
def test_a_daemon_that_dies_is_named_with_the_end_of_its_log(daemon, tmp_path):
    def kill_the_daemon():
        with api.emulate(ring(), out=tmp_path) as net:
            net.run(3, f"echo last words >>/var/log/frr/{daemon}.log; kill -9 $(cat /run/frr/{daemon}.pid)")
            net.wait(30)

    with pytest.raises(api.RunError, match=rf"(?s){daemon} on sat-3 was killed by signal 9.*last words"):
        kill_the_daemon()
    assert summary_of(tmp_path)["emulation"]["ended"] == "failed"


@pytest.mark.alone
def test_a_stalled_controller_counts_and_reports_its_late_steps(tmp_path):
    scenario = saved(tmp_path, ring(duration=3, step=0.2, measure=PINGING, emulation={"routing": "static"}))
    with Emulation(scenario, tmp_path / "run") as emulation:
        emulation.ready().process.send_signal(signal.SIGSTOP)
        time.sleep(1.5)
        emulation.process.send_signal(signal.SIGCONT)
        assert emulation.finish() == 0
    late = summary_of(emulation.out)["emulation"]["late_steps"]
    assert late == len(events_of(emulation.out, "late-step")) >= 3
    probes = rows(emulation.out / "ping.csv")
    assert len(probes) == 60
    assert f"{late} steps were late" in emulation.stderr
    # Replies that waited in the pipe are not lost, and are set beside the plan for their own time.
    planned_ms = [2 * float(row["one_way_ms"]) for row in rows(emulation.out / "paths.csv")]
    for probe in probes:
        nearby_ms = [
            planned_ms[min(14, int((float(probe["time_s"]) + slack_s) / 0.2))] for slack_s in (-1e-4, 1e-4)
        ]
        assert min(abs(float(probe["predicted_rtt_ms"]) - rtt_ms) for rtt_ms in nearby_ms) < 0.0006
    with timing():
        assert all(probe["rtt_ms"] for probe in probes)


@pytest.mark.alone
def test_a_transfer_that_the_cpu_cannot_carry_says_so(tmp_path):
    """This test runs alone because it takes all the CPU, at a priority that would starve a neighbour."""
    more = {"radio": {"bandwidth_mhz": 200_000, "transmit_power_w": 1e6}, "emulation": {"routing": "static"}}
    measure = {"ping": None, "iperf": {"at": 0, "duration": 2, "protocol": "udp"}}
    with api.emulate(ring(duration=2, measure=measure, **more), out=tmp_path) as net:
        net.wait()
    assert net.summary["emulation"]["cpu_limited"] is True
    assert "This machine's CPU, not a link" in " ".join(net.summary["warnings"])


def test_a_full_disk_stops_the_run_cleanly(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    subprocess.run(["mount", "-n", "-t", "tmpfs", "-o", "size=256k", "tmpfs", disk], check=True)
    try:
        with Emulation(saved(tmp_path, ring(measure=pinging("5ms"))), disk / "run") as emulation:
            emulation.ready()
            eventually(lambda: rows(emulation.out / "ping.csv"))
            subprocess.run(["dd", "if=/dev/zero", f"of={disk}/ballast"], capture_output=True)
            assert emulation.finish() == 1
        assert "No space left on device" in emulation.stderr
        assert summary_of(emulation.out)["complete"] is False
        assert {bool(row["predicted_rtt_ms"]) for row in rows(emulation.out / "ping.csv")} == {True}
        assert emulation.processes() == {}
    finally:
        subprocess.run(["umount", "-n", disk], check=True)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"stations": {"west": {"lat": 0, "lon": 0}, "pole": {"lat": 90, "lon": 0}}},
            "No satellite is overhead at pole",
        ),
        ({"topology": {"max_range_km": 100}}, "The network is partitioned between west and east"),
        ({"emulation": {"converge_within": "1ms"}}, "OSPF did not converge"),
    ],
)
def test_three_reasons_for_no_traffic_have_three_messages_and_keep_the_plan(change, message, tmp_path):
    with (
        pytest.raises(api.RunError, match=f"^{message}"),
        api.emulate(ring(duration=5, **change), out=tmp_path),
    ):
        pass
    assert len(rows(tmp_path / "paths.csv")) == 5
    assert summary_of(tmp_path)["complete"] is False


def test_an_unfit_host_or_folder_is_found_before_any_work(tmp_path):
    (tmp_path / "full").mkdir()
    (tmp_path / "full" / "mine").write_text("kept")
    for prefix, out, message in [
        (["unshare", "--user"], tmp_path / "new", "needs root"),
        (["env", "PATH=/nowhere"], tmp_path / "new", "The program mnexec is missing"),
        ([], "/proc/nowhere", "Cannot write to /proc/nowhere"),
        ([], tmp_path / "full", "already holds files"),
    ]:
        argv = [*prefix, *COMMAND, "emulate", "s4", "--out", out]
        done = subprocess.run(argv, capture_output=True, text=True, env=environment())
        assert (done.returncode, len(done.stderr.splitlines())) == (2, 1), done.stderr
        assert message in done.stderr
    assert [path.name for path in tmp_path.rglob("*")] == ["full", "mine"]


def test_a_run_that_cannot_fit_is_refused_at_once_with_the_remedies(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "free_memory_mb", lambda: 4000)
    scenario = api.load_scenario("s4", {"emulation.nodes": "all", "duration": "10h"})
    remedies = re.escape(
        "or use emulation.nodes=corridor, or use emulation.routing=bird, or use emulation.routing=static"
    )
    with (
        pytest.raises(api.HostError, match=f"MB of memory.*{remedies}"),
        api.emulate(scenario, out=tmp_path / "run"),
    ):
        pass
    assert not list(tmp_path.iterdir())


def test_a_low_limit_on_open_files_is_raised_and_put_back(tmp_path):
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    low_limit = (len(os.listdir("/proc/self/fd")) + 40, before[1])
    resource.setrlimit(resource.RLIMIT_NOFILE, low_limit)
    try:
        with api.emulate(ring(emulation={"routing": "static"}), out=tmp_path) as net:
            assert net.run("west", "ping -c1 east").returncode == 0
        assert resource.getrlimit(resource.RLIMIT_NOFILE) == low_limit
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


def test_doctor_prints_the_fix_for_each_lack():
    done = subprocess.run(
        ["unshare", "--user", "env", "PATH=/nowhere", *COMMAND, "doctor"],
        capture_output=True,
        text=True,
        env=environment(),
    )
    assert done.returncode == 2
    assert "Run it with sudo" in done.stdout
    assert "apt-get install --no-install-recommends iperf3" in done.stdout
    assert "packets a second" not in done.stdout
