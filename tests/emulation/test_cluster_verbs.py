"""These tests run the live verbs, the prompt and `compare` on a cluster, and check whom it lets in."""

import filecmp
import os
import pty
import signal
import socket
import ssl
import subprocess
from shutil import copytree

import pytest

import spacenet
from spacenet.emulation.cluster.credentials import make_credentials
from spacenet.emulation.kernel.namespaces import in_network
from tests.emulation.cluster_rig import ADDRESSES, FIRST, HEAD, SECOND
from tests.emulation.rig import eventually, ring, saved
from tests.support import COMMAND, ROOT, environment

pytestmark = [pytest.mark.packets, pytest.mark.long]

STATIC = {"routing": "static"}


@pytest.fixture(scope="class")
def live(cluster, tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    scenario = saved(folder, ring(east_lon=170, emulation={"nodes": "all"}))
    with cluster.emulation(scenario, folder / "run") as run:
        yield run.ready()


class TestLiveVerbs:
    """These tests share one run, which must end before the cluster can take another."""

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
            cache = live.verb("exec", source, "--", "ip", "route", "show", "cache")
            assert (cache.returncode, "mtu" in cache.stdout) == (0, False)

    def test_shell_has_a_terminal(self, live):
        master, slave = pty.openpty()
        streams = dict.fromkeys(("stdin", "stdout", "stderr"), slave)
        with subprocess.Popen(
            [*COMMAND, "shell", "--run", live.out, "east"], **streams, env=environment()
        ) as shell:
            shown = b""
            while b"east:" not in shown:
                shown += os.read(master, 1024)
            os.write(master, b"test -t 0 && exit 5\n")
            assert shell.wait(30) == 5
        os.close(master)
        os.close(slave)

    def test_capture_writes_its_file_on_the_head(self, live, tmp_path):
        argv = [*COMMAND, "exec", "--run", live.out, "west", "--", "ping", "-i", "0.2", "-w", "6", "east"]
        with subprocess.Popen(argv, stdout=subprocess.DEVNULL, env=environment()):
            live.verb("capture", "east", "--filter", "icmp", "--count", 4, "--out", tmp_path / "east.pcap")
        packets = subprocess.check_output(["tcpdump", "-nr", tmp_path / "east.pcap"], text=True)
        assert packets.count("ICMP echo") == 4

    def test_attach_says_why_it_cannot(self, live):
        assert "on another machine" in live.verb("attach", "east", "--netns", "/proc/self/ns/net").stderr

    def test_every_link_of_the_path_can_fail_and_ospf_goes_round(self, live):
        path = live.status()["flows"][0]["path"]
        assert len(path) > 2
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
    """Return the first byte sent to a client with no certificate. Dask greets any client that it admits."""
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
        printed = run.process.communicate(
            "west ping -c 1 east\neast echo on-$(hostname)\nexit\n", timeout=60
        )[0]
    assert " 1 received" in printed
    assert "on-east" in printed


def test_credentials_are_private_and_others_are_refused(cluster, tmp_path):
    modes = [path.stat().st_mode & 0o777 for path in (cluster.credentials, *cluster.credentials.iterdir())]
    assert modes == [0o700, 0o600, 0o600]
    make_credentials(foreign := tmp_path / "foreign")
    for verb in (["emulate", "s4", "--cluster"], ["cluster", "join", "--listen", ADDRESSES[HEAD]]):
        done = cluster.spacenet(HEAD, *verb, ADDRESSES[HEAD], "--credentials", foreign)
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
        f"    pathlib.Path({str(tmp_path)!r}, os.environ.get('CLUSTER_MARK', 'local')).touch()\n"
        "    return [(0, 1), (1, 2), (2, 3)]\n"
    )
    scenario = saved(tmp_path, ring(duration=20, traffic="uniform"))
    compare = ["compare", scenario, "--algorithms", f"dotd,spanner,{cluster.private}/mine.py:chain"]
    for name, more in (("plain", []), ("sweep", ["--vary", "ground.min_elevation_deg=5,10,15,20"])):
        local, clustered = tmp_path / f"{name}-local", tmp_path / f"{name}-clustered"
        for out, options in ((local, []), (clustered, cluster.options)):
            done = cluster.spacenet(HEAD, *compare, *more, *options, "--out", out)
            assert done.returncode == 0, done.stderr
        names = [
            str(path.relative_to(local))
            for path in local.rglob("*")
            if path.suffix in (".csv", ".yaml", ".py")
        ]
        assert names
        assert filecmp.cmpfiles(local, clustered, names, shallow=False) == (names, [], [])
        summaries = [path.read_text() for path in clustered.rglob("*.json")]
        assert summaries
        assert not any("spacenet-plan-" in text for text in summaries)
    assert all((tmp_path / cluster.marks[machine]).exists() for machine in (FIRST, SECOND))
