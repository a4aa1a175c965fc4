"""Makes five links in a row in several ways, and measures them with iperf3 and ping.

It uses only SpaceNet's released interface, so PYTHONPATH can point it at an earlier release. That is also why
it does not import common.py, which would put this checkout first.
Usage: chains.py relay|wirefilter|veth. It prints its figures as JSON.
"""

import contextlib
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import spacenet

LINKS = 5
SECONDS = 3
DELAY_MS = 1
"""This is each link's delay under wirefilter. The relay's links are of about the same length."""


class Chain(NamedTuple):
    first: Callable
    """This starts a command at one end, as `subprocess.Popen` does."""
    last: Callable
    last_address: str
    round_trip_ms: float
    ready_s: float | None = None


@contextlib.contextmanager
def relay():
    """Put four satellites of a low ring between two stations, with links far faster than the relay."""
    fast = {"model": "laser"}
    scenario = {
        "duration": 60,
        "step": 60,
        "constellation": {
            "shells": [{"satellites": 144, "planes": 1, "altitude_km": 300, "inclination_deg": 0}]
        },
        "stations": {"west": {"lat": 0, "lon": 0}, "east": {"lat": 0, "lon": 7.5}},
        "topology": {"algorithm": "plus-grid"},
        "links": {"isl": fast, "ground": fast},
        "emulation": {"shaper": "relay", "routing": "static"},
        "measure": {"ping": None, "iperf": None},
    }
    one_way_ms = spacenet.plan(scenario).summary["flows"][0]["one_way_ms"]
    began_s = time.monotonic()
    with tempfile.TemporaryDirectory() as folder, spacenet.emulate(scenario, out=Path(folder, "run")) as net:
        ready_s = time.monotonic() - began_s
        flow = net.status()["flows"][0]
        assert len(flow["path"]) + 1 == LINKS, flow
        yield Chain(
            lambda argv, **options: net.popen("west", argv, **options),
            lambda argv, **options: net.popen("east", argv, **options),
            "east",
            2 * one_way_ms,
            ready_s,
        )


@contextlib.contextmanager
def namespaces(join, round_trip_ms):
    """Yield a chain of bare namespaces. `join` makes the devices `east` and `west` of two neighbours."""
    with contextlib.ExitStack() as stack:
        pids = [
            start(stack, ["unshare", "--net", "sh", "-c", "echo; exec cat"], waits=True).pid
            for _ in range(LINKS + 1)
        ]
        for link in range(LINKS):
            join(stack, pids[link], pids[link + 1])
            for pid, device, own, peer in ((pids[link], "east", 1, 2), (pids[link + 1], "west", 2, 1)):
                beyond = f"10.9.{LINKS - 1 if device == 'east' else 0}.0/24"
                script = f"""
                    ip address add 10.9.{link}.{own}/24 dev {device} && ip link set {device} up
                    ip route add {beyond} via 10.9.{link}.{peer} metric 1
                    echo 1 >/proc/sys/net/ipv4/ip_forward
                """
                subprocess.run([*inside(pid), "sh", "-ec", script], check=True)
        yield Chain(
            lambda argv, **options: subprocess.Popen([*inside(pids[0]), *argv], **options),
            lambda argv, **options: subprocess.Popen([*inside(pids[-1]), *argv], **options),
            f"10.9.{LINKS - 1}.2",
            round_trip_ms,
        )


def inside(pid):
    return ["nsenter", f"--net=/proc/{pid}/ns/net"]


def start(stack, argv, waits=False):
    """Start a process that ends with the stack. If `waits`, return once it has printed a line."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    process = stack.enter_context(subprocess.Popen(argv, **pipes))
    stack.callback(process.kill)
    if waits:
        process.stdout.readline()
    return process


def veth():
    def join(_, west_pid, east_pid):
        pair = f"ip link add east type veth peer name west netns {east_pid}"
        subprocess.run([*inside(west_pid), *pair.split()], check=True)

    return namespaces(join, 0)


def wirefilter():
    def join(stack, west_pid, east_pid):
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        for pid, device in ((west_pid, "east"), (east_pid, "west")):
            start(stack, [*inside(pid), "vde_switch", "--tap", device, "--sock", f"{folder}/{device}"])
        # These programs do not say when they are ready.
        time.sleep(0.3)
        start(stack, ["wirefilter", "--delay", str(DELAY_MS), "--vde-plug", f"{folder}/east:{folder}/west"])
        time.sleep(0.2)

    return namespaces(join, 2 * LINKS * DELAY_MS)


def received(chain, options):
    """Run iperf3 over the chain, and return the bits a second that arrive, after the first second."""
    text = {"stdout": subprocess.PIPE, "text": True}
    with chain.last(["iperf3", "--server", "--one-off", "--json"], **text) as server:
        time.sleep(0.3)
        client = f"iperf3 --client {chain.last_address} --time {SECONDS + 1} {options}"
        chain.first(client.split(), **text).communicate()
        seconds = json.loads(server.communicate(timeout=30)[0])["intervals"][1 : SECONDS + 1]
    return statistics.mean(second["sum"]["bits_per_second"] for second in seconds)


def round_trip_error_ms(chain):
    ping = chain.first(
        f"ping -n -c 100 -i 0.02 {chain.last_address}".split(), stdout=subprocess.PIPE, text=True
    )
    # Beyond 10 ms ping rounds each time to a tenth, so the mean is taken of the middle half.
    times_ms = sorted(map(float, re.findall(r"time=([\d.]+)", ping.communicate()[0])))
    return statistics.mean(times_ms[25:75]) - chain.round_trip_ms


def relay_memory_mb():
    """Return the proportional set size of the relay, which is this process's only real-time child."""
    children = " ".join(path.read_text() for path in Path("/proc/self/task").glob("*/children")).split()
    (pid,) = (pid for pid in children if os.sched_getscheduler(int(pid)) == os.SCHED_FIFO)
    return int(re.search(r"Pss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1]) * 1024 / 1e6


def main(kind):
    with {"relay": relay, "wirefilter": wirefilter, "veth": veth}[kind]() as chain:
        figures = {"error_ms": round_trip_error_ms(chain)}
        if kind == "relay":
            figures |= {"memory_mb": relay_memory_mb(), "ready_s": chain.ready_s}
        figures["tcp_gbps"] = received(chain, "--congestion cubic") / 1e9
        for size in (200, 1200):
            figures[f"datagrams_{size}"] = (
                received(chain, f"--udp --bitrate 0 --length {size} -w 4M") / 8 / size
            )
    print(json.dumps(figures))


if __name__ == "__main__":
    main(sys.argv[1])
