"""These tests cover `attach`. The "host" is always a namespace that the test made, with veths as devices."""

import contextlib
import os
import subprocess
import sys

import pytest

from tests.emulation.rig import Emulation, eventually, ring, saved
from tests.support import COMMAND, environment, spacenet

pytestmark = pytest.mark.packets


class Namespace:
    """A network namespace stands in for a host, a laptop or a container."""

    def __init__(self, stack):
        argv = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
        holder = subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(holder).stdout.readline()
        self.path = f"/proc/{holder.pid}/ns/net"
        assert not os.path.samefile(self.path, "/proc/self/ns/net")
        self.enter = ["nsenter", f"--net={self.path}"]

    def sh(self, script):
        return subprocess.check_output([*self.enter, "sh", "-ec", script], text=True)

    def state(self):
        return self.sh("ip -br -4 address; ip -br link; ip -4 route show table all")

    def attach(self, run, *arguments):
        argv = [*self.enter, *COMMAND, "attach", "--run", run.out, *arguments]
        return subprocess.run(argv, capture_output=True, text=True, env=environment())


@pytest.fixture
def namespaces():
    with contextlib.ExitStack() as stack:
        yield [Namespace(stack) for _ in range(3)]


@pytest.fixture
def run(tmp_path):
    scenario = saved(tmp_path, ring(east_lon=30, duration=120, emulation={"routing": "static"}))
    with Emulation(scenario, tmp_path / "run") as live:
        yield live.ready()


def test_a_laptop_and_a_container_talk_across_the_constellation_and_a_kill_leaves_nothing(namespaces, run):
    host, laptop, container = namespaces
    host.sh(
        f"ip link add usb0 up type veth peer name eth0 netns {laptop.path}; ip a add 172.16.0.1/24 dev usb0"
    )
    laptop.sh(
        "ip link set eth0 up; ip addr add 192.168.100.2/24 dev eth0; ip route add default via 192.168.100.1"
    )
    eventually(lambda: "DOWN" not in host.sh("ip -br link show usb0"))
    before = host.state(), container.state()
    assert "192.168.100.2/24" in host.attach(run, "west", "--device", "usb0").stdout
    assert "10.0.0.2" in host.attach(run, "east", "--netns", container.path, "--publish", "8000").stdout
    assert "attached already" in host.attach(run, "west", "--device", "usb0").stderr
    assert host.state() == before[0]

    # A busy machine only ever adds to a round trip, so the least of five shows the path's own delay.
    least_ms = float(container.sh("ping -c5 -i.1 10.0.0.1").split("= ")[-1].split("/")[0])
    assert least_ms == pytest.approx(run.status()["flows"][0]["predicted_rtt_ms"], abs=2)
    serve = "import socket; s = socket.create_server(('', 8000)); print(flush=True); c, a = s.accept(); "
    serve += "print(a[0], len(c.makefile('rb').read()))"
    with subprocess.Popen(
        [*container.enter, "timeout", "20", sys.executable, "-c", serve], stdout=subprocess.PIPE, text=True
    ) as server:
        server.stdout.readline()
        laptop.sh("timeout 20 bash -c 'head -c 1000000 /dev/zero > /dev/tcp/10.0.0.2/8000'")
        assert server.stdout.read() == "10.0.0.1 1000000\n"

    run.process.kill()
    run.finish()
    spacenet("clean", "--run", run.out)
    eventually(lambda: (host.state(), container.state()) == before)
    assert "promiscuity 0" in host.sh("ip -d link show usb0")


def test_what_would_cut_the_host_off_or_cannot_work_is_refused_and_untouched(namespaces, run):
    host, peer, container = namespaces
    for name in ("wan", "wan6", "port", "off"):
        host.sh(f"ip link add {name} type veth peer name {name} netns {peer.path}")
    host.sh("""
        ip link add br0 up type bridge; ip link set port up master br0
        ip link set wan up; ip link set wan6 up
        ip route add default dev wan; ip -6 route add default dev wan6; ip route add default dev br0 table 7
    """)
    container.sh("ip link set lo up; ip route add 10.0.0.0/24 dev lo")
    before = host.state(), container.state()
    for arguments, message in (
        *((("--device", name), "default route") for name in ("wan", "wan6", "port")),
        (("--device", "off"), "is down"),
        (("--device", "wann"), "Did you mean 'wan'"),
        (("--netns", host.path), "host's own network"),
        (("--netns", container.path), "already uses 10.0.0.0/24"),
        (("--netns", run.out / "summary.json"), "not a network namespace"),
        ((), "either --device"),
    ):
        done = host.attach(run, "west", *arguments)
        assert (done.returncode, message in done.stderr) == (2, True), done.stderr
    assert (host.state(), container.state()) == before
    devices = run.verb("exec", "west", "--", "ip", "link").stdout
    assert " to-" in devices
    assert " lan" not in devices
