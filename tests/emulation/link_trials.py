"""Measures real links with ping, iperf3, sockets and ip, and prints the findings as JSON.

It is a script, so that it can run under QEMU where the host has no netem. Usage: link_trials.py SHAPER
"""

import contextlib
import dataclasses
import json
import os
import re
import select
import socket
import subprocess
import sys
import tempfile
import time
from collections import Counter
from itertools import pairwise, product
from pathlib import Path

from spacenet.emulation.dataplane.settings import LinkSettings
from spacenet.emulation.dataplane.state import ControlTraffic, Direction, LinkState, Phase
from spacenet.emulation.dataplane.tunnels import Tunnel, Tunnels
from spacenet.emulation.kernel.namespaces import in_network, new_network
from spacenet.emulation.machines.interface import MachineSettings
from spacenet.emulation.machines.local.machine import LocalMachine
from spacenet.emulation.nodes.spec import NodeSpec
from spacenet.emulation.nodes.user_programs import popen_on
from spacenet.links.queues import Queue

PAYLOAD_BYTES = 1472
SO_RCVBUFFORCE, UDP_SEGMENT = 33, 103
NO_CONTROL_TRAFFIC = ControlTraffic()


class Chain:
    """Joins the nodes n0, n1 and so on in a row."""

    def __init__(self, machine, count):
        self.machine = machine
        self.dataplane = machine.dataplane()
        self.nodes = range(count)
        self.links = list(pairwise(self.nodes))

    def set(
        self,
        phase=Phase.UP,
        delay_ms=20,
        rate_mbps=1.5,
        loss_share=0.0,
        buffer_bytes=18_750,
        gso_segments=1,
        links=None,
    ):
        direction = Direction(delay_ms * 1000, rate_mbps, loss_share, buffer_bytes, gso_segments)
        self.dataplane.apply(dict.fromkeys(links or self.links, LinkState(phase, (direction,) * 2)))
        for node in self.nodes:
            self.dataplane.set_routes(
                node, {to: node + (to > node) - (to < node) for to in self.nodes if to != node}
            )

    def start(self, node, command):
        return popen_on(self.machine.entry(node), command.split(), stdout=subprocess.PIPE, text=True)

    def output(self, command):
        return self.start(0, command).communicate()[0]

    def counts(self, hop=(0, 1)):
        counts = self.dataplane.traffic(True).hops.get(hop)
        return Counter(dataclasses.asdict(counts) if counts else {})

    def ping(self, options, midway=None):
        replies = []
        with self.start(0, f"ping -n {options} n{self.nodes[-1]}") as ping:
            for line in ping.stdout:
                if reply := re.search(r"icmp_seq=(\d+) .*time=([\d.]+)", line):
                    replies.append((int(reply[1]), float(reply[2])))
                    if midway and len(replies) == 30:
                        midway()
        return replies

    @contextlib.contextmanager
    def iperf(self, options):
        """Yield the receiver's rate in each second."""
        with self.start(self.nodes[-1], "iperf3 -s -1 -f k --forceflush") as server:
            next(line for line in server.stdout if "listening" in line)
            with self.start(0, f"iperf3 -c n{self.nodes[-1]} {options}") as client:
                rates = (re.search(r"([\d.]+) Kbits/sec", line) for line in server.stdout)
                yield (float(rate[1]) / 1000 for rate in rates if rate)
                client.kill()
            server.kill()

    def datagrams(self, count, gap_s=0.0, midway=lambda: None, quiet_s=0.5):
        """Send numbered full-size datagrams, and return the number and the time of each that arrives."""
        with self.open_socket(0) as sender, self.open_socket(self.nodes[-1]) as receiver:
            receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**24)
            receiver.bind(("", 9))
            for number in range(count):
                sender.sendto(str(number).encode().ljust(PAYLOAD_BYTES), (f"10.0.0.{len(self.nodes)}", 9))
                if gap_s:
                    time.sleep(gap_s)
            midway()
            began_s, arrived = time.monotonic(), []
            while select.select([receiver], [], [], quiet_s)[0]:
                arrived.append((int(receiver.recv(64)), time.monotonic() - began_s))
            return arrived

    def frames_over_a_spare(self, frames):
        self.set(Phase.SPARE)
        with self.packet_socket(0) as sender, self.packet_socket(1) as receiver:
            for frame in frames:
                sender.send(frame)
            arrived = []
            while select.select([receiver], [], [], 0.4)[0]:
                arrived.append(receiver.recv(128))
            return arrived

    def packet_socket(self, node):
        opened = self.open_socket(node, socket.AF_PACKET, socket.SOCK_RAW)
        with open(self.machine.entry(node).namespace_files[0]) as file, in_network(file.fileno()):
            opened.bind((f"to-n{1 - node}", 3))  # ETH_P_ALL
        return opened

    def open_socket(self, node, family=socket.AF_INET, kind=socket.SOCK_DGRAM):
        with open(self.machine.entry(node).namespace_files[0]) as file, in_network(file.fileno()):
            return socket.socket(family, kind)


def specs(count):
    return [
        NodeSpec(node, f"n{node}", (), f"10.0.0.{node + 1}", f"to-n{node}", True) for node in range(count)
    ]


@contextlib.contextmanager
def chain(shaper, count=2, control_traffic=NO_CONTROL_TRAFFIC, **queue):
    nodes = specs(count)
    settings = LinkSettings(Queue(**queue), control_traffic=control_traffic)
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(LocalMachine(MachineSettings(nodes, shaper, settings), Path(folder))) as machine,
    ):
        machine.start_nodes(range(count))
        yield Chain(machine, count)


def changes(link):
    def recover():
        time.sleep(0.1)
        link.set()
        # tbf looks at its queue again only when a packet comes.
        link.ping("-c 1 -W 0.01")

    link.set(delay_ms=60)
    findings = {"delay_change": link.ping("-c 60 -i 0.02", lambda: link.set(delay_ms=20)), "mbps": []}
    with link.iperf("-t 6 -u -b 5M -l 1472") as seconds:
        for _, mbps in zip(range(6), seconds, strict=False):
            findings["mbps"].append(mbps)
            if len(findings["mbps"]) == 3:
                link.set(rate_mbps=3.0)
    time.sleep(0.3)
    # At 10 kbit/s a datagram takes 1.2 s.
    link.set(rate_mbps=0.01, buffer_bytes=10**5)
    findings["after_a_fade"] = link.datagrams(6, midway=recover)
    link.set(buffer_bytes=10**6)
    findings["into_a_fade"] = link.datagrams(200, midway=lambda: link.set(rate_mbps=0.2, buffer_bytes=4542))
    return findings


def phases(link):
    findings = {}
    for phase in (Phase.SPARE, Phase.SILENT, Phase.DOWN, Phase.UP):
        link.counts()
        link.set(phase)
        flags = json.loads(link.output("ip -j link show to-n1"))[0]["flags"]
        replies = len(link.ping("-c 2 -i 0.01 -W 0.4"))
        findings[phase.name] = {
            "carrier": "LOWER_UP" in flags,
            "replies": replies,
            "down": link.counts()["dropped_down"],
        }
    link.dataplane.apply({link.links[0]: None})
    link.set()
    return {"phases": findings, "replies_when_remade": len(link.ping("-c 2 -i 0.01"))}


def losses(link):
    link.set(delay_ms=1, loss_share=0.3)
    findings = {"replies_of_200": len(link.ping("-c 200 -i 0.004 -W 0.3"))}
    link.counts()
    return findings | {"delivered_of_300": len(link.datagrams(300, 0.002)), "counts_of_300": link.counts()}


def loaded_rtts_ms(path, slow_link, congestion):
    """Measure round trips beside TCP, with 40 ms of delay there and back, and 100 ms of buffer."""
    path.set(delay_ms=10, rate_mbps=20, buffer_bytes=250_000)
    path.set(delay_ms=10, rate_mbps=4, buffer_bytes=50_000, links=[slow_link])
    with path.iperf(f"-t 20 -C {congestion}") as seconds:
        next(seconds), next(seconds)
        path.counts()
        # At this window, CUBIC takes over 3 s from one drop to the next.
        rtts_ms = [rtt_ms for _, rtt_ms in path.ping("-c 140 -i 0.05 -W 1")]
    time.sleep(0.5)
    return {"rtts_ms": rtts_ms, "dropped": path.counts(slow_link)["dropped_queue"]}


def burst(shaper, **settings):
    """Return which of 40 datagrams, sent at once, get through a buffer of 10."""
    with chain(shaper, **settings) as link:
        link.set(rate_mbps=0.1, buffer_bytes=15_140 * (1 if "size_packets" not in settings else 3))
        return [number for number, _ in link.datagrams(40)]


def fq_codel(shaper):
    """Measure round trips beside a flood that would keep 500 ms in a FIFO."""
    with chain(shaper, discipline="fq_codel") as link:
        link.set(buffer_bytes=93_750)
        with link.iperf("-t 20 -u -b 2M -l 1472") as seconds:
            next(seconds), next(seconds)
            return {"rtts_ms": [rtt_ms for _, rtt_ms in link.ping("-c 20 -i 0.05")], "counts": link.counts()}


def gso_under_loss(shaper):
    """Return which datagrams get through a lossy link, of 400 that are sent in GSO packets of 8."""
    with chain(shaper) as link, link.open_socket(0) as sender, link.open_socket(1) as receiver:
        link.set(delay_ms=1, rate_mbps=100, loss_share=0.3, buffer_bytes=10**6, gso_segments=8)
        receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**24)
        receiver.bind(("", 9))
        sender.setsockopt(socket.SOL_UDP, UDP_SEGMENT, 1000)
        for first in range(0, 400, 8):
            sender.sendto(b"".join((first + later).to_bytes(1000) for later in range(8)), ("10.0.0.2", 9))
        arrived = []
        while select.select([receiver], [], [], 0.3)[0]:
            arrived.append(int.from_bytes(receiver.recv(2000)))
        return {"arrived": arrived, "dropped": link.counts()["dropped_random"]}


def short_frames(link):
    """Send IP frames of every length up to a header's, and return how many pings then get a reply."""
    link.set()
    with link.packet_socket(0) as sender:
        for ether_type, length in product((b"\x08\x00", b"\x86\xdd"), range(41)):
            sender.send(bytes(12) + ether_type + bytes([0x45] * length))
    return len(link.ping("-c 2 -i 0.01"))


def control_frames(shaper):
    """Return which of two non-IP frames cross a spare link. Only the first has the protocol's address."""
    receivers = [bytes.fromhex("09002b000005"), bytes.fromhex("09002b000004")]
    with chain(shaper, control_traffic=ControlTraffic((89,), (), (receivers[0].hex(":"),))) as link:
        # Every byte of the payload is also the number of the protocol.
        frames = [address + bytes(6) + (64).to_bytes(2) + bytes([89]) * 64 for address in receivers]
        return [frame[:6].hex() for frame in link.frames_over_a_spare(frames)]


def control_packets_in_ipv6(shaper):
    """Return which of two IPv6 packets cross a spare link, by their next header."""
    with chain(shaper, control_traffic=ControlTraffic((89,), ipv6_protocols=(89,))) as link:
        header = bytes(12) + bytes.fromhex("86dd 60000000 0000")
        arrived = link.frames_over_a_spare(
            [header + bytes([protocol, 1]) + bytes([89]) * 32 for protocol in (17, 89)]
        )
        return [frame[20] for frame in arrived]


def between_workers(shaper, is_tunnelled):
    """Measure full-size round trips over a link of 20 ms between two machines' nodes, up and down.

    The tunnel is on a loopback with an MTU of 1,500, and is said to take 5 ms.
    """
    with contextlib.ExitStack() as stack:
        stack.callback(os.close, underlay := new_network())
        with in_network(underlay):
            subprocess.run(["ip", "link", "set", "lo", "up", "mtu", "1500"], check=True)
            tunnels = [stack.enter_context(contextlib.closing(Tunnels("127.0.0.1", 1500))) for _ in range(2)]
        machines = []
        for node, tunnel_ends in enumerate(tunnels):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            machines.append(LocalMachine(MachineSettings(specs(2), shaper), folder, tunnel_ends))
            stack.callback(machines[-1].close)
            machines[-1].start_nodes([node])
            tunnel_ends.add({(0, 1): Tunnel(1, "127.0.0.1", tunnels[1 - node].port, 5000, node == 1)})
        if not is_tunnelled:
            machines[1].dataplane().attach_foreign({0: machines[0].entry(0).namespace_files[0]})
        findings = {}
        link = Chain(machines[0], 2)
        for phase in (Phase.UP, Phase.DOWN, None, Phase.UP):
            state = phase and LinkState(phase, (Direction(20_000, 10, 0, 10**5, 1),) * 2)
            for machine in machines if is_tunnelled else machines[1:]:
                machine.dataplane().apply({(0, 1): state})
            for node, machine in enumerate(machines if phase is Phase.UP else ()):
                machine.set_routes(node, {1 - node: 1 - node})
            if phase:
                rtts_ms = [rtt_ms for _, rtt_ms in link.ping("-c 5 -i 0.1 -W 0.3 -M do -s 1472")]
                findings[phase.name] = {
                    "rtts_ms": rtts_ms,
                    "carrier": "LOWER_UP" in link.output("ip link show to-n1"),
                }
        return findings


def main(shaper):
    with chain(shaper) as link:
        findings = changes(link) | phases(link) | losses(link)
        findings["replies_after_short_frames"] = short_frames(link)
    with chain(shaper, 3) as path:
        findings["cubic"] = [loaded_rtts_ms(path, link, "cubic") for link in path.links]
    with chain(shaper, 7) as path:
        path.set(delay_ms=1, rate_mbps=100, buffer_bytes=10**7)
        findings["order"] = [number for number, _ in path.datagrams(2000, 0.0002)]
    with chain(shaper, mtu=9000) as link:
        link.set()
        findings["replies_by_size"] = [len(link.ping(f"-c 1 -W 1 -M do -s {size}")) for size in (8972, 8973)]
    findings["between_workers"] = [between_workers(shaper, is_tunnelled) for is_tunnelled in (False, True)]
    findings["gso_under_loss"] = gso_under_loss(shaper)
    findings["control_frames"] = control_frames(shaper)
    findings["control_packets_in_ipv6"] = control_packets_in_ipv6(shaper)
    findings["bursts"] = [
        burst(shaper),
        burst(shaper, size_packets=10),
        burst(shaper, discipline="drop-front"),
    ]
    print("FOUND", json.dumps({**findings, "fq_codel": fq_codel(shaper)}))


if __name__ == "__main__":
    main(sys.argv[1])
