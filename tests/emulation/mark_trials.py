"""Floods netem's links with ECN-capable datagrams, and prints the link's and the receiver's counts as JSON.

It is a script, so that it can run under QEMU where the host has no netem.
"""

import json
import socket
import time

from spacenet.emulation.kernel.namespaces import in_network
from tests.emulation.link_trials import chain

BURST_DATAGRAMS = 50
ECN_CAPABLE = 2


def flood(discipline, ecn):
    """Send two bursts, and return the link's counts with the output of `nstat` on the receiver."""
    with chain("netem", discipline=discipline, ecn=ecn) as link:
        with open(link.machine.entry(0).namespace_files[0]) as file, in_network(file.fileno()):
            sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        with sender:
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, ECN_CAPABLE)
            for _ in range(2):
                # So steep a fall in the rate replaces the queue, and the new one counts from 0.
                link.set(rate_mbps=100, buffer_bytes=10**6)
                link.set(rate_mbps=1, buffer_bytes=10**6)
                for _ in range(BURST_DATAGRAMS):
                    sender.sendto(bytes(1472), ("10.0.0.2", 9))
                time.sleep(1)
        return {**link.counts(), "nstat": link.start(1, "nstat -asjz *InCEPkts").communicate()[0]}


if __name__ == "__main__":
    findings = [[flood(name, ecn) for ecn in (True, False)] for name in ("codel", "fq_codel")]
    print("FOUND", json.dumps(findings))
