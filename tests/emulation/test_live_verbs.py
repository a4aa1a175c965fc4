"""These tests use the live verbs as from a second terminal. They share one run, which the last test stops."""

import json
import os
import pty
import signal
import stat
import subprocess

import pytest

from spacenet.emulation.control import registry
from tests.emulation.rig import Emulation, eventually, saved
from tests.support import COMMAND, environment, events_of, rows, spacenet, summary_of

pytestmark = pytest.mark.packets

ODD_NAME = 'São "Paulo" $(touch pwned); x'
SCENARIO = {
    "start": "2024-06-10T08:23:00Z",
    "duration": "5min",
    "step": "5min",
    "constellation": "starlink-907",
    "stations": {"New York": {"lat": 40.73, "lon": -73.94}, ODD_NAME: {"lat": 25.76, "lon": -80.19}},
    "emulation": {"include": ["SAT-1"]},
    "measure": {"iperf": None},
}


@pytest.fixture(scope="module")
def live(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    with Emulation(saved(folder, SCENARIO), folder / "run", cwd=folder) as emulation:
        yield emulation.ready()


def test_status_shows_that_forwarding_follows_the_plan_over_full_adjacencies(live):
    status = live.status()
    (flow,) = status["flows"]
    planned_path = list(map(int, rows(live.out / "paths.csv")[0]["path"].split()))
    assert flow["forwarding_path"] == flow["path"] == planned_path
    assert status["neighbours"]["New York"] == {str(flow["path"][0]): "Full"}
    assert " ".join(map(str, flow["path"])) in live.verb("status").stdout


def test_ospf_alone_fills_a_satellites_table_and_vtysh_reaches_that_nodes_daemons(live):
    status = live.status()
    number = str(status["flows"][0]["path"][1])
    routes = json.loads(live.verb("exec", number, "--", "ip", "-j", "route").stdout)
    assert {route["protocol"] for route in routes} == {"ospf"}
    assert len(routes) == len(status["nodes"]) - 1
    ospf = json.loads(live.verb("exec", f"SAT-{number}", "--", "vtysh", "-c", "show ip ospf json").stdout)
    assert ospf["routerId"] == status["nodes"][number]["address"]


def test_a_name_full_of_shell_stays_text_and_resolves_everywhere(live):
    host = live.status()["nodes"][ODD_NAME]["host"]
    assert host == "sao-paulo-touch-pwned-x"
    assert live.verb("exec", "1", "--", "ping", "-c1", "-W5", host).returncode == 0
    assert live.verb("exec", ODD_NAME, "--", "ping", "-c1", "-W5", "new-york").returncode == 0
    assert not list(live.out.parent.rglob("pwned"))
    assert rows(live.out / "ping.csv")[0]["destination"] == ODD_NAME


def test_exec_passes_stdin_both_outputs_the_directory_and_the_status(live, tmp_path):
    done = live.verb(
        "exec", "new-york", "--", "sh", "-c", "tr a-z A-Z; pwd >&2; exit 7", input="hi", cwd=tmp_path
    )
    assert (done.stdout, done.stderr.strip(), done.returncode) == ("HI", str(tmp_path), 7)
    assert live.verb("exec", "new-york", "--", "no-such-program").returncode == 127


@pytest.mark.parametrize(("script", "status"), [("trap 'exit 9' TERM", 9), (":", 128 + signal.SIGTERM)])
def test_exec_passes_signals(live, script, status):
    argv = [*COMMAND, "exec", "--run", live.out, "new-york", "--", "sh", "-c"]
    loop = f"{script}; echo ready; for i in $(seq 300); do sleep 0.1; done"
    with subprocess.Popen([*argv, loop], stdout=subprocess.PIPE, env=environment()) as process:
        process.stdout.readline()
        process.terminate()
    assert process.returncode == status


def test_shell_is_interactive_on_the_node(live):
    master, slave = pty.openpty()
    argv = ["setsid", "-cw", *COMMAND, "shell", "--run", live.out, "new-york"]
    with subprocess.Popen(argv, stdin=slave, stdout=slave, stderr=slave, env=environment()) as process:
        os.write(master, b"ip -br address show lo; exit 3\n")
        assert process.wait(60) == 3
    shown = os.read(master, 65536).decode()
    os.close(master)
    os.close(slave)
    assert "new-york:" in shown
    assert "10.0.0.1/32" in shown


def test_tshark_reads_a_capture_from_a_file_and_from_stdout(live, tmp_path):
    options = ["new-york", "--filter", "icmp", "--count", "4"]
    assert live.verb("capture", *options, "--out", tmp_path / "a.pcap").returncode == 0
    assert live.verb("capture", *options, "--out", tmp_path / "a.pcap").returncode == 2
    argv = [*COMMAND, "capture", "--run", live.out, "new-york", "--duration", "1.5s"]
    piped = subprocess.check_output(argv, env=environment())
    for capture in ((tmp_path / "a.pcap").read_bytes(), piped):
        icmp_types = subprocess.check_output(
            ["tshark", "-n", "-r", "-", "-Tfields", "-eicmp.type"], input=capture
        )
        assert set(icmp_types.split()) == {b"0", b"8"}


def test_only_root_can_reach_the_control_socket(live):
    (entry,) = [entry for entry in registry.entries() if entry.run_folder == live.out]
    for path in (entry.path, entry.socket):
        assert (path.stat().st_uid, stat.S_IMODE(path.stat().st_mode) & 0o077) == (0, 0)


def test_mistakes_are_explained(live):
    live_nodes = live.status()["nodes"]
    outside = next(str(number) for number in range(2, 908) if str(number) not in live_nodes)
    for arguments, words in [
        (("exec", outside, "--", "true"), f"emulation.include=[{outside}]"),
        (("fail", outside), "outside the corridor"),
        (("fail", "new-yrok"), "No satellite or station is called"),
        (("restore", "new-york"), "has not failed"),
        (("fail", "new-york", "--for", "soon"), "not a duration"),
    ]:
        done = live.verb(*arguments)
        assert (done.returncode, words in done.stderr) == (2, True), done.stderr


def test_an_injected_fault_is_routed_round_predicted_and_recorded_and_stop_keeps_the_results(live):
    def converged_path():
        """Return the flow's path if the routers follow the planned one, and otherwise an empty list."""
        (flow,) = live.status()["flows"]
        return flow["path"] if flow["forwarding_path"] == flow["path"] else []

    first_path = converged_path()
    victim = first_path[1]
    assert live.verb("fail", victim).returncode == 0
    assert victim not in eventually(converged_path)
    assert live.verb("restore", victim).returncode == 0
    assert eventually(converged_path) == first_path
    assert live.verb("stop").returncode == 0
    summary = summary_of(live.out)
    assert (summary["complete"], summary["emulation"]["ended"]) == (False, "stopped")
    assert live.finish() == 0
    assert [event["cause"] for event in events_of(live.out, "reconverged")] == ["fault", "restore"]
    assert [event["target"] for event in events_of(live.out, "fault")] == [str(victim)]
    assert "No run is live" in spacenet("status", "--run", live.out).stderr
