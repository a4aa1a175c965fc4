"""Sends the same bursts through the relay's CoDel and FQ-CoDel and through the kernel's, and prints JSON.

It is a script, so that it can run under QEMU. Usage: codel_trials.py RELAY_PROGRAM
"""

import contextlib
import json
import select
import socket
import sys
from itertools import product
from pathlib import Path

from spacenet.emulation.dataplane.relay import shaper as relay_shaper
from tests.emulation.link_trials import SO_RCVBUFFORCE, chain

RATE_MBPS = 2
PAYLOAD_BYTES = {"codel": [1472], "fq_codel": [1472, 715]}
"""Each discipline gets a flow of each of these sizes. The second is half of the first on the wire."""
FLOW_BYTES = 300 * 1514
ECT, CE = 2, 3


def burst(shaper, discipline, ecn):
    """Return the flow, the number and the mark of each datagram that arrives, and the link's counts."""
    sizes = PAYLOAD_BYTES[discipline]
    with chain(shaper, discipline=discipline, ecn=ecn) as link, contextlib.ExitStack() as stack:
        link.set(delay_ms=1, rate_mbps=RATE_MBPS, buffer_bytes=10**7)
        receiver = stack.enter_context(link.open_socket(1))
        receiver.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**24)
        receiver.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        receiver.bind(("", 9))
        senders = [stack.enter_context(link.open_socket(0)) for _ in sizes]
        datagrams = []
        for flow, (sender, size) in enumerate(zip(senders, sizes, strict=True)):
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, ECT)
            sender.bind(("", 5000 + flow))
            sender.connect(("10.0.0.2", 9))
            datagrams += [(number, flow) for number in range(FLOW_BYTES // (size + 42))]
        # The flows take turns by datagrams, so only a fair queue can give them equal bytes.
        for number, flow in sorted(datagrams):
            senders[flow].send(f"{flow} {number}".encode().ljust(sizes[flow]))
        arrived = []
        while select.select([receiver], [], [], 1)[0]:
            payload, ((*_, type_of_service),), *_ = receiver.recvmsg(64, 64)
            arrived.append((*map(int, payload.split()), type_of_service[0] == CE))
        return {"sent": len(datagrams), "arrived": arrived, "counts": link.counts()}


def main(relay_program):
    # To compile the relay under QEMU would take most of a minute.
    relay_shaper.relay_program = lambda: Path(relay_program)
    trials = product(("relay", "netem"), PAYLOAD_BYTES, (False, True))
    print("FOUND", json.dumps({" ".join(map(str, trial)): burst(*trial) for trial in trials}))


if __name__ == "__main__":
    main(sys.argv[1])
