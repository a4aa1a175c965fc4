"""Runs on a real scheduler and two machines, which are network namespaces."""

import filecmp
import os
import pty
import signal
import socket
import ssl
import statistics
import subprocess
from datetime import datetime, timedelta
from pathlib import Path
from shutil import copytree

import pytest

import spacenet
from spacenet.emulation.cluster.credentials import make_credentials
from spacenet.emulation.kernel.namespaces import in_network
from tests.emulation.cluster_rig import ADDRESSES, FIRST, HEAD, SECOND, running_cluster
from tests.emulation.rig import before_a_handover, eventually, host_state, ring, saved
from tests.support import COMMAND, ROOT, environment, events_of, rows, summary_of

pytestmark = pytest.mark.usefixtures("root")

PROBED = {"ping": {"interval": 0.02}, "iperf": None}
STATIC = {"routing": "static"}


@pytest.fixture(scope="module")
def cluster(root):
    before = host_state()
    with running_cluster() as running:
        yield running
        assert "Traceback" not in "".join(map(running.log, (HEAD, FIRST, SECOND)))
    assert host_state() == before


@pytest.fixture(scope="module")
def s4_handover():
    """Options for 16 s of S4, with a handover after 8 s."""
    plan = spacenet.plan(spacenet.load_scenario("s4", {"duration": 300, "topology.interval": 600}))
    ends = [plan.path("new-york", "san-francisco", t) for t in plan.times_s]
    at_s = next(t for t in range(8, 300) if (ends[t][0], ends[t][-1]) != (ends[t - 1][0], ends[t - 1][-1]))
    start = datetime.fromisoformat(plan.summary["start"]) + timedelta(seconds=at_s - 8)
    return [
        "--duration=16",
        f"--set=start={start.isoformat()}",
        "--set=measure={ping: {interval: 0.01}, iperf: null}",
    ]


def assert_keeps_to_the_plan(run):
    assert run.finish() == 0, run.stderr
    summary = summary_of(run.out)
    ping, machines = summary["flows"][0]["ping"], summary["emulation"]["machines"]
    assert events_of(run.out, "handover")
    assert ping["lost"] <= ping["sent"] / 1000
    assert ping["median_error_ms"] <= 0.5
    assert [one["address"] for one in machines] == list(ADDRESSES[1:])
    assert sum(one["nodes"] for one in machines) == summary["emulation"]["live_satellites"] + 2
    return machines


def test_s4_keeps_to_the_plan_through_a_handover(cluster, s4_handover, tmp_path):
    with cluster.emulation("s4", tmp_path, *s4_handover) as run:
        machines = assert_keeps_to_the_plan(run)
    assert abs(machines[0]["nodes"] - machines[1]["nodes"]) <= 1
    assert 0 < machines[0]["crossing_links"] < machines[0]["nodes"] / 2
    # They share one wall clock. Their monotonic clocks are hours apart, and the probes were still on time.
    assert all(abs(one["clock_offset_ms"]) <= one["clock_error_ms"] + 0.05 for one in machines)
    assert float(rows(tmp_path / "ping.csv")[800]["time_s"]) == pytest.approx(8, abs=0.1)
    assert list((tmp_path / "logs").glob("*.ospfd.log"))


def test_a_millisecond_between_the_machines_is_taken_off_the_links(s4_handover, tmp_path):
    with running_cluster(delay_ms=1) as distant, distant.emulation("s4", tmp_path, *s4_handover) as run:
        machines = assert_keeps_to_the_plan(run)
    assert list(machines[0]["delay_ms"].values()) == [pytest.approx(1, abs=0.2)]
    assert "is longer than" not in run.stderr


def test_a_delay_longer_than_the_links_is_warned_of_and_shows(tmp_path):
    scenario = saved(tmp_path, ring(east_lon=180, duration=3, emulation=STATIC, measure=PROBED))
    with running_cluster(delay_ms=20) as distant, distant.emulation(scenario, tmp_path / "run") as run:
        assert run.finish() == 0
    assert "is longer than that of 2 of the links" in run.stderr
    (between_ms,) = summary_of(run.out)["emulation"]["machines"][0]["delay_ms"].values()
    assert between_ms == pytest.approx(20, abs=0.5)
    # Neighbours in this ring are 14.5 ms apart, and the path crosses once each way. Cores that sleep this
    # long wake late, which only ever adds, so the quickest probes show the links' own delay.
    excess_ms = [float(one["rtt_ms"]) - float(one["predicted_rtt_ms"]) for one in rows(run.out / "ping.csv")]
    assert statistics.quantiles(excess_ms, n=10)[0] == pytest.approx(2 * (between_ms - 14.5), abs=1)


@pytest.mark.parametrize(
    "settings",
    [
        STATIC,
        {"routing": "bird", "ip": "dual"},
        {"routing": "isis", "workers": 2},
        {"routing": f"{ROOT}/routing/geographic.py:next_hops"},
    ],
    ids=["static", "bird", "isis", "function"],
)
def test_each_routing_carries_probes_and_transfers_both_ways(cluster, tmp_path, settings):
    tests = [{"at": 0, "duration": 4}, {"at": 5, "duration": 3, "protocol": "udp", "rate_mbps": 5}]
    more = {"flows": [["west", "east"], ["east", "west"]], "measure": {**PROBED, "iperf": tests}}
    scenario = ring(east_lon=170, duration=9, emulation={**settings, "max_rate_mbps": 20}, **more)
    with cluster.emulation(saved(tmp_path, scenario), tmp_path / "run") as run:
        assert run.finish() == 0, run.stderr
    for flow in summary_of(run.out)["flows"]:
        tcp, udp = flow["iperf"]
        assert flow["ping"]["sent"] == 450
        assert flow["ping"]["idle"]["median_error_ms"] is None or flow["ping"]["idle"]["median_error_ms"] < 1
        assert 8 < tcp["mbps"] < 20
        assert udp["mbps"] == pytest.approx(5, rel=0.05)
    # Every hop of the path counted the same datagrams, whichever machine shaped it.
    in_udp = [float(one["mbps"]) for one in rows(run.out / "traffic.csv") if one["time_s"] == "7"]
    assert len(in_udp) == 2 * (summary_of(run.out)["flows"][0]["hops"] + 1)
    assert in_udp == [pytest.approx(5.2, rel=0.15)] * len(in_udp)


def test_a_terminal_keeps_its_timetable_on_a_machine_with_another_clock(cluster, tmp_path):
    with cluster.emulation("starlink-home", tmp_path, "--duration=8", "--set=measure.iperf=null") as run:
        assert run.finish() == 0, run.stderr
    probes = [one for one in rows(tmp_path / "ping.csv") if one["rtt_ms"] and one["predicted_rtt_ms"]]
    measured, predicted = ([float(one[key]) for one in probes] for key in ("rtt_ms", "predicted_rtt_ms"))
    assert statistics.mean(measured) == pytest.approx(statistics.mean(predicted), abs=2)


@pytest.fixture(scope="class")
def live(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    with cluster.emulation(
        saved(folder, ring(east_lon=170, emulation={"nodes": "all"})), folder / "run"
    ) as run:
        yield run.ready()


class TestLiveVerbs:
    def test_exec_has_the_programs_streams_and_status(self, live):
        text = "".join(f"{number}\n" for number in range(100_000))
        done = live.verb("exec", "east", "--", "sh", "-c", "cat; hostname >&2; exit 7", input=text)
        assert (done.returncode, done.stdout == text, done.stderr) == (7, True, "east\n")
        assert live.verb("exec", "east", "--", "sh", "-c", "kill -TERM $$").returncode == 128 + 15
        assert live.verb("exec", "east", "--", "no-such-program").returncode == 127

    def test_a_signal_reaches_the_program(self, live):
        argv = [*COMMAND, "exec", "--run", live.out, "west", "--", "ping", "-w", "30", "east"]
        with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True, env=environment()) as ping:
            next(line for line in ping.stdout if "bytes from" in line)
            ping.send_signal(signal.SIGINT)
            assert "packets transmitted" in ping.stdout.read()

    def test_the_first_full_size_packet_passes_an_underlay_of_1500(self, live):
        for source, destination in (("west", "east"), ("east", "west")):
            done = live.verb("exec", source, "--", *f"ping -c 3 -i 0.2 -M do -s 1472 {destination}".split())
            assert " 3 received" in done.stdout
            assert "mtu" not in live.verb("exec", source, "--", "ip", "route", "show", "cache").stdout

    def test_shell_has_a_terminal(self, live):
        ours, theirs = pty.openpty()
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
        with subprocess.Popen(
            [*COMMAND, "shell", "--run", live.out, "east"], **streams, env=environment()
        ) as shell:
            seen = b""
            while b"east:" not in seen:
                seen += os.read(ours, 1024)
            os.write(ours, b"test -t 0 && exit 5\n")
            assert shell.wait(30) == 5
        os.close(ours), os.close(theirs)

    def test_capture_writes_here(self, live, tmp_path):
        argv = [*COMMAND, "exec", "--run", live.out, "west", "--", "ping", "-i", "0.2", "-w", "6", "east"]
        with subprocess.Popen(argv, stdout=subprocess.DEVNULL, env=environment()):
            live.verb("capture", "east", "--filter", "icmp", "--count", 4, "--out", tmp_path / "east.pcap")
        assert (
            subprocess.check_output(["tcpdump", "-nr", tmp_path / "east.pcap"], text=True).count("ICMP echo")
            == 4
        )

    def test_attach_says_why_it_cannot(self, live):
        assert "on another machine" in live.verb("attach", "east", "--netns", "/proc/self/ns/net").stderr

    def test_every_link_of_the_path_can_fail_and_ospf_goes_round(self, live):
        path = live.status()["flows"][0]["path"]
        for link in map("{}:{}".format, path, path[1:]):
            live.verb("fail", link)
            eventually(lambda: live.status()["flows"][0]["forwarding_path"] not in ([], path))
            live.verb("restore", link)
            eventually(lambda: live.status()["flows"][0]["forwarding_path"] == path)

    def test_only_tls_listens_and_only_on_the_address_given(self, cluster, live):
        for machine in (HEAD, FIRST, SECOND):
            (listener,) = cluster.listening(machine, "tcp")
            host, port = listener.split(":")
            assert host == ADDRESSES[machine]
            assert answer_without_a_certificate(cluster, host, int(port)) == b""
            devices = subprocess.check_output([*cluster.inside(machine), "ip", "-o", "link"], text=True)
            assert len(devices.splitlines()) == 2


def answer_without_a_certificate(cluster, host, port):
    """Dask greets whoever it lets in."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with open(cluster.underlay.files[HEAD]) as file, in_network(file.fileno()):
        connection = socket.create_connection((host, port), 10)
    try:
        with context.wrap_socket(connection) as secured:
            return secured.recv(1)
    except (ssl.SSLError, ConnectionError):
        return b""


def test_the_prompt_reaches_a_node_of_each_machine(cluster, tmp_path):
    scenario = saved(tmp_path, ring(east_lon=170, emulation=STATIC))
    with cluster.emulation(scenario, tmp_path / "run", "--cli", stdin=subprocess.PIPE) as run:
        said = run.process.communicate("west ping -c 1 east\neast echo on-$(hostname)\nexit\n", timeout=60)[0]
    assert " 1 received" in said
    assert "on-east" in said


def test_credentials_are_private_and_others_are_refused(cluster, tmp_path):
    modes = [path.stat().st_mode & 0o777 for path in (cluster.credentials, *cluster.credentials.iterdir())]
    assert modes == [0o700, 0o600, 0o600]
    make_credentials(others := tmp_path / "others")
    for verb in (["emulate", "s4", "--cluster"], ["cluster", "join", "--listen", ADDRESSES[HEAD]]):
        done = cluster.spacenet(HEAD, *verb, ADDRESSES[HEAD], "--credentials", others)
        assert (done.returncode, "does not accept these credentials" in done.stderr) == (2, True)


def test_another_version_is_refused_at_joining(cluster, tmp_path):
    copytree(ROOT / "spacenet", tmp_path / "spacenet", ignore=lambda *_: ["__pycache__"])
    (tmp_path / "spacenet/version.py").write_text('__version__ = "99.0"\n')
    join = ["cluster", "join", ADDRESSES[HEAD], "--listen", ADDRESSES[HEAD], *cluster.options[2:]]
    done = cluster.spacenet(HEAD, *join, PYTHONPATH=str(tmp_path))
    assert done.returncode == 2
    assert spacenet.__version__ in done.stderr
    assert "99.0" in done.stderr


def test_compare_gives_what_one_machine_gives_with_files_that_the_others_lack(cluster, tmp_path):
    (cluster.private / "mine.py").write_text(
        "import os, pathlib\n"
        "def chain(window):\n"
        f"    pathlib.Path({str(tmp_path)!r}, os.environ.get('CLUSTER_MARK', 'here')).touch()\n"
        "    return [(0, 1), (1, 2), (2, 3)]\n"
    )
    scenario = saved(tmp_path, ring(duration=20, traffic="uniform"))
    compare = ["compare", scenario, "--algorithms", f"dotd,spanner,{cluster.private}/mine.py:chain"]
    for name, more in (("plain", []), ("sweep", ["--vary", "ground.min_elevation_deg=5,10,15,20"])):
        here, there = tmp_path / f"{name}-here", tmp_path / f"{name}-there"
        for out, options in ((here, []), (there, cluster.options)):
            done = cluster.spacenet(HEAD, *compare, *more, *options, "--out", out)
            assert done.returncode == 0, done.stderr
        names = [
            str(path.relative_to(here)) for path in here.rglob("*") if path.suffix in (".csv", ".yaml", ".py")
        ]
        assert filecmp.cmpfiles(here, there, names, shallow=False)[1:] == ([], [])
        assert not any("spacenet-plan-" in path.read_text() for path in there.rglob("*.json"))
    assert all((tmp_path / cluster.marks[machine]).exists() for machine in (FIRST, SECOND))


class TestFailures:
    @pytest.fixture
    def run(self, cluster, tmp_path):
        scenario = before_a_handover(30, east_lon=170, measure=PROBED)[0]
        with cluster.emulation(saved(tmp_path, scenario), tmp_path / "run") as running:
            running.ready()
            eventually(
                lambda: Path(running.out, "ping.csv").exists() and len(rows(running.out / "ping.csv")) > 50
            )
            yield running

    def assert_ends_naming_the_second(self, cluster, run):
        assert run.process.wait(15) == 1
        run.finish()
        summary = summary_of(run.out)
        assert ADDRESSES[SECOND] in run.stderr
        assert ADDRESSES[SECOND] in summary["error"]
        assert not summary["complete"]
        assert sum(bool(probe["rtt_ms"]) for probe in rows(run.out / "ping.csv")) >= 50
        eventually(lambda: cluster.is_idle(FIRST))

    def test_a_killed_worker_ends_the_run(self, cluster, run):
        cluster.processes[SECOND].kill()
        self.assert_ends_naming_the_second(cluster, run)
        eventually(lambda: cluster.is_idle(SECOND))
        cluster.start(SECOND)
        cluster.await_line(SECOND, "Joined")

    def test_a_worker_that_is_cut_off_ends_the_run_and_joins_again(self, cluster, run):
        joins = cluster.log(SECOND).count("Joined")
        cluster.underlay.connect(SECOND, False)
        try:
            self.assert_ends_naming_the_second(cluster, run)
            eventually(lambda: cluster.is_idle(SECOND))
        finally:
            cluster.underlay.connect(SECOND, True)
        cluster.await_line(SECOND, "Joined", joins + 1)

    def test_workers_clear_up_after_a_killed_controller_and_take_the_next_run(self, cluster, run, tmp_path):
        assert not cluster.is_idle(FIRST)
        run.process.kill()
        eventually(lambda: cluster.is_idle(FIRST) and cluster.is_idle(SECOND))
        scenario = saved(tmp_path, ring(east_lon=170, duration=2, emulation=STATIC, measure=PROBED))
        with cluster.emulation(scenario, tmp_path / "next") as following:
            assert following.finish() == 0
        assert len(summary_of(following.out)["emulation"]["machines"]) == 2
        assert summary_of(following.out)["flows"][0]["ping"]["lost"] == 0
