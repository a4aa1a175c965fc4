"""Measures how many packets a second the relay can carry on this machine, for `spacenet doctor`.

Full-size datagrams cross a chain of nodes that exists only for the measurement. The chain is long, so that
the relay has far more to do than the sender. Only a window of datagrams is in flight at a time, which keeps
the relay busy without making it spend time on packets that it would drop.
"""

import contextlib
import socket
import tempfile
import time
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

from spacenet.emulation.dataplane.state import Direction, LinkState, Phase
from spacenet.emulation.kernel.namespaces import in_network
from spacenet.emulation.machines.interface import MachineSettings
from spacenet.emulation.machines.local.machine import LocalMachine
from spacenet.emulation.nodes.spec import NodeSpec
from spacenet.errors import RunError

LINKS = 10
FRAME_BYTES = 1514
_PAYLOAD_BYTES = 1472
_NUMBER_BYTES = 4
_PORT = 9
_SO_RCVBUFFORCE = 33
_LINK = Direction(100, 100_000.0, 0.0, 10**7, 1)
"""A link delays by 0.1 ms, and has a rate and a buffer that the window cannot fill."""
_WINDOW_PACKETS = 512
_MEASURE_S = 1.5
_MOST_PACKETS = 500_000
_SILENCE_S = 0.1
"""If nothing arrives for this long, the datagrams in flight are taken to be lost."""


def relay_packets_per_s() -> float:
    """Return the packets a second that a relay carries, counting each once for every link. Needs root."""
    with relay_chain() as machine, _socket(machine, 0) as sender, _socket(machine, LINKS) as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2**23)
        receiver.bind((_address(LINKS), _PORT))
        sender.connect((_address(LINKS), _PORT))
        began_s = time.monotonic()
        arrived = _keep_window_full(sender, receiver, began_s + _MEASURE_S)
        elapsed_s = time.monotonic() - began_s
        # This raises an error if the relay has died.
        machine.load()
    if not arrived:
        raise RunError("No packet crossed the relay.")
    return LINKS * arrived / elapsed_s


@contextlib.contextmanager
def relay_chain() -> Iterator[LocalMachine]:
    """Yield a machine whose nodes are joined in a row by the relay, with routes between the two ends."""
    nodes = range(LINKS + 1)
    specs = tuple(NodeSpec(node, f"n{node}", (), _address(node), f"to-n{node}", True) for node in nodes)
    with (
        tempfile.TemporaryDirectory(prefix="spacenet-doctor-") as folder,
        contextlib.closing(LocalMachine(MachineSettings(specs, "relay"), Path(folder))) as machine,
    ):
        machine.start_nodes(nodes)
        machine.dataplane().apply(dict.fromkeys(pairwise(nodes), LinkState(Phase.UP, (_LINK, _LINK))))
        for node, successor in pairwise(nodes):
            machine.set_routes(node, {LINKS: successor})
            machine.set_routes(successor, {0: node})
        yield machine


def _keep_window_full(sender: socket.socket, receiver: socket.socket, until_s: float) -> int:
    """Send a numbered datagram for each that leaves the chain, and return how many arrived in time."""
    padding = bytes(_PAYLOAD_BYTES - _NUMBER_BYTES)
    sent = arrived = 0
    settled = 0
    """This many datagrams have arrived or been lost."""
    while time.monotonic() < until_s and sent < _MOST_PACKETS:
        try:
            while sent < settled + _WINDOW_PACKETS:
                sent += 1
                sender.send(sent.to_bytes(_NUMBER_BYTES) + padding)
            settled = max(settled, int.from_bytes(receiver.recv(_NUMBER_BYTES)))
            arrived += 1
        except TimeoutError:
            settled = sent
    return arrived


def _socket(machine: LocalMachine, node: int) -> socket.socket:
    with in_network(machine.node(node).network.descriptor):
        udp_socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    udp_socket.settimeout(_SILENCE_S)
    return udp_socket


def _address(node: int) -> str:
    return f"10.0.0.{node + 1}"
